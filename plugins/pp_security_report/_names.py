"""Elements as their owner knows them: by index and by name."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_security.outages import Outage, net_table, outage_label, outage_name

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_LONGEST_NAME = 40
# Control codes steer a terminal and break SVG, lone surrogates cannot be encoded, and the rest reorder text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff\u2028-\u202e\u2066-\u2069]")
_ENDS = ("from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus", "bus")


def printable(text: object, longest: int | None = None) -> str:
    """Text on one line, cut to a length."""
    line = " ".join(_UNPRINTABLE.sub(" ", str(text)).split())
    return line if longest is None or len(line) <= longest else f"{line[: longest - 3]}..."


class Names:
    """The names in a net. A winding, such as "trafo3w_mv", has its transformer's."""

    def __init__(self, net: pandapowerNet) -> None:
        self._net = net
        self._columns: dict[tuple[str, str], dict[int, Any]] = {}

    def _cell(self, table: str, index: int, column: str) -> Any:
        if (table, column) not in self._columns:
            frame = self._net.get(table if table in self._net else table.rsplit("_", 1)[0])
            has_it = isinstance(frame, pd.DataFrame) and column in frame
            self._columns[table, column] = frame[column].dropna().to_dict() if has_it else {}
        return self._columns[table, column].get(index, "")

    def name(self, table: str, index: int) -> str:
        """An element's name, or "" if it has none or one that only repeats its index."""
        name = self._cell(table, index, "name")
        name = printable(int(name) if isinstance(name, float) and name.is_integer() else name)
        return "" if name.lower() in (str(index), f"{net_table(table)} {index}") else name

    def label(self, table: str, index: int) -> str:
        """For a sentence: `line 3 "North"`. A branch without a name gets its buses: `line 3 (buses 4-5)`."""
        if net_table(table) != table:
            return f"one circuit of {self.label(net_table(table), index)}"
        if name := self.name(table, index):
            return f'{table} {index} "{printable(name, _LONGEST_NAME)}"'
        ends = self._buses(table, index)
        return f"{table} {index} (buses {ends})" if "-" in ends else f"{table} {index}"

    def _buses(self, table: str, index: int) -> str:
        return "-".join(filter(None, (str(self._cell(table, index, end)) for end in _ENDS)))

    def outage(self, outage: Outage) -> str:
        """The labels of an outage's elements, after its own name if it has one."""
        labels = " + ".join(self.label(*element) for element in outage) or outage_label(outage)
        name = printable(outage_name(outage), _LONGEST_NAME)
        return f'"{name}" ({labels})' if name else labels

    def outage_columns(self, outages: pd.Series) -> pd.DataFrame:
        """The first columns of a table of outages: `outage`, `name` and `buses`."""
        rows = []
        for outage in outages:
            names = [self.name(*element) for element in outage]
            buses = ", ".join(self._buses(*element) for element in outage)
            name = printable(outage_name(outage))
            if not name and any(names):
                name = " + ".join(one or "?" for one in names)
            rows.append((outage_label(outage), name, buses))
        return pd.DataFrame(rows, index=outages.index, columns=["outage", "name", "buses"], dtype=object)

    def element_columns(self, rows: pd.DataFrame) -> pd.DataFrame:
        """For rows with `element` and `element_index`: the columns `element`, as in "line 3", and `name`."""
        pairs = zip(rows["element"], rows["element_index"], strict=True)
        cells = [(f"{table} {index}", self.name(table, index)) for table, index in pairs]
        return pd.DataFrame(cells, index=rows.index, columns=["element", "name"], dtype=object)
