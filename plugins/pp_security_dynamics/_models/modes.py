"""The linearised system and its modes."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import linalg

from pp_security import ConvergenceError, UnsupportedError
from pp_security_dynamics._data.facts import Device
from pp_security_dynamics._kernels import layout
from pp_security_dynamics._kernels.integrate import linearise
from pp_security_dynamics._models.system import DynamicSystem

MOST_STATES = 6000
_LOOP_STATES = ("washout", "lead_1", "lead_2")
_MACHINE_STATES = (
    *("delta", "omega", "e1q", "e1d", "psi_d", "psi_q", "exciter_lead", "efd", "valve", "turbine"),
    *(f"pss_{name}" for name in _LOOP_STATES),
)
_DEVICE_STATES = {layout.U: "u", layout.XC: "xc"} | {
    layout.WASHOUT + k: f"damping_{name}" for k, name in enumerate(_LOOP_STATES)
}
_ZERO_PER_S = 1e-5


class Linearisation:
    """The state matrix at the system's operating point, with every limit lifted.

    Args:
        system: The prepared system.
        devices: Devices besides the system's own.

    Attributes:
        matrix: Dense, with angles in radians and the other states in per unit.
    """

    def __init__(self, system: DynamicSystem, devices: Iterable[Device] = ()) -> None:
        self._system, self._devices = system, (*system.devices, *devices)
        self._assembly = assembly = system._assembly(self._devices)
        self._at = np.ascontiguousarray(np.argwhere(assembly.in_use()))
        if (count := len(self._at)) > MOST_STATES:
            raise UnsupportedError(
                f"the system has {count:,} states, and modes are found for up to {MOST_STATES:,}. "
                "Classical machines have fewer"
            )
        stage = system._switching().stage()
        self.matrix = np.empty((count, count))
        linearise(
            assembly.model(stage), assembly.work(), assembly.x, self._at, self.matrix, assembly.program(stage)
        )
        if not np.isfinite(self.matrix).all():
            raise ConvergenceError("the system cannot be linearised at its operating point")
        of_machine = self._at[:, 0] < len(stage.machines)
        self._angles = np.flatnonzero(of_machine & (self._at[:, 1] == layout.ANGLE))
        # In an island without an infinite bus only differences of angles matter.
        free = np.flatnonzero(np.isinf(stage.anchors[:, 0]))
        self._groups = [self._angles[stage.machines["island"] == island] for island in free]
        self._kept = np.setdiff1d(np.arange(count), [group[0] for group in self._groups])

    @property
    def states(self) -> pd.MultiIndex:
        """`(table, index, state)` for each row. A device stands under its site."""
        machines = self._system._machines.keys
        sites = [self._devices[k].site for k in np.argsort(self._assembly.place)]
        linked, first = self._system._machines.linked, self._assembly.first_unit_row
        labels = [
            (*machines[row], _MACHINE_STATES[column])
            if row < len(machines)
            else (*sites[row - len(machines)], _DEVICE_STATES[column])
            for row, column in self._at.tolist()
            if row < first
        ]
        labels += linked.state_labels if linked else []
        return pd.MultiIndex.from_tuples(labels, names=["table", "index", "state"])

    @property
    def speeds(self) -> np.ndarray:
        """The row of each machine's speed. That of its angle is the one before."""
        return self._angles + 1

    def _reduced(self) -> np.ndarray:
        """The matrix for angles measured from one machine of each free island, which has no zero for them."""
        matrix = self.matrix.copy()
        for group in self._groups:
            matrix[group[1:]] -= matrix[group[0]]
        return matrix[np.ix_(self._kept, self._kept)]

    def _wanted(self, values: np.ndarray) -> np.ndarray:
        """One of each conjugate pair, least damped first, without the zero of an island's free frequency."""
        wanted = values.imag >= 0
        # A diagram adds a zero for each integrator that is idle, as behind a deadband.
        nearest = np.argsort(np.abs(values))[: None if self._system._machines.linked else len(self._groups)]
        wanted[nearest[np.abs(values[nearest]) < _ZERO_PER_S]] = False
        order = np.lexsort((np.abs(values), np.round(damping_ratio(values), 7)))
        return order[wanted[order]]

    def eigenvalues(self) -> np.ndarray:
        """The modes, least damped first. Zeros that only mean a free angle or frequency are left out."""
        values = np.linalg.eigvals(self._reduced()).astype(complex)
        return values[self._wanted(values)]

    def modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same eigenvalues, with a column each of right eigenvectors and of participation shares."""
        values, left, right = linalg.eig(self._reduced(), left=True)
        wanted = self._wanted(values)
        values = values[wanted]
        rights, lefts = np.zeros((2, len(self.matrix), len(wanted)), dtype=complex)
        rights[self._kept], lefts[self._kept] = right[:, wanted], left[:, wanted]
        for group in self._groups:
            rights[group] += self.matrix[group[0]] @ rights / np.where(values == 0, np.inf, values)
            lefts[group[0]] = -lefts[group[1:]].sum(axis=0)
        participation = np.abs(rights * lefts)
        return values, rights, participation / np.maximum(participation.sum(axis=0), 1e-300)


def damping_ratio(eigenvalues: np.ndarray) -> np.ndarray:
    """The damping ratio of each eigenvalue: 1 for a real one that decays, and negative for one that grows."""
    return -eigenvalues.real / np.maximum(np.abs(eigenvalues), 1e-300)
