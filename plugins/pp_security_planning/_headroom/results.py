"""What the transfer and connection studies found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from pp_security import DataError, Result
from pp_security.errors import counted
from pp_security.outages import outage_label
from pp_security.result import new_axes
from pp_security_areas import Sketch
from pp_security_planning._criteria import Criteria, describe, outage_texts
from pp_security_planning._headroom.search import Bound

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

_WORDS = {
    "generation": "the units have no room left",
    "margin": "the required margin",
    "none": "no limit was found",
    "max_mw": "max_mw is reached",
    "no_solution": "the power flow has no solution",
    "shortfall": "the units cannot make up the power",
}
_NAMED, _MOST_LABELS = 3, 60


def bound_table(bounds: Sequence[Bound], criteria: Criteria, name: str) -> pd.DataFrame:
    table = pd.DataFrame([bound.row(criteria, name) for bound in bounds]).astype({"element_index": "Int64"})
    table.loc[table["kind"] == "none", name] = np.inf
    return table


def _cause(row: Any) -> str:
    what = _WORDS.get(row.kind) or describe(row.kind, row.element, row.element_index)
    when = f"after {outage_label(row.outage)}" if row.outage else "in the intact grid"
    return f"{what} {when}" + (", violated already" if row.already_violated else "")


def _remarks(existing: pd.DataFrame, notes: Sequence[str]) -> list[str]:
    count = int((~existing["kind"].isin(["no_solution", "lost_load"])).sum())
    old = [f"{counted(count, 'violation')} today, listed in existing; each limits only what worsens it"]
    return [f"Note: {note}" for note in (*(old if count else ()), *notes)]


@dataclass(frozen=True, kw_only=True, eq=False)
class TransferLimitResult(Result):
    """The most power that can be transferred on top of today's flows.

    Attributes:
        by_outage: The intact grid and the first outages to fail, lowest first: `limit_mw`, `outage`, the
            `kind`, `element` and `element_index` of what binds, and whether that is `already_violated`.
        dispatch: By element, the `added_mw` and `added_mvar` at the limit, in its own table's sign.
        existing: What is violated today, intact or after an outage.
        limit_mw: The limit, as the power that the receiving side takes.
        intact_limit_mw: The same without outages.
        sending_room_mw: What the units could give within their P limits.
        binding: The first row of `by_outage`, without its limit.
    """

    by_outage: pd.DataFrame
    dispatch: pd.DataFrame
    existing: pd.DataFrame
    limit_mw: float
    intact_limit_mw: float
    sending_room_mw: float
    binding: Mapping[str, Any]
    n_outages: int
    notes: tuple[str, ...]

    @property
    def insecure(self) -> bool:
        """Whether the grid is insecure even without the transfer."""
        return bool(len(self.existing))

    def summary(self) -> str:
        first, *others = self.by_outage.itertuples()
        lines = [
            f"Transfer limit {self.limit_mw:.5g} MW over {counted(self.n_outages, 'outage')}: {_cause(first)}"
        ]
        lines += [f"then {row.limit_mw:.5g} MW: {_cause(row)}" for row in others[:_NAMED]]
        if first.kind == "generation":
            lines.append("Note: enforce_p_lims=False shows what the network alone could carry")
        return "\n  ".join([*lines, *_remarks(self.existing, self.notes)])

    def plot(self, ax: Axes | None = None) -> Axes:
        """The limit that each ranked outage sets, with what binds."""
        ax = new_axes(ax)
        rows = self.by_outage[np.isfinite(self.by_outage["limit_mw"])]
        colours = [
            "C3" if place == 0 else "C0" if outage else "0.6" for place, outage in enumerate(rows["outage"])
        ]
        bars = ax.barh(range(len(rows)), rows["limit_mw"], color=colours)
        causes = [describe(row.kind, row.element, row.element_index) for row in rows.itertuples()]
        ax.bar_label(bars, causes, padding=4, fontsize="small")
        ax.set_yticks(range(len(rows)), [outage_label(o) if o else "intact" for o in rows["outage"]])
        ax.margins(x=0.35)
        ax.invert_yaxis()
        ax.set(xlabel="Added transfer (MW)", title=f"Transfer limit: {self.limit_mw:.5g} MW", xlim=(0, None))
        return ax

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """The loads and units at the limit. `res_transfer_limit` keeps what was added, so twice is once."""
        before = net.get("res_transfer_limit")
        added = self.dispatch.reset_index().rename(columns={"table": "element", "index": "element_index"})
        changed: dict[str, Any] = {}
        for sign, rows in ((-1, before), (1, added)):
            for name, own in () if rows is None else rows[rows["element"] != "ext_grid"].groupby("element"):
                table = changed.setdefault(name, net[name].copy())
                index = own["element_index"].to_numpy()
                if len(missing := np.setdiff1d(index, table.index)):
                    raise DataError("the transfer moves it, but this net lacks it", table=name, rows=missing)
                scaling = table.loc[index, "scaling"].to_numpy()
                if (scaling == 0).any():
                    raise DataError("is zero", table=name, column="scaling", rows=index[scaling == 0])
                table.loc[index, "p_mw"] += sign * own["added_mw"].to_numpy() / scaling
                if name == "load":
                    table.loc[index, "q_mvar"] += sign * own["added_mvar"].to_numpy() / scaling
        return changed | {"res_transfer_limit": added}


@dataclass(frozen=True, kw_only=True, eq=False)
class ConnectionCapacityResult(Result):
    """The new load or generation that each bus can take by itself.

    Attributes:
        bus: `capacity_mw`; the `outage` that binds, which is empty for the intact grid; the `kind`, `element`
            and `element_index` of the limit; whether that is `already_violated`; and whether the bus is
            `firm`, which means that no outage cuts it off.
        existing: What is violated today, intact or after an outage.
    """

    bus: pd.DataFrame
    existing: pd.DataFrame
    kind: str
    n_outages: int
    notes: tuple[str, ...]
    _sketch: Sketch

    @property
    def insecure(self) -> bool:
        """Whether the grid is insecure even without a new connection."""
        return bool(len(self.existing))

    def summary(self) -> str:
        ranked = self.bus.sort_values("capacity_mw", ascending=False, kind="stable")
        median = ranked["capacity_mw"].iloc[len(ranked) // 2]
        lines = [
            f"Capacity for new {self.kind} at {counted(len(ranked), 'bus')} over "
            f"{counted(self.n_outages, 'outage')}: median {median:.5g} MW, "
            f"none at {(ranked['capacity_mw'] == 0).sum():,}"
        ]
        shown = ranked if len(ranked) <= _NAMED + 1 else ranked.iloc[[*range(_NAMED), -1]]
        lines += [f"bus {row.Index}: {row.capacity_mw:.5g} MW, {_cause(row)}" for row in shown.itertuples()]
        if count := int((~ranked["firm"]).sum()):
            lines.append(f"Note: not firm, since a connection there can be cut off: {counted(count, 'bus')}")
        return "\n  ".join([*lines, *_remarks(self.existing, self.notes)])

    def plot(self, ax: Axes | None = None, *, geodata: bool = True) -> Axes:
        """A map of the capacities, at the buses' coordinates or else in a computed layout."""
        from matplotlib.collections import LineCollection

        ax, sketch = new_axes(ax), self._sketch
        xy = sketch.given if geodata and sketch.given is not None else sketch.computed
        ends = np.column_stack(sparse.triu(sketch.links).nonzero())
        ax.add_collection(LineCollection(list(xy[ends]), colors="0.7", linewidths=0.8))
        place = sketch.bus_position.reindex(self.bus.index).dropna().drop_duplicates().astype(int)
        mw = self.bus["capacity_mw"][place.index].to_numpy()
        points = xy[place.to_numpy()]
        x, y = points.T
        size = float(np.clip(5000 / len(xy), 6, 110))
        usual = mw[np.isfinite(mw) & (mw > 0)]
        # A few strong buses would leave one colour for all the others.
        top = float(np.quantile(usual, 0.95)) if len(usual) else 1.0
        dots = ax.scatter(
            x[mw > 0], y[mw > 0], c=np.minimum(mw, top)[mw > 0], s=size, vmin=0, vmax=top, zorder=3
        )
        if (mw == 0).any():
            ax.scatter(
                x[mw == 0], y[mw == 0], c="C3", marker="x", s=0.6 * size, zorder=3, label="no capacity"
            )
            ax.legend(loc="best", fontsize="small")
        for bus, point in zip(place.index, points, strict=True) if len(place) <= _MOST_LABELS else ():
            ax.annotate(str(bus), point, (5, 5), textcoords="offset points", fontsize="x-small")
        ax.figure.colorbar(dots, ax=ax, label="Capacity (MW)", extend="max")
        ax.set_aspect("equal", adjustable="datalim")
        ax.set_axis_off()
        ax.set_title(f"Capacity for new {self.kind}")
        return ax

    def changes(self, net: pandapowerNet) -> Mapping[str, Any]:
        """`res_connection_capacity`, with outages as text."""
        return {"res_connection_capacity": self.bus.assign(outage=outage_texts(self.bus["outage"]))}
