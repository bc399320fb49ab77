import sys
import textwrap
from types import SimpleNamespace

import pytest

import pp_security as pps
from pp_security.cli import main


@pytest.fixture
def add_study(fresh_registry):
    def add(function):
        plugin = SimpleNamespace(register_studies=pps.hookimpl(lambda: [function]))
        pps.register(plugin, function.__name__)
        return function

    return add


@pytest.fixture
def install(tmp_path, monkeypatch, fresh_registry):
    """Lay out a one-module distribution as pip would, and return the folder that holds it."""
    site, modules = tmp_path / "site", []
    site.mkdir()
    monkeypatch.syspath_prepend(site)

    def lay_out(distribution, source):
        module = distribution.replace("-", "_")
        modules.append(module)
        (site / f"{module}.py").write_text("import pp_security as pps\n" + textwrap.dedent(source))
        info = site / f"{module}-1.2.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {distribution}\nVersion: 1.2\n")
        (info / "entry_points.txt").write_text(f"[pp_security]\n{module} = {module}\n")
        return site

    yield lay_out
    for module in modules:
        sys.modules.pop(module, None)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        code = main([str(word) for word in words])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run


@pytest.fixture
def cli_error(cli):
    """Run a command that must fail cleanly, and return its one line."""

    def run(*words):
        done = cli(*words)
        assert (done.code, done.out) == (2, "")
        assert done.err.startswith("error: ")
        assert done.err.count("\n") == 1
        assert "unexpected " not in done.err
        return done.err

    return run
