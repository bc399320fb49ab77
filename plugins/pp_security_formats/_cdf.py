"""The IEEE Common Data Format (IEEE Trans. Power Apparatus and Systems 92(6), 1973)."""

from __future__ import annotations

import re
from collections.abc import Iterator

from pandapower import pandapowerNet

from pp_security.errors import FileError
from pp_security_formats import _devices
from pp_security_formats._assembly import build_net
from pp_security_formats._case import PQ, PV, SLACK, Case
from pp_security_formats._limits import check_size
from pp_security_formats._records import Columns, Record, cut, layout

# A field takes in the blank column beside it, into which many files let it run.
_BUS = layout(
    "number 1-5, name 6-17, area 19-20, zone 21-23, type 24-26, voltage 27-33, angle 34-40, load MW 41-49, "
    "load Mvar 50-59, generation MW 60-67, generation Mvar 68-75, base kV 76-83, set point 84-90, "
    "maximum 91-98, minimum 99-106, G 107-114, B 115-122, controlled bus 123-127"
)
_BRANCH = layout(
    "tap bus 1-4, Z bus 5-9, area 10-12, zone 13-15, circuit 16-17, type 18-19, R 20-29, X 30-40, B 41-50, "
    "rating 1 51-55, rating 2 56-61, rating 3 62-67, controlled bus 68-72, side 73-74, ratio 75-82, "
    "angle 83-90, minimum tap 91-97, maximum tap 98-104, step 105-111, minimum 112-119, maximum 120-126"
)
_AREA = layout("number 1-2, slack bus 3-7, export 21-28, name 46-75")
_HEADING = re.compile(r"\s*([A-Z]+(?: [A-Z]+){1,2}) FOLLOWS", re.IGNORECASE)
_END = re.compile(r"\s*-9+(\s|$)")
_TWO_NUMBERS = re.compile(r"\.\d*\.|\d-")


def parse(case: Case, text: str) -> pandapowerNet:
    lines = ((number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip())
    seen: set[str] = set()
    title: tuple[int, str] | None = None
    for number, line in lines:
        heading = _HEADING.match(line)
        name = heading[1].upper() if heading else None
        if line.strip().upper().startswith("END OF DATA"):
            break
        if name is None:
            if not seen:
                title = (number, line)
            elif "BRANCH DATA" not in seen:
                raise case.fault(number, "after the bus data", "BRANCH DATA FOLLOWS is expected")
            continue
        if not seen:
            _title(case, title or (number, ""))
        seen.add(name)
        # The count of items in a heading is often wrong.
        _section(case, name, _until_end(case, name, number, lines))
    if missing := [name for name in ("BUS DATA", "BRANCH DATA") if name not in seen]:
        last = text.count("\n") + 1
        raise FileError(f"{case.source}, line {last}: the file ends without {missing[0]} FOLLOWS")
    return build_net(case)


def _until_end(case: Case, name: str, number: int, lines: Iterator[tuple[int, str]]) -> list[tuple[int, str]]:
    body: list[tuple[int, str]] = []
    for number, line in lines:
        if _END.match(line):
            return body
        body.append((number, line))
        if name == "BUS DATA":
            check_size(case.source, len(body))
    raise case.fault(number, name, "the file ends before the section's end mark (-999): it is cut short")


def _title(case: Case, title: tuple[int, str]) -> None:
    number, line = title[0], title[1].expandtabs()
    fields = cut(line, layout("MVA base 31-37, name 45-128"))
    # Titles are often typed without regard to the columns. The base is the one number with a point.
    if written := re.search(r"(?<!\S)(\d+\.\d*)(\s+\d{4}\s+\w\s)?(.*)", line[10:]):
        is_aligned = re.fullmatch(r"\d+", fields.get("MVA base", "")) and written.start() + 10 > 37
        fields = fields if is_aligned else {"MVA base": written[1], "name": written[3].strip()}
    case.base_mva = Record(case, number, "title", fields).positive("MVA base")
    case.name = fields.get("name") or case.name


def _fields(line: str, columns: Columns) -> dict[str, str]:
    """By words when every field is one, since few files keep to the columns. Otherwise by columns."""
    if line.count("\t") >= len(columns) - 1 and len(cells := line.strip("\t ").split("\t")) == len(columns):
        return {name: cell.strip() for name, cell in zip(columns, cells, strict=True) if cell.strip()}
    line = line.expandtabs()
    fields = cut(line, columns)
    names, rest = (list(columns)[2:], line[18:]) if "name" in columns else (list(columns), line)
    words = rest.split()
    # A card may end with a sequence number.
    if len(words) == len(names) + bool(line[127:].strip()) and not _TWO_NUMBERS.search(rest):
        fields |= zip(names, words, strict=False)
    return fields


def _section(case: Case, name: str, body: list[tuple[int, str]]) -> None:
    if name == "BUS DATA":
        for number, line in body:
            _bus(case, Record(case, number, "bus", _fields(line, _BUS)))
    elif name == "BRANCH DATA":
        for number, line in body:
            _branch(case, Record(case, number, "branch", _fields(line, _BRANCH)))
    elif name == "INTERCHANGE DATA":
        areas = {
            fields.get("number"): fields for fields in (cut(line.expandtabs(), _AREA) for _, line in body)
        }
        for bus in case.rows["bus"]:
            bus["area_name"] = areas.get(str(bus["area"]), {}).get("name")
        if len(areas) > 1:
            case.assume(_devices.AREA_CONTROL, *areas)
    elif name not in ("LOSS ZONES", "TIE LINES") and body:
        case.assume("these sections are not read", name)


def _bus(case: Case, record: Record) -> None:
    bus, kind = record.integer("number"), record.integer("type", 0, among=(0, 1, 2, 3))
    low, high = record.number("minimum", 0), record.number("maximum", 0)
    row = case.add(
        "bus",
        record.line,
        number=bus,
        name=record.text("name"),
        kind=(PQ, PQ, PV, SLACK)[kind],
        area=record.integer("area", 1),
        zone=record.integer("zone", 1),
        vn_kv=record.number("base kV", 0),
        vm_pu=record.number("voltage"),
        va_degree=record.number("angle", 0),
    )
    if load := complex(record.number("load MW", 0), record.number("load Mvar", 0)):
        case.add("load", record.line, bus=bus, s_mva=load)
    if shunt := complex(record.number("G", 0), record.number("B", 0)) * case.base_mva:
        case.add("shunt", record.line, bus=bus, g_mw=shunt.real, b_mvar=shunt.imag)
    p_mw, q_mvar = record.number("generation MW", 0), record.number("generation Mvar", 0)
    if kind >= 2 or p_mw or q_mvar:
        gen = case.add("gen", record.line, bus=bus, p_mw=p_mw, q_mvar=q_mvar)
        if kind >= 2:
            gen |= {
                "vm_pu": record.number("set point", 0),
                "controlled_bus": record.integer("controlled bus", 0),
            }
        if kind == 2 or (kind == 3 and (low or high)):
            gen |= {"min_q_mvar": low, "max_q_mvar": high}
    if kind == 1 and high > low:
        row |= {"min_vm_pu": low, "max_vm_pu": high}
        case.assume(
            "the Mvar generation stays fixed even outside the voltage limits at the type 1 buses", bus
        )


def _branch(case: Case, record: Record) -> None:
    ends = record.integer("tap bus"), record.integer("Z bus")
    kind = record.integer("type", 0, among=range(5))
    ratio, shift = record.positive("ratio", 1.0), record.number("angle", 0)
    second = record.number("rating 2", 0)
    row = case.add(
        "branch",
        record.line,
        from_bus=ends[0],
        to_bus=ends[1],
        circuit=record.text("circuit") if record.text("circuit") != "0" else None,
        r_pu=record.number("R", 0),
        x_pu=record.number("X"),
        b_pu=record.number("B", 0),
        is_trafo=bool(kind or record.number("ratio", 0) or shift),
        ratio=ratio,
        shift_degree=shift,
        rating_mva=record.number("rating 1", 0),
        emergency_rating_mva=second,
        rating_b_mva=second,
        rating_c_mva=record.number("rating 3", 0),
    )
    if kind < 2:
        return
    low, high = sorted((record.number("minimum tap", 0), record.number("maximum tap", 0)))
    if kind == 3:
        case.assume(_devices.TAP_CONTROL, f"{ends[0]}-{ends[1]}")
    else:
        band = sorted((record.number("minimum", 0), record.number("maximum", 0)))
        row |= {"band_low": band[0], "band_high": band[1], "holds_flow": kind == 4}
        row |= {
            "holds_its_own_side": record.integer("side", 0) == 1,
            "continuous": record.number("step", 0) <= 0,
        }
    if (step := record.number("step", 0)) > 0 and (high - low) / step < 1e4:
        row["tap_positions"] = round((high - low) / step) + 1
    if kind == 4:
        row |= {"min_shift_degree": low, "max_shift_degree": high}
        return
    row |= {"min_ratio": low, "max_ratio": high, "controlled_bus": record.integer("controlled bus", 0)}
