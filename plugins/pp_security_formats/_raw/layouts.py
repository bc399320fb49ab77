"""The order of sections and of their fields in each version, under PSS/E's own names."""

from __future__ import annotations

VERSIONS = (*range(23, 27), *range(29, 37))
HEADER = ["IC", "SBASE", "REV", "XFRRAT", "NXFRAT", "BASFRQ"]

# Words by which the comment after a section's end mark names the next one. The first match counts.
SECTION_WORDS = {
    "switched shunt": "SWITCHED SHUNT",
    "fixed shunt": "SHUNT",
    "load type": "LOAD TYPE",
    "interface element": "INTERFACE ELEMENT",
    "interface": "INTERFACE",
    "rating set": "RATING SET",
    "voltage droop": "DROOP",
    "transformer adjustment": "ADJUSTMENT",
    "switching device": "SWITCHING DEVICE",
    "impedance correction": "CORRECTION",
    "multi-terminal DC": "MULTI.TERMINAL",
    "multi-section line": "MULTI.SECTION",
    "two-terminal DC": "TWO.TERMINAL",
    "VSC DC": "VSC|VOLTAGE SOURCE",
    "inter-area transfer": "TRANSFER",
    "branch": "NON.TRANSFORMER|^BRANCH",
    "induction machine": "INDUCTION",
    **{name: f"^{name}" for name in ("bus", "load", "generator", "transformer", "area", "zone", "owner")},
    **{name: f"^{name}" for name in ("FACTS", "GNE", "substation")},
}


def sections(version: int) -> list[str]:
    order = [
        ("bus", True),
        ("load", version >= 24),
        ("fixed shunt", version >= 31),
        ("voltage droop", version >= 36),
        ("generator", True),
        ("rating set", version >= 36),
        ("branch", True),
        ("switching device", version >= 34),
        ("transformer" if version >= 29 else "transformer adjustment", True),
        *((name, True) for name in ("area", "two-terminal DC")),
        ("VSC DC", version >= 29),
        ("switched shunt", version <= 30),
        *((name, True) for name in ("impedance correction", "multi-terminal DC", "multi-section line")),
        *((name, True) for name in ("zone", "inter-area transfer", "owner", "FACTS")),
        ("switched shunt", version >= 31),
        ("GNE", version >= 32),
        ("induction machine", version >= 33),
        *((name, version >= 36) for name in ("load type", "interface", "interface element")),
        ("substation", version >= 34),
    ]
    return [name for name, present in order if present]


def fields(version: int) -> dict[str, list[str]]:
    def since(first: int, names: str) -> str:
        return names if version >= first else ""

    def until(last: int, names: str) -> str:
        return names if version <= last else ""

    owners = "O1 F1 O2 F2 O3 F3 O4 F4"
    rates = " ".join(f"RATE{n}" for n in range(1, 13 if version >= 34 else 4))
    blocks = " ".join(f"{since(35, f'S{n}')} N{n} B{n}" for n in range(1, 9))
    layouts = {
        "bus": f"I NAME BASKV IDE {until(30, 'GL BL')} AREA ZONE {since(31, 'OWNER')} VM VA "
        + since(31, "NVHI NVLO EVHI EVLO"),
        "load": "I ID STATUS AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT "
        + since(34, "DGENP DGENQ DGENF"),
        "fixed shunt": "I ID STATUS GL BL",
        "generator": f"I ID PG QG QT QB VS IREG {since(35, 'NREG')} MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB "
        f"{since(35, 'BASLOD')} {owners} WMOD WPF {since(36, 'DROOPNAME')}",
        "voltage droop": "NAME STATUS",
        "rating set": f"RSETNAM DESC {rates}",
        "branch": f"I J CKT R X B {since(34, 'NAME')} {rates} {until(26, 'RATIO ANGLE')} "
        f"GI BI GJ BJ ST {since(36, 'BP')} {since(31, 'MET')} LEN",
        "transformer adjustment": "I J CKT CONT RMA RMI VMA VMI STEP TAB CNTRL",
        "switching device": f"I J CKT X {since(36, 'RSETNAM') or rates} ST NSTAT MET STYPE NAME",
        "transformer": f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {owners} VECGRP ZCOD",
        "transformer impedance": "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1",
        "winding": f"WINDV NOMV ANG {rates} COD CONT {since(35, 'NODE')} RMA RMI VMA VMI NTP TAB",
        "area": "I ISW PDES PTOL ARNAME",
        "two-terminal DC": "NAME MDC RDC SETVL VSCHD VCMOD RCOMP DELTI",
        "converter": f"IP NB ANMX ANMN RC XC EBAS TR TAP TMX TMN STP IC {since(35, 'ND')} IF IT ID XCAP",
        "VSC DC": "NAME MDC RDC",
        "VSC converter": "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ REMOT",
        "multi-terminal DC": "NAME NCONV NDCBS NDCLN MDC VCONV VCMOD VCONVN",
        "multi-terminal converter": "IP NB ANMX ANMN RC XC EBAS TR TAP TMX TMN STP SETVL DCPF MARG CNVCOD",
        "DC bus": "IDC IB AREA ZONE DCNAME IDC2",
        "DC line": f"IDC JDC DCCKT {since(31, 'MET')} RDC",
        "multi-section line": f"I J ID {since(31, 'MET')} " + " ".join(f"DUM{n}" for n in range(1, 10)),
        "FACTS": "NAME I J MODE PDES QDES VSET SHMX TRMX VTMN VTMX VSMX IMX LINX RMPCT "
        "OWNER SET1 SET2 VSREF REMOT",
        "switched shunt": f"I {since(35, 'ID')} MODSW {since(32, 'ADJM STAT')} VSWHI VSWLO SWREM "
        f"{since(35, 'NREG')} {since(30, 'RMPCT')} {since(29, 'RMIDNT')} BINIT {since(36, 'NAME')} {blocks}",
        "induction machine": f"I ID STAT SCODE DCODE AREA ZONE OWNER {since(36, 'NAME')} "
        "TCODE BCODE MBASE RATEKV PCODE PSET",
        "GNE": "NAME",
    }
    if version == 23:
        layouts["bus"] = "I IDE PL QL GL BL AREA VM VA NAME BASKV ZONE"
    return {name: layout.split() for name, layout in layouts.items()}
