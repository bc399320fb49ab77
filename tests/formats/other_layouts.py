"""The sample grid in the older and the newer layouts of RAW and PWF, and small UCTE and CGMES models."""

import io
import json
import re
import zipfile

from formats import sample
from formats.sample import BASE_MVA, BRANCHES, BUSES, Q_MAX, Q_MIN, card

UNITS = [
    f"{b.number},'G1',{b.p_gen},{b.q_gen},{Q_MAX},{Q_MIN},{b.vm},0,100,0,0.2,0,0,1,1,100,300,0"
    for b in BUSES
    if b.p_gen or b.kind == 3
]


def raw_23(adjustments=(), switched=()):
    buses = [
        f"{b.number},{b.kind},{b.p_load},{b.q_load},0,{b.b_mvar},{b.area},{b.vm},{b.va},'{b.name}',{b.kv},1"
        for b in BUSES
    ]
    branches = [
        f"{b.start},{-b.end},'{b.circuit}',{b.r},{b.x},{b.b},{b.rating},0,0,{b.ratio},{b.shift},0,0,0,0,{b.on:d}"
        for b in BRANCHES
    ]
    sections = (buses, UNITS, branches, adjustments, [], [], switched)
    return "\n".join([f"0 {BASE_MVA}", "Sample", "", *(line for s in sections for line in (*s, "0")), ""])


def raw_29(header="", switched=()):
    """The branches and transformers are those of version 31, and the shunts are in the bus records."""
    later = sample.raw(31).split("\n")

    def section(name, previous):
        return later[later.index(f"0 / END OF {previous} DATA") + 1 : later.index(f"0 / END OF {name} DATA")]

    mvar = {bus.number: bus.b_mvar for bus in BUSES}
    for b in BRANCHES:
        mvar[b.end] += bool(b.ratio) * b.b / 2 * BASE_MVA
    buses = [
        f"{b.number},'{b.name}',{b.kv},{b.kind},0,{mvar[b.number]},{b.area},1,{b.vm},{b.va},1" for b in BUSES
    ]
    middle = section("BRANCH", "GENERATOR"), section("TRANSFORMER", "BRANCH")
    sections = (buses, section("LOAD", "BUS"), UNITS, *middle, [], [], [], switched, *[[]] * 7)
    return "\n".join([f"0, {BASE_MVA}{header}", "Sample", "", *(x for s in sections for x in (*s, "0")), ""])


def raw_36():
    text = sample.raw(
        35,
        switching_device=["4,305,'S',0.0001,'HEAVY',0,1,1,2,'Tie'"],
        switched_shunt=["8,'1',1,0,1,1.05,0.95,0,0,100,'',0,'Bank',1,2,4"],
        induction_machine=["8,'M',0,1,2,1,1,1,'Pump',1,1,5,69,2,3"],
    )
    for name, added in (
        ("FIXED_SHUNT", "0 / END OF VOLTAGE DROOP CONTROL DATA"),
        ("GENERATOR", "'HEAVY','',800,900\n0 / END OF SWITCHING DEVICE RATING SET DATA"),
        ("INDUCTION_MACHINE", "'HOMES','Residential'\n0\n0\n0"),
    ):
        text = text.replace(f"END OF {name} DATA", f"END OF {name} DATA\n{added}")
    return text.replace(", 35, ", ", 36, ").replace(",0,0,0,0,1\n", ",0,0,0,0,1,0,2,12.5\n")


def rawx():
    """The twin of `sample.raw(35)`, with its fields in another order."""

    def table(fields, rows):
        return {"fields": fields.split()[::-1], "data": [row[::-1] for row in rows]}

    trafos = [b for b in BRANCHES if b.ratio]
    network = {
        "caseid": {"fields": ["sbase", "nxfrat", "basfrq", "title1"], "data": [BASE_MVA, 1, 50, "Sample"]},
        "bus": table(
            "ibus name baskv ide area vm va nvhi nvlo evhi evlo",
            [[b.number, b.name, b.kv, b.kind, b.area, b.vm, b.va, 1.08, 0.92, 1.1, 0.9] for b in BUSES],
        ),
        "load": table(
            "ibus loadid pl ql ip", [[b.number, "1 ", b.p_load, b.q_load, None] for b in BUSES if b.p_load]
        ),
        "fixshunt": table(
            "ibus shntid bl",
            [[b.number, "1", b.b_mvar] for b in BUSES if b.b_mvar]
            + [[b.end, "T", b.b / 2 * BASE_MVA] for b in trafos if b.b],
        ),
        "generator": table(
            "ibus machid pg qg qt qb vs mbase zx pt pb",
            [
                [b.number, "G1", b.p_gen, b.q_gen, Q_MAX, Q_MIN, b.vm, 100, 0.2, 300, 0]
                for b in BUSES
                if b.p_gen or b.kind == 3
            ],
        ),
        "acline": table(
            "ibus jbus ckt rpu xpu bpu rate1 rate2 stat",
            [
                [b.start, b.end, str(b.circuit), b.r, b.x, b.b, b.rating, 1.2 * b.rating, int(b.on)]
                for b in BRANCHES
                if not b.ratio
            ],
        ),
        "transformer": table(
            "ibus jbus ckt mag2 r1_2 x1_2 windv1 ang1 wdg1rate1 wdg1rate2 windv2",
            [
                [
                    b.start,
                    b.end,
                    str(b.circuit),
                    b.b / 2 / b.ratio**2,
                    b.r,
                    b.x,
                    b.ratio,
                    b.shift,
                    b.rating,
                    1.2 * b.rating,
                    1,
                ]
                for b in trafos
            ],
        ),
    }
    return json.dumps({"network": network}).replace("], [", "],\n[")


def pwf_without_columns(bus_columns, branch_columns, end_mark="99999"):
    """The sample's PWF file with some columns, counted from 1, cut out of DBAR and DLIN."""
    lines, dropped = [], ()
    for line in sample.pwf().split("\n"):
        if line in ("DBAR", "DLIN", "99999"):
            dropped = {"DBAR": bus_columns, "DLIN": branch_columns}.get(line, ())
            lines.append(end_mark if line == "99999" else line)
        elif not (dropped and line.startswith("(")):
            lines.append("".join(c for n, c in enumerate(line, 1) if n not in dropped))
    return "\n".join(lines)


def pwf_four_digits():
    buses, mark, rest = pwf_without_columns((1, 9, 23, 53, 74), (1, 6, 11, 59), "9999").partition(
        "9999\nDLIN"
    )
    return re.sub(r"(?m)^([ \d]{4})(?= [LD]\d)", r"\1 ", buses) + mark + rest


# A 380 kV line of 10 ohms feeds 500 MW at unity power factor.
UCTE = "\n".join(
    [
        "##C 2007.05.01",
        "Two nodes",
        "##N",
        "##ZDE",
        card(
            8,
            "DNORTH11",
            21,
            "Köln".ljust(12),
            23,
            0,
            25,
            3,
            32,
            400.0,
            40,
            0.0,
            48,
            0.0,
            56,
            -500.0,
            64,
            0.0,
            88,
            999.0,
            96,
            -999.0,
        ),
        card(8, "DSOUTH11", 21, "South".ljust(12), 23, 0, 25, 0, 40, 500.0, 48, 0.0, 56, 0.0, 64, 0.0),
        "##L",
        card(8, "DNORTH11", 17, "DSOUTH11", 19, 1, 21, 0, 28, 0.0, 35, 10.0, 44, 0.0, 51, 2000),
        "##T",
        "##R",
        "",
    ]
)


def _profile(name, kind, objects, depends_on=()):
    """`objects` are (class, id, properties). An id or a value with # refers to an object."""
    links = "".join(f'<md:Model.DependentOn rdf:resource="urn:uuid:{other}"/>' for other in depends_on)
    lines = [
        '<rdf:RDF xmlns:cim="http://iec.ch/TC57/2013/CIM-schema-cim16#" '
        'xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#" '
        'xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">',
        f'<md:FullModel rdf:about="urn:uuid:{name}">{links}',
        f"<md:Model.profile>http://entsoe.eu/CIM/{kind}/3/1</md:Model.profile></md:FullModel>",
    ]
    for tag, identity, properties in objects:
        lines.append(f'<cim:{tag} rdf:{"about" if identity[0] == "#" else "ID"}="{identity}">')
        for key, value in properties.items():
            is_link = str(value).startswith("#")
            lines.append(
                f'<cim:{key} rdf:resource="{value}"/>' if is_link else f"<cim:{key}>{value}</cim:{key}>"
            )
        lines.append(f"</cim:{tag}>")
    return "\n".join([*lines, "</rdf:RDF>"])


def cgmes(south_kv, south_degree):
    """The grid of `UCTE`, by file name. Its base voltage is in the boundary set."""
    ends = {
        "_t1": ("_line", 1, "_n"),
        "_t2": ("_line", 2, "_s"),
        "_t3": ("_grid", 1, "_n"),
        "_t4": ("_load", 1, "_s"),
    }
    line = {"ACLineSegment.r": 0, "ACLineSegment.x": 10, "ACLineSegment.bch": 0, "ACLineSegment.gch": 0}
    equipment = [
        ("ACLineSegment", "_line", line | {"Conductor.length": 1, "ConductingEquipment.BaseVoltage": "#_kv"}),
        ("EnergyConsumer", "_load", {"IdentifiedObject.name": "Town"}),
        ("ExternalNetworkInjection", "_grid", {"RegulatingCondEq.RegulatingControl": "#_avr"}),
        (
            "RegulatingControl",
            "_avr",
            {
                "RegulatingControl.Terminal": "#_t3",
                "RegulatingControl.mode": "#RegulatingControlModeKind.voltage",
            },
        ),
        *(
            ("Terminal", t, {"Terminal.ConductingEquipment": f"#{e}", "ACDCTerminal.sequenceNumber": n})
            for t, (e, n, _) in ends.items()
        ),
    ]
    topology = [
        *(
            ("TopologicalNode", n, {"IdentifiedObject.name": n[1], "TopologicalNode.BaseVoltage": "#_kv"})
            for n in ("_n", "_s")
        ),
        *(
            ("Terminal", f"#{t}", {"Terminal.TopologicalNode": f"#{node}"})
            for t, (_, _, node) in ends.items()
        ),
    ]
    hypothesis = [
        ("EnergyConsumer", "#_load", {"EnergyConsumer.p": 500, "EnergyConsumer.q": 0}),
        (
            "ExternalNetworkInjection",
            "#_grid",
            {"ExternalNetworkInjection.referencePriority": 1, "RegulatingCondEq.controlEnabled": "true"},
        ),
        (
            "RegulatingControl",
            "#_avr",
            {"RegulatingControl.enabled": "true", "RegulatingControl.targetValue": 400},
        ),
        *(("Terminal", f"#{t}", {"ACDCTerminal.connected": "true"}) for t in ends),
    ]
    state = [
        (
            "SvVoltage",
            f"_v{node}",
            {"SvVoltage.TopologicalNode": f"#{node}", "SvVoltage.v": kv, "SvVoltage.angle": angle},
        )
        for node, kv, angle in (("_n", 400, 0), ("_s", south_kv, south_degree))
    ]
    return {
        "eq.xml": _profile("eq", "EquipmentCore", equipment),
        "tp.xml": _profile("tp", "Topology", topology, ["eq"]),
        "ssh.xml": _profile("ssh", "SteadyStateHypothesis", hypothesis, ["eq"]),
        "sv.xml": _profile("sv", "StateVariables", state, ["tp", "ssh"]),
        "bd.xml": _profile(
            "bd", "EquipmentBoundary", [("BaseVoltage", "_kv", {"BaseVoltage.nominalVoltage": 380})]
        ),
    }


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()
