"""One outage, from the forms in which users write it."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from pp_security.errors import DataError, OptionError, did_you_mean, listing, suggestion
from pp_security.net_tables import require_net

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Element: TypeAlias = tuple[str, int]
Outage: TypeAlias = tuple[tuple[str, int], ...]
"""The `(table, index)` pairs that go out together. The empty tuple is the intact grid."""

OUTAGE_TABLES = (
    *("line", "trafo", "trafo3w", "impedance", "gen", "sgen", "ext_grid", "load", "shunt", "bus"),
    *("switch", "dcline", "tcsc", "svc", "ssc", "storage", "motor", "ward", "xward"),
    *("asymmetric_load", "asymmetric_sgen"),
)
# In place of a table, these name one of the `parallel` circuits of a row.
CIRCUITS = {"line_circuit": "line", "trafo_circuit": "trafo"}
ELEMENT_KINDS = (*OUTAGE_TABLES, *CIRCUITS)

_INTACT = "intact"
_FORMS = 'Write it as ("line", 3), (("line", 3), ("trafo", 0)) or "line 3 + trafo 0"'
_ELEMENT = re.compile(r"([a-z][a-z_]*(?:3w)?)[\s:#]*([0-9]{1,18})")


class NamedOutage(tuple[Element, ...]):
    """An outage with the label that a list gave it. It equals the plain tuple."""

    name: str

    def __new__(cls, elements: Iterable[Element], name: str = "") -> NamedOutage:
        outage = super().__new__(cls, elements)
        outage.name = name
        return outage


def outage_name(outage: Any) -> str:
    """The label that a contingency file or a stored list gave an outage, or "" if it has none."""
    return outage.name if isinstance(outage, NamedOutage) else ""


def named_like(other: Any, elements: Iterable[Element]) -> Outage:
    return NamedOutage(elements, name) if (name := outage_name(other)) else tuple(elements)


def net_table(kind: str) -> str:
    """The table of the net behind the first half of a pair: "line" for "line_circuit", and else the same."""
    return CIRCUITS.get(kind, kind)


def as_outage(value: Any, net: pandapowerNet | None = None) -> Outage:
    """One outage from pairs, a lone pair, lists as JSON gives them, or text such as "line 3 + trafo 0".

    With a net, an element may also go by its name, as "North" or ("line", "North").
    """
    return OutageReader(net).outage(value)


class OutageReader:
    """Reads outages. It looks at the net's names only when an index does not explain a text."""

    def __init__(self, net: pandapowerNet | None) -> None:
        self.net = net

    def outage(self, value: Any) -> Outage:
        parts: list[Any]
        if _is_one_plain_element(value):
            return value
        if isinstance(value, str):
            parts = [] if value.strip().lower() == _INTACT else value.split("+")
            if len(parts) > 1 and not all(map(_by_index, parts)) and self.named(value):
                parts = [value]
        elif isinstance(value, Iterable) and not isinstance(value, Mapping | bytes):
            parts = list(value)
            parts = [parts] if is_pair(parts) else parts
        else:
            raise OptionError(f"{value!r} is not an outage. {_FORMS}")
        return named_like(value, dict.fromkeys(map(self.element, parts)))

    def element(self, part: Any) -> Element:
        if isinstance(part, str):
            return _by_index(part) or self._one_named(part, self.named(part))
        if not isinstance(part, tuple | list) or not is_pair(part):
            raise OptionError(f"{part!r} does not name an element for an outage. {_FORMS}")
        kind, index = _known_kind(part[0].strip().lower()), part[1]
        if isinstance(index, str):
            return self._one_named(index, self._named_in(kind, index))
        if isinstance(index, bool) or not float(index).is_integer():
            raise OptionError(f"the index in the outage {tuple(part)!r} must be a whole number")
        return kind, int(index)

    def named(self, text: str) -> list[Element]:
        """The elements with a name, which may follow that of their table."""
        kind, _, name = text.strip().partition(" ")
        return self._names.get(_key(text)) or self._named_in(kind.lower(), name)

    @staticmethod
    def starts_with_an_index(text: str) -> bool:
        return bool(_ELEMENT.match(_key(text))) or _key(text).startswith(_INTACT)

    def _named_in(self, kind: str, name: str) -> list[Element]:
        return [(kind, index) for table, index in self._names.get(_key(name), []) if table == net_table(kind)]

    @cached_property
    def _names(self) -> dict[str, list[Element]]:
        names: dict[str, list[Element]] = {}
        for table in OUTAGE_TABLES:
            frame = None if self.net is None else self.net.get(table)
            if isinstance(frame, pd.DataFrame) and "name" in frame:
                for index, name in frame["name"].dropna().items():
                    names.setdefault(_key(name), []).append((table, int(index)))
        names.pop("", None)
        return names

    def _one_named(self, text: str, found: list[Element]) -> Element:
        if len(found) == 1:
            return found[0]
        if found:
            labels = listing(f"{table} {index}" for table, index in found)
            raise OptionError(f"the name {text.strip()!r} belongs to several elements: {labels}. Name one")
        if near := did_you_mean(_key(text), self._names):
            raise OptionError(f"no element is named {text.strip()!r}. {near}")
        if match := _ELEMENT.fullmatch(_key(text)):
            _known_kind(match[1])
        raise OptionError(f"{text!r} does not name an element for an outage. {_FORMS}")


def _is_one_plain_element(value: Any) -> bool:
    """The form of nearly all of a long list, which needs no reading."""
    if type(value) is not tuple or len(value) != 1 or type(pair := value[0]) is not tuple or len(pair) != 2:
        return False
    return type(pair[0]) is str and type(pair[1]) is int and pair[0] in ELEMENT_KINDS


def _key(name: Any) -> str:
    whole = int(name) if isinstance(name, float) and name.is_integer() else name
    return " ".join(str(whole).lower().split())


def _by_index(text: str) -> Element | None:
    match = _ELEMENT.fullmatch(text.strip().lower())
    return (match[1], int(match[2])) if match and match[1] in ELEMENT_KINDS else None


def _known_kind(kind: str) -> str:
    if kind not in ELEMENT_KINDS:
        raise OptionError(f"an outage cannot take out a {kind!r}. {suggestion(kind, ELEMENT_KINDS)}")
    return kind


def is_pair(items: Sequence[Any]) -> bool:
    """Whether two items are a table with an index or a name, and not two elements."""
    if len(items) != 2 or not isinstance(items[0], str):
        return False
    return isinstance(items[1], numbers.Real) or (
        isinstance(items[1], str) and _key(items[0]) in ELEMENT_KINDS
    )


def is_outage(value: object) -> bool:
    """Whether a value is already in the form of an `Outage`."""
    return isinstance(value, tuple) and all(
        isinstance(pair, tuple)
        and is_pair(pair)
        and pair[0] in ELEMENT_KINDS
        and isinstance(pair[1], numbers.Integral)
        for pair in value
    )


def outage_label(outage: Any, net: pandapowerNet | None = None) -> str:
    """Text that `as_outage` reads back, such as "line 3 + trafo 0". With a net, the names are added."""
    words = []
    for kind, index in as_outage(outage):
        name = None if net is None else net[net_table(kind)].get("name", {}).get(index)
        words.append(f"{kind} {index}" + ("" if pd.isna(name) or name == "" else f" ({name})"))
    return " + ".join(words) or _INTACT


def check_outages(net: pandapowerNet, outages: Iterable[Outage]) -> None:
    """Refuse outages that name an element which the net does not have."""
    require_net(net)
    wanted: dict[str, set[int]] = {}
    for outage in outages:
        for kind, index in outage:
            wanted.setdefault(net_table(kind), set()).add(index)
    for table, indices in wanted.items():
        if missing := sorted(indices.difference(net[table].index if table in net else ())):
            raise DataError("named in an outage, but not in the net", table=table, rows=missing)


def distinct(outages: Iterable[Outage]) -> list[Outage]:
    """The first of equal outages, under the names of them all."""
    first: dict[frozenset[Element], Outage] = {}
    names: dict[frozenset[Element], dict[str, None]] = {}
    for outage in outages:
        first.setdefault(key := frozenset(outage), outage)
        if isinstance(outage, NamedOutage):
            names.setdefault(key, {})[outage.name] = None
    return [NamedOutage(one, listing(names[key])) if key in names else one for key, one in first.items()]
