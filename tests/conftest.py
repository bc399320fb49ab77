import gc
import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from pp_security.registry import default_registry

matplotlib.use("Agg")
# The workers inherit these. Each has a core, so more threads would only wait for each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# numba and pandapower keep millions of objects, and at the usual rate collecting takes 6 % of the run.
gc.set_threshold(20_000, 20, 20)
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of reference figures and third-party grids, which are not ours to ship."""
    folder = os.environ.get("PP_SECURITY_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PP_SECURITY_REFERENCE_DATA does not name the folder of reference data")
    return Path(folder)


@pytest.fixture
def fresh_registry():
    """Plugins that a test registers or installs are gone after it."""
    default_registry.cache_clear()
    yield
    default_registry.cache_clear()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
