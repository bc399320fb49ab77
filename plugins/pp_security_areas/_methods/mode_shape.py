"""Areas from the signs of the all-bus matrix's mode shapes (Henriques, 2009, III.3).

Two rules are not in the thesis. We inferred them from its results: `overlap="strongest"` from the areas of
New England, and `one_signed_guard` from those of the 730-bus system.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from pp_security import OptionError
from pp_security.checks import require_choice, require_whole
from pp_security_areas._linear.eigen import over_largest, smallest_modes
from pp_security_areas._linear.model import QVModel
from pp_security_areas._methods.interface import Partition, nearest_threshold, require_threshold

Overlap = Literal["strict", "strongest"]

SIGMAS = np.round(np.arange(0.05, 0.955, 0.01), 2)
_ZERO = 1e-9


@dataclass
class _Areas:
    """Areas as they are formed. `modes` and `parents` have an entry for each."""

    area: np.ndarray
    score: np.ndarray
    modes: list[int] = field(default_factory=list)
    parents: list[int] = field(default_factory=list)
    examined: int = 0
    complex_modes: list[int] = field(default_factory=list)

    def add(self, members: np.ndarray, mode: int, parent: int | None = None) -> None:
        self.area[members] = len(self.modes)
        self.parents.append(len(self.modes) if parent is None else parent)
        self.modes.append(mode)


def mode_shape(
    model: QVModel,
    *,
    n_areas: int | None = None,
    sigma: float | None = None,
    coverage: float = 0.7,
    max_modes: int = 50,
    overlap: Overlap = "strict",
    one_signed_guard: bool = True,
    sub_areas: bool = False,
) -> Partition:
    """Each side of a mode, beyond `sigma` (0.3 unless `n_areas` sets it), founds or extends an area."""
    require_threshold("coverage", coverage)
    require_whole(1, max_modes=max_modes)
    require_choice("overlap", overlap, Overlap)
    if sigma is not None and n_areas is not None:
        raise OptionError("give sigma or n_areas, not both: the threshold sets the number of areas")
    islands = _island_shapes(model, max_modes)

    def areas_at(threshold: float) -> _Areas:
        areas = _Areas(np.full(len(model), -1), np.zeros(len(model)))
        for members, values, shapes in islands:
            used = _scan(areas, members, values, shapes, threshold, coverage, overlap, one_signed_guard)
            if sub_areas:
                used = _split(areas, members, values, shapes, threshold, used)
            for number in np.unique(areas.area[members][areas.area[members] >= 0]):
                inside = areas.area[members] == number
                areas.score[members[inside]] = np.abs(shapes[areas.modes[number] - 1, inside])
            areas.examined = max(areas.examined, used)
            areas.complex_modes += (np.flatnonzero(values[:used].imag > 0) + 1).tolist()
        return areas

    if n_areas is not None:
        sigma = nearest_threshold("sigma", {value: areas_at(value).area for value in SIGMAS}, n_areas)
    sigma = 0.3 if sigma is None else sigma
    require_threshold("sigma", sigma)
    areas = areas_at(sigma)
    columns = {"mode": dict(enumerate(areas.modes))}
    if sub_areas:
        columns["parent"] = dict(enumerate((np.unique(areas.parents, return_inverse=True)[1] + 1).tolist()))
    details = {"sigma": sigma, "modes_examined": areas.examined, "complex_modes": areas.complex_modes}
    return Partition(areas.area, areas.score, columns, details)


def _island_shapes(model: QVModel, count: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each island: its positions, its eigenvalues, and a row of ΔV/V for each."""
    if ("mode_shapes", count) not in model.cache:
        model._all_bus.require_regular()
        islands = []
        for island in range(model.island.max() + 1):
            members = np.flatnonzero(model.island == island)
            modes = smallest_modes(model._all_bus, count, parts=[members])
            islands.append((members, modes.values, over_largest((modes.right / model.vm_pu)[:, members])))
        model.cache["mode_shapes", count] = islands
    return model.cache["mode_shapes", count]


def _scan(
    areas: _Areas,
    members: np.ndarray,
    values: np.ndarray,
    shapes: np.ndarray,
    sigma: float,
    coverage: float,
    overlap: str,
    guard: bool,
) -> int:
    """Assign one island's buses, and return how many modes that took."""
    for mode, (value, shape) in enumerate(zip(values, shapes, strict=True), start=1):
        if value.imag < 0:  # the other half of a complex pair
            continue
        may_extend = not guard or shape.min() < -_ZERO
        for side in (shape >= sigma, shape <= -sigma):
            if side.all() or not side.any():
                continue
            present = areas.area[members]
            taken = side & (present >= 0)
            if not taken.any():
                areas.add(members[side], mode)
            elif may_extend and (overlap == "strongest" or np.ptp(present[taken]) == 0):
                areas.area[members[side & ~taken]] = present[taken][np.abs(shape[taken]).argmax()]
        if (areas.area[members] >= 0).mean() > coverage:
            return mode
    return len(values)


def _split(
    areas: _Areas, members: np.ndarray, values: np.ndarray, shapes: np.ndarray, sigma: float, used: int
) -> int:
    """Replace an area by the two sides of the first later mode that lies within it. Return the modes used."""
    whole = set(areas.area[members].tolist()) - {-1}
    for row in range(used, len(values)):
        sides, present = (shapes[row] >= sigma, shapes[row] <= -sigma), areas.area[members]
        touched = np.unique(present[sides[0] | sides[1]])
        if values[row].imag >= 0 and sides[1].any() and len(touched) == 1 and touched[0] in whole:
            whole.remove(touched[0])
            areas.area[areas.area == touched[0]] = -1
            for side in sides:
                areas.add(members[side], row + 1, parent=int(touched[0]))
            used = row + 1
    return used
