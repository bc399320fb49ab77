"""UCTE-DEF. The records are checked first, since the converter names no line and skips what it misreads."""

from __future__ import annotations

import locale
import tempfile
from pathlib import Path

from pandapower import pandapowerNet

from pp_security.errors import FileError
from pp_security.readers import read_text
from pp_security_formats._case import Case
from pp_security_formats._entsoe.converting import convert
from pp_security_formats._limits import check_size
from pp_security_formats._records import Record, cut, layout

# For each block, the numbers that a record must have, and those that it may have.
_NUMBERS = {
    "N": ("type 25", "status 23, U 27-32, Pl 34-40, Ql 42-48, Pg 50-56, Qg 58-64, Qmin 82-88, Qmax 90-96"),
    "L": ("status 21, R 23-28, X 30-35", "B 37-44, I 46-51"),
    "T": ("status 21, U1 23-27, U2 29-33, Sn 35-39, R 41-46, X 48-53", "B 55-62, G 64-69, I 71-76"),
    "R": ("", "du 21-25, n 27-28, tap 30-32, U 34-38, angle du 40-44, angle 46-50, angle n 52-53"),
}
_COLUMNS = {block: [layout(part) if part else {} for part in parts] for block, parts in _NUMBERS.items()}


def read_ucte(path: Path, encoding: str | None) -> pandapowerNet:
    from pandapower.converter.ucte.from_ucte import from_ucte

    lines = _checked_lines(Case(path, path.stem), read_text(path, encoding=encoding))
    with tempfile.TemporaryDirectory() as folder:
        # The converter opens the file in the locale's encoding.
        copy = Path(folder, "case.uct")
        copy.write_text(
            "\n".join(lines) + "\n", encoding=locale.getpreferredencoding(False), errors="replace"
        )
        return convert(path, lambda: from_ucte(str(copy)))


def _checked_lines(case: Case, text: str) -> list[str]:
    """The lines that the converter needs, without comments and blank lines."""
    kept, block = ["##C 2007.05.01"], "C"
    nodes: set[str] = set()
    for number, line in enumerate(text.expandtabs().split("\n"), 1):
        if line.lstrip().startswith("##"):
            mark = "".join(line.strip()[2:].upper().split())
            block = "N" if mark.startswith("Z") else "C" if mark.startswith("C") else mark
            if block not in (*_COLUMNS, "C", "TT", "E"):
                raise case.fault(number, "block", f"{line.strip()[:20]!r} is not a block of UCTE-DEF")
            if block != "C":
                kept.append(f"##{mark}")
        elif line.strip() and block != "C":
            if block in _COLUMNS:
                _check(case, number, block, line, nodes)
            kept.append(line.rstrip())
    if not nodes:
        raise FileError(f"{case.source} has no nodes: the block ##N is missing or empty")
    check_size(case.source, len(nodes))
    return kept


def _check(case: Case, number: int, block: str, line: str, nodes: set[str]) -> None:
    needed, optional = _COLUMNS[block]
    record = Record(case, number, f"##{block}", cut(line, {**needed, **optional}))
    for name in (*needed, *record.fields):
        record.number(name)
    if block == "N":
        if line[:8].ljust(8) in nodes:
            raise record.fault("node", f"{line[:8]!r} is there twice")
        nodes.add(line[:8].ljust(8))
        return
    for name, node in (("node 1", line[:8]), ("node 2", line[9:17])):
        if node.ljust(8) not in nodes:
            raise record.fault(name, f"{node!r} is not among the nodes")
