"""What a verdict rests on."""

from __future__ import annotations

import math
import platform
from importlib import metadata

from pp_security import __version__
from pp_security.errors import counted
from pp_security_report._context import USUAL_BAND_PU, Context
from pp_security_report._words import megawatts

_GROWTH = {
    "proportional": "Every load grows at its own power factor, and every gen and sgen in proportion, past "
    "its greatest output if need be. The slack takes the losses.",
    "slack": "Every load grows at its own power factor, and the slack supplies it.",
}


def assumptions(context: Context, max_seconds: float | None) -> dict[str, str]:
    criteria = context.criteria
    if criteria.outages is not None:
        outages = f"The {counted(len(criteria.outages), 'outage')} given, and no others."
    elif criteria.elements is not None:
        tables = [criteria.elements] if isinstance(criteria.elements, str) else criteria.elements
        outages = f"Each element in service of these tables: {', '.join(tables)}."
    else:
        outages = "Each line, transformer and impedance in service. Generators and busbars do not fail."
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
        q_limits = "Generators keep them, and regain control when they can. A slack has none."
    else:
        q_limits = "Ignored, on request, so margins and voltages are optimistic."
    lost_mw, growth = criteria.max_lost_load_mw, criteria.growth
    lost = "any load" if lost_mw == math.inf else f"up to {megawatts(lost_mw)}" if lost_mw else "no load"
    slack = "The slacks share" if context.grid.options["distributed_slack"] else "The slack takes"
    return {
        "Model": "One balanced operating point, in steady state. No dynamics or protection.",
        "Required margin": f"{criteria.intact_margin_percent:g} % of added load before voltage collapse in "
        f"the intact grid, and {criteria.outage_margin_percent:g} % after a single outage.",
        "Load growth": _GROWTH[growth] if isinstance(growth, str) else "As given by the option growth.",
        "Voltage limits": f"Lower: {low}. Upper: {high}.",
        "Ratings": (
            "The table given, over the net's own" if criteria.ratings is not None else "The net's own"
        )
        + ", at max_loading_percent or else 100 %. "
        "After an outage, emergency ratings and voltage limits apply where there are any.",
        "Reactive limits": q_limits,
        "Outages": f"{outages} Double outages are for information, and do not decide the verdict.",
        "After an outage": f"Switches, taps and shunts stay as they are. {slack} the imbalance, and a part "
        f"without a slack goes dark. An outage may cut off {lost}.",
        "Time budget": "None." if max_seconds in (None, math.inf) else f"{max_seconds:g} s.",
    }


def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("pandapower", "numpy", "scipy", "pandas", "numba")}
    return {"pp-security": __version__, **packages, "Python": platform.python_version()}
