"""The example is a distribution of its own: pip builds and installs it, and nothing else is set up."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import pp_security as pps

EXAMPLE = Path(__file__).parents[2] / "plugins/example"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    target = tmp_path_factory.mktemp("site")
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *offline, "--target", target, EXAMPLE], check=True
    )
    return target


def python(site, *words):
    environment = {**os.environ, "PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.run([sys.executable, *words], env=environment, cwd=site, capture_output=True, text=True)


@pytest.mark.slow
def test_its_own_tests_pass(site):
    done = python(site, "-m", "pytest", "-p", "no:cacheprovider", "-c", EXAMPLE / "pyproject.toml", EXAMPLE)
    assert done.returncode == 0, done.stdout


@pytest.mark.slow
def test_python_and_the_command_line_agree(site, monkeypatch, fresh_registry, cli):
    monkeypatch.syspath_prepend(site)
    result = pps.l_index(pps.cases.load("feeder34"))
    assert Path(sys.modules["pp_security_lindex"].__file__).is_relative_to(site)
    assert "lindex (pp-security-lindex 0.1.0)\n  studies: l_index\n" in cli("plugins").out
    assert cli("l-index", "feeder34").code == 0

    done = python(site, "-m", "pp_security", "l-index", "feeder34", "--limit", "0.01", "--json")
    assert done.returncode == 1, done.stderr
    assert json.loads(done.stdout)["max_l_index"] == pytest.approx(result.max_l_index)
