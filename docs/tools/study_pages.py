"""A page for each study: its options, its result's fields, and the columns of its tables."""

import dataclasses
import inspect
import re
import typing
from collections import defaultdict
from collections.abc import Iterator, Sequence

import pandas as pd

import pp_security as pps
from markdown_text import Meanings, code, described, joined, page, shown_default, table
from pp_security.cli._docstring import read_docstring
from pp_security.cli._options import Option
from pp_security.cli._study import StudyCommand
from pp_security.studies import study_names
from samples import sample_results

_TYPES = {"f": "number", "i": "integer", "u": "integer", "b": "bool"}
_SHARED_OPTIONS = {
    "flow": "../results.md#the-flow-option",
    "outages": "../outages.md",
    "ratings": "../limits.md",
    "profiles": "../side-tables.md#profiles",
    "levels": "../side-tables.md#load-levels",
    "growth": "../settings.md#growth-of-the-load",
    "controls": "../settings.md#kinds-of-control",
    "events": "../settings.md#events",
    "criteria": "../settings.md#dynamiccriteria",
    "optimizer": "../settings.md#optimizers",
}


def study_pages(meanings: Meanings) -> dict[str, str]:
    samples = defaultdict(list)
    for result in sample_results():
        samples[result.study].append(result)
    for name in set(study_names()) - samples.keys():
        meanings.report(f"samples.py has no run of {name}")
    return {f"studies/{name}.md": _study_page(name, results, meanings) for name, results in samples.items()}


def _study_page(name: str, results: Sequence[pps.Result], meanings: Meanings) -> str:
    command = StudyCommand(name, [], ())
    operands = command.manner.operands
    texts = read_docstring(command.function)[1]
    usage = [
        f"pps.{name}({', '.join(operands) or 'net'}, ...)",
        f"pp-security {name.replace('_', '-')} {' '.join(operands).upper() or 'NETWORK'} [options]",
    ]
    rows = [(code(operand), "required", texts[operand]) for operand in operands or ["net"]]
    rows += map(_option_row, command.options.values())
    result_type = type(results[0])
    description, field_texts = described(result_type)
    fields = joined(_field_rows(name, result_type, field_texts, meanings), field_texts)
    return page(
        f"# {name}",
        command.description,
        "\n".join(["```text", *usage, "```"]),
        "## Options",
        table(["Option and flag", "Default", "Meaning"], rows),
        "## Result",
        description,
        table(["Field", "Meaning"], fields),
        *_column_tables(name, results, meanings),
    )


def _option_row(option: Option) -> tuple[str, str, str]:
    literals = [hint for hint in option.hints if typing.get_origin(hint) is typing.Literal]
    choices = [choice for literal in literals for choice in typing.get_args(literal)]
    text = option.help
    if len(choices) > 1:
        text += f" Choices: {code(*choices)}."
    if option.name in _SHARED_OPTIONS:
        text += f" [More]({_SHARED_OPTIONS[option.name]})."
    flag = f"<br>{code(option.flag)}" if option.kinds else ""
    return code(option.name) + flag, shown_default(option.default), text


def _field_rows(
    study: str, result_type: type, texts: dict[str, str], meanings: Meanings
) -> Iterator[tuple[str, str]]:
    """The fields, and then the properties and methods that the class documents itself."""
    for field in dataclasses.fields(result_type):
        if not field.name.startswith("_") and field.name not in ("study", "options"):
            yield code(field.name), texts.get(field.name) or meanings.of(field.name, f"{study}()", "any()")
    for name, member in vars(result_type).items():
        if name.startswith("_") or name in ("summary", "changes") or not getattr(member, "__doc__", None):
            continue
        if isinstance(member, property):
            yield code(name), " ".join(member.__doc__.split())
        elif inspect.isfunction(member):
            arguments = ", ".join(list(inspect.signature(member).parameters)[1:])
            description, entries = read_docstring(member)
            details = "".join(f" `{argument}`: {text}" for argument, text in entries.items())
            yield code(f"{name}({arguments})"), " ".join(description.split()) + details
    if "changes" in vars(result_type) and "apply" not in vars(result_type) and result_type.changes.__doc__:
        yield code("apply(net)"), "Writes: " + " ".join(result_type.changes.__doc__.split())


def _column_tables(study: str, results: Sequence[pps.Result], meanings: Meanings) -> Iterator[str]:
    """Tables with a column for each bus, mode and so on are described by their field alone."""
    samples = defaultdict(list)
    for result in results:
        for field in dataclasses.fields(result):
            frame = getattr(result, field.name)
            is_table = isinstance(frame, pd.DataFrame) and not field.name.startswith("_")
            if is_table and len(frame.columns) and not any(frame.columns.names):
                samples[field.name].append(frame)
    for name, frames in samples.items():
        types: dict[str, str] = {}
        # An empty table may have lost its types, so it has the last word on none.
        for frame in sorted(frames, key=lambda frame: frame.empty):
            for column, dtype in frame.dtypes.items():
                types.setdefault(_numbered(column), _type_name(column, dtype.kind))
        rows = [
            (code(column), kind, meanings.of(column, f"{study}.{name}", f"any.{name}", study, "any"))
            for column, kind in types.items()
        ]
        index = [level for level in frames[0].index.names if level]
        yield f"### Columns of {name}"
        yield f"The index is {code(*index)}." if index else ""
        yield table(["Column", "Type", "Meaning"], rows)


def _numbered(column: str) -> str:
    """One row stands for `step_0`, `step_1` and so on."""
    return re.sub(r"_\d+$", "_N", column)


def _type_name(column: str, kind: str) -> str:
    if column in ("outage", "worst_outage", "trip"):
        return "outage"
    if column in ("label", "step"):
        return "as given"
    return _TYPES.get(kind, "text")
