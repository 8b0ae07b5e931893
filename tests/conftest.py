import os

import pytest

os.environ["WALLEYE_AD_CACHE"] = "off"

import walleye_ad as wa
from tests.support import BERGER


@pytest.fixture(scope="session")
def berger():
    return wa.load(BERGER / "model.toml").fit()
