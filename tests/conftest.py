import atexit
import gc
import os
import tempfile

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis.configuration import set_hypothesis_home_dir

os.environ["WALLEYE_AD_CACHE"] = "off"
os.environ["WALLEYE_AD_COMPILE"] = "quick"

import walleye_ad as wa
from tests.support import BERGER, LAKE_TRUTH, lake_study

# No chance, no memory of earlier runs, and no failure for being on a busy machine.
settings.register_profile(
    "repeatable", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")
# Hypothesis writes caches even with no database, by default in the working directory.
HYPOTHESIS_HOME = tempfile.TemporaryDirectory(prefix="hypothesis-")
set_hypothesis_home_dir(HYPOTHESIS_HOME.name)
atexit.register(HYPOTHESIS_HOME.cleanup)

# Most of the tests' time goes in compiling, and these shorten it.
gc.set_threshold(100_000)
jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(autouse=True)
def _compile_as_marked(request, monkeypatch):
    if request.node.get_closest_marker("optimised"):
        monkeypatch.delenv("WALLEYE_AD_COMPILE")


@pytest.fixture
def compiled():
    """The names of the functions that JAX lowers from now on, on any thread."""
    names = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def berger():
    return wa.load(BERGER / "model.toml").fit()


@pytest.fixture(scope="session")
def lake():
    return lake_study().simulate(LAKE_TRUTH, seed=1).fit()


@pytest.fixture
def agrees(request):
    """Asserts that we reproduce an outside result. `benchmarks/validate.py` collects these for the manual."""
    marked, peer = request.node.get_closest_marker("outside").args

    def check(result, found, due, *, absolute=None, relative=None, data=marked):
        found, due = np.ravel(found).astype(float), np.ravel(due).astype(float)
        assert len(found) == len(due) > 0
        gap = np.abs(found - due) if relative is None else np.abs(found / due - 1)
        allowed = absolute if relative is None else relative
        row = data, peer, result, relative is not None, allowed, len(due), float(gap.max())
        request.node.user_properties.append(("outside", row))
        assert gap.max() <= allowed, f"{result}: {found[gap.argmax()]} is not {due[gap.argmax()]}"

    return check
