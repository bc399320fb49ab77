"""The blocks that models share. Each starts at rest on the initial value of its input."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from pp_security_dynamics._diagrams.signals import (
    Signal,
    StateVariable,
    Value,
    constant,
    greater,
    initial,
    lesser,
    limited,
    pick,
    root,
)

# Stands in for a time constant of zero inside a feedback loop, which would otherwise be algebraic.
_LEAST_LAG_S = 0.005
_LIMIT_TOLERANCE = 1e-6
_TINY = 1e-6


class Blocks:
    """Blocks with states or limits, for `count` units.

    Attributes:
        model: The name of the model that is being drawn.
        notes: For each model and remark, which units it concerns.
    """

    def __init__(self, count: int) -> None:
        self.count, self.model = count, ""
        self.notes: dict[tuple[str, str], np.ndarray] = {}

    def note(self, text: str, where: Value = True) -> None:
        """Say what is simplified. Every result lists it, with the number of units."""
        if (concerned := np.broadcast_to(np.asarray(where, dtype=bool), self.count)).any():
            self.notes[self.model, text] = self.notes.get((self.model, text), False) | concerned

    def bounds(self, name: str, start: Value, low: Value, high: Value) -> tuple[Value, Value]:
        """Limits, moved where they do not hold the initial value, with a note."""
        below, above = np.maximum(initial(low) - start, 0), np.maximum(start - initial(high), 0)
        self.note(f"{name} starts past a limit, which is moved there", below + above > _LIMIT_TOLERANCE)
        return low - below, high + above

    def limit(self, name: str, signal: Value, low: Value = -np.inf, high: Value = np.inf) -> Value:
        """A windup limit."""
        return limited(signal, *self.bounds(name, initial(signal), low, high))

    def state(self, name: str, start: Value, low: Value = -np.inf, high: Value = np.inf) -> Signal:
        """A state with non-windup limits, to be read now and driven later by `integrate` or `follow`."""
        start = np.zeros(self.count) + initial(start)
        low, high = self.bounds(name, start, low, high)
        state: Signal = limited(StateVariable(f"{self.model.lower()}_{name}", start, low, high), low, high)
        return state

    def integrate(self, state: Signal, rate: Value) -> None:
        """Give a state its derivative."""
        variable = state if isinstance(state, StateVariable) else state.operands[0]
        variable.rate = rate

    def loop_lag(self, lag_s: Value) -> Value:
        """A time constant that cannot be zero, as its block lies in a feedback loop."""
        if lag_s > 0:
            return lag_s
        self.note(f"a time constant of zero in a loop is taken as {1000 * _LEAST_LAG_S:g} ms")
        return _LEAST_LAG_S

    def follow(self, state: Signal, target: Value, lag_s: Value) -> None:
        """Make a state the output of 1 / (1 + s lag)."""
        self.integrate(state, (target - state) / self.loop_lag(lag_s))

    def lag(
        self, name: str, signal: Value, lag_s: Value, low: Value = -np.inf, high: Value = np.inf
    ) -> Value:
        """1 / (1 + s lag), with non-windup limits. A lag of zero leaves only the limits."""
        if not lag_s > 0:
            return self.limit(name, signal, low, high)
        state = self.state(name, signal, low, high)
        self.follow(state, signal, lag_s)
        return state

    def lead_lag(self, name: str, signal: Value, lead_s: Value, lag_s: Value) -> Value:
        """(1 + s lead) / (1 + s lag)."""
        if lead_s == lag_s:
            return signal
        if not lag_s > 0:
            self.note(f"{name} has a lead without a lag, and is bypassed")
            return signal
        lagged = self.lag(name, signal, lag_s)
        return lagged + (signal - lagged) * (lead_s / lag_s)

    def washout(self, name: str, signal: Value, gain: Value, lag_s: Value) -> Value:
        """s gain / (1 + s lag)."""
        if not gain:
            return 0.0
        lag_s = self.loop_lag(lag_s)
        return (signal - self.lag(name, signal, lag_s)) * (gain / lag_s)

    def pi(
        self,
        name: str,
        error: Value,
        kp: Value,
        ki: Value,
        start: Value,
        low: Value = -np.inf,
        high: Value = np.inf,
        running: Value = 1.0,
    ) -> Value:
        """kp + ki / s, whose output begins at `start`. Its integral stops at the limits, or `running` 0."""
        integral = start - kp * initial(error)
        if ki:
            integral = self.state(name, integral, low, high)
            self.integrate(integral, error * ki * running)
        return self.limit(name, integral + error * kp, low, high)

    def transfer(self, name: str, signal: Value, top: Sequence[Value], bottom: Sequence[Value]) -> Value:
        """(1 + top[0] s + top[1] s² ...) / (1 + bottom[0] s + bottom[1] s² ...)."""
        order = max((power for power, factor in enumerate(bottom, 1) if factor), default=0)
        if any(top[order:]):
            self.note(f"{name} has more zeros than poles, and its highest powers are left out")
        if not order:
            return signal
        # The output of 1 / denominator, and its derivatives.
        chain = [self.state(f"{name}_{k + 1}", 0.0 if k else signal) for k in range(order)]
        rest = signal - sum(state * factor for state, factor in zip(chain, [1.0, *bottom], strict=False))
        chain.append(rest / bottom[order - 1])
        for state, rate in itertools.pairwise(chain):
            self.integrate(state, rate)
        return sum(state * factor for state, factor in zip(chain, [1.0, *top], strict=False))


def between(signal: Value, low: Value, high: Value) -> Value:
    """A limit that is part of a characteristic, so that a linearisation keeps it."""
    return lesser(greater(signal, low), high)


def deadband(signal: Value, low: Value, high: Value) -> Value:
    """What lies outside the band."""
    return signal - between(signal, low, high) if low or high else signal


def ramp(signal: Value, zero_at: Value, one_at: Value) -> Value:
    """From 0 to 1 between two levels."""
    return between((signal - zero_at) / np.maximum(one_at - zero_at, _TINY), 0.0, 1.0)


def curve(signal: Value, points: Sequence[tuple[Value, Value]]) -> Value:
    """Straight lines through points, level beyond them. They end where the first coordinate stops rising."""
    value = points[0][1]
    for (x0, y0), (x1, y1) in itertools.pairwise(points):
        if not x1 > x0:
            break
        value = value + ramp(signal, x0, x1) * (y1 - y0) if y1 != y0 else value
    return value


def saturation(signal: Value, e1: Value, s1: Value, e2: Value, s2: Value) -> Value:
    """The extra excitation S(x) x = B (x - A)² through two points. A zero among them means none."""
    if not (e1 * s1 * e2 * s2 > 0 and (e2 - e1) * (e2 * s2 - e1 * s1) > 0):
        return constant(0.0)
    slope = (np.sqrt(e2 * s2) - np.sqrt(e1 * s1)) / (e2 - e1)
    knee = e1 - np.sqrt(e1 * s1) / slope
    return greater(signal - knee, 0.0) ** 2 * slope**2


def rectifier(source: Value, load: Value) -> Value:
    """A rectifier's voltage: source times FEX of IEEE 421.5, where `load` is KC times the field current."""
    if not isinstance(load, Signal) and not load:
        return source
    heavy = pick(load > source * 0.75, greater(source - load, 0.0) * 1.732, root(source**2 * 0.75 - load**2))
    return pick(load > source * 0.433, heavy, source - load * 0.577)


def rectifier_source(output: Value, load: Value) -> Value:
    """The initial source voltage for which `rectifier` gives this output."""
    light, heavy = output + 0.577 * load, output / 1.732 + load
    if load <= 0.433 * light:
        return light
    return heavy if load > 0.75 * heavy else np.sqrt((output**2 + load**2) / 0.75)
