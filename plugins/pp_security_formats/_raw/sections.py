"""Cutting a file into sections, and those into entries of one or more records."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator

from pp_security_formats._case import Case
from pp_security_formats._limits import check_size
from pp_security_formats._raw import early, fields, layouts
from pp_security_formats._records import Record

_SOLVER_SETTING = re.compile(r"\s*[A-Z]{3,}\b", re.IGNORECASE)
SOLVER_SWITCHES = ("ACTAPS", "PHSHFT", "SWSHNT")
_END_MARK = re.compile(r"\s*0\s*(?:,\s*)?(?:/(.*))?$")
_QUIT = re.compile(r"\s*Q\s*(/|$)", re.IGNORECASE)

Sections = dict[str, list[list[Record]]]


def read_sections(case: Case, text: str) -> Sections:
    reader = _Reader(case, text)
    sections = reader.read()
    if reader.version < 29:
        early.modernise(sections)
    return sections


def apply_header(header: Record, titles: list[str]) -> None:
    case = header.case
    if header.integer("IC", 0, among=(0, 1)):
        case.assume("the file changes another case (IC = 1), but is read as a whole one", "line 1")
    case.base_mva = header.positive("SBASE", 100.0)
    case.f_hz = case.f_hz or header.positive("BASFRQ", 60.0)
    case.trafos_rated_by_current = header.number("XFRRAT", 0) > 0
    case.lines_rated_by_current = header.number("NXFRAT", 0) > 0
    case.name = titles[0] or titles[1] or case.name


class _Reader:
    def __init__(self, case: Case, text: str) -> None:
        self._case = case
        self._number = 0
        self._all_lines = text.split("\n")
        self._lines: Iterator[tuple[int, str]] = (
            entry for entry in enumerate(self._all_lines, 1) if not entry[1].lstrip().startswith("@!")
        )
        self.version = self._header(text)
        self._fields = layouts.fields(self.version)

    def _next(self, *, skip_blank: bool = True) -> str | None:
        for self._number, line in self._lines:  # noqa: B020
            if not skip_blank or line.lstrip()[:1] not in ("", "/"):
                return line
        return None

    def _cells(self, line: str, kind: str) -> list[str]:
        cells, is_closed = fields.split(line)
        if not is_closed:
            raise self._case.fault(
                self._number, f"{kind} field {len(cells) + 1}", "a quotation mark is not closed"
            )
        return cells

    def _record(self, line: str | None, kind: str, names: list[str] | None = None) -> Record:
        if line is None or _QUIT.match(line):
            raise self._case.fault(self._number, kind, "the data ends within a record: the file is cut short")
        names = names or self._fields.get(kind, [])
        # Nothing is read from the zones, owners and transfers, so a fault there does not matter.
        cells = self._cells(line, kind) if names else []
        if kind == "switched shunt" and self.version in (29, 30):
            # The header seldom tells these two apart. The name RMIDNT comes a field later in version 30.
            has_share = len(cells) > 6 and not fields.is_numeric(cells[6])
            has_share |= len(cells) > 5 and fields.is_numeric(cells[5]) and self.version == 30
            names = layouts.fields(30 if has_share else 29)[kind]
        pairs = zip(names, cells, strict=False)
        return Record(self._case, self._number, kind, {name: cell for name, cell in pairs if cell})

    def _header(self, text: str) -> int:
        line = self._next()
        header = self._record(line, "header", layouts.HEADER)
        header.integer("IC")
        titles = [(self._next(skip_blank=False) or "").strip() for _ in range(2)]
        apply_header(header, titles)
        version = header.integer("REV", 0) or self._unstated_version(line or "", text)
        if version not in layouts.VERSIONS:
            raise header.fault("REV", f"version {version} is not read. Save the case as version 29 to 36")
        return version

    def _unstated_version(self, header: str, text: str) -> int:
        rest = itertools.islice(self._all_lines, self._number, None)
        first_bus = next((line for line in rest if line.lstrip()[:1].isdecimal()), "")
        version = fields.version_by_shape(first_bus, text)
        stated = re.search(r"PSS\S{0,6}E[- ]?(\d\d)|RAW(\d\d)", header, re.IGNORECASE)
        if stated and version != 23:
            return int(stated[1] or stated[2])
        if version != 23:
            self._case.assume("the header states no version, and is taken as", f"version {version}")
        return version

    def read(self) -> Sections:
        found: Sections = defaultdict(list)
        order, position = layouts.sections(self.version), 0
        line = self._next()
        if self.version >= 34:
            while line and _SOLVER_SETTING.match(line):
                switches = re.findall(rf"\b({'|'.join(SOLVER_SWITCHES)})\s*=\s*(\d{{1,3}})\b", line.upper())
                self._case.settings |= {name: int(value) for name, value in switches}
                line = self._next()
            if line and _END_MARK.match(line):
                line = self._next()
        rest = itertools.islice(self._all_lines, self._number - 1, None)
        bus_lines = itertools.takewhile(lambda text: not _END_MARK.match(text), rest)
        check_size(self._case.source, sum(1 for _ in bus_lines))
        # Many programs stop after the switched shunts, or the FACTS of version 30, without a Q.
        last_needed = order.index("FACTS" if self.version == 30 else "switched shunt")
        is_open = False
        while line is not None and position < len(order) and not _QUIT.match(line):
            kind = order[position]
            if end := _END_MARK.match(line):
                position, is_open = self._following(order, position, end[1] or ""), False
            elif kind in ("GNE", "substation"):
                # Their entries have lines of any form, a lone 0 among them.
                found[kind].append([self._record(line, kind)])
                while line is not None and not (
                    _QUIT.match(line) or re.search("END OF GNE", line, re.IGNORECASE)
                ):
                    line = self._next()
                if line is None or _QUIT.match(line):
                    return found
                position += 1
            else:
                found[kind].append(self._entry(kind, line))
                is_open = True
            line = self._next()
        if line is None and (position <= last_needed or is_open):
            problem = "the file ends here, without its end mark or Q: it is cut short"
            raise self._case.fault(self._number, f"{order[position]} data", problem)
        return found

    def _following(self, order: list[str], position: int, comment: str) -> int:
        """The next section. Some programs leave one out, and then their comment tells."""
        announced = comment.upper().partition("BEGIN")[2].strip()
        for name, words in layouts.SECTION_WORDS.items() if announced else ():
            if re.search(words, announced, re.IGNORECASE):
                return order.index(name) if name in order[position + 1 : position + 3] else position + 1
        return position + 1

    def _entry(self, kind: str, line: str) -> list[Record]:
        if kind == "impedance correction":
            return [self._correction_table(line)]
        first = self._record(line, kind)
        following: list[str] = []
        if kind == "transformer":
            following = ["transformer impedance", *["winding"] * (3 if first.integer("K", 0) else 2)]
        elif kind in ("two-terminal DC", "VSC DC"):
            following = ["converter" if kind == "two-terminal DC" else "VSC converter"] * 2
        entry = [first, *(self._record(self._next(skip_blank=False), name) for name in following)]
        if kind == "multi-terminal DC":
            for _ in range(first.count("NCONV", 0)):
                entry.append(self._record(self._next(), "multi-terminal converter"))
            for count, name in (("NDCBS", "DC bus"), ("NDCLN", "DC line")):
                entry += [self._record(self._next(), name) for _ in range(first.count(count, 0))]
        return entry

    def _correction_table(self, line: str) -> Record:
        """Points T, Re F, Im F. From version 34 they are complex, and run on until a point of zeros."""
        kind, start = "impedance correction", self._number
        cells = self._cells(line, kind)
        parts = ("T", "Re", "Im") if self.version >= 34 else ("T", "Re")
        while len(parts) == 3 and len(cells) % 18 == 1 and any(cell.strip("0.+-") for cell in cells[-3:]):
            number, more = self._number, self._next()
            if more is None or _END_MARK.match(more):
                raise self._case.fault(number, kind, "the table does not end with a point of zeros")
            cells += self._cells(more, kind) or [""]
        names = ["I", *(f"{part}{n}" for n in range(1, len(cells)) for part in parts)]
        return Record(
            self._case, start, kind, {name: cell for name, cell in zip(names, cells, strict=False) if cell}
        )
