"""An option's value from what was typed or stands in a TOML file, guided by the option's annotation."""

from __future__ import annotations

import ast
import dataclasses
import enum
import inspect
import json
import math
import os
import re
import typing
from collections import abc
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from pp_security.cli._network import load_network
from pp_security.errors import OptionError, SecurityError, did_you_mean
from pp_security.flow import FlowOptions
from pp_security.outages import Outage, as_outage
from pp_security.studies import alternatives, option_types
from pp_security.tables import read_table
from pp_security.tables._read import TABLE_SUFFIXES

_TRUTH = {"true": True, "yes": True, "false": False, "no": False}


class _Mismatch(ValueError):
    """The value is not of this kind; another member of the union may take it."""


def kind_of(hint: Any) -> str:
    """The key of `_KINDS` for one member of a union, or "object" for what cannot be typed."""
    origin = typing.get_origin(hint) or hint
    if hint == Outage:
        return "outage"
    if origin is Literal or isinstance(hint, enum.EnumType):
        return "choice"
    if hint is Any or hint is object or hint is abc.Hashable:
        return "any"
    # Typed fields of a flow go through its mapping, and so leave the study's other defaults alone.
    if not isinstance(origin, type) or origin is FlowOptions:
        return "object"
    if origin.__name__ in ("pandapowerNet", "Grid"):
        return "network"
    if dataclasses.is_dataclass(origin):
        return "record"
    if origin is tuple and typing.get_args(hint) and typing.get_args(hint)[-1] is not ...:
        return "tuple"
    return next((kind for base, kind in _BASES if issubclass(origin, base)), "object")


_BASES: list[tuple[Any, str]] = [
    (type(None), "none"),
    (bool, "bool"),
    (int, "int"),
    (float, "float"),
    (str, "text"),
    (os.PathLike, "path"),
    (pd.DataFrame, "table"),
    (abc.Mapping | pd.Series, "mapping"),
    (abc.Iterable, "list"),
]


def convert(value: Any, hints: tuple[Any, ...]) -> Any:
    """The value as the first member of the union that takes it. OptionError says what was expected."""
    kinds = [kind_of(hint) for hint in hints]
    if isinstance(value, str):
        value = value.strip()
        # The study reads its own side table, as it knows the columns.
        if _names_file(value) and {"text", "path"} & set(kinds):
            return value if "text" in kinds else Path(value)
        if value.startswith(("[", "{", "(")) and set(kinds) - {"text", "path", "none"}:
            value = _literal(value)
    failures: list[SecurityError] = []
    for kind, (build, _) in _KINDS.items():
        for hint in (hint for hint, own in zip(hints, kinds, strict=True) if own == kind):
            if kind == "list" and "text" in kinds and _is_one_word(value, hint):
                continue
            if kind == "path" and failures and not os.path.exists(str(value)):
                continue
            try:
                return build(value, hint)
            except _Mismatch:
                continue
            except SecurityError as error:
                failures.append(error)
    if failures and "choice" not in kinds:
        raise failures[0]
    choices = [str(choice) for hint in hints for choice in choices_of(hint)]
    near = did_you_mean(value, choices)
    if failures and not near:
        raise OptionError(f"expected {' or '.join(choices)}, or else: {failures[0]}")
    wanted = [
        *choices,
        *dict.fromkeys(_KINDS[kind][1] for kind in kinds if kind in _KINDS and kind != "choice"),
    ]
    hint_text = f". {near}" if near else ""
    raise OptionError(f"expected {' or '.join(wanted) or 'a Python object'}, not {value!r}{hint_text}")


def choices_of(hint: Any) -> dict[Any, Any]:
    """The members of a Literal or an Enum, by what is typed for each."""
    if isinstance(hint, enum.EnumType):
        return {member.value: member for member in typing.cast(Any, hint)}
    return {choice: choice for choice in typing.get_args(hint)} if kind_of(hint) == "choice" else {}


def _names_file(text: str) -> bool:
    return text.lower().endswith((*TABLE_SUFFIXES, ".txt")) or (
        bool(Path(text).suffix) and os.path.isfile(text)
    )


def _is_one_word(value: Any, hint: Any) -> bool:
    """Under `str | list[str]`, one word stays text."""
    item_kinds = {kind_of(item) for item in _item_hints(hint, 0)}
    return isinstance(value, str) and "," not in value and bool(item_kinds & {"text", "any"})


def _literal(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        try:
            return ast.literal_eval(text)
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            raise OptionError(f"{text!r} is neither JSON nor a Python literal") from None


def _item_hints(hint: Any, position: int) -> tuple[Any, ...]:
    arguments = typing.get_args(hint)
    return alternatives(arguments[position]) if position < len(arguments) else (Any,)


def _require(condition: object) -> None:
    if not condition:
        raise _Mismatch


def _none(value: Any, _: Any) -> None:
    _require(value is None or (isinstance(value, str) and value.lower() in ("none", "null")))


def _choice(value: Any, hint: Any) -> Any:
    for typed, choice in choices_of(hint).items():
        if str(typed).lower().replace("-", "_") == str(value).lower().replace("-", "_"):
            return choice
    raise _Mismatch


def _bool(value: Any, _: Any) -> bool:
    _require(str(value).lower() in _TRUTH)
    return _TRUTH[str(value).lower()]


def _float(value: Any, _: Any) -> float:
    _require(not isinstance(value, bool))
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise _Mismatch from None
    _require(not math.isnan(number))
    return number


def _int(value: Any, hint: Any) -> int:
    number = _float(value, hint)
    _require(number.is_integer())
    # A long seed does not survive the trip through a float.
    return int(value) if re.fullmatch(r"[+-]?\d+", str(value)) else int(number)


def _text(value: Any, hint: Any) -> Any:
    _require(isinstance(value, str))
    return value if hint is str else Path(value)


def _table(value: Any, _: Any) -> pd.DataFrame:
    if isinstance(value, list) and all(isinstance(row, dict) for row in value):
        return pd.DataFrame(value)
    _require(isinstance(value, str) and _names_file(value))
    return read_table(value)


def _network(value: Any, hint: Any) -> Any:
    from pp_security.grid import Grid

    _require(isinstance(value, str) and (not re.match(r"\w+=", value) or os.path.isfile(value)))
    net = load_network(value)
    return Grid(net) if hint is Grid else net


def _mapping(value: Any, hint: Any) -> Any:
    keys, values, mapping = _item_hints(hint, 0), _item_hints(hint, 1), {}
    for typed, item in _entries(value):
        if (key := convert(typed, keys)) in mapping:
            raise OptionError(f"{value!r} gives {key!r} twice")
        mapping[key] = convert(item, values)
    return pd.Series(mapping) if hint is pd.Series else mapping


def _entries(value: Any) -> list[tuple[Any, Any]]:
    if isinstance(value, dict):
        return list(value.items())
    _require(isinstance(value, str))
    # A comma starts a new entry only before another key, so a value may be a list.
    entries = [entry.partition("=") for entry in re.split(r",(?=[^,=]+=)", value.rstrip(","))]
    _require(all(equals for _, equals, _ in entries))
    return [(key.strip(), item) for key, _, item in entries]


def _list(value: Any, hint: Any) -> Any:
    item_kinds = {kind_of(item) for item in _item_hints(hint, 0)}
    if isinstance(value, str) and not ("=" in value and item_kinds & {"record", "mapping"}):
        value = [part for part in value.split(",") if part.strip()]
    items = value if isinstance(value, list | tuple | set) else [value]
    origin = typing.get_origin(hint) or hint
    container = origin if origin in (tuple, set, frozenset) else list
    return container(convert(item, _item_hints(hint, 0)) for item in items)


def _tuple(value: Any, hint: Any) -> tuple[Any, ...]:
    parts = re.split(r"\s*[:,\s]\s*", value) if isinstance(value, str) else value
    _require(isinstance(parts, list | tuple) and len(parts) == len(typing.get_args(hint)))
    return tuple(convert(part, _item_hints(hint, position)) for position, part in enumerate(parts))


def _record(value: Any, hint: Any) -> Any:
    """A dataclass from a table of its fields. As in a result's JSON, `type` names the class or a subclass."""
    fields = {str(name).replace("-", "_"): item for name, item in _entries(value)}
    family = [typing.get_origin(hint) or hint]
    for member in family:
        family += member.__subclasses__()
    if "type" in fields and "type" not in inspect.signature(family[0]).parameters:
        name = str(fields.pop("type")).lower().replace("_", "")
        # A class also answers to the name under which it is registered, such as "margin".
        family = [
            member
            for member in family
            if name in (member.__name__.lower(), str(getattr(member, "name", "")).replace("_", ""))
        ]
        _require(family)
    try:
        inspect.signature(family[0]).bind(**fields)
    except TypeError as error:
        raise OptionError(f"{family[0].__name__}: {error}") from None
    hints = option_types(family[0])
    return family[0](**{name: convert(item, hints[name]) for name, item in fields.items()})


def _guess(value: Any, _: Any) -> Any:
    """Without an annotation, the text's own form decides."""
    if not isinstance(value, str) or _names_file(value):
        return value
    if re.match(r"[^,=]+=", value):
        return _mapping(value, dict)
    if "," in value:
        return _list(value, list)
    if re.fullmatch(r"[-+.\de]+(:[-+.\de]+)+", value):
        return tuple(_guess(part, Any) for part in value.split(":"))
    number = int if re.fullmatch(r"[+-]?\d+", value) else float
    return convert(value, (type(None), bool, number, str))


# In the order in which they are tried: the narrow kinds before those that take any text.
_KINDS: dict[str, tuple[Callable[[Any, Any], Any], str]] = {
    "choice": (_choice, "a choice"),
    "none": (_none, "none"),
    "bool": (_bool, "true or false"),
    "int": (_int, "a whole number"),
    "float": (_float, "a number"),
    "table": (_table, "a CSV or xlsx file"),
    "outage": (lambda value, _: as_outage(value), "an outage"),
    "tuple": (_tuple, "values joined by colons"),
    "record": (_record, "a table of fields"),
    "mapping": (_mapping, "key=value pairs"),
    "list": (_list, "a list"),
    "text": (_text, "text"),
    "path": (_text, "a file"),
    "network": (_network, "a network"),
    "any": (_guess, "a value"),
}
