"""ANAREDE's contingency card DCTG, in a case or in a file of its own."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from pp_security.errors import FileError, OptionError
from pp_security.outages._forms import Element
from pp_security.outages._listed import Collector, OutageList
from pp_security.outages._locate import Locator

_HEADING = re.compile(r" *(\d{1,5})(?: |$)")
_REMOVALS = ("E", "1")


def read_dctg(path: Path, text: str, locator: Locator) -> OutageList:
    """Each contingency is a heading, its events, and FCAS."""
    collector, number = Collector(path), None
    for line, content in _card_lines(path, text):
        if content.strip().upper() == "FCAS":
            number = None
        elif heading := _HEADING.match(content):
            number = int(heading[1])
            if content[5:6].upper() in _REMOVALS:
                collector.remove(number)
            else:
                collector.add(number, " ".join(content[10:].split()) or str(number))
        elif number is None:
            raise FileError(f"{path}, line {line}, DCTG: {content[:20]!r} is not the number of a contingency")
        else:
            try:
                collector.add(number, str(number), [_event(content, locator)])
            except OptionError as error:
                collector.refuse(number, line, content, error)
    return collector.finish()


def _card_lines(path: Path, text: str) -> Iterator[tuple[int, str]]:
    opened, has_card = 0, False
    for line, content in enumerate(text.expandtabs().split("\n"), 1):
        first_word = "".join(content.upper().split()[:1])
        if not opened:
            if first_word == "FIM":
                break
            if first_word == "DCTG":
                opened, has_card = line, True
        elif content.strip() in ("99999", "9999"):
            opened = 0
        elif first_word and not first_word.startswith("("):
            yield line, content
    if opened:
        raise FileError(f"{path}, line {opened}: the card DCTG has no 99999: it is cut short")
    if not has_card:
        raise FileError(f"{path} has no card DCTG, so it lists no outage")


def _event(content: str, locator: Locator) -> Element:
    # The columns from 21 on hold the end to open, and amounts.
    kind, *numbers = content[:20].upper().split() or [""]
    if not all(number.isdecimal() for number in numbers):
        raise OptionError("buses and circuits must be whole numbers")
    if kind in ("CIRC", "CIRD") and len(numbers) in (2, 3):
        if content[20:25].strip():
            raise OptionError("a circuit cannot be opened at one end only")
        return locator.branch([int(bus) for bus in numbers[:2]], next(iter(numbers[2:]), None), usual="1")
    if kind in ("BARR", "BARD") and len(numbers) == 1:
        return "bus", locator.bus(int(numbers[0]))
    raise OptionError("only the opening of a circuit (CIRC, CIRD) or of a bus (BARR, BARD) is done")
