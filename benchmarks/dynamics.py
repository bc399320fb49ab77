"""The dynamic simulator: speed beside runpp, growth with size, first use, and agreement with ANDES.

Run it as `python benchmarks/dynamics.py [speed scaling first_use accuracy]`. The last needs reference data.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandapower.networks as pn
import pandas as pd

import pp_security as pps
import pp_security_dynamics as dyn
from _measure import best_seconds, in_fresh_process, reference_data, run_parts, runpp_seconds


def speed():
    net = pps.cases.load("ieee14_dynamic")
    fault = dyn.Fault(5, duration_s=0.15, trip=("trafo", 9))
    system, unit = dyn.DynamicSystem(net), runpp_seconds(net, 20)
    scenario = dyn.Scenario(system, fault, end_s=20, step_s=0.005)
    options = {"events": fault, "end_s": 20, "step_s": 0.005}
    print(f"  20 s of the 14-bus case at 5 ms; runpp takes {1e3 * unit:.1f} ms (target: at most 1 runpp)")
    for label, call in (
        ("one run, as a placement repeats it", scenario.run),
        ("simulate on a DynamicSystem, with its tables", lambda: pps.simulate(system, **options)),
        ("simulate on the net, with conversion and power flow", lambda: pps.simulate(net, **options)),
    ):
        seconds = best_seconds(call, 20)
        print(f"  {label}: {1e3 * seconds:.1f} ms, {seconds / unit:.2f} runpp")


def scaling():
    for name in ("case118", "case300", "case1354pegase", "case2869pegase", "case9241pegase"):
        net = getattr(pn, name)()
        system = dyn.DynamicSystem(net, typical_data=True)
        fault = dyn.Fault(int(net.load.bus.iloc[0]), time_s=0.1, duration_s=0.05, x_pu=0.05)
        scenario = dyn.Scenario(system, fault, end_s=5, sample_s=0.05)
        run = scenario.run()
        step_us = 1e6 * best_seconds(scenario.run, 3) / (run.stopped_s / 0.005)
        print(
            f"  {name}: {len(system.machines)} machines, {step_us:.1f} µs a step, "
            f"{1e3 * step_us / len(net.bus):.0f} ns a bus; {run.status}"
        )


def first_use():
    code = (
        "import time, pp_security as pps; net = pps.cases.load('kundur'); start = time.process_time(); "
        "pps.power_flow(net); middle = time.process_time(); pps.simulate(net); pps.small_signal(net); "
        "print(middle - start, time.process_time() - middle)"
    )
    with tempfile.TemporaryDirectory() as cache:
        for label in ("compiling", "in the next process"):
            engine, own = map(float, in_fresh_process(code, NUMBA_CACHE_DIR=cache).split())
            print(f"  {label}: {own:.1f} s of CPU, after {engine:.1f} s for the power flow")


def accuracy():
    # The tests' folder takes the place of this one, as both hold something called dynamics.
    sys.path[0] = str(Path(__file__).parents[1] / "tests")
    from dynamics.systems import branch, case, equal_area_s, single_machine
    from dynamics.test_reference import TRAJECTORIES, scenario, trajectory_gaps

    folder = reference_data() / "facts-placement"
    for system, rows in pd.read_csv(folder / "reference/initial_state.csv").groupby("system"):
        ours = dyn.DynamicSystem(case(system)).initial_state().set_index("bus").loc[rows.bus]
        gaps = np.abs(ours[["delta_degree", "efd_pu"]].to_numpy() - rows[["delta_deg", "efd_pu"]].to_numpy())
        flat = np.ptp(pps.simulate(case(system), end_s=20).vm_pu.to_numpy(), axis=0).max()
        print(
            f"  {system}: angle {gaps[:, 0].max():.0e}°, field {gaps[:, 1].max():.0e} pu, drift {flat:.0e} pu"
        )
    for name, rows in pd.read_csv(folder / "reference/modes.csv").groupby("scenario"):
        ours = pps.small_signal(scenario(folder, name)[0]).eigenvalues.to_numpy()
        wanted = (rows.real_per_s + 1j * rows.imag_rad_per_s).to_numpy()
        gaps = np.abs(ours[:, None] - wanted)
        print(f"  {name}: first {ours[gaps.argmin(axis=0)[0]]:.5f}, all within {gaps.min(axis=0).max():.0e}")
    gaps = pd.DataFrame({name: trajectory_gaps(folder, name) for name in TRAJECTORIES}).T
    print(gaps.to_string(float_format="%.5f"))
    net = case("wscc9")
    for bus, name in ((7, "5-7"), (9, "6-9")):
        print(f"  WSCC bus {bus}: {pps.clearing_time(net, bus=bus, trip=branch(net, name)).seconds:.4f} s")
    for f_hz in (50, 60):
        ours = pps.clearing_time(single_machine(f_hz), bus=0, trip="line 1", x_pu=1e-7, tolerance_s=1e-5)
        print(f"  equal area at {f_hz} Hz: {ours.seconds:.5f} s against {equal_area_s(f_hz):.5f} s")


if __name__ == "__main__":
    run_parts(speed, scaling, first_use, accuracy)
