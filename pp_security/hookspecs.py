"""The plugin contract.

A plugin is a module, or any object, with functions marked `@hookimpl`. Each hook runs once, when its
things are first needed, and again after a plugin is registered or removed. Every plugin's answer counts.
A hook returns a list of things; a thing is known by its `name` attribute, or else by `__name__`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import pluggy

__all__ = ["hookimpl", "hookspec"]

PROJECT = "pp_security"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


@hookspec
def register_studies() -> Iterable[Callable[..., Any]]:
    """Functions `study(net, *, options) -> Result`. Each becomes `pps.<name>` and a subcommand."""
    return ()


@hookspec
def register_optimizers() -> Iterable[Any]:
    """`pp_security.search.Optimizer` objects, which searches choose by name."""
    return ()


@hookspec
def register_readers() -> Iterable[Any]:
    """`pp_security.Reader` objects, which `read_net` chooses among for a file."""
    return ()


@hookspec
def register_hookspecs() -> Iterable[object]:
    """Modules or classes of `@hookspec` functions: the plugin's own extension points.

    This runs before every other hook, so the order in which plugins load does not matter.
    """
    return ()
