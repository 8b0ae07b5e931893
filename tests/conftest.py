import os

import pytest

os.environ["WALLEYE_AD_CACHE"] = "off"

import walleye_ad as wa
from tests.support import CASES


@pytest.fixture(scope="session")
def berger():
    return wa.load(CASES / "sca_berger/model.toml").fit()
