"""Sensitivities, modes and areas: their cost beside runpp, and the leakage of each area method.

Run it as `python benchmarks/areas.py [speed untuned quality thresholds inferences]`. The last three read
third-party grids from the folder that PP_SECURITY_REFERENCE_DATA names.
"""

import contextlib
import itertools
import json
import sys
from functools import partial
from pathlib import Path

import pandapower.networks as pn
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import pp_security as pps
from _measure import best_seconds, peak_mb, reference_data, run_parts, runpp_seconds

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "areas"))

from grids import PUBLISHED, groups, thesis_system

# The default method's weights were tuned on the systems of PUBLISHED. These had no part in that.
UNTUNED = ("case24_ieee_rts", "case57", "case89pegase", "case145", "iceland", "case1888rte", "GBnetwork")


def draw(result):
    figure = Figure()
    result.plot(figure.add_subplot())
    FigureCanvasAgg(figure).draw()


def speed():
    net = pn.case9241pegase()
    runpp, areas = runpp_seconds(net), partial(pps.voltage_areas, net)
    print(f"case9241pegase, each from the net; runpp takes {runpp:.3f} s")
    calls = {
        "qv_modes, 20 modes (target 5)": (partial(pps.qv_modes, net, n_modes=20), 3),
        "all_bus_modes, 20 modes": (partial(pps.all_bus_modes, net, n_modes=20), 3),
        "sensitivities": (partial(pps.sensitivities, net), 3),
        "voltage_areas (target 30)": (areas, 3),
        "  its map": (partial(draw, areas()), 1),
        "  electrical_distance": (partial(areas, method="electrical_distance"), 1),
        "  mode_shape, 200 modes": (partial(areas, method="mode_shape", max_modes=200), 1),
        "  row_angle": (partial(areas, method="row_angle"), 1),
    }
    for name, (call, repeats) in calls.items():
        seconds = best_seconds(call, repeats)
        print(f"{name:32} {seconds:6.2f} s {seconds / runpp:6.1f} x runpp   peak so far {peak_mb():4.0f} MB")


def leakage(result):
    return f"{result.leakage:.4f} ({result.areas.n_buses.max() / len(result.bus):4.0%})".rjust(15)


def quality():
    print("The default was tuned on these systems")
    print("Leakage at the published method's number of areas (share of the buses in the largest area)")
    print(f"{'':26} areas {'published':>15} {'attached':>15} {'distance':>15} {'default':>15}")
    for name, settings in PUBLISHED.items():
        grid = pps.Grid(thesis_system(name, reference_data()))
        for options, enforce in settings:
            run = partial(pps.voltage_areas, grid, enforce_q_lims=enforce)
            results = [run(**options), run(**options, attach=True)]
            count = len(results[0].areas)
            results += [run(method="electrical_distance", n_areas=count), run(n_areas=count)]
            print(f"{name:14} {options['method']:11} {count:5}", *map(leakage, results))


def nearest_count(run, count):
    for n_areas in sorted(range(2, 2 * count + 1), key=lambda n: abs(n - count)):
        with contextlib.suppress(pps.OptionError):
            return run(n_areas=n_areas)
    raise RuntimeError(f"no threshold gives about {count} areas")


def untuned():
    print("Leakage at the default's own number of areas, or the nearest that a threshold gives, with the")
    print("default's at that number beside it (share of the buses in the largest area)")
    print(f"{'':36} areas {'that method':>15} {'default':>15}")
    for name in UNTUNED:
        run = partial(pps.voltage_areas, pps.Grid(getattr(pn, name)()))
        count = len(run().areas)
        for method in ("mode_shape", "row_angle", "electrical_distance"):
            theirs = nearest_count(partial(run, method=method, attach=True), count)
            ours = run(n_areas=len(theirs.areas))
            print(f"{name:16} {method:19} {len(theirs.areas):5}", leakage(theirs), leakage(ours), flush=True)


def inferences():
    print("Mode shapes with and without our rules: the Jaccard index of each published area's best match")
    cases = json.loads((reference_data() / "voltage-control-areas" / "expected.json").read_text())["cases"]
    for name, ((options, enforce), *_) in PUBLISHED.items():
        grid = pps.Grid(thesis_system(name, reference_data()))
        printed = cases[name]["mode_shape_areas"]
        sigmas = sorted({printed["parameters"]["sigma"], options["sigma"]})
        for sigma, overlap, guard in itertools.product(sigmas, ("strict", "strongest"), (False, True)):
            rules = {"sigma": sigma, "overlap": overlap, "one_signed_guard": guard}
            result = pps.voltage_areas(grid, enforce_q_lims=enforce, **options | rules)
            matches = [
                max(len(own & set(buses)) / len(own | set(buses)) for own in groups(result))
                for buses in printed["published"].values()
            ]
            print(
                f"{name:14} {sigma=:<4} {overlap:9} {guard=!s:5} {len(result.areas):3} areas,",
                f"{result.details['modes_examined']:3} modes, leakage {result.leakage:.3f}:",
                *(f"{match:.2f}" for match in matches),
            )


def thresholds():
    print("Thresholds that give 2 to 40 areas, and at how many of them the default leaks no more")
    for name, settings in PUBLISHED.items():
        grid = pps.Grid(thesis_system(name, reference_data()))
        sweep = partial(pps.area_sweep, grid, enforce_q_lims=settings[0][1])
        ours = sweep(values=range(2, min(40, len(grid.sources)) + 1)).sweep.leakage
        for method, attach in itertools.product(("mode_shape", "row_angle"), (False, True)):
            theirs = sweep(method=method, method_options={"attach": attach}).sweep
            theirs = theirs[theirs.areas.isin(ours.index)]
            won = (theirs.areas.map(ours) <= theirs.leakage).sum()
            print(f"{name:14} {method:11} attach={attach!s:5} {won:3} of {len(theirs)}")


if __name__ == "__main__":
    run_parts(speed, untuned, quality, thresholds, inferences)
