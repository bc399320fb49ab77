"""Finding the files that belong together."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from pp_security.errors import OptionError
from pp_security.net_tables import require_net
from pp_security.outages._listed import OutageList
from pp_security.outages._locate import Locator
from pp_security.outages._psse.contingencies import read_con
from pp_security.outages._psse.monitored import read_mon
from pp_security.outages._psse.subsystems import Subsystems
from pp_security.readers import read_text
from pp_security.readers._text import checked_file

if TYPE_CHECKING:
    from pandapower import pandapowerNet

PSSE_SUFFIXES = (".con", ".sub", ".mon")


def read_named_files(paths: Iterable[str | os.PathLike[str]], net: pandapowerNet) -> OutageList:
    files = [checked_file(path) for path in paths]
    given = {file.suffix.lower(): file for file in files}
    if ".con" not in given or len(given) < len(files):
        raise OptionError("outages takes one .con file, with at most one .sub and one .mon file")
    return read_files(given[".con"], net, sub=given.get(".sub"), mon=given.get(".mon"))


def read_files(
    con: Path, net: pandapowerNet, *, sub: Path | None = None, mon: Path | None = None
) -> OutageList:
    """A `.sub` or `.mon` file that is not given is the one beside the `.con` file, with its name."""
    locator = Locator(net)
    subsystems = Subsystems(sub or _beside(con, ".sub"), locator)
    found = read_con(con, read_text(con), locator, subsystems)
    if mon := mon or _beside(con, ".mon"):
        found._limit_tables, notes = read_mon(mon, locator, subsystems)
        found.notes += tuple(notes)
    return found


def load_monitored(
    net: pandapowerNet, path: str | os.PathLike[str], *, subsystems: str | os.PathLike[str] | None = None
) -> None:
    """Store the interfaces and voltage ranges of a PSS/E `.mon` file in a net, as its limits.

    Args:
        net: The net, which is changed.
        path: The `.mon` file.
        subsystems: The `.sub` file. By default the one of the same name, if there is one.
    """
    require_net(net)
    file, locator = checked_file(path), Locator(net)
    sub = _beside(file, ".sub") if subsystems is None else checked_file(subsystems)
    net.update(read_mon(file, locator, Subsystems(sub, locator))[0])


def _beside(file: Path, suffix: str) -> Path | None:
    candidates = (file.with_suffix(spelling) for spelling in (suffix, suffix.upper(), suffix.title()))
    return next((path for path in candidates if path.is_file() and path.stat().st_size), None)
