"""The time and the page size of `pps.assess`. Parts: small, medium, large, first_run."""

import os
import subprocess
import sys
import tempfile
import time

import pandapower.networks as pn

import pp_security as pps
from _measure import matpower_case, peak_mb, run_parts, runpp_seconds, timed


def _measure(name, net, goal, repeats=1, **options):
    """The whole job, with the page. Without repeats, something must have warmed it."""

    def job():
        result = pps.assess(net, progress=False, **options)
        return result, result.to_html()

    (result, page), seconds = timed(job, repeats, time.perf_counter)
    sections = result.sections
    print(
        f"{name}: {seconds:.1f} s ({goal}), as long as {seconds / runpp_seconds(net):,.0f} runpp; "
        f"page {len(page.encode()) / 1e3:.0f} kB; {result.verdict}"
    )
    print("  " + ", ".join(f"{part} {took:.1f} s" for part, took in sections.seconds.items()))
    for part in sections[sections.status.isin(["cut", "skipped", "failed"])].itertuples():
        print(f"  {part.Index} {part.status}: {part.reason}")


def small():
    _measure("case118", pn.case118(), "target 10 s", repeats=4)


def medium():
    """brazil107 needs a plan, so it also warms that part for case1354pegase."""
    _measure("brazil107", pps.cases.load("brazil107"), "no target, with runpp's compilation")
    _measure("case1354pegase", pn.case1354pegase(), "target 120 s")


def large():
    """On every core."""
    pps.assess(pps.cases.load("brazil107"), progress=False).to_html()
    _measure("case_ACTIVSg2000", matpower_case("case_ACTIVSg2000"), "target 400 runpp", n_jobs=-1)
    _measure("case_ACTIVSg10k", matpower_case("case_ACTIVSg10k"), "the verdict's parts in 90 s", n_jobs=-1)
    print(f"peak memory {peak_mb():.0f} MB")


def first_run():
    """The command with an empty cache and with a full one, Python's start and the imports included."""
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*words):
            start, environment = time.perf_counter(), {**os.environ, "NUMBA_CACHE_DIR": folder}
            done = subprocess.run([sys.executable, *words], cwd=folder, env=environment, capture_output=True)
            assert done.returncode in (0, 1), done.stderr
            return time.perf_counter() - start

        unit = min(seconds("-c", "import pandapower") for _ in range(3))
        first, second = (seconds("-m", "pp_security", "assess", "case118") for _ in range(2))
        print(
            f"pp-security assess case118: {first:.0f} s, or {first / unit:.0f} imports of pandapower at "
            f"{unit:.1f} s (target 12); the next run {second:.1f} s"
        )


if __name__ == "__main__":
    run_parts(small, medium, large, first_run)
