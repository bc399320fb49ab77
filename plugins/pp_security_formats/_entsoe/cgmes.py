"""CGMES 2.4.15 and 3.0."""

from __future__ import annotations

import importlib.util
import os
import tempfile
from collections.abc import Iterable
from math import nan
from pathlib import Path

import numpy as np
from pandapower import pandapowerNet

from pp_security.errors import FileError
from pp_security_formats._entsoe.converting import convert
from pp_security_formats._entsoe.profiles import Profile, bare, gather

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | None

# The converter's default of 1 MVA is no base for a transmission grid.
_BASE_MVA = 100.0


def read_cgmes(path: Path, boundary: Paths) -> pandapowerNet:
    if importlib.util.find_spec("lxml") is None:
        raise FileError(f"cannot read {path}: CGMES files need lxml (pip install 'pp-security[cgmes]')")
    from pandapower.converter.cim.cim2pp.from_cim import from_cim

    given = [boundary] if isinstance(boundary, str | os.PathLike) else list(boundary or ())
    files = [Path(file).expanduser() for file in given]
    for file in files:
        if not file.is_file():
            raise FileError(f"{file}: no such file")
    profiles = gather(path, files)
    version = "3.0" if any("-EU/" in profile.kinds for profile in profiles) else "2.4.15"
    with tempfile.TemporaryDirectory() as folder:
        # The converter gets checked copies under our own names, and so unpacks nothing itself.
        names = [os.path.join(folder, f"{n}.xml") for n in range(len(profiles))]
        for name, profile in zip(names, profiles, strict=True):
            Path(name).write_bytes(profile.content)
        net = convert(path, lambda: from_cim(names, cgmes_version=version, sn_mva=_BASE_MVA))
    # These hold the converter's log and its raw tables, which a saved net cannot.
    for name in ("report_container", "CGMES"):
        net.pop(name, None)
    _keep_state(net, profiles)
    return net


def _keep_state(net: pandapowerNet, profiles: list[Profile]) -> None:
    voltages = {node: voltage for profile in profiles for node, voltage in profile.voltages.items()}
    if voltages:
        v_kv, angle = np.array([voltages.get(bare(node), (nan, nan)) for node in net.bus["cim_topnode"]]).T
        net.bus["stored_vm_pu"] = np.where(v_kv > 0, v_kv, nan) / net.bus["vn_kv"]
        net.bus["stored_va_degree"] = np.where(v_kv > 0, angle, nan)
