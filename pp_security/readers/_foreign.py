"""Formats that are known but not read, each with the way to a file that is."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from pp_security.errors import FileError


class _Format(NamedTuple):
    suffixes: str
    sign: bytes | None  # a pattern that the start of such a file matches
    what: str
    advice: str


_AS_RAW = "Export it from that program as PSS/E RAW"
_FORMATS = (
    _Format(
        ".sav", rb"\AFuP_pHyS", "a binary saved case of PSS/E, PSLF or ANAREDE", "Save it there as RAW or PWF"
    ),
    _Format(".his", None, "a binary history file of ANAREDE", "Restore the case there, and write it as PWF"),
    _Format(".epc", None, "a PSLF case", _AS_RAW),
    _Format(".pwb .aux", None, "a PowerWorld case", _AS_RAW),
    _Format(".pfd .dgs .dz", rb"\$\$General;", "a PowerFactory file", f"{_AS_RAW} or as CGMES"),
    _Format(".sin .nepprj", None, "a PSS/SINCAL or NEPLAN project", f"{_AS_RAW} or as CGMES"),
    _Format(
        ".xiidm .iidm .jiidm .biidm",
        rb"<(iidm:)?network\b[^>]*iidm",
        "a PowSyBl network",
        "Convert it with pypowsybl: network.save(path, format='CGMES')",
    ),
    _Format(
        ".dss .glm", None, "a three-phase feeder of OpenDSS or GridLAB-D", "Build a balanced pandapower net"
    ),
    _Format(".nc", None, "a NetCDF file, as PyPSA writes", "Build a pandapower net from its tables"),
    _Format(".gridcal .veragrid", None, "a GridCal (VeraGrid) grid", _AS_RAW),
    _Format("", rb'"per_unit"\s*:\s*(true|false)', "a PowerModels case", "Write it with export_matpower"),
    _Format(
        "",
        rb'"type"\s*:\s*"input"|"u_rated"',
        "a power-grid-model input file",
        "Build a pandapower net from its tables",
    ),
    _Format("", rb'\A\s*\{\s*"pp_security"', "a saved result, and holds no grid", "Open it with read_result"),
    _Format(".xls .xlsb .ods", None, "a workbook of another kind than xlsx", "Save it as .xlsx"),
    _Format(".gz .bz2 .xz .7z .rar .tar .tgz .zst", rb"\A\x1f\x8b", "a compressed file", "Unpack it first"),
    _Format(".dyr", None, "PSS/E's dynamic data, and holds no grid", "Read the RAW file that it goes with"),
    _Format(".seq", None, "PSS/E's sequence data, and holds no grid", "Read the RAW file that it goes with"),
    _Format(
        ".con .sub .mon",
        None,
        "a file of PSS/E's contingency analysis, and holds no grid",
        "Read the RAW file, and give the .con file as outages=",
    ),
    _Format(
        "",
        rb"(?m)^\s*chgtab\s*=\s*\[",
        "a MATPOWER change table, and holds no grid",
        "Read its case, and give this file as outages=",
    ),
)


def refuse_foreign(file: Path, head: bytes, *, by_suffix: bool) -> None:
    """Raise the error for a file of a known format that no reader takes. Any other file passes."""
    by_sign = (known for known in _FORMATS if known.sign and re.search(known.sign, head))
    named = (known for known in _FORMATS if by_suffix and file.suffix.lower() in known.suffixes.split())
    for known in (*by_sign, *named):
        raise FileError(f"{file} is {known.what}. It is not read. {known.advice}")
