"""Signals: arithmetic that is recorded for the simulator, and evaluated at once for the initial state.

A diagram is drawn once for all units that share it, so every value is an array with an entry for each.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from pp_security import PluginError
from pp_security_dynamics._kernels import layout

Value: TypeAlias = Any
"""A `Signal`, a parameter or a number."""

_EVALUATE: dict[int, Callable[..., Any]] = {
    layout.ADD: np.add,
    layout.SUBTRACT: np.subtract,
    layout.MULTIPLY: np.multiply,
    layout.DIVIDE: np.divide,
    layout.POWER: np.power,
    layout.LESSER: np.minimum,
    layout.GREATER: np.maximum,
    layout.ROOT: lambda value: np.sqrt(np.maximum(value, 0.0)),
    layout.ABOVE: lambda value, level: np.greater(value, level) * 1.0,
    layout.PICK: np.where,
    layout.LIMIT: np.clip,
}


class UnitsDiffer(Exception):
    """An `if` came out differently among the units, so each side needs a diagram of its own."""

    def __init__(self, truth: np.ndarray) -> None:
        self.truth = truth


class Constant(np.ndarray):
    """A parameter of each unit. Unlike a plain array, it can stand in an `if`."""

    def __bool__(self) -> bool:
        truth = np.asarray(self) != 0
        if truth.any() != truth.all():
            raise UnitsDiffer(truth)
        return bool(truth.all())


def constant(values: Any) -> Constant:
    return np.asarray(values).view(Constant)


class Signal:
    """A quantity that varies in a run. `start` is its initial value."""

    # Makes an array on the left of an operator hand over to the signal on its right.
    __array_ufunc__ = None

    def __init__(self, start: Any, operation: int | None = None, operands: tuple[Value, ...] = ()) -> None:
        self.start = constant(start)
        self.operation = operation
        self.operands = operands
        self.needs_network: bool = any(isinstance(one, Signal) and one.needs_network for one in operands)

    def __bool__(self) -> bool:
        raise PluginError("a signal varies, so it cannot stand in an `if`. Use pick(signal > level, a, b)")

    def __add__(self, other: Value) -> Value:
        return self if _is(other, 0) else _apply(layout.ADD, self, other)

    def __sub__(self, other: Value) -> Value:
        return self if _is(other, 0) else _apply(layout.SUBTRACT, self, other)

    def __rsub__(self, other: Value) -> Value:
        return _apply(layout.SUBTRACT, other, self)

    def __mul__(self, other: Value) -> Value:
        if _is(other, 0):
            return constant(np.zeros(len(self.start)))
        return self if _is(other, 1) else _apply(layout.MULTIPLY, self, other)

    def __truediv__(self, other: Value) -> Value:
        return _apply(layout.DIVIDE, self, other) if isinstance(other, Signal) else self * np.divide(1, other)

    def __rtruediv__(self, other: Value) -> Value:
        return other if _is(other, 0) else _apply(layout.DIVIDE, other, self)

    def __pow__(self, other: Value) -> Value:
        return self * self if _is(other, 2) else _apply(layout.POWER, self, other)

    def __neg__(self) -> Value:
        return self * -1.0

    def __gt__(self, other: Value) -> Value:
        return _apply(layout.ABOVE, self, other)

    def __lt__(self, other: Value) -> Value:
        return _apply(layout.ABOVE, other, self)

    __radd__, __rmul__ = __add__, __mul__


class StateVariable(Signal):
    """What the integrator advances. It stops at `low` and `high`."""

    def __init__(self, name: str, start: Any, low: Value, high: Value) -> None:
        super().__init__(start)
        self.name, self.low, self.high = name, low, high
        self.rate: Value = None


def _is(value: Value, number: float) -> bool:
    return not isinstance(value, Signal) and bool((np.asarray(value) == number).all())


def _apply(operation: int, *operands: Value) -> Value:
    start = _EVALUATE[operation](*map(initial, operands))
    if any(isinstance(operand, Signal) for operand in operands):
        return Signal(start, operation, operands)
    return constant(start)


def initial(value: Value) -> Any:
    """The value at the start of a run."""
    return value.start if isinstance(value, Signal) else value


def lesser(one: Value, other: Value) -> Value:
    """A low-value gate."""
    return _apply(layout.LESSER, one, other)


def greater(one: Value, other: Value) -> Value:
    """A high-value gate."""
    return _apply(layout.GREATER, one, other)


def root(value: Value) -> Value:
    """The square root, or zero of what is negative."""
    return _apply(layout.ROOT, value)


def pick(condition: Value, if_true: Value, if_false: Value) -> Value:
    """A switch that a signal throws, as in `pick(vm < 0.9, a, b)`."""
    if not isinstance(condition, Signal):
        return if_true if condition else if_false
    return _apply(layout.PICK, condition, if_true, if_false)


def limited(value: Value, low: Value, high: Value) -> Value:
    """A limit that a linearisation lifts."""
    return value if _is(low, -np.inf) and _is(high, np.inf) else _apply(layout.LIMIT, value, low, high)
