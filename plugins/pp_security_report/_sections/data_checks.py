"""Data that can be solved, but that makes the verdict mean less than it seems to."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from pp_security.errors import counted, listing
from pp_security.limits import USUAL_BAND_PU, voltage_limits
from pp_security.readers import check_import
from pp_security.solver.kernels import REF
from pp_security_report._context import Context
from pp_security_report._section import Finding
from pp_security_report._words import megawatts, verb

_NAMED = 3
_LOADS = ("load", "motor", "asymmetric_load", "ward", "xward")
# Converters write 9999 Mvar or more for no limit.
_UNLIMITED_MVAR = 9000.0
_ROUNDING = 1e-3
# Beyond these, a ratio or the angle between parallel transformers is hardly a tap's doing.
_ODD_RATIO, _ODD_SHIFT_DEGREE = 1.35, 25.0


def load_mw(context: Context, *, supplied: bool) -> float:
    """The gross load in service, at nominal voltage, that is supplied or that is not."""
    grid, solver = context.grid, context.intact
    loads = grid.injections
    if supplied:
        return float(solver.demand_mw()[np.isin(loads.table, _LOADS)].sum())
    is_dark = solver.state.injection_on & ~solver.energised[loads.node]
    return float(np.maximum(-loads.power.real[is_dark], 0).sum() * grid.base_mva)


def assumed_limits(context: Context) -> pd.DataFrame:
    """For each bus in service, whether its lower and its upper voltage limit is only the usual one."""
    grid, criteria = context.grid, context.criteria
    limits = voltage_limits(grid, criteria.min_vm_pu, criteria.max_vm_pu, otherwise=(np.nan, np.nan))
    return limits[grid.node_in_service[grid.bus_node]].isna()


def of_net(context: Context) -> Iterator[Finding]:
    for check in (
        _q_limits_ignored,
        _slight_margins,
        _unsupplied,
        _switched_off,
        _controllers,
        _regulators,
        _no_q_limits,
        _slack_without_range,
        _no_p_limits,
        _no_voltage_limits,
        _mixed_levels,
        _odd_transformers,
        _stored_state,
    ):
        yield from check(context)


def of_ratings(context: Context, n_branches: int, n_unrated: int) -> Iterator[Finding]:
    if context.criteria.max_loading_percent is None:
        yield Finding("caution", "Overloads are not checked, on request.")
    elif n_branches and n_unrated == n_branches:
        yield Finding("caution", "No branch has a rating, so overloads are not checked.")
    elif n_unrated:
        text = f"{n_unrated:,} of {n_branches:,} branches {verb(n_unrated, 'have')} no rating"
        yield Finding("caution", f"{text}, so overloads there are not checked.")


def of_units(context: Context) -> Iterator[Finding]:
    """Outputs past limits that the power flow does not keep."""
    grid, flow, intact, beyond = context.grid, context.flow, context.intact, []
    sources, output = grid.sources, intact.source_power() * grid.base_mva
    runs = intact.state.source_on & intact.energised[sources.node]
    is_unit = np.isin(sources.table, ("gen", "ext_grid")) if flow.redispatches else sources.is_slack
    for values, limits, unit, watched in (
        (output.real, sources.p_limits, "MW", is_unit),
        (
            output.imag,
            sources.q_limits,
            "Mvar",
            sources.is_slack & (flow.enforce_q_lims or not flow.redispatches),
        ),
    ):
        excess = (values[:, None] - limits * grid.base_mva) * [-1, 1]
        for row, side in np.argwhere((excess > _ROUNDING) & (runs & watched)[:, None]):
            label, limit = context.names.label(sources.table[row], sources.index[row]), limits[row, side]
            text = f"{label} gives {values[row]:,.1f} {unit} against a {('min', 'max')[side]}imum of"
            beyond.append((-excess[row, side], f"{text} {limit * grid.base_mva:,.6g}"))
    if (shortfall_mw := intact.shortfall_mw) > 0:
        text = f"Before any outage, the load needs {megawatts(shortfall_mw)} more than the units can give."
        yield Finding("breach", text)
    if beyond:
        subject = "The dispatch is" if flow.redispatches else "A slack is"
        details = listing((text for _, text in sorted(beyond)), _NAMED)
        yield Finding("caution", f"{subject} past limits that are not enforced: {details}.")


def _some(context: Context, table: str, indices: Iterable[int]) -> str:
    return listing((context.names.label(table, index) for index in indices), _NAMED)


def _q_limits_ignored(context: Context) -> Iterator[Finding]:
    if context.beyond_q_limits:
        text = (
            "The base case solves only if generators leave their reactive limits, so the voltages and "
            "outages in this report ignore those limits and are optimistic."
        )
        if context.flow.redispatches:
            text += " The slack's limits count too, unlike in runpp. With flow=runpp they do not."
        yield Finding("caution", text)
    elif not context.criteria.enforce_q_lims:
        yield Finding("caution", "Reactive limits are ignored on request, so margins are optimistic.")


def _slight_margins(context: Context) -> Iterator[Finding]:
    required = context.criteria.intact_margin_percent, context.criteria.outage_margin_percent
    if 0 < (most := max(required)) < 0.5:
        text = f"The required margin is only {most:g} %. It is in percent, so {100 * most:g} may be meant."
        yield Finding("caution", text)


def _switched_off(context: Context) -> Iterator[Finding]:
    grid = context.grid
    loads = grid.injections
    is_off = np.isin(loads.table, _LOADS) & loads.in_service & ~grid.node_in_service[loads.node]
    if (is_off := is_off & (loads.power.real < 0)).any():
        size = megawatts(-loads.power.real[is_off].sum() * grid.base_mva)
        buses = _some(context, "bus", np.unique(loads.bus[is_off]))
        yield Finding("caution", f"{size} of load in service is left out, at buses that are not: {buses}.")


def _unsupplied(context: Context) -> Iterator[Finding]:
    grid = context.grid
    dark = grid.buses[(grid.node_in_service & ~context.intact.energised)[grid.bus_node]]
    if len(dark):
        lost_mw = load_mw(context, supplied=False)
        text = f"{counted(len(dark), 'bus')} in service {verb(len(dark), 'have')} no supply"
        if lost_mw > 0:
            text += f", with {megawatts(lost_mw)} of load"
        level = "breach" if lost_mw > context.criteria.max_lost_load_mw else "caution"
        yield Finding(level, f"{text}: {_some(context, 'bus', dark)}.")  # type: ignore[arg-type]


def _controllers(context: Context) -> Iterator[Finding]:
    if idle := len(context.idle_controllers):
        yield Finding(
            "caution",
            f"{counted(idle, 'controller')} {verb(idle, 'be')} not run, so the settings stay as they are in "
            "the net. To settle them first, call pandapower.control.run_control(net).",
        )


def _regulators(context: Context) -> Iterator[Finding]:
    grid = context.grid
    if not grid.has_regulators:
        return
    own = grid.regulators[grid.regulators["controller"] < 0]
    if idle := int((~own["kind"].isin(context.flow.regulator_kinds)).sum()):
        yield Finding("caution", f"{counted(idle, 'regulator')} {verb(idle, 'stand')} still, on request.")
    if not context.solvable:
        return
    table = context.intact.regulation()
    stuck = table[table["status"].isin(("at_limit", "hunting")) & (table["kind"] != "remote")]
    if number := stuck["device"].nunique():
        names = listing((context.names.label(*element) for element in stuck.index), 3)
        text = f"{counted(number, 'regulator')} cannot hold {'its' if number == 1 else 'their'} band"
        yield Finding("caution", f"{text} in the intact grid: {names}.")


def _no_q_limits(context: Context) -> Iterator[Finding]:
    sources = context.grid.sources
    limited = np.abs(sources.q_limits[:, 1]) * context.grid.base_mva < _UNLIMITED_MVAR
    is_bound = ~sources.is_slack | context.flow.redispatches
    free = sources.index[(sources.table == "gen") & sources.in_service & is_bound & ~limited]
    if len(free) and context.criteria.enforce_q_lims:
        text = f"{counted(len(free), 'generator')} {verb(len(free), 'have')} no upper reactive limit"
        yield Finding("caution", f"{text}, so margins may be optimistic. See {_some(context, 'gen', free)}.")


def _slack_without_range(context: Context) -> Iterator[Finding]:
    """Other programs ignore a slack's Q limits, so files often leave them at zero."""
    sources = context.grid.sources
    is_fixed = sources.is_slack & sources.in_service & (sources.q_limits[:, 0] == sources.q_limits[:, 1])
    if is_fixed.any() and context.criteria.enforce_q_lims and context.flow.redispatches:
        labels = listing(map(context.names.label, sources.table[is_fixed], sources.index[is_fixed]), _NAMED)
        text = f"A slack has no reactive range, and so holds no voltage: {labels}."
        yield Finding("caution", f"{text} If its min_q_mvar and max_q_mvar are placeholders, clear them.")


def _no_p_limits(context: Context) -> Iterator[Finding]:
    sources, flow, intact = context.grid.sources, context.flow, context.intact
    runs = intact.state.source_on & intact.energised[sources.node]
    is_limited = np.isfinite(sources.p_limits[:, 1])
    if not flow.redispatches:
        if (runs & sources.is_slack & is_limited).any():
            yield Finding(
                "caution", "The slack makes up what an outage changes, and its P limits are not checked."
            )
        return
    has_outside_grid = intact.system.kind[sources.node] == REF
    is_on_its_own = ~np.isin(intact.islands[sources.node], intact.islands[sources.node[has_outside_grid]])
    is_unlimited = runs & (sources.table == "gen") & ~is_limited & ((sources.p > 0) | sources.is_slack)
    if len(free := sources.index[is_unlimited & is_on_its_own]):
        text = f"{counted(len(free), 'generator')} {verb(len(free), 'have')} no max_p_mw"
        yield Finding("caution", f"{text}, so a shortfall may go unseen. See {_some(context, 'gen', free)}.")


def _no_voltage_limits(context: Context) -> Iterator[Finding]:
    given = context.criteria.min_vm_pu, context.criteria.max_vm_pu
    lacking = assumed_limits(context)
    if number := int(lacking.any(axis=1).sum()):
        band = " and ".join(
            f"{usual:g}" for usual, used in zip(USUAL_BAND_PU, lacking.any(), strict=True) if used
        )
        text = f"{counted(number, 'bus')} {verb(number, 'lack')} voltage limits, so {band} pu"
        text += (
            f" {verb(int(lacking.any().sum()), 'be')} assumed. Set min_vm_pu and max_vm_pu to change that."
        )
        yield Finding("caution", text)
    if None in given:
        sides = " or ".join(side for side, one in zip(("lower", "upper"), given, strict=True) if one is None)
        yield Finding("caution", f"No {sides} voltage limit is checked, on request.")


def _mixed_levels(context: Context) -> Iterator[Finding]:
    branches = context.grid.branches
    kv = context.grid.node_kv[branches.nodes]
    mixed = (branches.table == "line") & branches.in_service & ~np.isclose(kv[:, 0], kv[:, 1], rtol=0.01)
    if len(lines := branches.index[mixed]):
        text = f"{counted(len(lines), 'line')} {verb(len(lines), 'join')} buses of different nominal voltages"
        yield Finding("caution", f"{text}. See {_some(context, 'line', lines)}.")


def _odd_transformers(context: Context) -> Iterator[Finding]:
    """Slips in a transformer's data look like a weak grid."""
    branches = context.grid.branches
    rows = np.flatnonzero(np.isin(branches.table, ("trafo", "trafo3w")) & context.intact.state.branch_on)
    ratio, ends = branches.ratio[rows], branches.nodes[rows]
    is_odd = np.abs(np.log(np.abs(ratio))) > np.log(_ODD_RATIO)
    ratio = np.where(ends[:, 0] < ends[:, 1], ratio, 1 / ratio)
    _, first, pair = np.unique(np.sort(ends, axis=1), axis=0, return_index=True, return_inverse=True)
    is_apart = np.abs(np.angle(ratio / ratio[first[pair.ravel()]], deg=True)) > _ODD_SHIFT_DEGREE
    for found, fault in (
        (is_odd, "a ratio far from that of the buses' nominal voltages"),
        (is_apart, "a phase shift far from that of a parallel one"),
    ):
        if elements := list(
            dict.fromkeys(zip(branches.table[rows[found]], branches.index[rows[found]], strict=True))
        ):
            labels = listing((context.names.label(*element) for element in elements), _NAMED)
            text = f"{counted(len(elements), 'transformer')} {verb(len(elements), 'have')} {fault}"
            yield Finding("caution", f"{text}: {labels}.")


def _stored_state(context: Context) -> Iterator[Finding]:
    if check := check_import(context.grid):
        yield Finding("info" if check.reproduced else "caution", check.summary())
