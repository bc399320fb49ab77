"""Data that can be solved, but that makes the verdict mean less than it seems to."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from pp_security import Solver
from pp_security.errors import counted, listing
from pp_security.limits import voltage_limits
from pp_security_report._context import USUAL_BAND_PU, Context
from pp_security_report._section import Finding
from pp_security_report._words import megawatts, verb

_NAMED = 3
_LOADS = ("load", "motor", "asymmetric_load", "ward", "xward")
# Converters write 9999 Mvar or more for no limit.
_UNLIMITED_MVAR = 9000.0


def load_mw(context: Context, *, supplied: bool) -> float:
    """The load in service, at nominal voltage, that has a path to a slack or that has none."""
    grid, solver = context.grid, Solver(context.grid)
    loads = grid.injections
    counted = np.isin(loads.table, _LOADS) & loads.in_service & grid.node_in_service[loads.node]
    counted &= solver.energised[loads.node] == supplied
    return float(-loads.power.real[counted].sum() * grid.base_mva) + 0.0


def assumed_limits(context: Context) -> pd.DataFrame:
    """For each bus in service, whether its lower and its upper voltage limit is only the usual one."""
    grid, criteria = context.grid, context.criteria
    limits = voltage_limits(grid, criteria.min_vm_pu, criteria.max_vm_pu, otherwise=(np.nan, np.nan))
    return limits[grid.node_in_service[grid.bus_node]].isna()


def of_net(context: Context) -> Iterator[Finding]:
    for check in (
        _q_limits_ignored,
        _unsupplied,
        _controllers,
        _no_q_limits,
        _no_voltage_limits,
        _mixed_levels,
    ):
        yield from check(context)


def of_ratings(n_branches: int, n_rated: int) -> Iterator[Finding]:
    if n_branches and not n_rated:
        yield Finding("caution", "No branch has a rating, so overloads are not checked.")
    elif unrated := n_branches - n_rated:
        text = f"{unrated:,} of {n_branches:,} branches {verb(unrated, 'have')} no rating"
        yield Finding("caution", f"{text}, so overloads there are not checked.")


def of_slacks(context: Context, output: pd.DataFrame) -> Iterator[Finding]:
    """A slack has no limits in the power flow, though the net may give it some."""
    sources, beyond = context.grid.sources, []
    for table, index in sources.labels[sources.is_slack & sources.in_service]:
        row = context.grid.net[table].loc[index]
        for column, unit in (("p_mw", "MW"), ("q_mvar", "Mvar")):
            value = output.at[(table, index), column]
            for side, sign in (("min", -1), ("max", 1)):
                limit = pd.to_numeric(row.get(f"{side}_{column}"), errors="coerce")
                if pd.notna(limit) and sign * (value - limit) > 1e-3:
                    label = context.names.label(table, index)
                    beyond.append(f"{label} gives {value:,.1f} {unit} against a {side}imum of {limit:,.6g}")
    if beyond:
        yield Finding("caution", f"A slack is past limits that are not enforced: {listing(beyond, _NAMED)}.")


def _some(context: Context, table: str, indices: Iterable[int]) -> str:
    return listing((context.names.label(table, index) for index in indices), _NAMED)


def _q_limits_ignored(context: Context) -> Iterator[Finding]:
    if context.beyond_q_limits:
        yield Finding(
            "caution",
            "The base case solves only if generators leave their reactive limits, so the voltages and "
            "outages in this report ignore those limits and are optimistic.",
        )
    elif not context.criteria.enforce_q_lims:
        yield Finding("caution", "Reactive limits are ignored on request, so margins are optimistic.")


def _unsupplied(context: Context) -> Iterator[Finding]:
    grid = context.grid
    dark = grid.buses[(grid.node_in_service & ~Solver(grid).energised)[grid.bus_node]]
    if len(dark):
        lost_mw = load_mw(context, supplied=False)
        text = f"{counted(len(dark), 'bus')} in service {verb(len(dark), 'have')} no supply"
        text += f", with {megawatts(lost_mw)} of load" * (lost_mw > 0)
        level = "breach" if lost_mw > context.criteria.max_lost_load_mw else "caution"
        yield Finding(level, f"{text}: {_some(context, 'bus', dark)}.")  # type: ignore[arg-type]


def _controllers(context: Context) -> Iterator[Finding]:
    table = context.grid.net.get("controller")
    if isinstance(table, pd.DataFrame) and len(table) and (active := int(table["in_service"].sum())):
        yield Finding(
            "caution",
            f"{counted(active, 'controller')} {verb(active, 'be')} not run, so taps and set points stay as "
            "they are in the net. To settle them first, call pandapower.control.run_control(net).",
        )


def _no_q_limits(context: Context) -> Iterator[Finding]:
    sources = context.grid.sources
    limited = np.abs(sources.q_limits[:, 1]) * context.grid.base_mva < _UNLIMITED_MVAR
    free = sources.index[(sources.table == "gen") & sources.in_service & ~sources.is_slack & ~limited]
    if len(free) and context.criteria.enforce_q_lims:
        text = f"{counted(len(free), 'generator')} {verb(len(free), 'have')} no upper reactive limit"
        yield Finding("caution", f"{text}, so margins may be optimistic. See {_some(context, 'gen', free)}.")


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
