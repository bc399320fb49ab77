"""Actions and violations in plain words."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from pp_security.errors import counted

Label = Callable[[str, int], str]


def plain_label(table: str, index: int) -> str:
    return f"{table} {index}"


def power(p_mw: float) -> str:
    p_mw = abs(p_mw)
    if 0 < p_mw < 1:
        return f"{1000 * p_mw:.3g} kW" if p_mw < 0.9995 else "1 MW"
    return f"{p_mw:,.0f} MW" if p_mw >= 99.95 else f"{p_mw:.3g} MW"


def action_text(action: Any, label: Label) -> str:
    """For a row of `actions`."""
    name, rises = label(action.element, action.element_index), action.after > action.before
    if action.column in ("closed", "in_service"):
        return f"{'close' if rises else 'open'} {name}"
    if action.column == "p_mw" and action.power_mw:
        size = power(action.power_mw)
        if action.element == "load" and not rises:
            return f"shed {size} of {name}"
        if action.element == "storage":
            return f"{'charge' if rises else 'discharge'} {name} by {size} more"
        return f"{'raise' if rises else 'curtail' if action.element == 'sgen' else 'lower'} {name} by {size}"
    if action.column == "q_mvar":
        return f"set {name} from {action.before:.3g} to {action.after:.3g} Mvar"
    if action.column == "vm_pu":
        return f"set {name} from {action.before:.4g} to {action.after:.4f} pu"
    setting = {"tap_pos": "tap"}.get(action.column, action.column)
    return f"move the {setting} of {name} from {action.before:g} to {action.after:g}"


def violation_text(violation: Any, label: Label) -> str:
    """For a row of `violations`."""
    if violation.kind == "shortfall":
        return f"the units are {power(violation.value)} short"
    name = (
        label(violation.element, violation.element_index)
        if violation.element_index >= 0
        else "a closed switch"
    )
    unit, decimals = {"overload": ("%", 1), "p_limit": ("MW", 2)}.get(violation.kind, ("pu", 4))
    return f"{name} is at {violation.value:.{decimals}f} {unit}, against {violation.limit:g}"


def joined(texts: Sequence[str], count: int, noun: str) -> str:
    """The first texts of `count`."""
    more = count - len(texts)
    return ", ".join(texts) + (f", and {counted(more, f'more {noun}')}" if more else "")
