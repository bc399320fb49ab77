"""The study that finds voltage control areas."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import Grid, OptionError, Solver, study
from pp_security.checks import require_whole
from pp_security.flow import Flow, takes_flow
from pp_security_areas._linear.eigen import smallest_modes
from pp_security_areas._linear.model import QVModel, solved
from pp_security_areas._methods import tidy
from pp_security_areas._methods.interface import (
    AreaMethod,
    Partition,
    find_method,
    method_name,
    method_settings,
    run_method,
)
from pp_security_areas._methods.measures import leakage, mean_leakage, pilot_score
from pp_security_areas._methods.mode_shape import Overlap
from pp_security_areas._plots.map import Sketch
from pp_security_areas._studies import tables
from pp_security_areas._studies.result import VoltageAreasResult

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_EIGENVALUES = 50


@dataclass(frozen=True)
class Recipe:
    """A method with its options, and how its areas are tidied afterwards."""

    method: AreaMethod
    options: Mapping[str, Any]
    split: bool = False
    min_size: int = 1
    attach: bool = False

    @classmethod
    def of(
        cls, method: str | AreaMethod, options: Mapping[str, Any] | None, keywords: Mapping[str, Any]
    ) -> Recipe:
        """From a study's `method_options` and own keywords, which are checked here, before any work."""
        if not isinstance(options, Mapping | None):
            raise OptionError(f"method_options must be a dict, not {options!r}")
        own = {
            name: value
            for part in (options or {}, keywords)
            for name, value in part.items()
            if value is not None
        }
        tidying = {name: own.pop(name) for name in ("split", "min_size", "attach") if name in own}
        recipe = cls(find_method(method), own, **tidying)
        require_whole(1, min_size=recipe.min_size)
        method_settings(recipe.method, own)
        return recipe

    def run(self, model: QVModel) -> tuple[Partition, np.ndarray]:
        """The tidied partition with its areas numbered from 0, and the positions that were attached."""
        found = run_method(self.method, model, self.options)
        area = tidy.split_into_pieces(model, found.area) if self.split else found.area
        kept = tidy.renumbered(tidy.without_small(model, area, self.min_size))
        area = tidy.attached(model, kept) if self.attach else kept
        numbers, first = np.unique(kept, return_index=True)
        origin = found.area[first[numbers >= 0]].tolist()
        columns = {name: dict(enumerate(map(values.get, origin))) for name, values in found.columns.items()}
        # The method has not rated an attached bus as a pilot of its new area.
        score = None if found.pilot_score is None else np.where(kept < 0, np.nan, found.pilot_score)
        return replace(found, area=area, pilot_score=score, columns=columns), area != kept


def coverage_of(model: QVModel, area: np.ndarray) -> float:
    position = model.positions(model.grid.buses)
    return float((area[position[position >= 0]] >= 0).mean())


@study
@takes_flow()
def voltage_areas(
    net: pandapowerNet | Grid | Solver,
    *,
    method: str | AreaMethod = "decoupled",
    n_areas: int | None = None,
    enforce_q_lims: bool = False,
    flow: Flow = None,
    sigma: float | None = None,
    coverage: float | None = None,
    max_modes: int | None = None,
    overlap: Overlap | None = None,
    one_signed_guard: bool | None = None,
    sub_areas: bool | None = None,
    min_cosine: float | None = None,
    areas: str | pd.Series | Mapping[int, Any] | None = None,
    split: bool = False,
    min_size: int = 1,
    attach: bool = False,
    method_options: Mapping[str, Any] | None = None,
) -> VoltageAreasResult:
    """Cut the grid into voltage control areas, and rank the pilot buses of each.

    The default method has no threshold to set. Its areas are connected, cover every energised bus, have a
    reactive source each, and do not depend on how the buses are numbered.

    Args:
        net: A net, a prepared `Grid`, or a `Solver` with its changes and limits.
        method: "decoupled", "mode_shape", "row_angle", "electrical_distance", "given", or a plugin's method.
        n_areas: How many areas. By default the method decides. For mode_shape and row_angle, it replaces the
            threshold.
        enforce_q_lims: Hold generators at their reactive limits.
        flow: How the grid responds: runpp, realistic, or fields of FlowOptions. A Solver keeps its own.
        sigma: For mode_shape, the least modulus of a bus in a mode's side. 0.3 by default.
        coverage: For mode_shape, the share of buses past which it stops. 0.7 by default.
        max_modes: For mode_shape, the most modes to examine. 50 by default.
        overlap: For mode_shape, what a side that touches several areas does: nothing (strict, the default and
            Henriques's rule), or join the area of its largest entry (strongest, which we inferred).
        one_signed_guard: For mode_shape, keep a mode of one sign from extending an area. On by default.
            It is our inference from Henriques's results; the thesis has no such rule.
        sub_areas: For mode_shape, replace an area by the two sides of a later mode that lies within it.
        min_cosine: For row_angle, the least cosine between two buses of an area. 0.99 by default.
        areas: For given, a column of `net.bus` ("zone" by default), or an area for each bus.
        split: Make each connected piece of an area an area of its own.
        min_size: Then drop the areas with fewer buses than this.
        attach: Then give each bus without an area to the one that it is wired to most strongly.
        method_options: The options of a plugin's method.
    """
    options = {
        "n_areas": n_areas,
        "sigma": sigma,
        "coverage": coverage,
        "max_modes": max_modes,
        "overlap": overlap,
        "one_signed_guard": one_signed_guard,
        "sub_areas": sub_areas,
        "min_cosine": min_cosine,
        "areas": areas,
        "split": split or None,
        "min_size": None if min_size == 1 else min_size,
        "attach": attach or None,
    }
    recipe = Recipe.of(method, method_options, options)
    model = QVModel(solved(net, flow))
    found, was_attached = recipe.run(model)
    area = found.area
    score = pilot_score(model, area) if found.pilot_score is None else found.pilot_score
    pilots, shares = tables.pilot_table(model, area, score), leakage(model, area)
    sources, ties = tables.source_table(model, area), tables.tie_table(model, area)
    table = tables.area_table(model, area, pilots, sources, ties)
    table = table.assign(
        leakage=shares, **{name: list(values.values()) for name, values in found.columns.items()}
    )
    modes = smallest_modes(model._all_bus, _EIGENVALUES)
    used = {
        name: value
        for name, value in method_settings(recipe.method, recipe.options).items()
        if name in options
    }
    return VoltageAreasResult(
        bus=_bus_table(model, area, was_attached, table.pilot_bus),
        areas=table,
        pilots=pilots,
        sources=sources,
        ties=ties,
        eigenvalues=pd.Series(modes.values.real, index=modes.index, name="eigenvalue"),
        leakage=mean_leakage(shares),
        coverage=coverage_of(model, area),
        details=dict(found.details),
        _sketch=Sketch.of(model),
        options=used | {"method": method_name(recipe.method)},
    )


def _bus_table(model: QVModel, area: np.ndarray, was_attached: np.ndarray, pilots: pd.Series) -> pd.DataFrame:
    buses = model.grid.buses
    position, numbers = model.positions(buses), tables.area_at(model, area, buses)
    how = np.select(
        [position < 0, numbers < 0, was_attached[position]], ["dead", "none", "attached"], "method"
    )
    columns = {
        "area": tables.shown(numbers),
        "assigned_by": how.astype(object),
        "is_pilot": buses.isin(pilots),
    }
    return pd.DataFrame(columns, index=buses)
