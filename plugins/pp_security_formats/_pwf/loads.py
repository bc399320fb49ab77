"""Loads, their voltage dependence, and equivalent injections."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import defaultdict

from pp_security_formats._case import Case
from pp_security_formats._pwf.cards import Deck, is_on
from pp_security_formats._records import Record


def add_loads(case: Case, deck: Deck) -> None:
    models = _load_models(case, deck)
    for record in deck["DBAR"]:
        bus = record.integer("bus")
        if s_mva := complex(record.number("Pl", 0), record.number("Ql", 0)):
            case.add("load", record.line, bus=bus, **_parts(s_mva, record, models.get(bus)))
    for record in deck["DCAI"]:
        units = record.count("units on", record.count("units", 1))
        s_mva = units * complex(record.number("P", 0), record.number("Q", 0))
        identity = {"bus": record.integer("bus"), "unit": record.text("group"), "in_service": is_on(record)}
        case.add("load", record.line, **identity, **_parts(s_mva, record, record))
    for record in deck["DINJ"]:
        bus = record.integer("bus")
        if s_mva := complex(record.number("P", 0), record.number("Q", 0)):
            case.add("ward", record.line, bus=bus, name="DINJ", s_mva=-s_mva)
        if b_mvar := record.number("shunt", 0):
            case.add("shunt", record.line, bus=bus, name="DINJ", b_mvar=b_mvar)
        case.assume("equivalent injections (DINJ) are taken as constant generation at buses", bus)


def _parts(s_mva: complex, record: Record, model: Record | None) -> dict[str, complex]:
    """A and C are the percentages of P and Q that follow the voltage, and B and D its square."""
    if model is None or not any(name in model for name in "ABCD"):
        return {"s_mva": s_mva}
    a, b, c, d = (model.number(name, 0) / 100 for name in "ABCD")
    current, impedance = complex(a * s_mva.real, c * s_mva.imag), complex(b * s_mva.real, d * s_mva.imag)
    vm_pu = record.positive("load voltage", 1.0, decimals=3)
    if current or impedance:
        record.case.assume(
            f"voltage-dependent loads ({model.kind}) keep their model below its lowest voltage, at buses",
            record.integer("bus"),
        )
    return {
        "s_mva": s_mva - current - impedance,
        "current_mva": current / vm_pu,
        "impedance_mva": impedance / vm_pu**2,
    }


class _Selector:
    """ANAREDE's language for choosing buses: by number, area or base voltage, singly or as a range."""

    def __init__(self, case: Case) -> None:
        self._buses: dict[str, dict[float, set[int]]] = {}
        for kind, column in (("BARR", "number"), ("AREA", "area"), ("TENS", "vn_kv")):
            self._buses[kind] = defaultdict(set)
            for row in case.rows["bus"]:
                self._buses[kind][row[column]].add(row["number"])
        self._values = {kind: sorted(buses) for kind, buses in self._buses.items()}

    def knows(self, record: Record) -> bool:
        return all(record.text(f"kind {n}", "BARR").upper() in self._buses for n in (1, 2, 3, 4))

    def select(self, record: Record) -> set[int]:
        first, second = self._clause(record, 1), self._clause(record, 3)
        link = record.letter("main link", "EXS")
        return first | second if link == "E" else first - second if link == "X" else first & second

    def _clause(self, record: Record, n: int) -> set[int]:
        terms = [(record.text(f"kind {i}").upper(), i) for i in (n, n + 1) if f"kind {i}" in record]
        spans = [(kind, record.number(f"number {i}"), record.number(f"number {i}")) for kind, i in terms]
        if len(spans) == 2 and record.letter(f"link {n}", "EA") == "A":
            low, high = sorted(span[1] for span in spans)
            spans = [(spans[0][0], low, high)]
        chosen: set[int] = set()
        for kind, low, high in spans:
            values = self._values[kind]
            for value in values[bisect_left(values, low) : bisect_right(values, high)]:
                chosen |= self._buses[kind][value]
        return chosen


def _load_models(case: Case, deck: Deck) -> dict[int, Record | None]:
    models: dict[int, Record | None] = {}
    selector = _Selector(case) if deck["DCAR"] else None
    for record in deck["DCAR"]:
        if selector and selector.knows(record):
            removes = record.text("operation", "A").upper() in ("E", "1")
            models |= dict.fromkeys(selector.select(record), None if removes else record)
        else:
            case.assume(
                "DCAR by aggregator is not modelled, and those loads draw constant power",
                f"line {record.line}",
            )
    return models
