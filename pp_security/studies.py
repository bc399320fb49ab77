"""What makes a function a study: checked options, and a result that records them."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import numbers
import os
import pkgutil
import types
import typing
from collections import abc
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np
import pandas as pd

import pp_security
from pp_security._commands import COMMANDS
from pp_security.checks import is_number, is_whole
from pp_security.errors import OptionError, PluginError, UnknownStudyError, did_you_mean, suggestion
from pp_security.registry import default_registry
from pp_security.result import Result

__all__ = ["study"]

P = ParamSpec("P")
R = TypeVar("R")

_HOOK = "register_studies"
_USUAL_NAMES = {
    **{name: getattr(abc, name) for name in ("Callable", "Collection", "Iterable", "Mapping", "Sequence")},
    **{"os": os, "PathLike": os.PathLike, "Path": Path, "np": np, "pd": pd, "DataFrame": pd.DataFrame},
}


def study(function: Callable[P, R]) -> Callable[P, R]:
    """Mark `function(net, *, options) -> Result` as a study.

    A misspelt option, or a value that a plain annotation (bool, int, float, str, Literal) rules out, raises
    `OptionError` before the function runs. The result gets the study's name and the options used; what the
    function itself put in `options`, such as a drawn seed, is kept.

    The annotations give each flag of the subcommand its type, and the docstring's `Args:` give its help.
    Annotate a side table as `str | os.PathLike | pd.DataFrame`, and outages as `Outages`. On the command line
    what a study prints goes to standard error, and an option named `progress` is turned on in a terminal.
    """
    if getattr(function, "_is_study", False):
        return function
    name, signature = function.__name__, inspect.signature(function)
    if not signature.parameters:
        raise PluginError(f"the study {name!r} must take the net as its first argument")
    net_name, *option_names = signature.parameters
    open_ended = next((p.name for p in signature.parameters.values() if p.kind is p.VAR_KEYWORD), "")
    hints = functools.cache(lambda: option_types(function))

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        for given in kwargs:
            if given not in signature.parameters and not open_ended:
                raise OptionError(f"{name} has no option {given!r}. {suggestion(given, option_names)}")
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise OptionError(f"{name}: {error}. Call it as {name}(net, option=value)") from None
        for option, value in bound.arguments.items():
            if option not in (net_name, open_ended) and value is not signature.parameters[option].default:
                _check_value(option, value, hints()[option])
        result = function(*args, **kwargs)
        if not isinstance(result, Result):
            return result
        bound.apply_defaults()
        options = {key: bound.arguments[key] for key in option_names if key != open_ended}
        options |= {**bound.arguments.get(open_ended, {}), **result.options}
        return dataclasses.replace(result, study=name, options=options)

    run._is_study = True  # type: ignore[attr-defined]
    return run


def option_types(function: Callable[..., Any]) -> dict[str, tuple[Any, ...]]:
    """For each parameter of a function or dataclass, the alternatives of its annotation."""
    source = inspect.unwrap(function)
    scope = getattr(source, "__globals__", None) or getattr(inspect.getmodule(source), "__dict__", {})
    parameters = inspect.signature(function).parameters
    return {name: alternatives(_resolve(p.annotation, scope)) for name, p in parameters.items()}


def alternatives(hint: Any) -> tuple[Any, ...]:
    """The members of a union, or the hint alone."""
    return typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)


def _resolve(annotation: Any, scope: dict[str, Any]) -> Any:
    """A name that is imported for type checkers only becomes an empty class of that name."""
    if annotation is inspect.Parameter.empty:
        return Any
    holder = types.SimpleNamespace(__annotations__={"hint": annotation})
    stand_ins: dict[str, Any] = {}
    while True:
        try:
            return typing.get_type_hints(holder, scope, stand_ins)["hint"]
        except NameError as error:
            if not error.name or error.name in stand_ins:
                return Any
            stand_ins[error.name] = _USUAL_NAMES.get(error.name) or type(error.name, (), {})
        except Exception:
            return Any


def _check_value(option: str, value: Any, hints: tuple[Any, ...]) -> None:
    plain: Mapping[Any, tuple[bool, str]] = {
        bool: (isinstance(value, bool | np.bool_), "True or False"),
        int: (is_whole(value), "a whole number"),
        float: (is_number(value), "a number"),
        str: (isinstance(value, str), "text"),
        type(None): (value is None, "None"),
    }
    wanted: list[str] = []
    choices: list[str] = []
    for hint in hints:
        if typing.get_origin(hint) is Literal:
            if isinstance(value, str | numbers.Real) and value in typing.get_args(hint):
                return
            wanted += [repr(choice) for choice in typing.get_args(hint)]
            choices += [choice for choice in typing.get_args(hint) if isinstance(choice, str)]
        elif hint not in plain or plain[hint][0]:
            return
        else:
            wanted.append(plain[hint][1])
    near = did_you_mean(value, choices) if isinstance(value, str) else ""
    raise OptionError(f"{option} must be {' or '.join(wanted)}, not {value!r}. {near}".rstrip())


@functools.cache
def host_modules() -> frozenset[str]:
    return frozenset(module.name for module in pkgutil.iter_modules(pp_security.__path__))


def _reserved() -> set[str]:
    return {*pp_security.__all__, *host_modules(), *COMMANDS}


def study_names() -> list[str]:
    return [name for name in default_registry().names(_HOOK) if name not in _reserved()]


def study_problem(name: str) -> str | None:
    """Why a registered study cannot be reached under its name, if it cannot."""
    if name in _reserved():
        return f"the study {name!r} has a name that pp_security itself uses"
    return None if name.isidentifier() else f"the study name {name!r} is not a Python identifier"


def find_study(name: str) -> Callable[..., Any]:
    try:
        return study(default_registry().get(_HOOK, name, kind="study"))
    except OptionError as error:
        raise UnknownStudyError(str(error)) from None
