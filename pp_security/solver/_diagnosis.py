"""What to tell the user of a power flow that has no solution."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pp_security.errors import listing
from pp_security.solver import _starts
from pp_security.solver._equations import jacobian, mismatch
from pp_security.solver._lu import factorize, substitute
from pp_security.solver._newton import switch_limits, take_step
from pp_security.solver._state import total
from pp_security.solver._system import PQ, PV

if TYPE_CHECKING:
    from pp_security.solver._solver import Solver

_ITERATIONS, _STEP_PU, _NAMED = 40, 0.1, 3
_SUSPECT_IMBALANCE, _SUSPECT_RATIO, _LOW_VM_PU = 0.25, 1.5, 0.85


def diagnose(failed: Solver) -> str:
    solver = failed.copy()
    limits = " within the Q limits" if solver.enforce_q_lims else ""
    sentences = [f"the power flow has no solution{limits} that could be found"]
    if solver.regulators is not None and _starts.from_scratch(solver, thorough=False):
        sentences.append(
            "It has one until taps, banks or phase shifters move; flow={'regulate': ['remote']} shows it"
        )
    else:
        sentences += [*_where(solver), *_likely_causes(solver)]
    if solver.enforce_q_lims and solver.flow.redispatches:
        sentences.append("With this flow a slack keeps its Q limits too, unlike in runpp")
    same_flow = " with the same flow=" if solver.flow.may_share or solver.flow.regulate else ""
    sentences.append(
        f"If the load is more than the grid can carry, pps.cpf(net){same_flow} tells by how much"
    )
    return ". ".join(sentences)


def _nearest_point(solver: Solver) -> tuple[np.ndarray, np.ndarray]:
    """The point of a damped iteration with the least mismatch, and that mismatch in MVA by node."""
    system, x, work = solver.system, solver.x, solver.work
    system.kind[:], work.releases[:] = solver._free_kind, 0
    x[:] = next(_starts.starts(solver))
    best, least = x.copy(), np.full(len(x), np.inf)
    for _ in range(_ITERATIONS):
        if mismatch(system, x, work) <= 1e3 and switch_limits(system, x, work, 0.0):
            least[:] = np.inf
            mismatch(system, x, work)
        left = np.hypot(work.residual[:, 0] * (system.kind >= PV), work.residual[:, 1] * (system.kind >= PQ))
        if left.sum() < least.sum():
            best, least = x.copy(), left
        jacobian(system, x, work)
        factorize(system.pattern, work.lu, work.place)
        substitute(system.pattern, work.lu, work.residual)
        take_step(x, work.residual, _STEP_PU)
    return best, least * solver.grid.base_mva


def _where(solver: Solver) -> Iterator[str]:
    grid = solver.grid
    x, left = _nearest_point(solver)
    nodes = np.flatnonzero(solver.energised & (grid.node_bus >= 0))
    worst = nodes[np.argsort(-left[nodes], kind="stable")[:_NAMED]]
    if np.isfinite(left[worst]).all() and left[worst[0]] > 0:
        shown = worst[left[worst] > 0.05 * left[worst[0]]]
        places = listing(f"bus {grid.node_bus[i]} ({left[i]:.3g} MVA)" for i in shown)
        yield f"The mismatch stays largest at {places}"
    lowest = nodes[x[nodes, 1].argmin()]
    if x[lowest, 1] < _LOW_VM_PU:
        yield f"The voltage gives way at bus {grid.node_bus[lowest]}, so that area may lack reactive power"


def _likely_causes(solver: Solver) -> Iterator[str]:
    grid, island, branches = solver.grid, solver.islands, solver.grid.branches
    surplus = total(island, _starts.scheduled_p(solver), grid.n_nodes) * grid.base_mva
    load = total(island[grid.injections.node], solver.demand_mw(), grid.n_nodes)
    n_units = np.bincount(island[grid.sources.node[solver.state.source_on]], minlength=grid.n_nodes)
    # A feeder's only source is meant to supply it all.
    is_far = (np.abs(surplus) > _SUSPECT_IMBALANCE * load) & ((n_units > 1) | (surplus > 0))
    for label in np.flatnonzero(is_far)[np.argsort(-np.abs(surplus[is_far]))][:1]:
        yield (
            f"Generation is far from load: {load[label] + surplus[label]:,.6g} MW is scheduled against "
            f"{load[label]:,.6g} MW, and the slack would have to carry the difference"
        )
    ratio = np.abs(branches.ratio)
    with np.errstate(all="ignore"):
        is_odd = solver.state.branch_on & (np.maximum(ratio, 1 / ratio) > _SUSPECT_RATIO)
    if is_odd.any():
        names = listing((f"{table} {index}" for table, index in branches.labels[is_odd]), _NAMED)
        yield f"The ratio is far from that of the buses' nominal voltages in {names}"
