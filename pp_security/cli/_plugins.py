"""`pp-security plugins`."""

from __future__ import annotations

import argparse
import dataclasses
import json

from pp_security.registry import default_registry
from pp_security.studies import study_problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="Print JSON.")


def run(arguments: argparse.Namespace) -> None:
    infos = default_registry().plugins()
    for info in infos:
        info.problems.extend(filter(None, map(study_problem, info.provides.get("register_studies", []))))
    if arguments.json:
        print(json.dumps([dataclasses.asdict(info) for info in infos], indent=2))
        return
    for info in infos:
        print(f"{info.name} ({info.distribution})")
        for hook, names in info.provides.items():
            print(f"  {hook.removeprefix('register_').replace('_', ' ')}: {', '.join(names)}")
        for problem in info.problems:
            print(f"  problem: {problem}")
