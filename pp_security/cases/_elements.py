"""A net from tables whose rows are the arguments of pandapower's `create_*` functions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_security.readers import empty_net

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def from_elements(tables: Mapping[str, pd.DataFrame], **settings: Any) -> pandapowerNet:
    """The table "line" goes to `create_line`, and so on. The buses' `x` and `y` are their coordinates."""
    import pandapower as pp

    net = empty_net(**settings)
    for row in tables["bus"].to_dict("records"):
        position = (row.pop("x"), row.pop("y"))
        pp.create_bus(net, geodata=position, **row)
    # A switch refers to a branch, so the switches come last.
    for element in sorted(tables.keys() - {"bus"}, key=lambda element: (element == "switch", element)):
        for row in tables[element].to_dict("records"):
            getattr(pp, f"create_{element}")(net, **row)
    return net
