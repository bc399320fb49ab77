"""Cutting a file into cards and records, and applying the records that change or remove earlier ones."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pp_security_formats._case import Case
from pp_security_formats._records import Record, cut, layout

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
    "DARE": "area 1-3, export 8-13, name 19-54",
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
    "secondary kV 40-44, MVA 46-50",
    "DCCV": "number 1-4, operation 6, control 10, set value 12-16, angle 30-34",
}
_COLUMNS = {card: layout(fields) for card, fields in _LAYOUTS.items()}
# These change no power flow: comments, drawing, monitoring, and the data of other studies.
_INERT = {
    "DCMT",
    "DGGB",
    "DMTE",
    "DMFL",
    "DMGR",
    "DTPF",
    "DAGR",
    "DCTG",
    "DINC",
    "DVSA",
    "DREF",
    "DBRE",
    "DPGR",
}
_CONTROLS = ("CREM", "CTAP", "CPHS", "CSCA")
_REPORTS = {"EXLF", "RELA"}
_CARD = re.compile(r"([A-Za-z]{4})(?:\s|$)")
_OPERATIONS = {"A": "A", "0": "A", "E": "E", "1": "E", "M": "M", "2": "M"}

Lines = Iterator[tuple[int, str]]


@dataclass
class Deck:
    """The records of each card that are left in the end, by what identifies them."""

    records: dict[str, dict[Any, Record]] = field(default_factory=lambda: defaultdict(dict))
    voltage_tolerance_percent: float = 0.5  # TLVC, of a controlled bus
    banks: dict[Any, dict[Any, Record]] = field(default_factory=lambda: defaultdict(dict))
    options: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, card: str) -> list[Record]:
        return list(self.records[card].values())

    def may_use(self, option: str) -> bool:
        """Options are also given when the case is run. So a file that lists no control rules out none."""
        lists_controls = any(self.options.get(control) == "L" for control in _CONTROLS)
        return self.options.get(option, "D" if lists_controls else "L") != "D"


def circuit_key(record: Record) -> tuple[int, int, int]:
    ends = sorted((record.integer("from bus"), record.integer("to bus")))
    return ends[0], ends[1], record.integer("circuit", 1)


def is_on(record: Record, name: str = "status") -> bool:
    return record.letter(name, "LD") == "L"


def read_deck(case: Case, text: str) -> Deck:
    deck = Deck()
    lines = ((number, line.expandtabs().rstrip()) for number, line in enumerate(text.split("\n"), 1))
    number, stray = 0, False
    for number, line in lines:
        if not line or line.lstrip().startswith("("):
            continue
        if re.match(r"\s*FIM(?![a-z])", line, re.IGNORECASE):
            return deck
        found = _CARD.match(line)
        card = found[1].upper() if found else ""
        if card == "TITU":
            case.name = next(lines, (0, ""))[1].strip() or case.name
        elif card.startswith("D"):
            _card(case, deck, card, _body(case, card, number, lines))
        elif card and card not in _REPORTS:
            case.assume("these commands are not carried out", f"{card} (line {number})")
        elif not card and not stray and line.strip() != "99999":
            raise case.fault(number, "between cards", f"{line[:20]!r} is not the name of a card")
        # A command may have lines of its own.
        stray = not card.startswith(("D", "TITU")) if card else stray
    raise case.fault(number, "end of file", "there is no FIM: the file is cut short")


def _body(case: Case, card: str, start: int, lines: Lines) -> list[tuple[int, str]]:
    body: list[tuple[int, str]] = []
    number = start
    for number, line in lines:
        if line.partition("(")[0].strip() == "99999":
            return body
        if card != "DCMT" and line.split()[:1] in (["FIM"], ["DBAR"], ["DLIN"]):
            break
        if line and not line.lstrip().startswith("("):
            body.append((number, line))
    raise case.fault(number, card, f"the card that opens at line {start} has no 99999: it is cut short")


def _card(case: Case, deck: Deck, card: str, body: list[tuple[int, str]]) -> None:
    if card == "DOPC":
        for _, line in body:
            deck.options |= re.findall(r"\b([A-Z]{4}) +([LD])\b", line.upper())
    elif card == "DCTE":
        for given in re.finditer(r"\bTLVC +(\d*\.?\d+)(?!\S)", " ".join(line for _, line in body).upper()):
            deck.voltage_tolerance_percent = float(given[1])
        for number, line in body:
            if found := re.search(r"\bBASE\b *(\S*)", line.upper()):
                case.base_mva = Record(case, number, card, {"BASE": found[1]}).positive("BASE")
    elif card == "DBSH":
        _switched_banks(case, deck, body)
    elif card in _COLUMNS:
        for number, line in body:
            _apply(deck.records[card], Record(case, number, card, cut(line, _COLUMNS[card])))
    elif body and card not in _INERT:
        left_out = {
            "DGEI": "individual generators (DGEI) are left out, and generation is that of DBAR",
            "DMOT": "induction motors (DMOT) are left out, and load is that of DBAR and DCAI",
        }
        assumption = left_out.get(card, f"the card {card} is not modelled, and is left out")
        case.assume(assumption, f"line {body[0][0]}")


def _switched_banks(case: Case, deck: Deck, body: list[tuple[int, str]]) -> None:
    key = None
    for number, line in body:
        if line.strip().upper() == "FBAN":
            key = None
        elif key is None:
            key = _apply(deck.records["DBSH"], Record(case, number, "DBSH", cut(line, _COLUMNS["DBSH"])))
            if key not in deck.records["DBSH"]:
                deck.banks.pop(key, None)
        else:
            _apply(deck.banks[key], Record(case, number, "DBSH bank", cut(line, _COLUMNS["DBSH bank"])))


def _key(record: Record) -> Any:
    if record.kind == "DBSH":
        bus, far = record.integer("from bus"), record.integer("to bus", 0)
        return (*circuit_key(record), record.integer("end", bus)) if far else (bus,)
    if record.kind == "DCAR":
        return (record.line,)
    if "from bus" in _COLUMNS[record.kind]:
        return circuit_key(record)
    names = [name for name in ("number", "bus", "area") if name in _COLUMNS[record.kind]]
    number = [record.integer(name) for name in names[:1]]
    return (*number, record.text("group", "0")) if "group" in _COLUMNS[record.kind] else (*number,)


def _apply(records: dict[Any, Record], record: Record) -> Any:
    """Add, change or remove a record, and return its key."""
    key, operation = _key(record), _OPERATIONS[record.letter("operation", "".join(_OPERATIONS))]
    first = next(iter(_COLUMNS[record.kind]))
    if operation == "A" or record.kind == "DCAR":
        if record.kind in ("DLIN", "DCSC", "DCLI") and "circuit" not in record:
            # A blank circuit is the next free one. The search starts where the last one ended.
            last = records[key].fields.get("last circuit", "1") if key in records else "1"
            free = (*key[:2], int(last))
            while free in records:
                free = (*key[:2], free[2] + 1)
            record.fields["circuit"] = records.get(key, record).fields["last circuit"] = str(free[2])
            key = free
        if key in records and record.kind in ("DCAI", "DCER", "DBSH", "DBSH bank"):
            key = (*key, record.line)
        if key in records and record.kind in ("DBAR", "DLIN", "DCSC"):
            raise record.fault(
                first, f"{'-'.join(map(str, key))} is there twice, first at line {records[key].line}"
            )
        records[key] = record
    elif key not in records:
        if operation == "E" or record.kind not in ("DGER", "DSHL", "DCTR"):
            raise record.fault("operation", f"no earlier record has this {first}")
        # Every bus and circuit has these data, with defaults.
        records[key] = record
    elif operation == "E":
        del records[key]
    else:
        _change(records[key], record)
    return key


def _change(record: Record, change: Record) -> None:
    fields = change.fields
    if "to bus" in change and change.integer("from bus") != record.integer("from bus"):
        if "tap" in change or "phase" in change:
            raise change.fault("from bus", "a tap must be changed with the buses in their first order")
        other = {"from": "to", "to": "from"}
        fields = {re.sub("^from|^to", lambda end: other[end[0]], name): cell for name, cell in fields.items()}
    record.fields |= fields
    record.line = change.line
