"""Areas drawn on the grid, at the buses' coordinates or in a computed layout."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from pp_security import Solver
from pp_security.errors import counted
from pp_security.layout import computed_coordinates, given_coordinates
from pp_security_areas._linear.model import QVModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_LEGEND = 16
_MOST_NAMED_BUSES = 60


@dataclass(frozen=True)
class Sketch:
    """What a map needs of the grid, by position. Coordinates are worked out on first use."""

    links: sparse.csr_matrix
    has_source: np.ndarray
    bus_position: pd.Series
    geo: pd.Series

    @classmethod
    def of(cls, model: QVModel) -> Sketch:
        position = pd.Series(model.positions(model.grid.buses), index=model.grid.buses)
        geo = model.grid.net.bus.get("geo", pd.Series(dtype=object))
        return cls(model.links, model.has_source, position[position >= 0], geo)

    @classmethod
    def of_solver(cls, solver: Solver) -> Sketch:
        """The supplied nodes of any grid, also of one without a bus that a `QVModel` would hold."""
        grid, live, state = solver.grid, solver.energised, solver.state
        position, count = np.where(live, np.cumsum(live) - 1, -1), int(live.sum())
        ends = position[grid.branches.nodes[solver.live_branches]]
        links = sparse.csr_matrix((np.ones(len(ends)), tuple(ends.T)), shape=(count, count))
        has_source = np.isin(np.flatnonzero(live), grid.sources.node[state.source_on])
        by_bus, geo = grid.by_bus(position), grid.net.bus.get("geo", pd.Series(dtype=object))
        return cls(links + links.T, has_source, by_bus[by_bus >= 0], geo)

    @cached_property
    def given(self) -> np.ndarray | None:
        """The net's coordinates, if it has enough. A bus without any goes between its neighbours."""
        return given_coordinates(self.links, self.bus_position, self.geo)

    @cached_property
    def computed(self) -> np.ndarray:
        """A layout of each island, and the islands in rows."""
        return computed_coordinates(self.links)


def _colours(area: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """A colour for each area, and grey last. Once the palette repeats, neighbours still differ."""
    from matplotlib import colormaps

    palette = colormaps["tab20"]([k for k in (*range(0, 20, 2), *range(1, 20, 2)) if k not in (14, 15)])
    chosen = np.full(area.max() + 2, -1)
    pairs = area[ends][area[ends[:, 0]] != area[ends[:, 1]]]
    for number in range(area.max() + 1):
        taken = chosen[pairs[(pairs == number).any(axis=1)]]
        order = np.roll(np.arange(len(palette)), -number)
        chosen[number] = order[np.isin(order, taken).argmin()]
    return np.vstack([palette, (0.72, 0.72, 0.72, 1.0)])[chosen]


def draw_areas(ax: Axes, sketch: Sketch, bus_area: pd.Series, pilots: pd.Series, geodata: bool) -> Axes:
    """Colour each bus and branch by its area. `pilots` has the pilot bus of each area."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    xy = sketch.given if geodata and sketch.given is not None else sketch.computed
    area = np.full(len(xy), -1)
    area[sketch.bus_position] = pilots.index.get_indexer(bus_area[sketch.bus_position.index].fillna(-1))
    ends = np.column_stack(sparse.triu(sketch.links).nonzero())
    colours, is_tie = _colours(area, ends), area[ends[:, 0]] != area[ends[:, 1]]
    size = float(np.clip(2500 / len(xy), 1.5, 55))
    width = float(np.clip(size / 20, 0.3, 1.4))
    ax.add_collection(
        LineCollection(list(xy[ends[~is_tie]]), colors=colours[area[ends[~is_tie, 0]]], lw=width)
    )
    ax.add_collection(LineCollection(list(xy[ends[is_tie]]), colors="0.35", lw=0.7 * width, linestyles="--"))
    for marker, shown, scale in (("o", ~sketch.has_source, 1.0), ("s", sketch.has_source, 1.4)):
        edge = {"edgecolors": "0.15", "linewidths": 0.5 * width * (marker == "s")}
        ax.scatter(*xy[shown].T, s=scale * size, c=colours[area[shown]], marker=marker, zorder=3, **edge)  # type: ignore[arg-type, misc]
    at = sketch.bus_position[pilots].to_numpy()
    star = max(4.5 * size, 110 if len(pilots) <= 40 else 45)
    ax.scatter(xy[at, 0], xy[at, 1], s=star, c=colours[area[at]], marker="*", ec="black", lw=0.7, zorder=4)
    named = (
        sketch.bus_position.sort_index().drop_duplicates()
        if len(xy) <= _MOST_NAMED_BUSES
        else sketch.bus_position[pilots]
    )
    for bus, position in named.items() if len(named) <= _MOST_NAMED_BUSES else ():
        ax.annotate(str(bus), xy[position], (4, 4), textcoords="offset points", fontsize="x-small", zorder=5)

    def key(label: str, marker: str, colour: Any, edge: str = "none") -> Line2D:
        return Line2D(
            [], [], ls="", marker=marker, mfc=colour, mec=edge, ms=9 if marker == "*" else 6, label=label
        )

    handles = [key(f"area {n}", "o", colours[k]) for k, n in enumerate(pilots.index)]
    handles = handles if len(handles) <= _MOST_IN_LEGEND else []
    if (area < 0).any():
        handles.append(key("no area", "o", colours[-1]))
    handles += [key("source", "s", "white", "black"), key("pilot", "*", "white", "black")]
    handles.append(Line2D([], [], ls="--", color="0.35", lw=1, label="tie"))
    ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    ax.set_title(counted(len(pilots), "voltage control area"))
    return ax
