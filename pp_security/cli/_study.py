"""Running one study from the command line."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Collection, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import pandas as pd

from pp_security.cli._command import manner_of
from pp_security.cli._docstring import read_docstring
from pp_security.cli._network import load_network
from pp_security.cli._options import read_options, study_options
from pp_security.errors import FileError, OptionError, PluginError, SecurityError, suggestion
from pp_security.readers import write_net
from pp_security.readers._write import check_net_destination
from pp_security.registry import default_registry
from pp_security.result import Result, readable
from pp_security.result._base import check_destination
from pp_security.studies import find_study, study_names

_INSECURE = 1
_NETWORK_HELP = "A grid file, a bundled case, or a name in pandapower.networks."
_ROWS_SHOWN, _COLUMNS_SHOWN = 20, 10


def study_summaries() -> dict[str, str]:
    """The first paragraph of each study's docstring, by command name."""
    functions = default_registry().collect("register_studies")
    return {
        name.replace("_", "-"): " ".join(read_docstring(functions[name])[0].split("\n\n")[0].split())
        if name in functions
        else "(claimed by two plugins: see the plugins command)"
        for name in study_names()
    }


class StudyCommand:
    """The subcommand of one study, made from its signature and docstring."""

    def __init__(self, command: str, words: Sequence[str], other_commands: Collection[str]) -> None:
        self.name = command.replace("-", "_")
        if self.name not in study_names():
            known = [*(name.replace("_", "-") for name in study_names()), *other_commands]
            raise OptionError(f"unknown study or command {command!r}. {suggestion(command, known)}")
        self.function = find_study(self.name)
        self.manner = manner_of(self.function)
        self.description = read_docstring(self.function)[0]
        options = study_options(self.function, _own_flags())
        self.options = {name: option for name, option in options.items() if name not in self.manner.operands}
        # Once NETWORK is out of the way, spaces may separate the items of a list.
        self._spaced_lists = bool(words) and not words[0].startswith("-")

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        texts = read_docstring(self.function)[1]
        operands = {name: texts.get(name, "") for name in self.manner.operands} or {"network": _NETWORK_HELP}
        parser.usage = f"%(prog)s {' '.join(operands).upper()} [options]"
        for name, text in operands.items():
            parser.add_argument(name, metavar=name.upper(), help=text)
        group = parser.add_argument_group("options of the study")
        for option in self.options.values():
            # An option that takes only Python objects has no flag.
            if option.kinds or option.required:
                option.add_to(group, self._spaced_lists)
        _add_own_flags(parser, self.manner.default_out)

    def run(self, arguments: argparse.Namespace) -> int:
        manner, default_file = self.manner, None
        operands = [getattr(arguments, name) for name in manner.operands or ["network"]]
        network = Path(operands[0]).stem
        if manner.operands and (arguments.apply or arguments.format):
            raise OptionError(f"{self.name} has no one network, so it takes neither --apply nor --format")
        if manner.default_out and not (arguments.out or arguments.json or arguments.table):
            default_file = manner.default_out.format(network=network)
            arguments.out = [default_file]
        _check_outputs(arguments, operands)
        # Whatever a plugin prints is progress. Standard output carries the result alone.
        with redirect_stdout(sys.stderr):
            values = self._values(arguments)
            if manner.network_option:
                values.setdefault(manner.network_option, network)
            net = None if manner.operands else load_network(arguments.network, format=arguments.format)
            result = self.function(*(operands if net is None else [net]), **values)
        if not isinstance(result, Result):
            raise PluginError(f"the study {self.name!r} returned {type(result).__name__}, not a pps.Result")
        table = arguments.table if arguments.table in result.tables() else None
        # The files come first, as the reader of a pipe may leave early. A failed save still shows the result.
        try:
            with redirect_stdout(sys.stderr):
                if arguments.apply and manner.nothing_to_apply and (why := manner.nothing_to_apply(result)):
                    print(f"did not write {arguments.apply}: {why}")
                    arguments.apply = None
                _save(result, net, arguments, table, default_file)
        finally:
            print(result.to_json() if arguments.json else _text(result, table, manner.summary_only))
        if default_file:
            print(f"\nWrote {os.path.abspath(default_file)}")
        if arguments.table and table is None:
            hint = suggestion(arguments.table, result.tables())
            raise OptionError(f"the result has no table {arguments.table!r}. {hint}")
        if manner.error and (message := manner.error(result)):
            raise SecurityError(message)
        return _INSECURE if result.insecure else 0

    def _values(self, arguments: argparse.Namespace) -> dict[str, Any]:
        values = read_options(arguments.options, self.name, self.options) if arguments.options else {}
        for name, option in self.options.items():
            if (given := getattr(arguments, f"option {name}", None)) is not None:
                values[name] = option.from_flags(given)
        missing = [
            option.flag for name, option in self.options.items() if option.required and name not in values
        ]
        if missing:
            raise OptionError(f"{self.name.replace('_', '-')} needs {', '.join(missing)}")
        if "n_jobs" in self.options:
            values.setdefault("n_jobs", -1)
        if "progress" in self.options and sys.stderr.isatty():
            values.setdefault("progress", True)
        return values


def _add_own_flags(parser: argparse.ArgumentParser, default: str | None) -> None:
    add = parser.add_argument_group("input and output").add_argument
    add("--options", metavar="FILE.toml", help="Read the study's options from a file. Flags override it.")
    add("--format", metavar="NAME", help="The grid file's format, if it cannot be detected.")
    add("--json", action="store_true", help="Print the whole result as JSON.")
    add("--table", metavar="NAME", help="Print this table in full, and use it for --out FILE.csv.")
    add(
        "--out",
        metavar="PATH",
        action="append",
        default=[],
        help="Save the result as .json, .csv, .xlsx, .html or a folder of CSV files, or its plot as "
        ".png, .svg or .pdf. May be repeated."
        + (f" (default: {default.format(network='NETWORK')})" if default else "").replace("%", "%%"),
    )
    add("--apply", metavar="OUT.json", help="Apply the result to the net, and save that net.")
    add("--debug", action="store_true", help="Show the traceback of an error.")


def _own_flags() -> set[str]:
    """The names that no option of a study can have as its flag."""
    parser = argparse.ArgumentParser()
    _add_own_flags(parser, None)
    return {"help", *vars(parser.parse_args([]))}


def _check_outputs(arguments: argparse.Namespace, operands: list[str]) -> None:
    """Fail now, not after an hour's search."""
    flags = [given for name, given in vars(arguments).items() if name.startswith("option ")]
    inputs = [*operands, arguments.options]
    inputs += [word for given in flags if isinstance(given, list) for word in given]
    read = {_real(path) for path in inputs if path and os.path.isfile(os.path.expanduser(path))}
    for path in arguments.out:
        check_destination(path)
        if _real(path) in read:
            raise FileError(f"--out {path} would replace an input of this run")
        if arguments.apply and _real(path) == _real(arguments.apply):
            raise FileError(f"--out and --apply both name {path}")
    if arguments.apply is not None:
        check_net_destination(arguments.apply)


def _real(path: str) -> str:
    return os.path.realpath(os.path.expanduser(path))


def _save(
    result: Result, net: Any, arguments: argparse.Namespace, table: str | None, default_file: str | None
) -> None:
    for path in arguments.out:
        is_csv = path.lower().endswith(".csv")
        if is_csv and arguments.table and table is None:
            continue
        if is_csv:
            result.to_csv(path, table)
        else:
            result.save(path)
        if path != default_file:
            print(f"wrote {path}")
    if arguments.apply:
        result.apply(net)
        write_net(net, arguments.apply)
        print(f"wrote {arguments.apply}")


def _text(result: Result, table: str | None, summary_only: bool) -> str:
    tables = result.tables()
    if table is not None:
        return _table_text(tables[table])
    if summary_only:
        return result.summary()
    parts = [result.summary()]
    for name, main in list(tables.items())[:1]:
        if len(main):
            shown = main.iloc[:_ROWS_SHOWN, :_COLUMNS_SHOWN]
            cuts = [
                f"{part} of {whole} {word}"
                for part, whole, word in zip(shown.shape, main.shape, ("rows", "columns"), strict=True)
                if part < whole
            ]
            parts.append(f"{name}{' (first ' + ', '.join(cuts) + ')' if cuts else ''}:\n{_table_text(shown)}")
    if sizes := ", ".join(f"{name} ({len(rows)})" for name, rows in tables.items() if len(rows)):
        parts.append(f"Tables (rows), for --table: {sizes}")
    return "\n\n".join(parts)


def _table_text(table: pd.DataFrame) -> str:
    if not len(table):
        return "(no rows)"
    return readable(table).to_string(float_format=lambda number: f"{number:.6g}")
