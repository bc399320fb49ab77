"""`pp-security convert IN OUT`: a grid file as pandapower JSON or Excel."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from pp_security.cli._network import load_network
from pp_security.errors import DataError, FileError
from pp_security.readers import check_import, read_net, write_net
from pp_security.readers._write import check_net_destination

_COUNTED = ("bus", "line", "trafo", "trafo3w", "impedance", "ext_grid", "gen", "sgen", "load", "shunt")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", help="a grid file, a bundled case or a pandapower network")
    parser.add_argument("target", metavar="OUT", help="the file to write, ending in .json or .xlsx")
    parser.add_argument("--format", help="the format of IN, if neither its name nor its content tells")
    parser.add_argument("--encoding", help="the encoding of IN, such as cp1251, if its names come out wrong")
    parser.add_argument("--boundary", help="the boundary set of a CGMES model, if it does not lie beside IN")
    parser.add_argument("--f-hz", type=float, help="the grid's frequency; by default the file's, or else 60")


def run(arguments: argparse.Namespace) -> int:
    source, target = arguments.source, Path(arguments.target).expanduser()
    check_net_destination(target)
    if target.exists() and os.path.exists(source) and target.samefile(source):
        raise FileError(f"cannot write {target}: it is the file being read")
    options = {
        name: value
        for name in ("encoding", "f_hz", "boundary")
        if (value := getattr(arguments, name)) is not None
    }
    if options:
        net = read_net(source, format=arguments.format, **options)
    else:
        net = load_network(source, format=arguments.format)
    write_net(net, target)
    print(f"{target}: {', '.join(f'{len(net[table])} {table}' for table in _COUNTED if len(net[table]))}")
    try:
        if check := check_import(net):
            print(check.summary())
    except DataError as error:
        print(f"The state in the file is not checked: {error}")
    return 0
