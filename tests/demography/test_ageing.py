import numpy as np
import pandas as pd
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import STOCK_TRUTH, recovered, stock_study

AGES = np.arange(2, 11)
ALONG = (AGES - 2) / 8
SD = 0.3 * (1.1 / 0.3) ** ALONG


def read(true, bias, random):
    return np.clip(np.round(true + bias * ALONG[true - 2] + SD[true - 2] * random.normal(size=len(true))), 2, 10)


@pytest.mark.parametrize(("other", "bias"), [("age", -1.2), ("second_age", 0.0)])
def test_paired_readings_give_the_true_shares(other, bias):
    random = np.random.default_rng(1)
    true = random.choice(AGES, 6000, p=np.exp(-0.2 * AGES) / np.exp(-0.2 * AGES).sum())
    pairs = pd.DataFrame({"read_age": read(true, bias, random), other: true if bias else read(true, 0, random)})
    found = wa.ageing_error(pairs, simulated=True)
    assert recovered(found.fits["all"], "sd", [0.3, 1.1])
    below = stats.norm.cdf(np.r_[-np.inf, AGES[:-1] + 0.5, np.inf], (AGES + bias * ALONG)[:, None], SD[:, None])
    np.testing.assert_allclose(found.table()["value"], np.diff(below).ravel(), atol=0.03)
    tallied = wa.ageing_error(pairs.value_counts().reset_index(name="fish").assign(fleet="net"))
    np.testing.assert_allclose(tallied.table()["value"], found.table()["value"], atol=1e-5)
    assert stock_study(ageing_error=tallied.table()).simulate(STOCK_TRUTH, seed=1).fit().converged


def test_too_few_ages_are_refused():
    with pytest.raises(wa.InputError, match="at least three ages"):
        wa.ageing_error(pd.DataFrame({"age": [2, 3], "read_age": [2, 4]}))
