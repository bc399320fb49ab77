"""What NETWORK may name."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from pp_security import cases
from pp_security.errors import OptionError, did_you_mean
from pp_security.readers import read_net

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def load_network(name: str, *, format: str | None = None) -> pandapowerNet:
    """A grid file, a bundled case or a network of `pandapower.networks`, looked for in that order."""
    if format or os.path.isfile(name) or Path(name).suffix or os.path.dirname(name):
        return read_net(name, format=format)
    if name in cases.names():
        return cases.load(name)
    makers = _pandapower_networks()
    if name in makers:
        return makers[name]()
    hint = did_you_mean(name, [*cases.names(), *makers]) or "`pp-security cases` lists the bundled ones."
    raise OptionError(f"{name!r} is not a file, a bundled case or a network of pandapower.networks. {hint}")


def _pandapower_networks() -> dict[str, Callable[[], pandapowerNet]]:
    from pandapower import networks

    # Star imports leave helpers such as runpp and from_json in that namespace too.
    return {
        name: function
        for name, function in inspect.getmembers(networks, inspect.isfunction)
        if function.__module__.startswith(networks.__name__)
        and not name.startswith("_")
        and all(
            parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
            for parameter in inspect.signature(function).parameters.values()
        )
    }
