"""Electromechanical dynamics: time-domain simulation, modes and critical clearing times."""

from collections.abc import Callable, Iterable
from typing import Any

from pp_security import hookimpl, hookspec
from pp_security_dynamics._data.events import (
    ClearFault,
    Close,
    Event,
    Events,
    Fault,
    GenerationStep,
    LoadStep,
    Switch,
    Trip,
    read_event_table,
    read_events,
)
from pp_security_dynamics._data.facts import Device, create_facts, device_changes, make_devices
from pp_security_dynamics._data.filling import add_typical_data, load_dynamics
from pp_security_dynamics._data.models import create_model, has_dynamic_data
from pp_security_dynamics._data.tables import create_exciter, create_governor, create_machine, create_pss
from pp_security_dynamics._diagrams.unit import DynamicModel
from pp_security_dynamics._library import BUILT_IN as _BUILT_IN
from pp_security_dynamics._models.modes import Linearisation, damping_ratio
from pp_security_dynamics._models.scenario import Scenario
from pp_security_dynamics._models.system import DynamicSystem
from pp_security_dynamics._models.trajectory import Trajectory
from pp_security_dynamics._studies.clearing import ClearingTimeResult, clearing_time
from pp_security_dynamics._studies.criteria import DynamicCriteria
from pp_security_dynamics._studies.result import DynamicResult
from pp_security_dynamics._studies.screening import FaultScreeningResult, screen_faults
from pp_security_dynamics._studies.simulate import SimulationResult, simulate
from pp_security_dynamics._studies.small_signal import SmallSignalResult, small_signal

__all__ = [
    "ClearFault",
    "ClearingTimeResult",
    "Close",
    "Device",
    "DynamicCriteria",
    "DynamicModel",
    "DynamicResult",
    "DynamicSystem",
    "Event",
    "Events",
    "Fault",
    "FaultScreeningResult",
    "GenerationStep",
    "Linearisation",
    "LoadStep",
    "Scenario",
    "SimulationResult",
    "SmallSignalResult",
    "Switch",
    "Trajectory",
    "Trip",
    "add_typical_data",
    "clearing_time",
    "create_exciter",
    "create_facts",
    "create_governor",
    "create_machine",
    "create_model",
    "create_pss",
    "damping_ratio",
    "device_changes",
    "has_dynamic_data",
    "load_dynamics",
    "make_devices",
    "read_event_table",
    "read_events",
    "screen_faults",
    "simulate",
    "small_signal",
]


class _Hooks:
    @hookspec
    def register_dynamic_models(self) -> Iterable[DynamicModel]:
        """Models that DYR records and `net.unit_model` choose by name."""
        return ()


@hookimpl
def register_hookspecs() -> list[object]:
    return [_Hooks]


@hookimpl
def register_dynamic_models() -> list[DynamicModel]:
    return list(_BUILT_IN)


@hookimpl
def register_studies() -> list[Callable[..., Any]]:
    return [simulate, small_signal, clearing_time, screen_faults]
