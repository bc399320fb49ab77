import os
import subprocess
import sys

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
