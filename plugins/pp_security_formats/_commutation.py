"""Line-commutated converters, with or without series capacitors, in the steady state.

Voltages are those of the DC side, and reactances those of all bridges together. With capacitors the current
is taken to pass linearly from valve to valve, and their voltage shortens the overlap u:

    V = V0 (cos a + cos(a + u)) / 2
    V0 (cos a - cos(a + u)) / 2 = 3 X I / pi - u Xc I (1 - u / 2 pi)
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

_STEEPEST, _MOST_OVERLAP = math.radians(89), math.radians(60)
_HALVINGS = 50


def direct_current_ka(p_mw: float, v_kv: float, r_ohm: float) -> float:
    """The current at which P = (V + R I) I. NaN if there is none."""
    square = v_kv**2 + 4 * r_ohm * p_mw
    return 2 * p_mw / (v_kv + math.sqrt(square)) if square >= 0 else math.nan


class Converter(NamedTuple):
    """The bridges of one end. `no_load_kv`, V0 above, is the ideal no-load voltage that its tap gives."""

    commutation_ohm: float
    capacitor_ohm: float = 0.0
    is_inverter: bool = False

    def mvar(self, v_kv: float, i_ka: float, no_load_kv: float) -> float:
        """The reactive power drawn at a no-load voltage."""
        if v_kv <= 0 or i_ka <= 0 or self.commutation_ohm < 0:
            return 0.0
        if self.capacitor_ohm > 0:
            return self._mvar_with_capacitors(v_kv, i_ka, max(no_load_kv, v_kv))
        drop_kv = self._drop_kv(i_ka, 0.0)
        no_load_kv = max(no_load_kv, v_kv + drop_kv)
        start, end = (math.acos(max(-1.0, (v_kv + sign * drop_kv) / no_load_kv)) for sign in (1, -1))
        spread = math.cos(2 * start) - math.cos(2 * end)
        if spread < 1e-9:
            return i_ka * math.sqrt(max(0.0, no_load_kv**2 - v_kv**2))
        return v_kv * i_ka * (2 * (end - start) + math.sin(2 * start) - math.sin(2 * end)) / spread

    def no_load_kv(self, v_kv: float, i_ka: float, angle_degree: float) -> float:
        """The no-load voltage that gives a DC voltage at this firing or extinction angle."""
        angle = min(math.radians(abs(angle_degree)), _STEEPEST)
        if self.capacitor_ohm <= 0 or v_kv <= 0:
            return (v_kv + self._drop_kv(i_ka, 0.0)) / math.cos(angle)
        no_load_kv = v_kv / math.cos(angle)
        for _ in range(20):
            start, overlap = self._angles(i_ka, no_load_kv, angle)
            no_load_kv = v_kv / max(
                math.cos(start + overlap / 2) * math.cos(overlap / 2), math.cos(_STEEPEST)
            )
        return no_load_kv

    def dc_kv(self, no_load_kv: float, i_ka: float, angle_degree: float) -> float:
        """The DC voltage at a no-load voltage and a firing or extinction angle."""
        angle = min(math.radians(abs(angle_degree)), _STEEPEST)
        if self.capacitor_ohm <= 0:
            return no_load_kv * math.cos(angle) - self._drop_kv(i_ka, 0.0)
        start, overlap = self._angles(i_ka, no_load_kv, angle)
        return no_load_kv * (math.cos(start) + math.cos(start + overlap)) / 2

    def _drop_kv(self, i_ka: float, overlap: float) -> float:
        help_ohm = self.capacitor_ohm * overlap * (1 - overlap / (2 * math.pi))
        return (3 / math.pi * self.commutation_ohm - help_ohm) * i_ka

    def _angles(self, i_ka: float, no_load_kv: float, angle: float) -> tuple[float, float]:
        """The angle as the AC bus sees it, and the overlap."""

        def apparent(overlap: float) -> float:
            # The capacitors keep an inverter's valve blocked past the zero of the AC voltage.
            held_kv = self.capacitor_ohm * i_ka * max(2 * math.pi / 3 - overlap / 2 - angle, 0.0)
            return angle - self.is_inverter * math.asin(min(held_kv / (math.pi / 3 * no_load_kv), 1.0))

        def excess(overlap: float) -> float:
            start = apparent(overlap)
            return no_load_kv * (math.cos(start) - math.cos(start + overlap)) / 2 - self._drop_kv(
                i_ka, overlap
            )

        overlap = _overlap_at_zero_of(excess)
        return apparent(overlap), overlap

    def _mvar_with_capacitors(self, v_kv: float, i_ka: float, no_load_kv: float) -> float:
        def lag_sine(overlap: float) -> float:
            return math.sqrt(max(0.0, 1 - (v_kv / no_load_kv / math.cos(overlap / 2)) ** 2))

        overlap = _overlap_at_zero_of(
            lambda u: no_load_kv * lag_sine(u) * math.sin(u / 2) - self._drop_kv(i_ka, u)
        )
        lag = min(math.asin(lag_sine(overlap)), _STEEPEST)
        # With this term, small capacitors give what the formula without any gives.
        bend = (overlap / math.sin(overlap) - 1) / math.sin(max(2 * lag, overlap)) if overlap else 0.0
        return v_kv * i_ka * (math.tan(lag) + bend)


def _overlap_at_zero_of(rising: Callable[[float], float]) -> float:
    low, high = 0.0, _MOST_OVERLAP
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if rising(middle) > 0 else (middle, high)
    return low
