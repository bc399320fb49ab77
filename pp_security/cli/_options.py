"""A study's options: as flags, and from a TOML file."""

from __future__ import annotations

import argparse
import enum
import inspect
import os
import tomllib
import typing
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pp_security.cli._docstring import read_docstring
from pp_security.cli._values import choices_of, convert, kind_of
from pp_security.errors import FileError, OptionError, SecurityError, suggestion
from pp_security.readers import read_text
from pp_security.studies import alternatives, find_study, option_types, study_names

_METAVARS = {
    "bool": "true|false",
    "int": "N",
    "float": "X",
    "text": "TEXT",
    "path": "FILE",
    "table": "FILE",
    "outage": "OUTAGE",
    "network": "NETWORK",
    "mapping": "KEY=VALUE,...",
    "record": "FIELD=VALUE,...",
    "any": "VALUE",
}


@dataclass(frozen=True)
class Option:
    """One keyword of a study."""

    name: str
    flag: str
    hints: tuple[Any, ...]
    default: Any
    help: str

    @property
    def required(self) -> bool:
        return self.default is inspect.Parameter.empty

    @property
    def kinds(self) -> set[str]:
        return {kind_of(hint) for hint in self.hints} - {"none", "object"}

    def add_to(self, group: Any, spaced_lists: bool) -> None:
        """Add the flag to an argparse group. One that is not given is absent from the namespace."""
        shown = self.default.value if isinstance(self.default, enum.Enum) else self.default
        if isinstance(shown, bool):
            shown = "on" if shown else "off"
        elif isinstance(shown, tuple) and "tuple" in self.kinds and "list" not in self.kinds:
            shown = ":".join(map(str, shown))
        elif isinstance(shown, tuple | list):
            shown = ",".join(":".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in shown) or None
        note = "(required)" if self.required else "" if shown is None else f"(default: {shown})"
        settings: dict[str, Any] = {"help": f"{self.help} {note}".strip().replace("%", "%%")}
        if self.kinds == {"bool"}:
            settings["action"] = argparse.BooleanOptionalAction
        else:
            settings |= {"action": "append", "metavar": _metavar(self.hints)}
            if spaced_lists and self.kinds & {"list", "mapping"}:
                settings |= {"action": "extend", "nargs": "+"}
        group.add_argument(self.flag, dest=f"option {self.name}", default=argparse.SUPPRESS, **settings)

    def from_flags(self, given: bool | list[str]) -> Any:
        """The value of a flag. Given again, it adds to a list or a mapping, and replaces anything else."""
        if isinstance(given, bool):
            return given
        if len(given) > 1 and self.kinds & {"list", "mapping"}:
            many = tuple(hint for hint in self.hints if kind_of(hint) in ("list", "mapping"))
            first, *others = (self.value(text, self.flag, many) for text in given)
            if all(isinstance(part, dict) for part in (first, *others)):
                return {key: value for part in (first, *others) for key, value in part.items()}
            if isinstance(first, list | tuple) and all(type(part) is type(first) for part in others):
                return type(first)(item for part in (first, *others) for item in part)
            raise OptionError(f"{self.flag} is given several values that cannot be joined")
        return self.value(given[-1], self.flag)

    def value(self, raw: Any, source: str, hints: tuple[Any, ...] | None = None) -> Any:
        try:
            return convert(raw, hints or self.hints)
        except SecurityError as error:
            raise OptionError(f"{source}: {error}") from error


def study_options(function: Callable[..., Any], taken: Collection[str]) -> dict[str, Option]:
    """The keywords after the net. One whose flag the command itself uses becomes `--study-<name>`."""
    texts, types = read_docstring(function)[1], option_types(function)
    options = {}
    for name, parameter in list(inspect.signature(function).parameters.items())[1:]:
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        hints = types[name]
        if hints == (Any,) and isinstance(parameter.default, bool | str):
            hints = (type(parameter.default),)
        flag = f"--{'study-' if name in taken else ''}{name.replace('_', '-')}"
        options[name] = Option(name, flag, hints, parameter.default, texts.get(name, ""))
    return options


def _metavar(hints: tuple[Any, ...]) -> str:
    forms: list[str] = []
    for hint in hints:
        kind, arguments = kind_of(hint), typing.get_args(hint)
        if kind == "choice":
            forms += map(str, choices_of(hint))
        elif kind == "tuple":
            forms.append(":".join(_metavar(alternatives(argument)) for argument in arguments))
        elif kind == "list":
            forms.append(f"{_metavar(alternatives(arguments[0] if arguments else Any)[:1])},...")
        elif kind in _METAVARS:
            forms.append(_METAVARS[kind])
    return "|".join(dict.fromkeys(forms)) or "VALUE"


def read_options(path: str, study: str, options: dict[str, Option]) -> dict[str, Any]:
    """The options in a TOML file: its top level, and over that its table `[<study>]`."""
    try:
        document = _underscored(tomllib.loads(read_text(path)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise FileError(f"{path} is not valid TOML: {error}") from error
    studies = set(study_names()) - options.keys()
    sections = {key for key, value in document.items() if key in studies and isinstance(value, dict)}
    # The top level may be shared by several studies, so an option of another one is no mistake there.
    others = {option for name in studies for option in inspect.signature(find_study(name)).parameters}
    passed_over = sections | (others - options.keys())
    given = {key: value for key, value in document.items() if key not in passed_over}
    if study in sections:
        given |= _underscored(document[study])
    values = {}
    for name, raw in given.items():
        if name not in options:
            known = [*options, *(studies if isinstance(raw, dict) else ())]
            raise OptionError(f"{path}: {study} has no option {name!r}. {suggestion(name, known)}")
        if isinstance(raw, str) and Path(raw).suffix:
            beside = Path(os.path.expanduser(path)).parent / raw
            raw = str(beside) if os.path.isfile(beside) else raw
        values[name] = options[name].value(raw, f"{path}, {name}")
    return values


def _underscored(table: dict[str, Any]) -> dict[str, Any]:
    return {key.replace("-", "_"): value for key, value in table.items()}
