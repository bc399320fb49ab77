"""Sensitivities, QV modal analysis and voltage control areas."""

from collections.abc import Callable
from typing import Any

from pp_security import hookimpl
from pp_security_areas._linear.model import QVModel
from pp_security_areas._methods.decoupled import decoupled as _decoupled_method
from pp_security_areas._methods.distance import electrical_distance as _distance_method
from pp_security_areas._methods.given import given as _given_method
from pp_security_areas._methods.interface import AreaMethod, Partition
from pp_security_areas._methods.interface import Hooks as _Hooks
from pp_security_areas._methods.mode_shape import mode_shape as _mode_shape_method
from pp_security_areas._methods.row_angle import row_angle as _row_angle_method
from pp_security_areas._plots.map import Sketch
from pp_security_areas._studies.areas import voltage_areas
from pp_security_areas._studies.compare import CompareAreasResult, compare_areas
from pp_security_areas._studies.load_curve import AreaDecouplingResult, area_decoupling
from pp_security_areas._studies.modes import AllBusModesResult, QVModesResult, all_bus_modes, qv_modes
from pp_security_areas._studies.result import Agreement, VoltageAreasResult
from pp_security_areas._studies.secondary import SecondaryControlResult, secondary_control
from pp_security_areas._studies.sensitivities import SensitivitiesResult, sensitivities
from pp_security_areas._studies.sweep import AreaSweepResult, area_sweep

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
    "SecondaryControlResult",
    "SensitivitiesResult",
    "Sketch",
    "VoltageAreasResult",
    "all_bus_modes",
    "area_decoupling",
    "area_sweep",
    "compare_areas",
    "qv_modes",
    "secondary_control",
    "sensitivities",
    "voltage_areas",
]


@hookimpl
def register_studies() -> list[Callable[..., Any]]:
    return [
        sensitivities,
        qv_modes,
        all_bus_modes,
        voltage_areas,
        area_sweep,
        area_decoupling,
        compare_areas,
        secondary_control,
    ]


@hookimpl
def register_hookspecs() -> list[object]:
    return [_Hooks]


@hookimpl
def register_area_methods() -> list[AreaMethod]:
    return [_decoupled_method, _mode_shape_method, _row_angle_method, _distance_method, _given_method]
