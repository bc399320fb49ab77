"""Standard models beside PSS/E's curves and beside ANDES, and the speed of a large case.

Run it as `python benchmarks/dynamic_models.py [psse models speed]`. The first and last need reference data.
ANDES_PYTHON names the interpreter that has ANDES, if it is not this one.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import pp_security as pps
import pp_security_dynamics as dyn
from _measure import reference_data, run_parts, timed

HERE = Path(__file__).parent
# The tests' folder takes the place of this one, as both hold something called dynamics.
sys.path[0] = str(HERE.parent / "tests")
from dynamics import psse as cases  # noqa: E402
from dynamics import records  # noqa: E402


def peer(**job):
    with tempfile.TemporaryDirectory() as folder:
        out, path = Path(folder) / "out.npz", Path(folder) / "job.json"
        # ANDES needs the whole header, which some files cut short.
        body = Path(job["raw"]).read_text().partition("\n")[2]
        job["raw"] = Path(folder) / "grid.raw"
        job["raw"].write_text("0, 100.0, 33, 0, 1, 60.0\n" + body)
        path.write_text(json.dumps(job | {"out": out}, default=str))
        command = [os.environ.get("ANDES_PYTHON", sys.executable), HERE / "_andes.py", path]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return dict(np.load(out))


def gaps(result, theirs, events_s):
    """The greatest differences of voltage and speed, and how far the peer's own voltages move."""
    time_s = theirs["t"]
    kept = np.all([np.abs(time_s - instant) > 0.011 for instant in events_s], axis=0)
    ours = [np.interp(time_s, result.vm_pu.index, result.vm_pu[bus]) for bus in theirs["bus"]]
    vm_gap = np.nanmax(np.abs(np.transpose(ours) - theirs["vm"])[kept])
    buses = result.initial_state["bus"].to_numpy()
    speed_gap = 0.0
    for bus, speed in zip(theirs["speed_bus"], theirs["speed"].T, strict=True):
        # ANDES keeps a unit that is off, at a speed of zero.
        if (buses == bus).sum() == 1 and speed[0] > 0:
            own = result.frequency_hz.iloc[:, (buses == bus).argmax()]
            speed_gap = max(speed_gap, np.abs(np.interp(time_s, own.index, own) - 60 * speed).max())
    moved = np.abs(theirs["vm"] - theirs["vm"][0]).max()
    return f"voltage {vm_gap:.5f} pu of {moved:.3f}, speed {1000 * speed_gap:.2f} mHz, to {time_s[-1]:g} s"


def psse():
    for name in cases.CASES:
        shares = cases.errors(reference_data() / "dynamics-psse", name)
        print(f"  {name}: {max(shares.values()):.2f} of its tolerance")


def _in_andes_order(record):
    """ANDES reads the values of an ESST1A in another order than PSS/E writes them, and has no EXDC1."""
    if "ESST1A" not in record:
        return record.replace("EXDC1", "IEEEX1")
    values = record.split()
    order = [0, 1, 2, 3, 4, 5, 7, 6, 9, 8, 12, 13, 10, 11, 20, 19, 14, 15, 17, 18, 16]
    return " ".join(values[k] for k in order)


def models():
    """A fault of 0.1 s beside a unit with each model. ANDES runs GENSAL, SCRX and GGOV1 as other models."""
    units = {name: ["GENROU", name] for name in ("SEXS", "IEEET1", "EXDC1", "EXST1", "ESST1A", "ESST4B")}
    units |= {name: ["GENROU", "SEXS", name] for name in ("TGOV1", "IEEEG1")}
    units |= {"REGCA1": ["REGCA1", "REECA1"]}
    fault = dyn.Fault(3, duration_s=0.1, x_pu=0.15)
    for names in units.values():
        with tempfile.TemporaryDirectory() as folder:
            raw, dyr = records.write_case(Path(folder), names)
            result = pps.simulate(pps.read_net(raw), data=dyr, events=fault, end_s=5, sample_s=0.002)
            records.write_case(Path(folder), names, edit=_in_andes_order)
            event = {"bus": 3, "tf": 1.0, "tc": 1.1, "xf": fault.x_pu}
            theirs = peer(raw=raw, dyr=dyr, fault=event, end_s=5, step_s=0.002)
        print(f"  {' + '.join(names)}: {gaps(result, theirs, (1.0, 1.1))}", flush=True)


def speed():
    """10 s of a line trip, in CPU time (target: 100 times ANDES)."""
    folder = reference_data() / "real-files"
    raw, dyr = folder / "ACTIVSg2000.raw", folder / "ACTIVSg2000.dyr"
    net = cases.read(raw)
    system = dyn.DynamicSystem(net, data=dyr, flow="realistic")
    flows = cases.line_flows_mw(system)
    single = ~net.line.duplicated(["from_bus", "to_bus"], keep=False)
    line = flows[single].idxmax()
    run, seconds = timed(dyn.Scenario(system, dyn.Trip(("line", line)), sample_s=1 / 30).run, 3)
    ends = [int(net.line.at[line, end]) for end in ("from_bus", "to_bus")]
    print(f"  line {ends}, {flows[line]:.0f} MW: {seconds:.2f} s at 5 ms; {run.status}", flush=True)
    for label, step in (("its default step of 33 ms", {}), ("the same step", {"step_s": 0.005})):
        theirs = peer(raw=raw, dyr=dyr, trip=ends, end_s=10, **step)
        print(f"  ANDES at {label}: {theirs['cpu'][1]:.1f} s, {theirs['cpu'][1] / seconds:.0f} times as long")
        print(f"    {gaps(dyn.SimulationResult.of(run), theirs, (1.0, 1.02))}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pps.SecurityWarning)
    run_parts(psse, models, speed)
