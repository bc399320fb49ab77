"""One sequence of events, prepared once and run with any set of devices."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from pp_security import OptionError
from pp_security_dynamics._data.events import ClearFault, Events, Fault, LoadStep, read_events, timeline
from pp_security_dynamics._data.facts import Device
from pp_security_dynamics._kernels import layout
from pp_security_dynamics._kernels.integrate import integrate
from pp_security_dynamics._models.switching import breakers_to_open
from pp_security_dynamics._models.system import DynamicSystem
from pp_security_dynamics._models.trajectory import Trajectory

_DEFAULT_STEP_S = 0.005
_MOST_SUBSTEPS = 200
_MOST_STEPS, _MOST_VOLTAGES = 10_000_000, 100_000_000
# The sample just after an event is labelled this much later, so that no time occurs twice.
_JUST_AFTER_S = 1e-7
_STATUS = {
    layout.FINISHED: "stable",
    layout.LOST_SYNCHRONISM: "lost_synchronism",
    layout.DIVERGED: "diverged",
    layout.STEP_TOO_LARGE: "diverged",
}


def require_positive(**options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not (isinstance(value, numbers.Real) and 0 < value < math.inf):
            raise OptionError(f"{name} must be a positive number, not {value!r}")


class Scenario:
    """Events on a system, with one factorisation for each topology that they lead through.

    Args:
        system: The prepared system.
        events: What `read_events` takes.
        end_s: When the run ends.
        step_s: The integration step. None is 5 ms, divided further where the fastest mode needs it.
        sample_s: The time between samples, rounded to whole steps. None samples every step.
        max_angle_degree: The spread of rotor angles within an island that is a loss of synchronism. None is
            180, or 90 more than the initial spread if that is greater.

    Attributes:
        system: The one given; or, if the events part fused buses, a copy whose grid has more nodes.
        events: In order of time.
        cleared_s: When the last fault clears. Without one that clears, the time of the first event.
        removed: The elements that the events leave out of service.
        time_s: The samples of a run that reaches the end: a uniform grid, and both sides of each event.
        uniform: Which of them lie on that grid. Averages should use only those.
    """

    def __init__(
        self,
        system: DynamicSystem,
        events: Events | None = None,
        *,
        end_s: float = 10.0,
        step_s: float | None = None,
        sample_s: float | None = None,
        max_angle_degree: float | None = None,
    ) -> None:
        require_positive(end_s=end_s, step_s=step_s, sample_s=sample_s, max_angle_degree=max_angle_degree)
        self.events = read_events(events)
        self.end_s = round(end_s, 6)
        self.step_s = step_s
        instants = timeline(self.events)
        breakers = breakers_to_open(system.grid, itertools.chain(*instants.values()))
        self.system = system = system._with_breakers(breakers)
        if (last_s := max(instants, default=0.0)) >= self.end_s:
            raise OptionError(
                f"end_s ({end_s:g}) must be later than the start and every event ({last_s:g} s)"
            )
        cleared = [
            time_s for time_s, steps in instants.items() if any(isinstance(e, ClearFault) for e in steps)
        ]
        self.cleared_s = max(cleared, default=min(instants, default=0.0))
        if step_s is None:
            step_s = sample_s / math.ceil(sample_s / _DEFAULT_STEP_S - 1e-9) if sample_s else _DEFAULT_STEP_S
        self._lay_out([0.0, *instants, self.end_s], step_s, sample_s)

        switching = system._switching()
        self._stages = [switching.stage()]
        for steps in instants.values():
            for event in steps:
                switching.apply(event)
            self._stages.append(switching.stage())
        self.removed = tuple(switching.removed)
        self.ever_energised = np.any([stage.topology.live for stage in self._stages], axis=0)
        for event in self.events:
            if (
                isinstance(event, Fault | LoadStep)
                and not self.ever_energised[system.grid.nodes(event.bus)[0]]
            ):
                raise OptionError(f"bus {event.bus} has no supply, so nothing can happen there")
        self.max_angle_degree = max_angle_degree or max(180.0, self._initial_spread_degree() + 90)

    def _lay_out(self, bounds_s: list[float], step_s: float, sample_s: float | None) -> None:
        """Steps on a uniform grid, cut at the events, and the sample that each of them fills."""
        stride = max(1, round((sample_s or step_s) / step_s))
        if (count := self.end_s / step_s) > _MOST_STEPS or step_s < 1e-6:
            raise OptionError(
                f"a run has at most {_MOST_STEPS:,} steps, of at least 1e-6 s; this has {count:.3g}"
            )
        if count / stride * self.system.grid.n_nodes > _MOST_VOLTAGES:
            raise OptionError(
                f"the run would keep over {_MOST_VOLTAGES:,} voltages. Choose a longer sample_s"
            )
        grid_s = np.round(np.arange(math.ceil(count) + 2) * step_s, 9)
        self._times, self._samples, labels, uniform, filled = [], [], [], [], 0
        for stage, (start_s, stop_s) in enumerate(itertools.pairwise(bounds_s)):
            first, last = np.searchsorted(grid_s, [start_s + 2 * _JUST_AFTER_S, stop_s])
            times_s = np.append(start_s, grid_s[first:last])
            if stop_s > start_s:
                times_s = np.append(times_s, stop_s)
            regular = np.zeros(len(times_s), dtype=bool)
            regular[1 : 1 + max(last - first, 0)] = np.arange(first, last) % stride == 0
            regular[-1] = last % stride == 0 and grid_s[last] == stop_s
            regular[0] = not stage
            kept = regular.copy()
            kept[[0, -1]] = True
            self._times.append(times_s)
            self._samples.append(np.where(kept, filled + np.cumsum(kept) - 1, -1))
            labels.append(times_s[kept])
            if stage:
                labels[-1][0] += _JUST_AFTER_S
            uniform.append(regular[kept])
            filled += len(labels[-1])
        self.time_s, self.uniform = np.concatenate(labels), np.concatenate(uniform)

    def _initial_spread_degree(self) -> float:
        stage = self._stages[0]
        angle = self.system._machines.x[:, layout.ANGLE] - stage.machines["angle_offset"]
        low, high = stage.anchors.T.copy()
        np.minimum.at(low, stage.machines["island"], angle)
        np.maximum.at(high, stage.machines["island"], angle)
        return float(np.rad2deg((high - low).max(initial=0.0)))

    @cached_property
    def final_system(self) -> DynamicSystem:
        """The system at rest on the power flow without the elements that the events remove."""
        return self.system.without(self.removed) if self.removed else self.system

    def run(self, devices: Iterable[Device] = ()) -> Trajectory:
        """Simulate with these devices besides the system's own. It is safe on several threads at once.

        Raises:
            OptionError: `step_s` was given, and is too large for the fastest mode.
        """
        devices = (*self.system.devices, *devices)
        assembly = self.system._assembly(devices)
        machines = self.system._machines
        count = len(self.time_s)
        trace = layout.Trace(
            v=np.empty((count, self.system.grid.n_nodes), dtype=complex),
            machines=np.empty((5, count, len(machines.keys))),
            devices=np.empty((2, count, len(devices))),
            current=np.empty((count, len(devices)), dtype=complex),
            spread=np.empty(count),
        )
        x = assembly.x
        work = assembly.work()
        widest_rad = 0.0
        filled = 0
        limits = (
            machines.longest_step_s,
            1 if self.step_s else _MOST_SUBSTEPS,
            math.radians(self.max_angle_degree),
        )
        signals = np.empty((count, len(machines.linked.shown_labels) if machines.linked else 0))
        mismatches = []
        for stage, times_s, samples in zip(self._stages, self._times, self._samples, strict=True):
            work.slopes[:] = 0
            program = assembly.program(stage, signals)
            status, reached, safe_s, spread_rad = integrate(
                assembly.model(stage), work, x, times_s, samples, trace, *limits, program
            )
            mismatches.append(float(program.worst_mismatch[0]) if program else 0.0)
            widest_rad = max(widest_rad, spread_rad)
            filled = max(filled, samples[: reached + (status != layout.DIVERGED)].max(initial=-1) + 1)
            if status != layout.FINISHED:
                break
        if status == layout.STEP_TOO_LARGE and self.step_s:
            raise OptionError(
                f"step_s={self.step_s:g} is too large: at {times_s[reached]:g} s the fastest mode needs "
                f"{safe_s:.2g} s or less. Leave step_s out, and it is chosen for you"
            )
        return Trajectory(
            self,
            devices,
            assembly,
            trace,
            count=filled,
            status=_STATUS[status],
            stopped_s=float(times_s[reached]),
            max_spread_degree=math.degrees(widest_rad),
            signals=signals,
            mismatches=mismatches,
        )
