"""pandapower's tap, shunt and station controllers as regulators."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

Row = dict[str, Any]


def translate(net: Mapping[str, Any]) -> tuple[list[Row], list[int]]:
    """Rows for `net.regulator`, each with its `controller`; and the controllers in service that have none.

    Only pandapower's own classes are known. A subclass may do anything.
    """
    table = net.get("controller")
    if not isinstance(table, pd.DataFrame):
        return [], []
    active = table["object"][table["in_service"].astype(bool)]
    with_droop = {getattr(controller, "controller_idx", None) for controller in active}
    rows: list[Row] = []
    others = []
    for index, controller in active.items():
        kind = type(controller)
        read = _READERS.get(kind.__name__) if kind.__module__.startswith("pandapower.") else None
        try:
            found = read(net, controller) if read and index not in with_droop else []
        except (AttributeError, LookupError, TypeError, ValueError):
            # It was saved by another version, or names an element that is gone.
            found = []
        rows += [{**row, "controller": index} for row in found]
        others += [] if found else [index]
    return rows, others


def _taps(net: Mapping[str, Any], controller: Any, low: Any, high: Any, continuous: bool) -> list[Row]:
    indices, sides, low, high = np.broadcast_arrays(
        np.atleast_1d(controller.element_index),
        controller.side,
        np.asarray(low, float),
        np.asarray(high, float),
    )
    return [
        {
            "element": controller.element,
            "element_index": int(index),
            "bus": int(net[controller.element].at[index, f"{side}_bus"]),
            "min_vm_pu": least,
            "max_vm_pu": greatest,
            "continuous": continuous,
        }
        for index, side, least, greatest in zip(indices, sides, low, high, strict=True)
    ]


def _discrete_tap(net: Mapping[str, Any], controller: Any) -> list[Row]:
    return _taps(net, controller, controller.vm_lower_pu, controller.vm_upper_pu, continuous=False)


def _continuous_tap(net: Mapping[str, Any], controller: Any) -> list[Row]:
    return _taps(net, controller, controller.vm_set_pu, controller.vm_set_pu, continuous=True)


def _shunt(net: Mapping[str, Any], controller: Any) -> list[Row]:
    row = {
        "element": "shunt",
        "element_index": int(controller.shunt_index),
        "bus": int(controller.controlled_bus),
        "min_vm_pu": controller.vm_set_pu - controller.tol,
        "max_vm_pu": controller.vm_set_pu + controller.tol,
    }
    return [row] if controller.increment == 1 else []


def _station(net: Mapping[str, Any], controller: Any) -> list[Row]:
    """Only the control of a bus's voltage. Those of a flow or a power factor are not regulators here."""
    buses, mode = np.atleast_1d(controller.input_element_index), controller.control_modus
    holds_a_bus = getattr(mode, "value", mode) == "V_ctrl" and controller.input_element == "res_bus"
    if not holds_a_bus or len(buses) != 1 or controller.output_element not in ("gen", "sgen"):
        return []
    indices, shares = np.broadcast_arrays(
        np.atleast_1d(controller.output_element_index), np.atleast_1d(controller.output_values_distribution)
    )
    return [
        {
            "element": controller.output_element,
            "element_index": int(index),
            "bus": int(buses[0]),
            "min_vm_pu": float(controller.set_point),
            "max_vm_pu": float(controller.set_point),
            "continuous": True,
            "share": 100 * float(share),
        }
        for index, share in zip(indices, shares, strict=True)
        if share > 0
    ]


_READERS: dict[str, Callable[[Mapping[str, Any], Any], list[Row]]] = {
    "DiscreteTapControl": _discrete_tap,
    "ContinuousTapControl": _continuous_tap,
    "DiscreteShuntController": _shunt,
    "BinarySearchControl": _station,
}
