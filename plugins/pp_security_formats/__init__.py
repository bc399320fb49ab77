"""Readers for the files in which grids are kept. Use them through `pp_security.read_net`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from pp_security import hookimpl
from pp_security.readers import Reader
from pp_security_formats._limits import MAX_BUSES

if TYPE_CHECKING:
    from pandapower import pandapowerNet

__all__ = ["MAX_BUSES"]


def _read_json(path: Path, *, encoding: str | None = None) -> pandapowerNet:
    from pp_security_formats._pandapower.files import read_json

    return read_json(path, encoding)


def _read_excel(path: Path) -> pandapowerNet:
    from pp_security_formats._pandapower.files import read_excel

    return read_excel(path)


@hookimpl
def register_readers() -> list[Reader]:
    return [
        Reader("pandapower-json", (".json",), _read_json, lambda head: '"pandapowerNet"' in head),
        Reader("pandapower-excel", (".xlsx", ".xlsm"), _read_excel),
    ]
