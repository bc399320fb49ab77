"""Solved cases, as a severity index sees them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pp_security import Grid
from pp_security.limits import Limits
from pp_security.outages import Outage
from pp_security_contingency._batch import simd
from pp_security_contingency._batch.busbars import Stubs
from pp_security_contingency._batch.simd import WIDTH
from pp_security_contingency._severity.measure import FIGURES, Found, Monitor, measure


class States:
    """A batch of solved cases. Each array has a row per case, and is worked out when it is first read.

    Columns follow `grid.buses` or `grid.branches`, whose `labels` name them. A bus without supply has NaN,
    and a branch that is out or dead carries nothing. A DC solution has magnitudes of 1 and no reactive power.

    Attributes:
        grid: The intact grid.
    """

    def __init__(
        self,
        grid: Grid,
        limits: Limits,
        monitor: Monitor,
        v: np.ndarray,
        off: np.ndarray,
        kept: np.ndarray,
        outages: Callable[[], list[Outage]],
        _circuits: Callable[[], np.ndarray | float] = lambda: 1.0,
        _switches: Callable[[States], np.ndarray] | None = None,
        _stubs: Stubs | None = None,
    ) -> None:
        self.grid, self._limits, self._monitor = grid, limits, monitor
        self._v, self._off, self._kept, self._outages = v, off, kept, outages
        self._circuits, self._switches, self._stubs = _circuits, _switches, _stubs
        self._measured: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self._kept)

    @cached_property
    def outages(self) -> list[Outage]:
        """What is out in each case."""
        return self._outages()

    @property
    def rating_mva(self) -> np.ndarray:
        """(branches, 2): the rating at each end, or infinity."""
        return self._limits.rating_mva.copy()

    @property
    def allowed_percent(self) -> np.ndarray:
        """The loading above which each branch is overloaded."""
        return self._limits.allowed_percent.copy()

    @property
    def vm_limits_pu(self) -> np.ndarray:
        """(buses, 2): the lower and upper voltage limit."""
        return self._limits.vm_pu.copy()

    @property
    def band_pu(self) -> np.ndarray:
        """The study's `min_vm_pu` and `max_vm_pu`, by default 0.95 and 1.05."""
        return self._monitor.band.copy()

    @cached_property
    def _voltages(self) -> np.ndarray:
        parts = self._v[self._kept // WIDTH, :, :, self._kept % WIDTH]
        return parts[..., 0] + 1j * parts[..., 1]

    @cached_property
    def vm_pu(self) -> np.ndarray:
        """(cases, buses)."""
        v = self._voltages[:, self._monitor.bus_node]
        return v.real if self._monitor.is_dc else np.abs(v)

    @cached_property
    def va_degree(self) -> np.ndarray:
        """(cases, buses)."""
        v = self._voltages[:, self._monitor.bus_node]
        return np.rad2deg(v.imag if self._monitor.is_dc else np.angle(v))

    @cached_property
    def _flows(self) -> np.ndarray:
        """Per-unit power into each end, as if a row that has lost a circuit still had all, equally loaded."""
        v, y = self._voltages[:, self._monitor.ends], self._monitor.admittance
        current = y[:, ::2] * v[..., :1] + y[:, 1::2] * v[..., 1:]
        if self._monitor.is_dc:
            current, v = current.real + 0j, v.real
        is_off = self._off[self._kept // WIDTH] >> (self._kept % WIDTH)[:, None] & 1 == 1
        live = ~is_off[..., None] & ~np.isnan(current)
        flows = np.where(live, v * current.conj(), 0)
        if stubs := self._stubs:
            flows[stubs.case, stubs.branch, stubs.end] = self._stub_flows(stubs)[0]
        return flows

    def _stub_flows(self, stubs: Stubs) -> tuple[np.ndarray, np.ndarray]:
        """The per-unit power into each stub, and its loading in per unit."""
        place, node = self._kept[stubs.case], self._monitor.ends[stubs.branch, stubs.end]
        squared = np.nan_to_num((self._v[place // WIDTH, node, :, place % WIDTH] ** 2).sum(axis=1))
        _, by_current, by_power = self._monitor.weights[stubs.branch, :, stubs.end].T
        loading = np.abs(stubs.admittance) * np.sqrt(squared * (by_current + squared * by_power))
        return squared * stubs.admittance.conj(), loading

    @cached_property
    def power_mva(self) -> np.ndarray:
        """(cases, branches, 2): complex power into the two ends."""
        return self._flows * self.grid.base_mva * np.asarray(self._circuits())[..., None]

    @cached_property
    def loading_percent(self) -> np.ndarray:
        """(cases, branches): the loading that violations are judged by. It is 0 for an unrated branch."""
        vm_pu = 1.0 if self._monitor.is_dc else np.abs(self._voltages[:, self._monitor.ends])
        return self._limits.loading_of(self._flows, np.asarray(vm_pu))

    @property
    def _has_further_checks(self) -> bool:
        """Whether there are interfaces or rated switches, which the kernels do not measure."""
        return bool(self._switches or len(self._limits.interfaces))

    @cached_property
    def _further_loading(self) -> np.ndarray:
        """(cases, interfaces and switches), in percent."""
        limits = self._limits
        loading = self._switches(self) if self._switches else np.zeros((len(self), len(limits.switches)))
        if len(limits.interfaces):
            loading = np.hstack([limits.interfaces.loading_percent(self.power_mva), loading])
        return loading

    @cached_property
    def _further_overloads(self) -> np.ndarray:
        """The same, and zero where there is no overload."""
        loading, threshold = self._further_loading, self._limits.checks["threshold"].to_numpy()
        return np.where(loading > threshold[len(threshold) - loading.shape[1] :], loading, 0.0)

    @property
    def check_values(self) -> np.ndarray:
        """(cases, checks): as `Limits.values`."""
        return np.hstack([self.loading_percent, self.vm_pu, self.vm_pu, self._further_loading])

    def _figure(self, name: str) -> np.ndarray:
        """One of `FIGURES` per case. The built-in indices read these, and need none of the large arrays."""
        if not self._measured:
            self._measure(np.zeros(len(self._v), dtype=np.uint8), Found.with_room(0))
        return self._measured[name]

    def _measure(self, wanted: np.ndarray, found: Found) -> None:
        out = simd.zeros(len(self._v), len(FIGURES))
        measure(self._monitor, self._v, self._off, wanted, out, found)
        self._measured = dict(zip(FIGURES, out[self._kept // WIDTH, :, self._kept % WIDTH].T, strict=True))
        if stubs := self._stubs:
            power, loading = self._stub_flows(stubs)
            np.add.at(self._measured["reactive_loss"], stubs.case, power.imag)
            np.maximum.at(self._measured["max_loading"], stubs.case, loading)
        if self._has_further_checks:
            highest = np.maximum(self._measured["max_loading"], self._further_loading.max(axis=1) / 100)
            overloads = self._measured["flow_loading"] + ((self._further_overloads / 100) ** 2).sum(axis=1)
            self._measured |= {"max_loading": highest, "flow_loading": overloads}

    def violations(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each violation: its case, its check and its value."""
        position = np.full(len(self._v) * WIDTH, -1)
        position[self._kept] = np.arange(len(self))
        wanted, room = (
            np.packbits(position >= 0, bitorder="little"),
            len(self) * (len(self.grid.buses) // 2 + 32),
        )
        while True:
            self._measure(wanted, found := Found.with_room(room))
            if (count := found.total[0]) <= room:
                break
            room = count
        case, check, value = (
            position[found.case[:count]],
            found.check[:count].copy(),
            found.value[:count].copy(),
        )
        if not self._has_further_checks:
            return case, check, value
        cases, further = np.nonzero(self._further_overloads)
        first = len(self.grid.branches) + 2 * len(self.grid.buses)
        overloads = self._further_overloads[cases, further]
        return np.append(case, cases), np.append(check, first + further), np.append(value, overloads)
