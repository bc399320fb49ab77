"""What the built-in kinds of control share: the choice of rows, and prices."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from pp_security import DataError, Grid, OptionError
from pp_security.errors import listing
from pp_security.search import require_whole

# One price for all rows, or a price by index.
Price = float | Mapping[int, float]

MOST_SETTINGS = 1000


class UsualPrice(float):
    """A default price, which gives way to the net's own costs. The same number from the user does not."""


@dataclass(frozen=True, kw_only=True)
class Kind:
    name: str
    index: Sequence[int] | None = None
    cost: Price = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name.startswith("cost"):
                prices = dict(value).values() if isinstance(value, Mapping | pd.Series) else [value]
                if not all(is_number(price) and price >= 0 for price in prices):
                    raise OptionError(f"{self.name}: {field.name} must be zero or more, not {value!r}")
            elif field.name.startswith("step_") and not (is_number(value) and value > 0):
                raise OptionError(f"{self.name}: {field.name} must be a number above zero, not {value!r}")
            elif field.name == "steps":
                require_whole(1, steps=value)
                if value > MOST_SETTINGS:
                    raise OptionError(f"{self.name}: steps is past the limit of {MOST_SETTINGS}")

    def _frames(self, grid: Grid, tables: Sequence[str]) -> dict[str, pd.DataFrame]:
        """The tables, or the rows of the only one that `index` names."""
        if self.index is None:
            return {table: grid.net[table] for table in tables}
        if len(tables) > 1:
            raise OptionError(f"{self.name}: index needs one table. Set tables to one of {listing(tables)}")
        many = isinstance(self.index, Iterable) and not isinstance(self.index, str)
        wanted = list(self.index) if many else [self.index]
        if not wanted:
            raise OptionError(f"{self.name}: the list of candidates, index, is empty")
        frame = grid.net[tables[0]]
        known = frame.index.tolist()
        if unknown := [row for row in wanted if row not in known]:
            raise DataError("named as a control, but not in the net", table=tables[0], rows=unknown)
        return {tables[0]: frame[frame.index.isin(wanted)]}

    def _rows(self, grid: Grid, tables: Sequence[str]) -> Iterator[tuple[str, int, dict[str, Any]]]:
        """The rows in service that `index` allows."""
        for table, frame in self._frames(grid, tables).items():
            if self.index is not None and len(off := frame.index[~frame.in_service.astype(bool)]):
                raise DataError("named as a control, but out of service", table=table, rows=off)
            for index, row in frame[frame.in_service.astype(bool)].sort_index().to_dict("index").items():
                yield table, int(index), {column: cell for column, cell in row.items() if _is_given(cell)}

    def _tables(self, given: Sequence[str] | None, known: Sequence[str]) -> Sequence[str]:
        """By default every known table, but an index alone means the first."""
        if given is None:
            return known if self.index is None else known[:1]
        tables = [given] if isinstance(given, str) else list(given)
        if not tables or any(table not in known for table in tables):
            raise OptionError(f"{self.name}: tables must be among {listing(known)}, not {given!r}")
        return tables

    def _may_move(self, row: Mapping[str, Any], default: bool = True) -> bool:
        """Naming a row outranks its `controllable`."""
        return self.index is not None or bool(row.get("controllable", default))

    def _costs(self, index: int, **amounts: np.ndarray) -> list[float]:
        """`cost`, plus each named price times its amount."""
        costs = sum(self._price(name, index) * np.abs(amount) for name, amount in amounts.items())
        return np.asarray(costs + self._price("cost", index)).tolist()

    def _sets_a_range(self) -> bool:
        """Whether `steps` or a step's size was chosen. Only then do they bound a continuous change."""
        steps = [field for field in fields(self) if field.name.startswith("step")]
        return any(getattr(self, field.name) != field.default for field in steps)

    def _price(self, name: str, index: int) -> float:
        price = getattr(self, name)
        if not isinstance(price, Mapping | pd.Series):
            return float(price)
        # JSON and TOML can only give keys as text.
        for key in (index, str(index)):
            if key in price:
                return float(price[key])
        raise OptionError(f"{self.name}: {name} has no price for the row {index}")


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_given(cell: Any) -> bool:
    return not (pd.api.types.is_scalar(cell) and pd.isna(cell))


def positions(low: Any, high: Any, table: str, column: str, index: int) -> np.ndarray:
    if not (is_number(low) and is_number(high) and 0 <= high - low <= MOST_SETTINGS):
        problem = f"the range {low} to {high} must rise, by at most {MOST_SETTINGS} positions"
        raise DataError(problem, table=table, column=column, rows=[index])
    return np.arange(math.ceil(low), math.floor(high) + 1, dtype=float)


def around(present: float, step: float, steps: int, low: float, high: float) -> np.ndarray:
    """Steps to both sides, cut off at the limits. A value outside them goes no further out."""
    values = present + step * np.arange(-steps, steps + 1)
    values = np.unique(np.clip(values, min(low, present), max(high, present)).round(9))
    return values[np.abs(values - present) > 1e-8]
