"""From a solution back to elements and the user's indices."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from pp_security.limits import Limits
from pp_security.solver._equations import jacobian
from pp_security.solver._linear import Jacobian, as_sparse
from pp_security.solver._state import total
from pp_security.solver._system import AT_MAX, AT_MIN, DEAD, PQ, PV, REF

if TYPE_CHECKING:
    from pp_security.solver._solver import Solver


def admittance(solver: Solver) -> sparse.csr_matrix:
    system, n = solver.system, solver.grid.n_nodes
    structure = (system.pattern.y_column.astype(np.int32), system.pattern.y_start.astype(np.int32))
    return sparse.csr_matrix((system.y.copy(), *structure))[:n, :n]


def branch_power(solver: Solver) -> np.ndarray:
    nodes, y = solver.grid.branches.nodes, solver.state.branch_admittance.copy()
    y[solver._layout.series_rows] = np.outer(solver.system.controls.series_stamped, [1j, -1j, -1j, 1j])
    live = solver.live_branches
    v = solver.work.v[nodes]
    return np.where(live[:, None], v * (y[:, ::2] * v[:, :1] + y[:, 1::2] * v[:, 1:]).conj(), 0)


def taken(solver: Solver) -> tuple[np.ndarray, np.ndarray]:
    """What each source and each injection gives of a shared imbalance."""
    n_sources = len(solver.grid.sources)
    given = np.zeros(n_sources + len(solver.grid.injections))
    given[solver._layout.share_units] = solver.system.controls.taken
    return given[:n_sources], given[n_sources:]


def injection_power(solver: Solver) -> np.ndarray:
    injections, nominal = solver.grid.injections, solver.state.injection_power
    power = injections._power_at(nominal, solver.x[:, 1])
    power += taken(solver)[1]
    if (remote := solver._remote) is not None and (sgens := solver._remote_acts & remote.is_sgen).any():
        nodes = remote.node[sgens]
        fraction = _fraction(remote.share[sgens], nodes, solver.grid.n_nodes)
        power[remote.rows[sgens]] += 1j * fraction * solver.work.excess.imag[nodes]
    return np.where(solver.state.injection_on & solver.energised[injections.node], power, 0)


def source_power(solver: Solver) -> np.ndarray:
    sources, n, excess = solver.grid.sources, solver.grid.n_nodes, solver.work.excess
    node = sources.node
    on = solver.state.source_on & solver.energised[node]
    p = np.where(on, solver.state.source_p + taken(solver)[0], 0)
    slack = solver._supply.is_fixed
    # Slack units at one bus share all their P by weight, or equally if they have none.
    weight = slack * np.where(
        total(node, sources.slack_weight * slack, n)[node] > 0, sources.slack_weight, 1.0
    )
    pooled = total(node, p * slack, n) + excess.real[:n]
    p = np.where(slack, pooled[node] * _fraction(weight, node, n), p)
    return p + 1j * _share_q(solver, on)


def _fraction(weight: np.ndarray, node: np.ndarray, n: int) -> np.ndarray:
    summed = total(node, weight, n)[node]
    return weight / np.where(summed == 0, 1, summed)


def _share_q(solver: Solver, on: np.ndarray) -> np.ndarray:
    """Units at one bus stand at the same point of their ranges. An ext_grid gives only what they cannot."""
    sources, n, node = solver.grid.sources, solver.grid.n_nodes, solver.grid.sources.node
    needed = solver.work.excess.imag[:n]
    bound = solver._keeps_q_limits
    is_grid = on & (sources.table == "ext_grid") & ~bound
    unit = on & ~is_grid
    limits = np.sort(sources.q_limits, axis=1) + sources.b_limits * solver.x[node, 1:] ** 2
    limits = np.where(unit[:, None], limits, 0)
    finite = np.isfinite(limits)
    # An open end reaches just far enough; a unit with no limits at all takes everything off the others.
    reach = np.abs(needed) + total(node, np.abs(np.where(finite, limits, 0)).sum(axis=1), n) + 1e-9
    low, high = np.where(finite, limits, reach[node, None] * [-1, 1]).T
    free = ~finite[:, 0] & ~finite[:, 1]
    middle = np.where(finite.all(axis=1), (low + high) / 2, np.clip(0, low, high))
    has_free = total(node, free, n)[node] > 0
    base = np.where(has_free, middle, low)
    weight = np.where(has_free, free, np.where(total(node, high - low, n)[node] > 0, high - low, unit))
    q = base + (needed - total(node, base, n))[node] * _fraction(weight, node, n)
    q = np.where(bound, np.clip(q, limits[:, 0], limits[:, 1]), q)
    # What the limits cut off goes to the units that have none in force.
    takers = np.where(total(node, is_grid, n)[node] > 0, is_grid, unit & ~bound)
    return q + (needed - total(node, q, n))[node] * _fraction(takers, node, n)


def tables(solver: Solver) -> dict[str, pd.DataFrame]:
    grid, state, base = solver.grid, solver.state, solver.grid.base_mva
    v, kind = solver.voltages, solver.system.kind
    generated, injected, flows = (
        source_power(solver) * base,
        injection_power(solver) * base,
        branch_power(solver),
    )
    shunt_vm = np.nan_to_num(np.abs(v[grid.shunts.node]))
    absorbed = np.where(state.shunt_on, state.shunt_admittance.conj(), 0) * shunt_vm**2 * base

    # An xward or ssc meets its bus through its inner branch.
    inner = np.isin(grid.branches.table, ("xward", "ssc"))
    outer = ~np.isin(grid.sources.table, ("xward", "ssc"))
    at_shunts = grid.shunts.bus >= 0
    buses = [
        grid.sources.bus[outer],
        grid.injections.bus,
        grid.shunts.bus[at_shunts],
        grid.branches.buses[inner, 0],
    ]
    drawn = np.concatenate([-generated[outer], -injected, absorbed[at_shunts], flows[inner, 0] * base])
    consumed = total(grid.buses.get_indexer(np.concatenate(buses)), drawn, len(grid.buses))
    at_bus = v[grid.bus_node]
    consumed = np.where(np.isnan(at_bus), complex(np.nan, np.nan), consumed)
    bus = {"vm_pu": np.abs(at_bus), "va_degree": np.angle(at_bus, deg=True), **_pq(consumed)}

    limit = np.select(
        [kind[grid.sources.node] == AT_MIN, kind[grid.sources.node] == AT_MAX], ["min", "max"], ""
    )
    generator = {"bus": grid.sources.bus, **_pq(generated), "vm_pu": np.abs(v[grid.sources.regulated_node])}
    generator["at_limit"] = np.where(state.source_on, limit, "").astype(object)
    return {
        "bus": pd.DataFrame(bus, index=grid.buses),
        "branch": _branch_table(solver, v, flows),
        "generator": pd.DataFrame(generator, index=grid.sources.labels),
        "injection": pd.DataFrame(
            {"bus": grid.injections.bus, **_pq(injected)}, index=grid.injections.labels
        ),
        "shunt": pd.DataFrame({"bus": _buses(grid.shunts.bus), **_pq(absorbed)}, index=grid.shunts.labels),
    }


def _pq(power: np.ndarray, end: str = "") -> dict[str, np.ndarray]:
    return {f"p{end}_mw": power.real + 0.0, f"q{end}_mvar": power.imag + 0.0}


def _buses(labels: np.ndarray) -> pd.arrays.IntegerArray:
    return pd.arrays.IntegerArray(labels.copy(), labels < 0)


def _branch_table(solver: Solver, v: np.ndarray, flows: np.ndarray) -> pd.DataFrame:
    grid, branches = solver.grid, solver.grid.branches
    ends, power = v[branches.nodes], flows * grid.base_mva
    current = np.abs(flows) / np.abs(ends)
    current_ka = current * grid.base_mva / (np.sqrt(3) * grid.node_kv[branches.nodes])
    limits = Limits.of(grid, min_vm_pu=None, max_vm_pu=None, max_loading_percent=None)
    loading = limits.loading_of(flows / solver.state.branch_share[:, None], np.abs(ends))
    loading[~limits.is_rated | np.isnan(ends).any(axis=1)] = np.nan
    columns = {
        "from_bus": _buses(branches.buses[:, 0]),
        "to_bus": _buses(branches.buses[:, 1]),
        **_pq(power[:, 0], "_from"),
        **_pq(power[:, 1], "_to"),
        **_pq(power.sum(axis=1), "l"),
        "i_from_ka": current_ka[:, 0],
        "i_to_ka": current_ka[:, 1],
        "vm_from_pu": np.abs(ends[:, 0]),
        "va_from_degree": np.angle(ends[:, 0], deg=True),
        "vm_to_pu": np.abs(ends[:, 1]),
        "va_to_degree": np.angle(ends[:, 1], deg=True),
        "loading_percent": loading,
    }
    return pd.DataFrame(columns, index=branches.labels)


def labelled_jacobian(solver: Solver, full: bool) -> Jacobian:
    system, grid = solver.system, solver.grid
    kind, regulated, controls = system.kind.copy(), system.regulated, system.controls
    if full:
        kind[: grid.n_nodes][(kind[: grid.n_nodes] == PV) | (kind[: grid.n_nodes] == REF)] = PQ
        kind[grid.n_nodes :] = DEAD
    no_springs = controls._replace(slack_settings=np.zeros_like(controls.slack_settings))
    jacobian(system._replace(kind=kind, controls=no_springs), solver.x, solver.work)
    names = _node_names(solver)
    order = np.lexsort(
        (np.arange(len(kind)), np.array([name if isinstance(name, int) else np.inf for name in names]))
    )
    # A shared imbalance is the unknown in place of the reference's angle, whose P balance goes by its name.
    shared = controls.slack_nodes[kind[controls.slack_nodes[:, 0]] != DEAD]
    equation_node = np.arange(len(kind))
    equation_node[shared[:, 0]] = shared[:, 1]
    first = order[(kind[order] >= PV) & ~np.isin(order, shared[:, 1])]
    second = order[(kind[order] >= PQ) | ((kind[order] == PV) & (regulated[order] != order))]
    picked = np.concatenate([2 * first, 2 * second + 1])
    nodes, is_second = picked // 2, picked % 2 == 1
    rows = 2 * equation_node[nodes] + is_second
    return Jacobian(
        matrix=as_sparse(system.pattern, solver.work.lu)[rows][:, picked],
        equations=pd.MultiIndex.from_arrays(
            [np.where(is_second, "q", "p"), names[nodes]], names=["equation", "bus"]
        ),
        unknowns=pd.MultiIndex.from_arrays(
            [np.where(is_second, "vm", "va"), names[nodes]], names=["unknown", "bus"]
        ),
        nodes=nodes,
    )


def _node_names(solver: Solver) -> np.ndarray:
    grid, branches, controls = solver.grid, solver.grid.branches, solver.system.controls
    names = np.empty(len(solver.x), dtype=object)
    names[: grid.n_nodes] = grid.node_bus.tolist()
    for row, end in np.argwhere(grid.node_bus[branches.nodes] < 0):
        bus = branches.buses[row, end]
        name = f"{branches.table[row]} {branches.index[row]}"
        names[branches.nodes[row, end]] = f"{name} at {bus}" if bus >= 0 else name
    names[controls.series_nodes[:, 0]] = [
        f"tcsc {index}" for index in branches.index[solver._layout.series_rows]
    ]
    names[controls.slack_nodes[:, 0]] = [
        f"slack at {bus}" for bus in grid.node_bus[controls.slack_nodes[:, 1]]
    ]
    return names
