"""An empty net, ten times faster than `create_empty_network`, which is most of reading a small file."""

import copy
import functools

from pandapower import create_empty_network, pandapowerNet

_template = functools.cache(create_empty_network)


def empty_net() -> pandapowerNet:
    return copy.deepcopy(_template())
