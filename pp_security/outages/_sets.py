"""The outages that a study runs: those that the user lists, and every element of some kinds."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pp_security._schema import BRANCH_TABLES
from pp_security.checks import as_list
from pp_security.errors import OptionError, suggestion
from pp_security.outages._forms import CIRCUITS, ELEMENT_KINDS, Element, Outage, distinct
from pp_security.outages._lists import Outages, resolve_outages
from pp_security.outages._multi_section import with_whole_lines

if TYPE_CHECKING:
    from pp_security.solver import Solver

Elements: TypeAlias = str | Sequence[str] | Mapping[str, Any]
"""The annotation for a study's `elements` option."""

_DEFAULT, _GENERATOR = "default", "generator"
_CIRCUIT_OF = {table: kind for kind, table in CIRCUITS.items()}


def select_outages(
    solver: Solver,
    outages: Outages | None = None,
    elements: Elements | None = None,
    *,
    default: Sequence[str] = BRANCH_TABLES,
) -> list[Outage]:
    """The single outages of `elements`, and then the `outages`, without repeats.

    Args:
        solver: The intact grid, whose `flow` decides what is supplied.
        outages: As in `resolve_outages`.
        elements: Kinds as in `elements_in_service`, of which "default" stands for `default`; or pandapower's
            `nminus1_cases`.
        default: The kinds for when neither is given.
    """
    if elements is None:
        elements = default if outages is None else ()
    if isinstance(elements, Mapping):
        found = resolve_outages(solver.grid.net, elements)
    else:
        found = [(element,) for element in elements_in_service(solver, _with_default(elements, default))]
        found = distinct(with_whole_lines(solver.grid.net, found))
    return found if outages is None else distinct([*found, *resolve_outages(solver.grid.net, outages)])


def single_elements(
    elements: Elements | None, outages: Outages | None, *, generators: bool = True
) -> Elements | None:
    """`elements` for a verdict on single outages, in which a row with `parallel` loses one circuit only.

    "default", which also holds if neither is given, is every branch. With `generators` it adds each tcsc,
    dcline and generator.
    """
    if isinstance(elements, Mapping) or (elements is None and outages is not None):
        return elements
    default = [*BRANCH_TABLES, "tcsc", "dcline", _GENERATOR] if generators else BRANCH_TABLES
    kinds = _with_default(_DEFAULT if elements is None else elements, default)
    return [_CIRCUIT_OF.get(str(kind), kind) for kind in kinds]


def _with_default(elements: str | Sequence[str], default: Sequence[str]) -> list[str]:
    return [one for kind in as_list(elements) for one in (default if kind == _DEFAULT else [kind])]


def elements_in_service(solver: Solver, kinds: str | Iterable[str]) -> list[Element]:
    """The elements of some kinds that are in service and supplied, in the order of the net.

    A kind is a table, or one of these:

    - "line_circuit" and "trafo_circuit": one circuit of each row, which is the row if it has only one.
    - "generator": each gen, each sgen that feeds in, and each ext_grid with a `max_p_mw`, except those that
      the grid cannot do without: an island's only source, and a slack whose place nothing may take.
    """
    found: list[Element] = []
    for kind in as_list(kinds):
        if not isinstance(kind, str) or kind not in (*ELEMENT_KINDS, _GENERATOR):
            known = (*ELEMENT_KINDS, _GENERATOR, _DEFAULT)
            raise OptionError(f"elements names tables, and {kind!r} is not one. {suggestion(kind, known)}")
        if kind == _GENERATOR:
            found += _generators(solver)
        elif kind in CIRCUITS:
            found += _circuits(solver, kind)
        else:
            found += [(kind, index) for index in _supplied(solver, kind)]
    return list(dict.fromkeys(found))


def _supplied(solver: Solver, table: str) -> list[int]:
    grid, state, live = solver.grid, solver.state, solver.energised
    if table == "bus":
        return grid.buses[live[grid.bus_node]].tolist()
    if table == "switch":
        switches = grid.net.switch
        is_live = switches["bus"].isin(_supplied(solver, "bus"))
        return switches.index[switches["closed"].astype(bool) & is_live].tolist()
    groups = (
        (grid.branches, solver.live_branches),
        (grid.sources, state.source_on & live[grid.sources.node]),
        (grid.injections, state.injection_on & live[grid.injections.node]),
        (grid.shunts, state.shunt_on & live[grid.shunts.node]),
    )
    return [index for group, on in groups for index in group.index[on & (group.table == table)].tolist()]


def _circuits(solver: Solver, kind: str) -> list[Element]:
    table = CIRCUITS[kind]
    rows = solver.grid._tables[table]
    bundles = set(rows.index[rows.numbers("parallel", 1.0) > 1].tolist())
    return [(kind if index in bundles else table, index) for index in _supplied(solver, table)]


def _generators(solver: Solver) -> list[Element]:
    grid, state, flow, live = solver.grid, solver.state, solver.flow, solver.energised
    sources, injections, units = grid.sources, grid.injections, solver._units
    on, island = state.source_on & live[sources.node], solver.islands[sources.node]
    supplies = on & (units.size > 0)
    is_alone = supplies & (np.bincount(island, supplies)[island] == 1)
    lost = on & np.isin(sources.table, ("gen", "ext_grid")) & ~units.is_outside & ~is_alone
    if not flow.may_share:
        slacks = on & sources.is_slack
        lost &= ~slacks | (np.bincount(island, slacks)[island] > 1)
    power = np.where(state.injection_on & live[injections.node], state.injection_power, 0)
    feeds = (injections.table == "sgen") & (power != 0) & (power.real >= 0)
    return [
        *zip(sources.table[lost].tolist(), sources.index[lost].tolist(), strict=True),
        *(("sgen", index) for index in injections.index[feeds].tolist()),
    ]
