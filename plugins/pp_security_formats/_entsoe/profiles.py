"""The XML files of a CGMES model, and the ones beside them that it needs."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

from pp_security.errors import FileError, listing
from pp_security.readers import MAX_FILE_BYTES, read_archive

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_NODES = ("TopologicalNode", "ConnectivityNode", "BaseVoltage")
_NEEDED = {
    "EQ": "Equipment(?!Boundary)",
    "TP": "Topology(?!Boundary)",
    "SSH": "SteadyStateHypothesis",
}
_HEAD_BYTES, _MOST_NEIGHBOURS, _BOUNDARY_BYTES = 20_000, 200, 20_000_000


@dataclass
class Profile:
    """One file, with the little that must be known before it is converted."""

    content: bytes
    model: str = ""
    kinds: str = ""
    depends_on: set[str] = field(default_factory=set)
    defined: set[str] = field(default_factory=set)
    referenced: set[str] = field(default_factory=set)
    # The voltage in kV and the angle of each topological node, in a file of state variables.
    voltages: dict[str, tuple[float, float]] = field(default_factory=dict)


def gather(path: Path, boundary: list[Path]) -> list[Profile]:
    """The profiles of a file, with the files beside it that those depend on."""
    found = [profile for file in (path, *boundary) for profile in _profiles(file)]
    if not found:
        raise FileError(f"{path} holds no CGMES file. If it is an archive of another format, unpack it first")
    if _missing_kinds(found):
        _add_dependencies(found, path)
    if missing := _missing_kinds(found):
        raise FileError(
            f"{path} lacks the CGMES profiles {listing(missing)}. Give one zip of all the model's files, or "
            "its SV file with the others beside it"
        )
    if _undefined(found) and not boundary:
        found += _boundary_beside(path, _undefined(found))
    if undefined := _undefined(found):
        raise FileError(
            f"{path} refers to nodes or base voltages that it lacks: {listing(sorted(undefined), 3)}. "
            "They are in the boundary set. Put that beside this file, or give boundary="
        )
    return list({profile.model or id(profile): profile for profile in found}.values())


def _missing_kinds(found: list[Profile]) -> list[str]:
    kinds = " ".join(profile.kinds for profile in found)
    missing = [name for name, pattern in _NEEDED.items() if not re.search(pattern, kinds)]
    # A node-breaker model has its topology in its switches.
    has_switches = any(b"Terminal.ConnectivityNode" in profile.content for profile in found)
    return [name for name in missing if name != "TP" or not has_switches]


def _undefined(found: list[Profile]) -> set[str]:
    return set().union(*(one.referenced for one in found)).difference(*(one.defined for one in found))


def _neighbours(path: Path) -> list[Path]:
    files = sorted(file for file in path.parent.iterdir() if file.suffix.lower() in (".zip", ".xml", ".rdf"))
    files = [file for file in files if file != path and file.is_file()]
    return [file for file in files if file.stat().st_size <= MAX_FILE_BYTES][:_MOST_NEIGHBOURS]


def _add_dependencies(found: list[Profile], path: Path) -> None:
    files: dict[str, Path] = {}
    for file in _neighbours(path):
        for head in _heads(file):
            if model := re.search(rb'FullModel\s+rdf:about="([^"]+)"', head):
                files.setdefault(model[1].decode(errors="replace"), file)
    for profile in found:
        for model_id in sorted(profile.depends_on & files.keys() - {one.model for one in found}):
            found += [one for one in _profiles(files.pop(model_id)) if one.model == model_id]


def _boundary_beside(path: Path, undefined: set[str]) -> list[Profile]:
    sets: list[Profile] = []
    for file in _neighbours(path):
        heads = _heads(file) if file.stat().st_size < _BOUNDARY_BYTES else []
        if heads and all(re.search(rb"Model\.profile>[^<]*Boundary", head) for head in heads):
            profiles = list(_profiles(file))
            sets += profiles if any(profile.defined & undefined for profile in profiles) else []
    # Of two editions of a boundary set, neither may be guessed.
    unique = {profile.model: profile for profile in sets}
    return sets if len({profile.kinds for profile in unique.values()}) == len(unique) else []


def _heads(file: Path) -> list[bytes]:
    """The start of each XML file. A neighbour that cannot be read is none of the model's."""
    try:
        if file.suffix.lower() == ".zip":
            return [content[:_HEAD_BYTES] for _, content in _contents(file)]
        with file.open("rb") as opened:
            return [opened.read(_HEAD_BYTES)]
    except (FileError, OSError):
        return []


def _contents(file: Path) -> Iterator[tuple[str, bytes]]:
    with file.open("rb") as opened:
        is_archive = opened.read(2) == b"PK"
    if not is_archive:
        yield str(file), file.read_bytes()
        return
    for name, content in read_archive(file):
        if name.lower().endswith((".xml", ".rdf")) and "__MACOSX" not in name:
            yield f"{file}, {name}", content


def _profiles(file: Path) -> Iterator[Profile]:
    for name, content in _contents(file):
        # Without the zero bytes, UTF-16 reads the same.
        if b"<!DOCTYPE" in content.replace(b"\0", b""):
            raise FileError(f"{name} has a DOCTYPE, which no CGMES file needs. It is not opened")
        try:
            profile = _scan(content)
        except (ElementTree.ParseError, ValueError, LookupError) as error:
            raise FileError(f"{name} is damaged or cut short: {error}") from None
        if profile.kinds:
            yield profile
        elif b"CIM-schema-cim1" in content[:_HEAD_BYTES]:
            raise FileError(f"{name} is CIM without a CGMES header. Export it as CGMES 2.4.15 or 3.0")


def _scan(content: bytes) -> Profile:
    profile = Profile(content)
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        tag = element.tag.rpartition("}")[2]
        identity = element.get(f"{_RDF}ID") or element.get(f"{_RDF}about")
        if identity is None:
            continue
        values = {
            child.tag.rpartition("}")[2]: child.get(f"{_RDF}resource") or child.text for child in element
        }
        if tag == "FullModel":
            profile.model = identity
            profile.kinds = " ".join(child.text or "" for child in element if child.tag.endswith(".profile"))
            links = (child for child in element if child.tag.endswith(".DependentOn"))
            profile.depends_on = {child.get(f"{_RDF}resource", "") for child in links}
        elif tag in _NODES:
            profile.defined.add(bare(identity))
        elif tag == "SvVoltage":
            v_kv, angle = (float(values.get(f"SvVoltage.{name}") or "nan") for name in ("v", "angle"))
            profile.voltages[bare(values.get("SvVoltage.TopologicalNode"))] = v_kv, angle
        if not tag.startswith("Sv"):
            profile.referenced |= {bare(v) for name, v in values.items() if name.partition(".")[2] in _NODES}
        element.clear()
    return profile


def bare(identity: object) -> str:
    """An id without the marks that differ between a definition and a reference."""
    return str(identity).removeprefix("urn:uuid:").lstrip("#_")
