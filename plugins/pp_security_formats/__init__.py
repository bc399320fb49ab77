"""Readers for the files in which grids are kept. Use them through `pp_security.read_net`."""

from __future__ import annotations

import importlib
import math
import numbers
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from pp_security import OptionError, hookimpl
from pp_security.readers import Reader, read_text

if TYPE_CHECKING:
    from pandapower import pandapowerNet

__all__: list[str] = []

# The parsers import pandapower, so each is loaded when a file needs it.


def _read_json(path: Path, *, encoding: str | None = None) -> pandapowerNet:
    from pp_security_formats._pandapower.files import read_json

    return read_json(path, encoding)


def _read_excel(path: Path) -> pandapowerNet:
    from pp_security_formats._pandapower.files import read_excel

    return read_excel(path)


def _read_mat(path: Path, *, f_hz: float | None = None) -> pandapowerNet:
    from pp_security_formats._matpower.case import build
    from pp_security_formats._matpower.mat import load_mat

    return _read_case(path, f_hz, build, load_mat(path))


def _text_reader(module: str) -> Callable[..., pandapowerNet]:
    def read(path: Path, *, encoding: str | None = None, f_hz: float | None = None) -> pandapowerNet:
        parse = importlib.import_module(f"{__name__}.{module}").parse
        return _read_case(path, f_hz, parse, read_text(path, encoding=encoding))

    return read


def _read_case(
    path: Path, f_hz: object, parse: Callable[..., pandapowerNet], content: object
) -> pandapowerNet:
    from pp_security_formats._case import Case

    if f_hz is not None and not (isinstance(f_hz, numbers.Real) and 0 < float(f_hz) < math.inf):
        raise OptionError(f"f_hz must be a positive number, not {f_hz!r}")
    case = Case(path, path.stem, f_hz=None if f_hz is None else float(f_hz))
    net = parse(case, content)
    case.report()
    return net


def _has(pattern: str) -> Callable[[str], bool]:
    return lambda head: re.search(pattern, head, re.MULTILINE | re.IGNORECASE) is not None


@hookimpl
def register_readers() -> list[Reader]:
    raw_header = r"\A(@!.*\n)*[ \t]*[01][ \t,]+\d+(\.\d*)?[ \t,]+(29|3\d)\b"
    return [
        Reader("pandapower-json", (".json",), _read_json, _has('"pandapowerNet"')),
        Reader("pandapower-excel", (".xlsx", ".xlsm"), _read_excel),
        Reader("matpower", (".m",), _text_reader("_matpower.case"), _has(r"^[ \t]*(\w+\.)?baseMVA[ \t]*=")),
        Reader("matpower-mat", (".mat",), _read_mat, _has(r"\AMATLAB \d\.\d MAT-file")),
        Reader("pwf", (".pwf",), _text_reader("_pwf.case"), _has(r"^DBAR\b")),
        Reader("raw", (".raw",), _text_reader("_raw.case"), _has(raw_header)),
        Reader("cdf", (".cdf", ".cf"), _text_reader("_cdf"), _has(r"^[ \t]*BUS DATA FOLLOWS")),
    ]
