"""`pp-security cases`."""

from __future__ import annotations

import argparse
import dataclasses
import json

from pp_security import cases
from pp_security.cli._parser import columns, wrap


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="CASE", help="Give this case's description and credit.")
    parser.add_argument("--json", action="store_true", help="Print JSON.")


def run(arguments: argparse.Namespace) -> None:
    infos = [cases.describe(name) for name in ([arguments.name] if arguments.name else cases.names())]
    if arguments.json:
        print(json.dumps([dataclasses.asdict(info) for info in infos], indent=2))
    elif arguments.name:
        print(wrap(str(infos[0])))
    else:
        print(columns({info.name: info.title for info in infos}, max(len(info.name) for info in infos)))
