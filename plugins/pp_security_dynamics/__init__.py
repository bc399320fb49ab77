"""Electromechanical dynamics: time-domain simulation, modes and critical clearing times."""

from collections.abc import Callable
from typing import Any

from pp_security import hookimpl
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
from pp_security_dynamics._data.tables import create_exciter, create_governor, create_machine, create_pss
from pp_security_dynamics._models.modes import Linearisation, damping_ratio
from pp_security_dynamics._models.scenario import Scenario
from pp_security_dynamics._models.system import DynamicSystem
from pp_security_dynamics._models.trajectory import Trajectory
from pp_security_dynamics._studies.clearing import ClearingTimeResult, clearing_time
from pp_security_dynamics._studies.result import DynamicResult
from pp_security_dynamics._studies.simulate import SimulationResult, simulate
from pp_security_dynamics._studies.small_signal import SmallSignalResult, small_signal

__all__ = [
    "ClearFault",
    "ClearingTimeResult",
    "Close",
    "Device",
    "DynamicResult",
    "DynamicSystem",
    "Event",
    "Events",
    "Fault",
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
    "create_pss",
    "damping_ratio",
    "device_changes",
    "load_dynamics",
    "make_devices",
    "read_event_table",
    "read_events",
    "simulate",
    "small_signal",
]


@hookimpl
def register_studies() -> list[Callable[..., Any]]:
    return [simulate, small_signal, clearing_time]
