"""Sensitivities, modes and areas: their cost beside runpp, and the leakage of each area method.

Run it as `python benchmarks/areas.py [speed quality]`. `quality` reads two third-party grids from the folder
that PP_SECURITY_REFERENCE_DATA names.
"""

import os
import resource
import sys
import time
from functools import partial
from pathlib import Path

import pandapower as pp
import pandapower.networks as pn
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import pp_security as pps

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "areas"))

from grids import PUBLISHED, thesis_system


def cpu_seconds(call, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def draw(result, geodata):
    figure = Figure()
    result.plot(figure.add_subplot(), geodata=geodata)
    FigureCanvasAgg(figure).draw()


def speed():
    net = pn.case9241pegase()
    areas = pps.voltage_areas(net)
    runpp = cpu_seconds(partial(pp.runpp, net), 5)
    print(f"case9241pegase, CPU time from the net; runpp takes {runpp:.3f} s")
    calls = {
        "qv_modes, 20 modes (target 5)": (partial(pps.qv_modes, net, n_modes=20), 3),
        "all_bus_modes, 20 modes": (partial(pps.all_bus_modes, net, n_modes=20), 3),
        "sensitivities": (partial(pps.sensitivities, net), 3),
        "voltage_areas (target 30)": (partial(pps.voltage_areas, net), 3),
        "  electrical_distance": (partial(pps.voltage_areas, net, method="electrical_distance"), 1),
        "  mode_shape, 200 modes": (partial(pps.voltage_areas, net, method="mode_shape", max_modes=200), 1),
        "  row_angle": (partial(pps.voltage_areas, net, method="row_angle"), 1),
        "map at the coordinates": (partial(draw, areas, True), 1),
        "map in a computed layout": (partial(draw, areas, False), 1),
    }
    for name, (call, repeats) in calls.items():
        seconds = cpu_seconds(call, repeats)
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            1e6 if sys.platform == "darwin" else 1e3
        )
        print(f"{name:32} {seconds:6.2f} s {seconds / runpp:6.1f} x runpp   process peak {peak_mb:4.0f} MB")


def quality():
    if "PP_SECURITY_REFERENCE_DATA" not in os.environ:
        sys.exit("set PP_SECURITY_REFERENCE_DATA to the folder of reference data")
    print("Leakage at the published method's number of areas (share of the buses in the largest area)")
    print(f"{'':26} areas {'published':>15} {'attached':>15} {'distance':>15} {'default':>15}")
    for name, settings in PUBLISHED.items():
        grid = pps.Grid(thesis_system(name, Path(os.environ["PP_SECURITY_REFERENCE_DATA"])))
        for options, enforce in settings:
            run = partial(pps.voltage_areas, grid, enforce_q_lims=enforce)
            results = [run(**options), run(**options, attach=True)]
            count = len(results[0].areas)
            results += [run(method="electrical_distance", n_areas=count), run(n_areas=count)]
            cells = [f"{r.leakage:.4f} ({r.areas.n_buses.max() / len(r.bus):4.0%})" for r in results]
            print(f"{name:14} {options['method']:11} {count:5}", *(f"{cell:>15}" for cell in cells))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "quality"]:
        {"speed": speed, "quality": quality}[part]()
