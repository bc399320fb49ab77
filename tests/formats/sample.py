"""One awkward grid, written in every format, and a power flow for it that owes nothing to the readers."""

from typing import NamedTuple

import numpy as np
import pandapower as pp
import scipy.optimize

BASE_MVA = 200.0


class Bus(NamedTuple):
    number: int
    name: str
    kind: int
    kv: float
    vm: float = 1.0
    va: float = 0.0
    p_gen: float = 0.0
    q_gen: float = 0.0
    p_load: float = 0.0
    q_load: float = 0.0
    b_mvar: float = 0.0
    area: int = 1


class Branch(NamedTuple):
    start: int
    end: int
    r: float
    x: float
    b: float = 0.0
    ratio: float = 0.0
    shift: float = 0.0
    circuit: int = 1
    rating: int = 0
    on: bool = True


BUSES = [
    Bus(70, "São João", 3, 230, vm=1.04, va=10.0),
    Bus(12, "Itaúba", 2, 13.8, vm=1.02, p_gen=90),
    Bus(305, "Conceição", 1, 230, p_load=80, q_load=30, b_mvar=25),
    Bus(4, "Exporter", 1, 230, p_load=-20, q_load=-5),
    Bus(9001, "Mill", 1, 138, p_gen=15, q_gen=4, p_load=60, q_load=22, area=2),
    Bus(56, "Town", 1, 138, p_load=70, q_load=18, b_mvar=-10, area=2),
    Bus(8, "Far", 1, 69, p_load=25, q_load=9, area=2),
    Bus(99, "Dead", 4, 230, p_load=5),
]
BRANCHES = [
    Branch(70, 305, 0.01, 0.085, 0.088, rating=250),
    Branch(305, 70, 0.012, 0.09, 0.08, circuit=2),
    Branch(70, 4, 0.017, 0.15, 0.079, rating=200),
    Branch(4, 305, 0.0, -0.03),
    Branch(12, 4, 0.002, 0.06, ratio=0.975, rating=120),  # the tap is on the low-voltage side
    Branch(305, 9001, 0.003, 0.12, -0.02, ratio=1.025, rating=150),  # inductive charging
    Branch(56, 4, 0.004, 0.14, ratio=1.01, shift=-4.5),  # a phase shifter, from its low-voltage side
    Branch(9001, 56, 0.03, 0.11, 0.02),
    Branch(56, 8, 0.005, 0.2, 0.03, ratio=0.95),  # capacitive charging
    Branch(9001, 8, 0.006, -0.5, 0.01, ratio=0.98, shift=2.0),  # and with a shift and negative reactance
    Branch(70, 4, 0.02, 0.1, 0.05, circuit=2, on=False),
    Branch(70, 99, 0.02, 0.1, 0.5),
]
Q_MIN, Q_MAX = -40, 60


def solve(buses=BUSES, branches=BRANCHES, end_shunts=()):
    """Complex voltages by bus number, from MATPOWER's branch model. `end_shunts` are (bus, admittance)."""
    buses = [bus for bus in buses if bus.kind != 4]
    at = {bus.number: position for position, bus in enumerate(buses)}
    ybus = np.diag([1j * bus.b_mvar / BASE_MVA for bus in buses])
    for number, admittance in end_shunts:
        ybus[at[number], at[number]] += admittance
    for branch in branches:
        if branch.on and branch.start in at and branch.end in at:
            y, tap = (
                1 / complex(branch.r, branch.x),
                (branch.ratio or 1) * np.exp(1j * np.radians(branch.shift)),
            )
            own, ends = y + 0.5j * branch.b, [at[branch.start], at[branch.end]]
            ybus[np.ix_(ends, ends)] += [[own / abs(tap) ** 2, -y / tap.conjugate()], [-y / tap, own]]
    given = np.array([complex(bus.p_gen - bus.p_load, bus.q_gen - bus.q_load) for bus in buses]) / BASE_MVA
    kind, vm, va = np.array([(bus.kind, bus.vm, np.radians(bus.va)) for bus in buses]).T

    def mismatch(state):
        angle, size = np.split(state, 2)
        v = size * np.exp(1j * angle)
        error = v * (ybus @ v).conj() - given
        return np.r_[np.where(kind == 3, angle - va, error.real), np.where(kind > 1, size - vm, error.imag)]

    state = scipy.optimize.root(mismatch, np.r_[np.full(len(va), va[0]), vm], tol=1e-13).x
    assert np.abs(mismatch(state)).max() < 1e-10
    angle, size = np.split(state, 2)
    return dict(zip(at, size * np.exp(1j * angle), strict=True))


def voltages(net, **options):
    pp.runpp(net, numba=False, lightsim2grid=False, **options)
    solved = net.res_bus.dropna(subset="vm_pu")
    return (solved.vm_pu * np.exp(1j * np.radians(solved.va_degree))).to_dict()


def matrices():
    bus = [
        [b.number, b.kind, b.p_load, b.q_load, 0, b.b_mvar, b.area, b.vm, b.va, b.kv, 1, 1.08, 0.92]
        for b in BUSES
    ]
    gen = [
        [b.number, b.p_gen, b.q_gen, Q_MAX, Q_MIN, b.vm, 100, 1, 300, 0]
        for b in BUSES
        if b.p_gen or b.kind == 3
    ]
    branch = [
        [b.start, b.end, b.r, b.x, b.b, b.rating, 0, 1.2 * b.rating, b.ratio, b.shift, int(b.on)]
        for b in BRANCHES
    ]
    return {"bus": bus, "gen": gen, "branch": branch}


def matpower():
    text = f"function mpc = sample\nmpc.version = '2';\nmpc.baseMVA = {BASE_MVA};\n"
    for name, rows in matrices().items():
        text += (
            f"mpc.{name} = [\n"
            + "".join("\t" + "\t".join(f"{v:g}" for v in row) + ";\n" for row in rows)
            + "];\n"
        )
    return text + "mpc.bus_name = {\n" + "".join(f"\t'{bus.name}';\n" for bus in BUSES) + "};\n"


def card(*fields):
    """A fixed-column line from (last column, value) pairs. A float always shows its point."""
    line = ""
    for last, value in zip(fields[::2], fields[1::2], strict=True):
        text = f"{value:g}" if isinstance(value, float) else str(value)
        if isinstance(value, float):
            text = (text if "." in text else f"{text}.").replace("0.", ".", abs(value) < 1 and value != 0)
        assert len(line) + len(text) <= last, (line, value)
        line += text.rjust(last - len(line))
    return line


def pwf(*cards):
    groups = {kv: chr(ord("A") + n) for n, kv in enumerate(sorted({bus.kv for bus in BUSES}))}
    lines = [
        "TITU",
        "Sample",
        "DCTE",
        f"BASE   {BASE_MVA:.0f}. TEPA     .1",
        "99999",
        "DBAR",
        "(Num)OETGb(   nome   )",
    ]
    for b in BUSES:
        limits = (47, Q_MIN, 52, Q_MAX) if b.kind in (2, 3) else ()
        lines.append(
            card(
                *(
                    5,
                    b.number,
                    7,
                    "D" if b.kind == 4 else "L",
                    8,
                    {2: 1, 3: 2}.get(b.kind, 0),
                    10,
                    groups[b.kv],
                ),
                *(22, b.name.ljust(12), 24, "A", 28, round(1000 * b.vm), 32, b.va, 37, b.p_gen, 42, b.q_gen),
                *(*limits, 63, b.p_load, 68, b.q_load, 73, b.b_mvar, 76, b.area),
            )
        )
    lines += ["99999", "DLIN"]
    for b in BRANCHES:
        lines.append(
            card(
                *(
                    5,
                    b.start,
                    15,
                    b.end,
                    17,
                    b.circuit,
                    18,
                    "L" if b.on else "D",
                    26,
                    100 * b.r,
                    32,
                    100 * b.x,
                ),
                *(
                    38,
                    b.b * BASE_MVA,
                    43,
                    b.ratio or "",
                    58,
                    -b.shift or "",
                    68,
                    b.rating,
                    72,
                    round(1.2 * b.rating),
                ),
            )
        )
    lines += ["99999", "DGBT", *(card(2, group, 8, float(kv)) for kv, group in groups.items()), "99999"]
    lines += ["DGLT", card(2, "A", 8, 0.92, 14, 1.08), "99999"]
    for name, *records in cards:
        lines += [name, *records, "99999"]
    return "\n".join([*lines, "FIM", ""])


def cdf():
    """The format has no status, so what is out of service is left out."""
    lines = [
        card(9, "01/02/03", 37, f"{BASE_MVA:.1f}", 42, 2003, 44, "W", 51, "Sample"),
        "BUS DATA FOLLOWS   3 ITEMS",
    ]
    for b in BUSES[:-1]:
        lines.append(
            card(
                *(
                    4,
                    b.number,
                    17,
                    b.name.ljust(12),
                    20,
                    b.area,
                    23,
                    1,
                    26,
                    b.kind if b.kind > 1 else 0,
                    33,
                    b.vm,
                ),
                *(
                    40,
                    b.va,
                    49,
                    b.p_load,
                    59,
                    b.q_load,
                    67,
                    b.p_gen,
                    75,
                    b.q_gen,
                    83,
                    b.kv,
                    90,
                    b.vm,
                    98,
                    Q_MAX,
                ),
                *(106, Q_MIN, 114, 0.0, 122, b.b_mvar / BASE_MVA, 127, 0),
            )
        )
    lines += ["-999", "BRANCH DATA FOLLOWS"]
    for b in BRANCHES[:-2]:
        lines.append(
            card(
                *(
                    4,
                    b.start,
                    9,
                    b.end,
                    12,
                    1,
                    15,
                    1,
                    17,
                    b.circuit,
                    19,
                    int(b.ratio > 0),
                    29,
                    b.r,
                    40,
                    b.x,
                    50,
                    b.b,
                ),
                *(55, b.rating, 61, round(1.2 * b.rating), 82, b.ratio, 90, b.shift),
            )
        )
    return "\n".join([*lines, "-999", "LOSS ZONES FOLLOWS", "  1 All", "-99", "END OF DATA", ""])


def raw(version=33, **extra):
    """`extra` holds further lines by section, such as `switched_shunt=[...]`."""

    def rates(branch):
        return f"{branch.rating},{1.2 * branch.rating},0" + ",0" * 9 * (version >= 34)

    order = "bus load fixed_shunt generator branch switching_device transformer area two_terminal_dc vsc_dc "
    order += "impedance_correction multi_terminal_dc multi_section_line zone inter_area_transfer owner facts "
    data = {name: [] for name in (order + "switched_shunt gne induction_machine substation").split()}
    for b in BUSES:
        limits = ",1.08,0.92,1.1,0.9" * (version >= 33)
        data["bus"].append(f"{b.number},'{b.name:12}',{b.kv},{b.kind},{b.area},1,1,{b.vm},{b.va}{limits}")
        data["load"] += [f"{b.number},'1 ',1,,,{b.p_load},{b.q_load}"] * bool(b.p_load)
        data["fixed_shunt"] += [f"{b.number} '1' 1 0.0 {b.b_mvar} / blanks separate too"] * bool(b.b_mvar)
        if b.p_gen or b.kind == 3:
            start = f"{b.number},'G1',{b.p_gen},{b.q_gen},{Q_MAX},{Q_MIN},{b.vm},0{',0' * (version >= 35)}"
            data["generator"].append(f"{start},100,0,0.2,0,0,1,1,100,300,0")
    for b in BRANCHES:
        if not b.ratio:
            name = "'',"[: 3 * (version >= 34)]
            data["branch"].append(
                f"{b.start},{-b.end},'{b.circuit}',{b.r},{b.x},{b.b},{name}{rates(b)},0,0,0,0,{b.on:d}"
            )
            continue
        # Charging is the magnetising admittance at one end, and a shunt at the other.
        data["transformer"] += [
            f"{b.start},{b.end},0,'{b.circuit}',1,1,1,0,{b.b / 2 / b.ratio**2},2,'',1",
            f"{b.r},{b.x},{BASE_MVA}",
            f"{b.ratio},0,{b.shift},{rates(b)}",
            "1.0,0",
        ]
        data["fixed_shunt"] += [f"{b.end},'T',1,0,{b.b / 2 * BASE_MVA}"] * bool(b.b)
    for name, first in (("switching_device", 34), ("induction_machine", 33), ("substation", 34)):
        if version < first:
            del data[name]
    lines = [f"0, {BASE_MVA}, {version}, 0, 1, 50.00 / a comment", "Sample", ""]
    if version >= 34:
        lines = [
            "@!IC,SBASE,REV",
            *lines,
            "GENERAL, THRSHZ=0.0001",
            "RATING, 1, 'RATE1', 'RATING SET 1'",
            "0 /",
        ]
    for name, records in data.items():
        lines += [*records, *extra.pop(name, ()), f"0 / END OF {name.upper()} DATA"]
    assert not extra
    return "\n".join([*lines, "Q", ""])


TEXTS = {"m": matpower(), "pwf": pwf(), "cdf": cdf(), "raw": raw()}

# Records of every further kind, each of which has a test of its own.
PWF_CARDS = {
    "DGER": [card(5, 12, 14, 10.0, 21, 120.0, 27, 40.0)],
    "DCAI": [card(5, 8, 11, 1, 17, 3, 21, 2, 27, 4.0, 33, 1.5), card(5, 8, 11, 2, 13, "D", 27, 50.0)],
    "DCAR": [card(4, "AREA", 10, 2, 25, "X", 30, "BARR", 36, 9001, 55, 30, 59, 20, 67, 100)],
    "DINJ": [card(5, 305, 15, 12.0, 22, 3.0, 29, 5.0)],
    "DSHL": [card(5, 305, 14, 70, 16, 1, 23, -30.0, 29, -12.0), card(5, 70, 14, 4, 16, 2, 23, -50.0)],
    "DBSH": [
        card(5, 56, 18, "D", 23, "0950", 28, 1050, 34, 8, 45, "S"),
        card(2, 10, 11, 4, 15, 2, 22, 6.0),
        card(2, 20, 11, 1, 15, 0, 22, -15.0),
        "FBAN",
    ],
    "DCER": [card(5, 8, 10, 10, 19, 8, 26, 2.0, 32, 0.0, 37, -50.0, 42, 80.0)],
    "DCSC": [card(5, 70, 14, 4, 16, 3, 31, -60.0, 37, -20.0, 43, -50.0, 44, "X", 64, 400)],
    "DCTR": [card(5, 56, 13, 4, 16, 1, 37, -15.0, 44, 10.0, 46, "P")],
    "DELO": [card(4, 1, 12, 200.0, 24, "Link")],
    "DCBA": [card(4, 10, 8, 1, 28, 200.0, 75, 1), card(4, 20, 75, 1)],
    "DCLI": [card(4, 10, 12, 20, 23, 8.0)],
    "DCNV": [
        card(4, 1, 12, 70, 17, 10, 24, "R", 26, 2, 38, 15.0, 44, 80.0, 50, 40.0),
        card(4, 2, 12, 305, 17, 20, 24, "I", 26, 2, 38, 15.0, 44, 80.0, 50, 40.0),
    ],
    "DCCV": [card(4, 1, 10, "P", 16, 50.0, 34, 15.0), card(4, 2, 10, "P", 16, 50.0, 34, 18.0)],
}
RAW_RECORDS = {
    "load": ["56,'Z',1,,,0,0,10,4,20,-6"],
    "transformer": [
        "8,305,56,'T',1,2,1,0.001,-0.004,2,'three',1",
        "0.004,0.2,80,0.003,0.12,120,0.005,0.1,60",
        "1.02,0,0,50,60,0,1,8,1.1,0.9,1.05,0.95,21,1",
        "0.99,0,3.0,120",
        "1.01,0,0,80",
    ],
    "area": ["1,70,0,10,'North'", "2,0,0,10,'South'"],
    "two_terminal_dc": [
        "'DC',1,8,50,200,0,8",
        "70,2,30,5,0,24,230,0.37,1.0",
        "305,2,30,18,0,24,230,0.35,1.0",
    ],
    "vsc_dc": ["'VSC',1,2", "4,1,1,100,1.01,100,0.1,0,0,0,1,40,-40", "56,2,2,20,0.95,100,0.1,0"],
    "impedance_correction": ["1, 0.9,0.8, 1.1,1.2"],
    "multi_terminal_dc": [
        "'MT',2,2,1,1,4",
        "70,2,30,5,0,20,230,0.37,1,1.1,0.9,0.01,10,1,0,1",
        "4,2,30,18,0,20,230,0.37,1,1.1,0.9,0.01,200,1,0,1",
        *("1,70", "2,4", "1,2,'1',1,5"),
    ],
    "facts": ["'UPFC',305,9001,1,5,1,1.02,30"],
    "switched_shunt": ["8,1,0,1,1.05,0.95,0,100,'',14,1,-8,3,4,2,6"],
    "induction_machine": ["8,'M',1,1,2,1,1,1,1,1,5,69,2,3"],
}
CONVERSIONS = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
Vbase = mpc.bus(1, BASE_KV) * 1e3;  % in volts
mpc.branch(:, [3 4]) = mpc.branch(:, [3, 4]) / (Vbase^2 / 230e3^2);
if 0, mpc = other(mpc); else mpc.bus(:, QD) = mpc.bus(:, QD) * sin(acos(0)); end
mpc.gencost = [2 0 0 3 0.1 20 5 0; 1 0 0 2 0 0 100 2500; 2 0 0 2 30 0 0 0];
mpc.dcline = [70 305 1 10 9 0 0 1.01 1 1 10 -10 10 -10 10 1 0.01];
"""
RICH_TEXTS = {
    "m": matpower() + CONVERSIONS,
    "pwf": pwf(*([name, *records] for name, records in PWF_CARDS.items())),
    "cdf": cdf(),
    "raw-33": raw(33, **RAW_RECORDS),
    "raw-35": raw(
        35, switching_device=["4,305,'S',0.0001"], impedance_correction=["1,0.9,1,0,1.1,1,0.1,0,0,0"]
    ),
}
