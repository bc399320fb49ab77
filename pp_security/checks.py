"""Checks on the values of options. Each refuses a bad one by its name."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import Any, TypeGuard, get_args

from pp_security.errors import OptionError

__all__ = ["as_list", "is_number", "require_amount", "require_choice", "require_fraction", "require_whole"]


def is_number(value: object) -> TypeGuard[float]:
    """Whether a value is a real number. Infinity is one; NaN, True and False are not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value


def is_whole(value: object) -> TypeGuard[int]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def require_whole(minimum: int, /, *, optional: bool = False, **settings: Any) -> None:
    """Refuse, by its name, a setting that is not a whole number of at least `minimum`."""
    for name, value in settings.items():
        if not (is_whole(value) and value >= minimum) and not (optional and value is None):
            raise OptionError(f"{name} must be a whole number of at least {minimum}, not {value!r}")


def require_fraction(**settings: Any) -> None:
    """Refuse, by its name, a setting that is not a number from 0 to 1."""
    for name, value in settings.items():
        if not (is_number(value) and 0 <= value <= 1):
            raise OptionError(f"{name} must be a number from 0 to 1, not {value!r}")


def require_amount(name: str, value: Any, *, positive: bool = False) -> float:
    """The value as a float, if it is finite and not negative. With `positive`, zero is refused too."""
    if not (is_number(value) and 0 <= value < math.inf) or (positive and value == 0):
        wanted = "above zero" if positive else "that is not negative"
        raise OptionError(f"{name} must be a finite number {wanted}, not {value!r}")
    return float(value)


def require_choice(name: str, value: Any, choices: Any, *, besides: str = "") -> None:
    """Refuse a value that the `Literal` type `choices` lacks. The message adds `besides` to the choices."""
    if value not in get_args(choices):
        known = " or ".join(map(repr, get_args(choices)))
        raise OptionError(f"{name} must be {known}{besides}, not {value!r}")


def as_list(value: Any) -> list[Any]:
    """The items of an option that takes one or several. Text is one item."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
