"""Readers for the files in which grids are kept. Use them through `pp_security.read_net`."""

from __future__ import annotations

import importlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from pp_security import hookimpl
from pp_security.checks import require_amount
from pp_security.readers import Reader, read_text

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from pp_security_formats._entsoe.cgmes import Paths

__all__: list[str] = []

# The parsers import pandapower, so each is loaded when a file needs it.


def _read_json(path: Path, *, encoding: str | None = None) -> pandapowerNet:
    from pp_security_formats._pandapower.files import read_json

    return read_json(path, encoding)


def _read_excel(path: Path) -> pandapowerNet:
    from pp_security_formats._pandapower.files import read_excel

    return read_excel(path)


def _read_sqlite(path: Path) -> pandapowerNet:
    from pp_security_formats._pandapower.files import read_sqlite

    return read_sqlite(path)


def _read_cgmes(path: Path, *, boundary: Paths = None) -> pandapowerNet:
    from pp_security_formats._entsoe.cgmes import read_cgmes

    return read_cgmes(path, boundary)


def _read_ucte(path: Path, *, encoding: str | None = None) -> pandapowerNet:
    from pp_security_formats._entsoe.ucte import read_ucte

    return read_ucte(path, encoding)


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
    from pp_security_formats._assembly.mismatch import mismatch_sentence
    from pp_security_formats._case import Case

    frequency = None if f_hz is None else require_amount("f_hz", f_hz, positive=True)
    case = Case(path, path.stem, f_hz=frequency)
    net = parse(case, content)
    case.report(mismatch_sentence(net))
    return net


def _has(pattern: str) -> Callable[[str], bool]:
    return lambda head: re.search(pattern, head, re.MULTILINE | re.IGNORECASE) is not None


@hookimpl
def register_readers() -> list[Reader]:
    # Older versions state none, and are told by the bus record after the two titles.
    raw_header = (
        r"\A(@!.*\n)*[ \t]*[01][ \t,]+\d+(\.\d*)?([ \t,]+[23]\d\b|[ \t,]*(/.*)?\n.*\n.*\n *\d+[ ,].*')"
    )
    return [
        Reader("pandapower-json", (".json",), _read_json, _has('"pandapowerNet"')),
        Reader("pandapower-excel", (".xlsx", ".xlsm"), _read_excel),
        Reader("pandapower-sqlite", (".sqlite", ".sqlite3", ".db"), _read_sqlite, _has(r"\ASQLite format 3")),
        Reader("matpower", (".m",), _text_reader("_matpower.case"), _has(r"^[ \t]*(\w+\.)?baseMVA[ \t]*=")),
        Reader("matpower-mat", (".mat",), _read_mat, _has(r"\AMATLAB \d\.\d MAT-file")),
        Reader("pwf", (".pwf",), _text_reader("_pwf.case"), _has(r"^DBAR\b")),
        Reader("raw", (".raw",), _text_reader("_raw.case"), _has(raw_header)),
        Reader("rawx", (".rawx",), _text_reader("_raw.rawx"), _has(r'"network"\s*:\s*\{\s*"(caseid|bus)"')),
        Reader("cgmes", (".zip", ".xml", ".rdf"), _read_cgmes, _has(r"<\w+:FullModel\b")),
        Reader("ucte", (".uct", ".ucte"), _read_ucte, _has(r"\A##C +\d{4}\.|^##N\s*\n##Z")),
        Reader("cdf", (".cdf", ".cf"), _text_reader("_cdf"), _has(r"^[ \t]*BUS DATA FOLLOWS")),
    ]
