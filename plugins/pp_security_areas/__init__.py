"""Sensitivities, QV modal analysis and voltage control areas."""

from collections.abc import Callable
from typing import Any

from pp_security import hookimpl
from pp_security_areas._areas import voltage_areas
from pp_security_areas._compare import CompareAreasResult, compare_areas
from pp_security_areas._decoupled import decoupled as _decoupled_method
from pp_security_areas._distance import electrical_distance as _distance_method
from pp_security_areas._given import given as _given_method
from pp_security_areas._load_curve import AreaDecouplingResult, area_decoupling
from pp_security_areas._methods import AreaMethod, Partition
from pp_security_areas._methods import Hooks as _Hooks
from pp_security_areas._mode_shape import mode_shape as _mode_shape_method
from pp_security_areas._model import QVModel
from pp_security_areas._modes import AllBusModesResult, QVModesResult, all_bus_modes, qv_modes
from pp_security_areas._result import Agreement, VoltageAreasResult
from pp_security_areas._row_angle import row_angle as _row_angle_method
from pp_security_areas._sensitivities import SensitivitiesResult, sensitivities
from pp_security_areas._sweep import AreaSweepResult, area_sweep

__all__ = [
    "Agreement",
    "AllBusModesResult",
    "AreaDecouplingResult",
    "AreaMethod",
    "AreaSweepResult",
    "CompareAreasResult",
    "Partition",
    "QVModel",
    "QVModesResult",
    "SensitivitiesResult",
    "VoltageAreasResult",
    "all_bus_modes",
    "area_decoupling",
    "area_sweep",
    "compare_areas",
    "qv_modes",
    "sensitivities",
    "voltage_areas",
]


@hookimpl
def register_studies() -> list[Callable[..., Any]]:
    return [sensitivities, qv_modes, all_bus_modes, voltage_areas, area_sweep, area_decoupling, compare_areas]


@hookimpl
def register_hookspecs() -> list[object]:
    return [_Hooks]


@hookimpl
def register_area_methods() -> list[AreaMethod]:
    return [_decoupled_method, _mode_shape_method, _row_angle_method, _distance_method, _given_method]
