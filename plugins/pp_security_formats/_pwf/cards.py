"""Cutting a file into cards and records, and applying the records that change or remove earlier ones."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pp_security_formats._case import Case
from pp_security_formats._pwf.layouts import COLUMNS, choose_columns, shifted_columns
from pp_security_formats._records import Columns, Record, cut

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
# Older versions end a card with as many nines as its first field is wide.
_END_MARKS = ("99999", "9999", "999", "99")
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
            _card(case, deck, card, *_body(case, card, number, lines))
        elif card and card not in _REPORTS:
            case.assume("these commands are not carried out", f"{card} (line {number})")
        elif not card and not stray and line.strip() not in _END_MARKS:
            raise case.fault(number, "between cards", f"{line[:20]!r} is not the name of a card")
        # A command may have lines of its own.
        stray = not card.startswith(("D", "TITU")) if card else stray
    raise case.fault(number, "end of file", "there is no FIM: the file is cut short")


def _body(case: Case, card: str, start: int, lines: Lines) -> tuple[list[tuple[int, str]], Columns]:
    """A card's records, and their columns."""
    body: list[tuple[int, str]] = []
    number, ruler = start, ""
    for number, line in lines:
        if (mark := line.partition("(")[0].strip()) in _END_MARKS:
            if card not in COLUMNS:
                return body, {}
            records = [text for _, text in (body[:1] if card == "DBSH" else body)]
            columns = choose_columns(card, records, ruler, mark == "9999")
            if shifted := shifted_columns(card, records, columns):
                assumption = "the fields after the controlled bus stand a column to the left, and are read so"
                case.assume(assumption, f"{card} (line {start})")
            return body, shifted or columns
        if not body and re.match(r"\(\w+ ?\)", line):
            ruler = ruler or line
        if card != "DCMT" and line.split()[:1] in (["FIM"], ["DBAR"], ["DLIN"]):
            break
        if line and not line.lstrip().startswith("("):
            body.append((number, line))
    raise case.fault(number, card, f"the card that opens at line {start} has no 99999: it is cut short")


def _card(case: Case, deck: Deck, card: str, body: list[tuple[int, str]], columns: Columns) -> None:
    if card == "DOPC":
        for _, line in body:
            deck.options |= re.findall(r"\b([A-Z]{4}) +([LD])\b", line.upper())
    elif card == "DCTE":
        for given in re.finditer(r"\bTLVC +(\d*\.?\d+)(?!\S)", " ".join(line for _, line in body).upper()):
            deck.voltage_tolerance_percent = float(given[1])
        for number, line in body:
            # A blank constant keeps its default, and the next word is then another constant's name.
            if base := re.search(r"\bBASE\b *+(?![A-Z]{4}\b)(\S+)", line.upper()):
                case.base_mva = Record(case, number, card, {"BASE": base[1]}).positive("BASE")
    elif card == "DBSH":
        _switched_banks(case, deck, body, columns)
    elif card in COLUMNS:
        for number, line in body:
            _apply(deck.records[card], Record(case, number, card, cut(line, columns)))
    elif body and card not in _INERT:
        left_out = {
            "DGEI": "individual generators (DGEI) are left out, and generation is that of DBAR",
            "DMOT": "induction motors (DMOT) are left out, and load is that of DBAR and DCAI",
        }
        assumption = left_out.get(card, f"the card {card} is not modelled, and is left out")
        case.assume(assumption, f"line {body[0][0]}")


def _switched_banks(case: Case, deck: Deck, body: list[tuple[int, str]], columns: Columns) -> None:
    key = None
    for number, line in body:
        if line.strip().upper() == "FBAN":
            key = None
        elif key is None:
            key = _apply(deck.records["DBSH"], Record(case, number, "DBSH", cut(line, columns)))
            if key not in deck.records["DBSH"]:
                deck.banks.pop(key, None)
        else:
            _apply(deck.banks[key], Record(case, number, "DBSH bank", cut(line, COLUMNS["DBSH bank"])))


def _key(record: Record) -> Any:
    if record.kind == "DBSH":
        bus, far = record.integer("from bus"), record.integer("to bus", 0)
        return (*circuit_key(record), record.integer("end", bus)) if far else (bus,)
    if record.kind == "DCAR":
        return (record.line,)
    if "from bus" in COLUMNS[record.kind]:
        return circuit_key(record)
    names = [name for name in ("number", "bus", "area") if name in COLUMNS[record.kind]]
    number = [record.integer(name) for name in names[:1]]
    return (*number, record.text("group", "0")) if "group" in COLUMNS[record.kind] else (*number,)


def _apply(records: dict[Any, Record], record: Record) -> Any:
    """Add, change or remove a record, and return its key."""
    key, operation = _key(record), _OPERATIONS[record.letter("operation", "".join(_OPERATIONS))]
    first = next(iter(COLUMNS[record.kind]))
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
