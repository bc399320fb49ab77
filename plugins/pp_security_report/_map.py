"""The grid as a one-line map, with what fails on it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from pp_security import Grid
from pp_security.layout import computed_coordinates, given_coordinates
from pp_security_report._context import Context
from pp_security_report._section import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOW, _LATER, _DARK, _GREY, _INK = "#c0362c", "#e08a1e", "#6a4fb3", "#9aa3b0", "#2b3441"
_LABELLED, _ALL_NUMBERED = 6, 40


def grid_map(context: Context) -> Chart:
    """From the base case and the single outages, as far as they have run."""
    now = context.limits.violations(context.intact) if context.solvable else None
    singles, later, dark = context.result("n1"), None, []
    if singles is not None and hasattr(singles, "cut_off"):
        later = singles.violations[singles.violations["new"] | singles.violations["worsened"]]
        dark = singles.cut_off["bus"][singles.cut_off["load_mw"] > 0].unique().tolist()
    return Chart("The grid, and where it fails before any remedy", _Map(context.grid, now, later, dark).draw)


class _Map:
    """A vertex is a node, so that a substation's busbars are one point, or the star point of a
    transformer.
    """

    def __init__(
        self, grid: Grid, now: pd.DataFrame | None, later: pd.DataFrame | None, dark: list[int]
    ) -> None:
        self._grid, self._dark = grid, dark
        self._violations = [("after an outage", _LATER, later), ("now", _NOW, now)]

    def _place(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        """Each node's coordinates, each branch's nodes, which branches to draw, and whether it is
        geography.
        """
        grid, branches = self._grid, self._grid.branches
        # An end behind an open switch is drawn at its bus.
        places = grid.buses.get_indexer(branches.buses.ravel()).reshape(-1, 2)
        ends = np.where(places >= 0, grid.bus_node[places], branches.nodes)
        drawn = ~np.isin(branches.table, ("xward", "ssc")) & (ends[:, 0] != ends[:, 1])
        occupied = np.concatenate([grid.sources.node[grid.sources.bus >= 0], grid.injections.node])
        nodes = np.union1d(ends[drawn], occupied[grid.node_bus[occupied] >= 0])
        vertex = np.full(grid.n_nodes, -1)
        vertex[nodes] = np.arange(len(nodes))
        links = sparse.csr_matrix(
            (np.ones(drawn.sum()), tuple(vertex[ends[drawn]].T)), shape=(len(nodes),) * 2
        )
        links = links + links.T
        position = pd.Series(vertex[grid.bus_node], index=grid.buses)
        given = given_coordinates(
            links, position[position >= 0], grid.net.bus.get("geo", pd.Series(dtype=object))
        )
        xy = np.full((grid.n_nodes, 2), np.nan)
        xy[nodes] = computed_coordinates(links) if given is None else given
        return xy, ends, drawn, given is not None

    def draw(self, ax: Axes) -> None:
        from matplotlib.collections import LineCollection

        grid, branches = self._grid, self._grid.branches
        xy, ends, drawn, is_geography = self._place()
        size = float(np.clip(1500 / np.isfinite(xy[:, 0]).sum(), 1.0, 30))
        width = float(np.clip(size / 12, 0.35, 1.3))
        is_closed = branches.in_service & (ends == branches.nodes).all(axis=1)

        def lines(rows: np.ndarray, label: str | None, **style: Any) -> None:
            if len(segments := xy[ends[rows]]):
                ax.add_collection(LineCollection(list(segments), label=label, **style))

        def points(nodes: np.ndarray, label: str | None, **style: Any) -> None:
            if len(nodes):
                ax.scatter(*xy[np.unique(nodes)].T, label=label, **style)

        lines(drawn & is_closed, None, colors=_GREY, lw=width)
        lines(drawn & ~is_closed, "Open", colors=_GREY, lw=width, linestyles=":")
        points(grid.bus_node, None, s=size, c=_GREY, lw=0, zorder=2)
        sources = grid.sources.node[
            grid.sources.in_service & np.isin(grid.sources.table, ("gen", "ext_grid"))
        ]
        points(sources, "Source", s=1.3 * size + 3, marker="s", c=_INK, lw=0, zorder=3)
        points(
            grid.nodes(self._dark),
            "Load cut off by an outage",
            s=3 * size + 12,
            fc="none",
            ec=_DARK,
            lw=0.8,
            zorder=4,
        )
        notes: list[tuple[float, str, np.ndarray]] = []
        for when, colour, found in self._violations:
            if found is None or found.empty:
                continue
            found = found.assign(excess=(found["value"] / found["limit"] - 1).abs())
            found = found.sort_values("excess", ascending=False).drop_duplicates(
                ["kind", "element", "element_index"]
            )
            rows = branches.labels.get_indexer(pd.MultiIndex.from_frame(found[["element", "element_index"]]))
            lines(rows[rows >= 0], f"Overload {when}", colors=colour, lw=2 * width + 1.2, zorder=5)
            is_bus = (found["element"] == "bus").to_numpy()
            buses = found["element_index"].where(is_bus, found["element_index"].map(grid.net.switch["bus"]))
            nodes = np.full(len(found), -1)
            nodes[rows < 0] = grid.nodes(buses[rows < 0].astype(int))
            for kind, marker, name in (
                ("undervoltage", "v", "Low voltage"),
                ("overvoltage", "^", "High voltage"),
                ("overload", "D", "Switch overload"),
            ):
                points(
                    nodes[(found["kind"] == kind).to_numpy() & (rows < 0)],
                    f"{name} {when}",
                    s=2 * size + 14,
                    marker=marker,
                    c=colour,
                    lw=0,
                    zorder=6,
                )
            for one, row, node in list(zip(found.itertuples(), rows, nodes, strict=True))[:_LABELLED]:
                figure = f"{one.value:.0f} %" if one.kind == "overload" else f"{one.value:.3f} pu"
                at = xy[ends[row]].mean(axis=0) if row >= 0 else xy[node]
                notes.append((one.excess, f"{one.element} {one.element_index}: {figure}", at))
        self._label(ax, xy, notes)
        ax.autoscale_view()
        ax.set_aspect("equal", adjustable="datalim")
        ax.set_axis_off()
        how = "At the buses' coordinates" if is_geography else "Schematic: the net has no coordinates"
        ax.set_title(how, loc="left", fontsize="small", color="#586374")
        if ax.get_legend_handles_labels()[0]:
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)

    def _label(self, ax: Axes, xy: np.ndarray, notes: list[tuple[float, str, np.ndarray]]) -> None:
        """The worst violations, but none on top of another; and on a small grid each bus's index."""
        style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "x-small"}
        shown = np.flatnonzero(np.isfinite(xy[:, 0]) & (self._grid.node_bus >= 0))
        for node in shown if len(shown) <= _ALL_NUMBERED else ():
            ax.annotate(
                str(self._grid.node_bus[node]), xy[node], (-5, -10), color="#586374", ha="right", **style
            )
        room = np.ptp(xy[shown], axis=0).max() * np.array([0.3, 0.06])
        taken: list[np.ndarray] = []
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8}
        for _, text, at in sorted(notes, key=lambda note: -note[0])[:_LABELLED]:
            if np.isfinite(at).all() and not any((np.abs(at - other) <= room).all() for other in taken):
                taken.append(at)
                ax.annotate(text, (at[0], at[1]), (6, 5), bbox=box, zorder=7, **style)
