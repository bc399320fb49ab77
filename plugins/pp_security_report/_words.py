"""Numbers and lists in sentences."""

from __future__ import annotations

import math
import re


def verb(number: int, stem: str) -> str:
    """A regular verb, or "have" or "be", to agree with a count."""
    one, many = {"have": ("has", "have"), "be": ("is", "are")}.get(stem, (f"{stem}s", stem))
    return one if number == 1 else many


def megawatts(power_mw: float) -> str:
    if 0 < abs(power_mw) < 1:
        return f"{1000 * power_mw:.3g} kW"
    return f"{power_mw:,.0f} MW" if abs(power_mw) >= 100 else f"{power_mw:.3g} MW"


def against(value: float, limit: float, decimals: int = 1) -> str:
    """A number with as many decimals as it takes not to look equal to its limit."""
    while decimals < 6 and value != limit and round(value, decimals) == round(limit, decimals):
        decimals += 1
    return f"{value:,.{decimals}f}"


def margin_text(margin_percent: float, required_percent: float = math.nan) -> str:
    return f"{against(margin_percent, required_percent)} %" if math.isfinite(margin_percent) else "none"


def sentence(text: str) -> str:
    """A message as a sentence. A first word that is code, such as `net.bus`, keeps its case."""
    text = text.strip().rstrip(".")
    return (text[:1].upper() + text[1:] if text.split(" ")[0].isalpha() else text) + "."


def first_sentence(text: str) -> str:
    """Up to the first full stop that is not inside a quoted name."""
    found = re.match(r'(?:[^"]|"[^"]*")*?\.(?= |$)', text)
    return found.group() if found else text
