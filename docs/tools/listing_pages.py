"""The generated pages that list things: commands, settings, tables in a net, bundled cases and the API."""

import argparse
import dataclasses
import importlib
import inspect
from collections.abc import Iterator

import pp_security as pps
import pp_security_cpf as cpf
import pp_security_dynamics as dynamics
import pp_security_facts as facts
from markdown_text import Meanings, code, described, joined, page, shown_default, table
from pp_security._commands import COMMANDS
from pp_security.cases import _per_unit
from pp_security.cli._study import StudyCommand, study_summaries
from pp_security.limits import _interfaces
from pp_security.net_tables import Column, NetTable
from pp_security.outages import _lists
from pp_security.registry import default_registry
from pp_security.regulators._table import REGULATOR
from pp_security.studies import host_modules
from pp_security_dynamics._data import events
from pp_security_dynamics._data import facts as facts_tables
from pp_security_dynamics._data import models as model_tables
from pp_security_dynamics._data import tables as machine_tables

_TYPES = {float: "number", int: "integer", bool: "bool", str: "text"}
_SUBMODULES = ["pp_security.solver.kernels", "pp_security_contingency.testing", "pp_security_dynamics.blocks"]


def commands_page() -> str:
    studies = [
        (f"[{command}](studies/{command.replace('-', '_')}.md)", summary)
        for command, summary in study_summaries().items()
    ]
    parser = argparse.ArgumentParser(add_help=False)
    StudyCommand("power_flow", [], ()).add_arguments(parser)
    shared = [action for action in parser._actions if not action.dest.startswith("option ")]
    blocks = [
        "# Studies and commands",
        "In Python, a study's name has underscores in place of the dashes.",
        table(["Study", "What it does"], studies),
        "## Arguments of every study",
        _arguments(shared),
    ]
    for command, (module, description) in COMMANDS.items():
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"pp_security.cli.{module}").add_arguments(parser)
        blocks += [f"## pp-security {command}", description, _arguments(parser._actions)]
    return page(*blocks)


def _arguments(actions: list[argparse.Action]) -> str:
    rows = []
    for action in actions:
        typed = " ".join([*action.option_strings, str(action.metavar or "")]).strip()
        text = action.help or ""
        rows.append((code(typed), text[:1].upper() + text[1:].removesuffix(".") + "."))
    return table(["Argument", "Meaning"], rows)


def settings_page(meanings: Meanings) -> str:
    registry = default_registry()
    groups: dict[str, dict[type, list[str]]] = {
        "The grid's response": {pps.FlowOptions: []},
        "Growth of the load": {cpf.Growth: [], cpf.Transfer: []},
        "Severity indices": _by_class(registry.collect("register_severity_indices")),
        "Outage selectors": _by_class(registry.collect("register_outage_selectors")),
        "Kinds of control": _by_class(registry.collect("register_control_kinds")),
        "Events": {event: [kind] for kind, event in events._KINDS.items()},
        "Criteria of a simulation": {dynamics.DynamicCriteria: []},
        "Objectives of FACTS placement": _by_class(registry.collect("register_facts_objectives")),
        "Inputs of FACTS placement": {facts.Disturbance: [], facts.Prices: []},
        "Optimizers": _by_class(registry.collect("register_optimizers")),
    }
    blocks = [
        "# Settings",
        "Some options take an object with settings of its own. Most also take its name, or a mapping of its "
        "fields.",
    ]
    for title, classes in groups.items():
        blocks.append(f"## {title}")
        for owner, names in classes.items():
            blocks += _settings(owner, names, meanings)
    return page(*blocks)


def _by_class(things: dict[str, object]) -> dict[type, list[str]]:
    """The names of the registered objects whose class is public."""
    classes: dict[type, list[str]] = {}
    for name, thing in things.items():
        if type(thing).__name__ in importlib.import_module(_package(type(thing))).__all__:
            classes.setdefault(type(thing), []).append(name)
    return classes


def _package(owner: type) -> str:
    return owner.__module__.partition(".")[0]


def _settings(owner: type, names: list[str], meanings: Meanings) -> list[str]:
    description, texts = described(owner)
    rows = []
    for field in dataclasses.fields(owner):
        if not field.init or field.name.startswith("_") or (field.name == "name" and "name" not in texts):
            continue
        default = field.default
        if default is dataclasses.MISSING:
            is_required = field.default_factory is dataclasses.MISSING
            default = inspect.Parameter.empty if is_required else field.default_factory()
        text = texts.get(field.name) or meanings.of(field.name, f"{owner.__name__}()", "any()")
        rows.append((code(field.name), shown_default(default), text))
    origin = f"Import it from {code(_package(owner))}" + (f", or name it: {code(*names)}." if names else ".")
    fields = table(["Field", "Default", "Meaning"], joined(rows, texts))
    return [f"### {owner.__name__}", description, origin, fields]


def net_tables_page(meanings: Meanings) -> str:
    declared = [_lists._TABLE, REGULATOR]
    for module in (_interfaces, machine_tables, model_tables, facts_tables):
        declared += [value for value in vars(module).values() if isinstance(value, NetTable)]
    blocks = ["# Tables in the net", meanings.of("net_tables", "introductions")]
    for one in declared:
        blocks += [f"## net.{one.name}", meanings.of(one.name, "introductions"), _columns(one, meanings)]
    return page(*blocks)


def _columns(declared: NetTable, meanings: Meanings) -> str:
    rows = []
    for column in declared.columns:
        text = meanings.of(column.name, f"net.{declared.name}", "net")
        if column.choices:
            text += f" Choices: {code(*column.choices)}."
        rows.append((code(column.name), _TYPES[column.kind], _blank_cell(column), text))
    return table(["Column", "Type", "Default", "Meaning"], rows)


def _blank_cell(column: Column) -> str:
    if column.default is Column("", str).default:
        return "required"
    return "blank" if column.default is None else shown_default(column.default)


def cases_page(meanings: Meanings) -> str:
    blocks = ["# Bundled cases", meanings.of("cases", "introductions")]
    for case in map(pps.cases.describe, pps.cases.names()):
        blocks += [f"## {case.name}", f"**{case.title}.** {case.description}", f"Credit: {case.credit}"]
    blocks += ["## A net from per-unit tables", meanings.of("from_tables", "introductions")]
    return page(*blocks, _columns(_per_unit._BUS, meanings), _columns(_per_unit._BRANCH, meanings))


def api_pages() -> dict[str, str]:
    """mkdocstrings fills in the site's pages. As plain Markdown, they list the names."""
    pages, rows = {}, []
    for name in _public_modules():
        module = importlib.import_module(name)
        file = f"{name.removeprefix('pp_security.').removeprefix('pp_security_')}.md"
        members = [member for member in module.__all__ if not member.startswith("_")]
        # A diagram's `Unit` inherits its blocks from a private class.
        options = f"      members: [{', '.join(members)}]\n      inherited_members: {name.endswith('blocks')}"
        pages[f"api/{file}"] = page(f"# {name}", f"::: {name}\n    options:\n{options}")
        rows.append((f"[{name}]({file})", inspect.getdoc(module).partition("\n")[0]))
    introduction = "The site shows each module's docstrings. `help()` shows the same in Python."
    return pages | {"api/index.md": page("# API", introduction, table(["Module", "Holds"], rows))}


def _public_modules() -> Iterator[str]:
    host = [f"pp_security.{name}" for name in host_modules() if not name.startswith("_")]
    plugins = [f"pp_security_{plugin.name}" for plugin in default_registry().plugins()]
    for name in sorted(["pp_security", *host, *plugins, *_SUBMODULES]):
        if getattr(importlib.import_module(name), "__all__", None):
            yield name
