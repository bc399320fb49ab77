"""What a verdict rests on."""

from __future__ import annotations

import math
import platform
from collections.abc import Mapping
from importlib import metadata

from pp_security import __version__
from pp_security.errors import counted
from pp_security.limits import USUAL_BAND_PU
from pp_security_report._context import Context
from pp_security_report._words import megawatts, sentence, verb

_GROWTH = {
    "proportional": "Every load grows at its own power factor, and every gen and sgen in proportion, past "
    "its greatest output if need be.",
    "slack": "Every load grows at its own power factor, and no unit is scheduled to supply it.",
}
_SHARES = {"max_p_mw": "their greatest output", "headroom": "their headroom", "slack_weight": "slack_weight"}


def _outages(context: Context) -> str:
    criteria, default = context.criteria, "each branch circuit and each generator in service"
    if criteria.elements is None and criteria.outages is None:
        return f"{default.capitalize()}. Busbars, an outside grid and an island's only source do not fail."
    if criteria.elements is None or isinstance(criteria.elements, Mapping):
        return f"The {counted(len(context.outages), 'outage')} given, and no others."
    kinds = [criteria.elements] if isinstance(criteria.elements, str) else list(criteria.elements)
    parts = [default] if "default" in kinds else []
    if tables := [kind for kind in kinds if kind != "default"]:
        parts.append(f"each element in service of these tables: {', '.join(tables)}")
    if criteria.outages is not None:
        parts.append(f"the {counted(len(criteria.outages), 'outage')} given")
    return sentence("; ".join(parts))


def _acting(context: Context) -> int:
    grid = context.grid
    return int(grid.regulators["kind"].isin(context.flow.regulator_kinds).sum()) if grid.has_regulators else 0


def _response(context: Context) -> str:
    flow, lost_mw = context.flow, context.criteria.max_lost_load_mw
    balance = "The slacks share the imbalance" if flow.distributed_slack else "The slack takes the imbalance"
    if flow.redispatches:
        balance = (
            f"The units share the imbalance in proportion to {_SHARES[flow.balance]}, within their P limits, "
            "unless an ext_grid without max_p_mw takes it all"
        )
    islands = "a part without a slack goes dark"
    if flow.islands == "live":
        islands = "a part that splits off lives on if it has load and a generator"
    lost = "any load" if lost_mw == math.inf else f"up to {megawatts(lost_mw)}" if lost_mw else "no load"
    settings = "Switches, taps and shunts stay as they are"
    if acting := _acting(context):
        settings = f"{counted(acting, 'regulator')} {verb(acting, 'act')}, without delay. Other settings stay"
    text = f"{settings}. {balance}, and {islands}. An outage may cut off {lost}."
    if context.criteria.allow_remedies:
        text += " It also passes if a remedy then clears it without shedding load, however long that takes."
    return text


def assumptions(context: Context, max_seconds: float | None) -> dict[str, str]:
    criteria, flow = context.criteria, context.flow
    low, high = (
        f"each bus's own, or else {usual} pu"
        if given == "net"
        else "none"
        if given is None
        else f"{given:g} pu"
        for given, usual in zip((criteria.min_vm_pu, criteria.max_vm_pu), USUAL_BAND_PU, strict=True)
    )
    if context.beyond_q_limits:
        q_limits = "Kept for the loading margin. Elsewhere ignored: the grid has no solution within them."
    elif criteria.enforce_q_lims:
        q_limits = "Generators keep them" + (
            ", and regain control when they can." if flow.release_q_lims else "."
        )
        q_limits += " Only an outside grid has none." if flow.redispatches else " A slack has none."
    else:
        q_limits = "Ignored, on request, so margins and voltages are optimistic."
    growth = (
        _GROWTH[criteria.growth] if isinstance(criteria.growth, str) else "As given by the option growth."
    )
    rest = (
        "It is made up as after an outage, but without P limits."
        if flow.redispatches
        else "The slack takes it."
    )
    loading = criteria.max_loading_percent
    ratings = "The net's own" if criteria.ratings is None else "The table given, over the net's own"
    ratings += (
        ", at max_loading_percent or else 100 %."
        if isinstance(loading, str)
        else f", at {loading or math.inf:g} %."
    )
    return {
        "Model": "One balanced operating point, in steady state. No dynamics or protection.",
        "Required margin": f"{criteria.intact_margin_percent:g} % of added load before voltage collapse in "
        f"the intact grid, and {criteria.outage_margin_percent:g} % after a single outage.",
        "Load growth": f"{growth} What is left over includes the added losses. {rest}",
        "Voltage limits": f"Lower: {low}. Upper: {high}.",
        "Ratings": f"{ratings} A switch is rated by its in_ka. After an outage, the *_nminus1 columns and "
        "emergency limits apply where there are any.",
        "Tolerance": f"A limit may be passed by {criteria.tolerance_percent:g} % of itself.",
        "Reactive limits": q_limits,
        "Outages": f"{_outages(context)} Double outages are for information, and do not decide the verdict.",
        "After an outage": _response(context),
        "Time budget": "None." if max_seconds in (None, math.inf) else f"{max_seconds:g} s.",
    }


def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("pandapower", "numpy", "scipy", "pandas", "numba")}
    return {"pp-security": __version__, **packages, "Python": platform.python_version()}
