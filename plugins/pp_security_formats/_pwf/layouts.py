"""The columns of each card, in the present layout and in the older one with four-digit bus numbers."""

from __future__ import annotations

import re

from pp_security_formats._records import NUMBER, Columns, cut, layout

_LAYOUTS = {
    "DBAR": "bus 1-5, operation 6, status 7, type 8, base group 9-10, name 11-22, limit group 23-24, "
    "voltage 25-28, angle 29-32, Pg 33-37, Qg 38-42, Qmin 43-47, Qmax 48-52, controlled bus 53-58, "
    "Pl 59-63, Ql 64-68, shunt 69-73, area 74-76, load voltage 77-80",
    "DLIN": "from bus 1-5, from status 6, operation 8, to status 10, to bus 11-15, circuit 16-17, status 18, "
    "R 21-26, X 27-32, Mvar 33-38, tap 39-43, lowest tap 44-48, highest tap 49-53, phase 54-58, "
    "controlled bus 59-64, normal rating 65-68, emergency rating 69-72, positions 73-74, "
    "equipment rating 75-78",
    "DGBT": "group 1-2, kV 4-8",
    "DGLT": "group 1-2, minimum 4-8, maximum 10-14, emergency minimum 16-20, emergency maximum 22-26",
    "DARE": "area 1-6, export 8-13, name 19-54",
    "DGER": "bus 1-5, operation 7, Pmin 9-14, Pmax 16-21, share 23-27, remote share 29-33, MVA 62-66",
    "DCAI": "bus 1-5, operation 7, group 10-11, status 13, units 15-17, units on 19-21, P 23-27, Q 29-33, "
    "A 35-37, B 39-41, C 43-45, D 47-49, load voltage 57-60",
    "DCAR": "kind 1 1-4, number 1 6-10, link 1 12, kind 2 14-17, number 2 19-23, main link 25, kind 3 27-30, "
    "number 3 32-36, link 3 38, kind 4 40-43, number 4 45-49, operation 51, "
    "A 53-55, B 57-59, C 61-63, D 65-67",
    "DINJ": "bus 1-5, operation 7, P 9-15, Q 16-22, shunt 23-29",
    "DSHL": "from bus 1-5, operation 7, to bus 10-14, circuit 15-16, from Mvar 18-23, to Mvar 24-29, "
    "from status 31-32, to status 34-35",
    "DBSH": "from bus 1-5, operation 7, to bus 9-13, circuit 15-16, control 18, minimum 20-23, "
    "maximum 25-28, controlled bus 30-34, initial Mvar 36-41, clear 45, end 47-51",
    "DBSH bank": "group 1-2, operation 5, status 7, units 9-11, units on 13-15, Mvar 17-22",
    "DCER": "bus 1-5, operation 7, group 9-10, units 12-13, controlled bus 15-19, slope 21-26, Qg 28-32, "
    "Qmin 33-37, Qmax 38-42, status 46",
    "DCSC": "from bus 1-5, operation 7, to bus 10-14, circuit 15-16, status 17, bypass 19, lowest X 26-31, "
    "highest X 32-37, X 38-43, control 44, set value 46-51, normal rating 61-64, emergency rating 65-68, "
    "equipment rating 69-72",
    "DCTR": "from bus 1-5, operation 7, to bus 9-13, circuit 15-16, minimum 18-21, maximum 23-26, "
    "lowest phase 32-37, highest phase 39-44, control 46, set value 48-53, end 55-59",
    "DELO": "number 1-4, operation 6, kV 8-12, name 20-39, status 43",
    "DCBA": "number 1-4, operation 6, type 8, kV 24-28, link 72-75",
    "DCLI": "from bus 1-4, operation 6, to bus 9-12, circuit 13-14, R 18-23",
    "DCNV": "number 1-4, operation 6, bus 8-12, DC bus 14-17, mode 24, bridges 26, Xc 34-38, "
    "secondary kV 40-44, MVA 46-50, capacitor 64-68, frequency 70-71",
    "DCCV": "number 1-4, operation 6, control 10, set value 12-16, angle 30-34",
}
COLUMNS = {card: layout(fields) for card, fields in _LAYOUTS.items()}

_FOUR_DIGIT_LAYOUTS = {
    "DBAR": "bus 1-4, operation 6, status 7, type 8, base group 9, name 10-21, limit group 22, "
    "voltage 23-26, angle 27-30, Pg 31-35, Qg 36-40, Qmin 41-45, Qmax 46-50, controlled bus 51-55, "
    "Pl 56-60, Ql 61-65, shunt 66-70, area 71-72, load voltage 73-76",
    "DLIN": "from bus 1-4, operation 6, to bus 9-12, circuit 13-14, status 15, R 18-23, X 24-29, Mvar 30-35, "
    "tap 36-40, lowest tap 41-45, highest tap 46-50, phase 51-55, controlled bus 56-60, "
    "normal rating 61-64, emergency rating 65-68, positions 69-70",
    "DCBA": "number 1-4, operation 6, type 8, kV 23-27, link 71-74",
}
_BUS_FIELD = re.compile(r"(\w+ )?bus|end|number \d")
_TEXT_FIELD = re.compile(r"name|.*group|kind \d")
_LETTER_FIELD = re.compile(r"operation|.*status|control|mode|bypass|clear|link \d|main link")
# How the comment that ANAREDE writes above a card's records begins in the older layout.
_FOUR_DIGIT_RULERS = {"DCNV": r".*\(CA\)", "DCBA": r".*\)G\(", "DCAR": r"\(tp\) \(no\)"}
_SAMPLED_LINES, _FEWEST_NUMBERS = 200, 6


def _narrowed(columns: Columns) -> Columns:
    """The other cards differ only in that each bus number takes a column less."""
    narrowed, lost = {}, 0
    for name, (first, last) in columns.items():
        is_bus = bool(_BUS_FIELD.fullmatch(name)) and last - first == 4
        narrowed[name] = (first - lost, last - lost - is_bus)
        lost += is_bus
    return narrowed


_FOUR_DIGIT_COLUMNS = {card: _narrowed(columns) for card, columns in COLUMNS.items()}
_FOUR_DIGIT_COLUMNS |= {card: layout(fields) for card, fields in _FOUR_DIGIT_LAYOUTS.items()}


def choose_columns(card: str, lines: list[str], ruler: str, ends_with_four_nines: bool) -> Columns:
    """One file may mix the layouts. A card's ruler or end mark tells, unless only the other layout fits."""
    is_older = ends_with_four_nines
    if re.match(r"\(\w+ ?\)", ruler):
        is_older = re.match(_FOUR_DIGIT_RULERS.get(card, r"\(\w\w\)"), ruler, re.IGNORECASE) is not None
    first, second = COLUMNS[card], _FOUR_DIGIT_COLUMNS[card]
    if is_older:
        first, second = second, first
    sample = lines[:_SAMPLED_LINES]
    # A single misfit is more likely a typing error, which must be reported in the stated layout.
    misfits = sum(not _fits(line, first) for line in sample)
    return second if 2 * misfits > len(sample) > 1 and all(_fits(s, second) for s in sample) else first


def shifted_columns(card: str, lines: list[str], columns: Columns) -> Columns | None:
    """Some files have five-digit bus numbers, but still the older widths of the controlled bus and the area.

    Their rulers do not say so. It shows in the columns at which the numbers end.
    """
    if card not in ("DBAR", "DLIN") or columns is not COLUMNS[card]:
        return None
    shifted, lost = {}, 0
    for name, (first, last) in columns.items():
        is_narrower = name in ("controlled bus", "area")
        shifted[name] = (first - lost, last - lost - is_narrower)
        lost += is_narrower
    start = columns["controlled bus"][0]
    ends = [found.end() + start - 1 for line in lines for found in re.finditer(r"\S+", line[start - 1 : 80])]
    usual, other = ({last for _, last in one.values()} for one in (columns, shifted))
    is_shifted = len(ends) >= _FEWEST_NUMBERS and set(ends) <= other and not set(ends) <= usual
    return shifted if is_shifted and all(_fits(line, shifted) for line in lines) else None


def _fits(line: str, columns: Columns) -> bool:
    return all(
        len(cell) == 1 if _LETTER_FIELD.fullmatch(name) else NUMBER.fullmatch(cell)
        for name, cell in cut(line, columns).items()
        if not _TEXT_FIELD.fullmatch(name)
    )
