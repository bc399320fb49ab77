import os
import subprocess
import sys

import pytest

CALLEE = """
from pp_security.solver import kernel

@kernel
def factor():
    return {}
"""
CALLER = """
from callee import factor
from pp_security.solver import kernel

@kernel
def answer():
    return 21 * factor()

print(answer())
"""


@pytest.mark.slow
def test_kernels_are_cached_outside_the_installation_and_follow_what_they_call(tmp_path):
    source, home = tmp_path / "site", tmp_path / "home"
    source.mkdir()
    (source / "caller.py").write_text(CALLER)
    (source / "callee.py").write_text(CALLEE.format(2))
    # A file in the way stops even root from making the folder that numba would use.
    (source / "__pycache__").write_text("")
    environment = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    environment |= {"HOME": str(home), "LOCALAPPDATA": str(home), "PYTHONPATH": str(source)}

    def run():
        done = subprocess.run(
            [sys.executable, "-m", "caller"], env=environment, capture_output=True, text=True
        )
        return done.stdout.strip(), done.stderr.count("compiling numerical code")

    assert run() == ("42", 1)
    assert list(home.rglob("pp_security/**/*.nbi"))
    assert run() == ("42", 0)
    (source / "callee.py").write_text(CALLEE.format(3))
    assert run() == ("63", 1)


@pytest.mark.slow
def test_a_kernel_follows_a_helper_module_and_outlives_a_damaged_cache(tmp_path):
    (tmp_path / "main.py").write_text(
        "import helpers\nfrom pp_security.solver import kernel\n"
        "@kernel\ndef f(x):\n    return helpers.g(x) + helpers.OFFSET\nprint(f(1.0))\n"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(factor):
        helper = f"import numba\nOFFSET = 0.5\n@numba.njit\ndef g(x):\n    return {factor} * x\n"
        (tmp_path / "helpers.py").write_text(helper)
        done = subprocess.run(
            [sys.executable, "main.py"], cwd=tmp_path, env=environment, capture_output=True, check=True
        )
        return float(done.stdout), b"compiling" in done.stderr

    assert [run(2), run(30)] == [(2.5, True), (30.5, True)]
    for path in (tmp_path / "cache").rglob("*.nbc"):
        content = path.read_bytes()
        path.write_bytes(content[:500] + bytes(500) + content[1000:])
    assert run(30) == (30.5, True)
    for path in (tmp_path / "cache").rglob("*.nbi"):
        path.write_bytes(b"")
    assert [run(30), run(30)] == [(30.5, True), (30.5, False)]


AHEAD = """
import time
from pp_security.parallel import clock
from pp_security.solver import compiling_ahead, kernel

@kernel
def inner(x):
    print("inner", x)
    return 2 * x

@kernel
def outer(x):
    return inner(x) + inner(20)

def compile_it():
    {}

def main():
    with compiling_ahead(outer, compile_it):
        began, on_the_wall = clock(), time.monotonic()
        print(outer(1), (clock() - began) / (time.monotonic() - on_the_wall) < 0.5)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("helper", "compiles_here"), [("outer(0)", False), ("raise SystemExit(1)", True)])
def test_a_second_process_compiles_ahead_outside_the_time_budget(tmp_path, helper, compiles_here):
    (tmp_path / "ahead.py").write_text(AHEAD.format(helper))
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": path}
    done = subprocess.run(
        [sys.executable, "-c", "import ahead; ahead.main()"], env=environment, capture_output=True, text=True
    )
    assert done.stdout.splitlines() == ["inner 1", "inner 20", "42 True"], done.stderr
    assert ("compiling numerical code" in done.stderr) == compiles_here
