"""What acting regulators move is not a planner's to move: they would only move it back."""

from __future__ import annotations

import numpy as np

from pp_security import FlowOptions, Grid

Place = tuple[str, int, str]
_COLUMNS = {"taps": ("tap_pos",), "phase": ("tap_pos", "shift_degree"), "shunts": ("step",)}


def regulated_places(grid: Grid, flow: FlowOptions) -> set[Place]:
    """The cells of the net that are theirs, by (table, index, column)."""
    if not flow.regulate or not grid.has_regulators:
        return set()
    acting = grid.regulators[grid.regulators["kind"].isin(flow.regulator_kinds)]
    places = {
        (row.element, int(row.element_index), column)
        for row in acting.itertuples()
        for column in _COLUMNS.get(row.kind, ("q_mvar",))
    }
    # Units at the bus of a regulating one, or at the bus that it holds, follow its set point.
    remote, sources = acting[acting["kind"] == "remote"], grid.sources
    is_own = sources.labels.isin(list(zip(remote["element"], remote["element_index"], strict=True)))
    follows = np.isin(sources.node, np.append(sources.node[is_own], grid.nodes(remote["bus"])))
    return places | {(table, int(index), "vm_pu") for table, index in sources.labels[follows]}
