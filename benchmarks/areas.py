"""Sensitivities, modes and areas: their cost beside runpp, and the leakage of each area method.

Run it as `python benchmarks/areas.py [speed quality thresholds]`. The last two read third-party grids from
the folder that PP_SECURITY_REFERENCE_DATA names.
"""

import itertools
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

from grids import PUBLISHED, thesis_system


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


def quality():
    print("Leakage at the published method's number of areas (share of the buses in the largest area)")
    print(f"{'':26} areas {'published':>15} {'attached':>15} {'distance':>15} {'default':>15}")
    for name, settings in PUBLISHED.items():
        grid = pps.Grid(thesis_system(name, reference_data()))
        for options, enforce in settings:
            run = partial(pps.voltage_areas, grid, enforce_q_lims=enforce)
            results = [run(**options), run(**options, attach=True)]
            count = len(results[0].areas)
            results += [run(method="electrical_distance", n_areas=count), run(n_areas=count)]
            cells = [f"{r.leakage:.4f} ({r.areas.n_buses.max() / len(r.bus):4.0%})" for r in results]
            print(f"{name:14} {options['method']:11} {count:5}", *(f"{cell:>15}" for cell in cells))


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
    run_parts(speed, quality, thresholds)
