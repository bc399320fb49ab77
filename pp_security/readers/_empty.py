"""The net that a reader begins with."""

from __future__ import annotations

import copy
import functools
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def empty_net(*, name: str = "", f_hz: float = 50.0, sn_mva: float = 1) -> pandapowerNet:
    """As pandapower's `create_empty_network`, but ten times faster. That is most of reading a small file."""
    net = copy.deepcopy(_template())
    net.update(name=name, f_hz=f_hz, sn_mva=sn_mva)
    return net


@functools.cache
def _template() -> pandapowerNet:
    from pandapower import create_empty_network

    return create_empty_network()
