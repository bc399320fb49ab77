"""The time and the page size of `pps.assess`. Parts: targets, budget, command."""

import subprocess
import sys
import tempfile
import time

import pandapower.networks as pn

import pp_security as pps
from _measure import best_seconds, peak_mb, run_parts, runpp_seconds


def _measure(name, net, goal, repeats=0, **options):
    """The whole job, with the page. Without repeats it is timed once, so something must have warmed it."""
    last = {}

    def job():
        last["result"] = pps.assess(net, progress=False, **options)
        last["page"] = last["result"].to_html()

    if repeats:
        seconds = best_seconds(job, repeats)
    else:
        start = time.perf_counter()
        job()
        seconds = time.perf_counter() - start
    sections = last["result"].sections
    print(
        f"{name}: {seconds:.1f} s ({goal}), as long as {seconds / runpp_seconds(net):,.0f} runpp; "
        f"page {len(last['page'].encode()) / 1e3:.0f} kB; {last['result'].verdict}"
    )
    print("  " + ", ".join(f"{part} {took:.1f} s" for part, took in sections.seconds.items()))
    for part in sections[sections.status.isin(["cut", "skipped", "failed"])].itertuples():
        print(f"  {part.Index} {part.status}: {part.reason}")


def targets():
    """brazil107 needs a plan, so it also warms that part for case1354pegase."""
    _measure("case118", pn.case118(), "target 10 s", repeats=3)
    _measure("brazil107", pps.cases.load("brazil107"), "no target, with runpp's compilation")
    _measure("case1354pegase", pn.case1354pegase(), "target 120 s")


def budget():
    pps.assess(pn.case118(), progress=False).to_html()
    _measure("case9241pegase", pn.case9241pegase(), "budget 30 s", max_seconds=30)
    print(f"peak memory {peak_mb():.0f} MB")


def command():
    """With Python's start and the imports."""
    with tempfile.TemporaryDirectory() as folder:

        def run():
            words = [sys.executable, "-m", "pp_security", "assess", "case118"]
            done = subprocess.run(words, cwd=folder, capture_output=True, text=True)
            assert "Wrote" in done.stdout, done.stderr

        print(f"pp-security assess case118: {best_seconds(run, 1):.1f} s")


if __name__ == "__main__":
    run_parts(targets, budget, command)
