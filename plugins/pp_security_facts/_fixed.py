"""Fixed compensation. Unlike a regulated device, it changes the power flow from which a run starts."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pp_security import OptionError
from pp_security.errors import suggestion
from pp_security_dynamics import Device, DynamicSystem, make_devices

if TYPE_CHECKING:
    from pandapower import pandapowerNet

FIXED_DEVICES = {"capacitor": "bus", "reactor": "bus", "series_capacitor": "line"}
_USUAL_FRACTION, _MOST_FRACTION = 0.3, 0.95


@dataclass(frozen=True)
class FixedDevice:
    """A shunt capacitor or reactor, or a series capacitor.

    Attributes:
        size_mvar: At 1 pu; in series, at the line's rated current, or else at its initial one.
        x_ohm_per_km: The line's reactance with a series capacitor.
    """

    device: str
    element: str
    element_index: int
    size_mvar: float
    x_ohm_per_km: float | None = None

    @property
    def site(self) -> tuple[str, int]:
        return self.element, self.element_index

    def __str__(self) -> str:
        return f"{self.device} at {self.element} {self.element_index}"


AnyDevice: TypeAlias = Device | FixedDevice


def regulated(devices: Sequence[AnyDevice]) -> list[Device]:
    return [device for device in devices if isinstance(device, Device)]


def fixed(devices: Sequence[AnyDevice]) -> tuple[FixedDevice, ...]:
    return tuple(device for device in devices if isinstance(device, FixedDevice))


def make_fixed(system: DynamicSystem, row: Mapping[str, Any]) -> FixedDevice:
    """From a candidate's row. Its site and size are checked as those of an svc or tcsc of that range."""
    kind, in_series = row["device"], row["device"] == "series_capacitor"
    setting = "xc_fraction" if in_series else "rating_mvar"
    for name in row.keys() - {"device", "element", "element_index", setting}:
        raise OptionError(f"a {kind} has no setting {name!r}. {suggestion(name, [setting])}")
    if str(row.get("element")).strip().lower() != FIXED_DEVICES[kind]:
        raise OptionError(f"a {kind} needs a {FIXED_DEVICES[kind]}, not a {row.get('element')}")
    if not in_series:
        (twin,) = make_devices(system.net, [{**row, "device": "svc"}])
        return FixedDevice(kind, *twin.site, system.rating_mvar(twin))
    fraction = row.get(setting, _USUAL_FRACTION)
    if not isinstance(fraction, numbers.Real) or not 0 < float(fraction) <= _MOST_FRACTION:
        raise OptionError(f"xc_fraction must be above 0 and at most {_MOST_FRACTION}, not {fraction!r}")
    site = {"element": "line", "element_index": row.get("element_index")}
    limits = {"xc_min_fraction": 0.0, "xc_max_fraction": fraction}
    (twin,) = make_devices(system.net, [{"device": "tcsc", **site, **limits}])
    x_ohm_per_km = system.net["line"].at[twin.element_index, "x_ohm_per_km"] * (1 - float(fraction))
    return FixedDevice(kind, *twin.site, system.rating_mvar(twin), float(x_ohm_per_km))


def fixed_changes(net: pandapowerNet, devices: Sequence[FixedDevice]) -> dict[str, Any]:
    """The net's tables with these devices. A shunt that has a device's name is that device."""
    import pandapower as pp

    draft = copy.copy(net)
    touched = {"shunt" if device.element == "bus" else "line" for device in devices}
    draft.update({name: net[name].copy() for name in touched})
    for device in devices:
        if device.element_index not in net[device.element].index:
            raise OptionError(f"net.{device.element} has no row {device.element_index}")
        if device.element == "line":
            draft["line"].at[device.element_index, "x_ohm_per_km"] = device.x_ohm_per_km
            continue
        q_mvar = device.size_mvar if device.device == "reactor" else -device.size_mvar
        if np.any(same := draft["shunt"]["name"] == str(device)):
            draft["shunt"].loc[same, "q_mvar"] = q_mvar
        else:
            pp.create_shunt(draft, device.element_index, q_mvar, name=str(device))
    return {name: draft[name] for name in touched}


def compensated(system: DynamicSystem, devices: Sequence[FixedDevice]) -> DynamicSystem:
    """The system at rest on the power flow with these devices."""
    net = system.net
    net.update(fixed_changes(net, devices))
    return DynamicSystem(net, flow=system.flow)
