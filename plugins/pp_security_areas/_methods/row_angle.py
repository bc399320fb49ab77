"""Areas from the angles between rows of the all-bus matrix's inverse (Henriques, 2009, III.4)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from pp_security import OptionError
from pp_security_areas._linear.model import QVModel
from pp_security_areas._linear.reduced import in_blocks, unit_rows
from pp_security_areas._methods.interface import Partition, nearest_threshold, require_threshold

MIN_COSINES = np.round(1 - np.geomspace(0.7, 1e-6, 120), 8)
_LARGEST_KEPT = 1500


def row_angle(model: QVModel, *, n_areas: int | None = None, min_cosine: float | None = None) -> Partition:
    """Buses whose rows have a cosine of `min_cosine` (0.99 unless `n_areas` sets it) or more share an area.

    Pairs are visited by bus number, as published, so the result depends on the numbering.
    """
    if min_cosine is not None and n_areas is not None:
        raise OptionError("give min_cosine or n_areas, not both: the threshold sets the number of areas")
    if n_areas is None:
        min_cosine = 0.99 if min_cosine is None else min_cosine
        require_threshold("min_cosine", min_cosine)
        area = _scan(model, [min_cosine])[min_cosine]
    else:
        trials = _scan(model, MIN_COSINES)
        min_cosine = nearest_threshold("min_cosine", trials, n_areas)
        area = trials[min_cosine]
    angle_sum = np.zeros(len(model))
    for rows, cosines in _cosines(model):
        for i, row in zip(rows, cosines, strict=True):
            others = area == area[i]
            others[i] = False
            angle_sum[i] = np.degrees(np.arccos(row[others])).sum()
    return Partition(area, -angle_sum, details={"min_cosine": min_cosine})


def _scan(model: QVModel, thresholds: Iterable[float]) -> dict[float, np.ndarray]:
    """The areas for each threshold, in one pass over the cosines."""
    areas = {threshold: np.full(len(model), -1) for threshold in thresholds}
    for rows, cosines in _cosines(model):
        for threshold, area in areas.items():
            coherent = cosines >= threshold
            for i, row in zip(rows, coherent, strict=True):
                partners = i + 1 + np.flatnonzero(row[i + 1 :])
                if not len(partners):
                    continue
                if area[i] < 0:
                    area[i] = area[partners[0]] if area[partners[0]] >= 0 else i
                area[partners[area[partners] < 0]] = area[i]
    return areas


def _cosines(model: QVModel) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Positions with their cosines to all others, a block at a time. Only a small grid's are kept."""
    if "cosines" in model.cache:
        yield from model.cache["cosines"]
        return
    matrix, n = model._all_bus, len(model)

    def inverse_rows(rows: np.ndarray) -> np.ndarray:
        # Scaling the matrix by the voltages weights the columns. Its factor on each row changes no angle.
        return matrix.solve(unit_rows(rows, n), transposed=True) * model.vm_pu

    if "row_norms" not in model.cache:
        matrix.require_regular()
        norms = [np.linalg.norm(inverse_rows(rows), axis=1) for rows in in_blocks(n, n)]
        model.cache["row_norms"] = np.concatenate(norms)
    norms, kept = model.cache["row_norms"], []
    for rows in in_blocks(n, n):
        # One more sparse solution gives a row's products with all the others.
        products = matrix.solve(inverse_rows(rows) * (model.vm_pu / norms[rows, None]))
        block = (rows, np.clip(products / norms, -1, 1))
        if n <= _LARGEST_KEPT:
            kept.append(block)
        yield block
    if kept:
        model.cache["cosines"] = kept
