import os

import pytest

os.environ["WALLEYE_AD_CACHE"] = "off"
os.environ["WALLEYE_AD_COMPILE"] = "quick"

import walleye_ad as wa
from tests.support import BERGER


@pytest.fixture(autouse=True)
def _compile_as_marked(request, monkeypatch):
    if request.node.get_closest_marker("optimised"):
        monkeypatch.delenv("WALLEYE_AD_COMPILE")


@pytest.fixture(scope="session")
def berger():
    return wa.load(BERGER / "model.toml").fit()
