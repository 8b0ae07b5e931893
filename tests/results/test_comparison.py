import numpy as np
import pytest

import walleye_ad as wa
from tests.support import one, regression


@pytest.fixture(scope="module")
def fits():
    return {"free": regression().fit(), "known": regression(slope=0.47).fit(), "flat": regression(slope=0).fit()}


def test_criteria_and_weights_follow_their_formulas(fits):
    likelihood, k = np.array([fit.log_likelihood for fit in fits.values()]), np.array([3, 2, 2])
    formulas = {
        "aic": 2 * k - 2 * likelihood,
        "aicc": 2 * k + 2 * k * (k + 1) / (30 - k - 1) - 2 * likelihood,
        "qaic": 2 * (k + 1) - 2 * likelihood / 1.5,
    }
    for name, due in formulas.items():
        comparison = wa.compare(fits, name, overdispersion=1.5 if name == "qaic" else None)
        table = comparison.table()
        assert table["model"].tolist() == ["known", "free", "flat"]
        table = table.set_index("model").loc[list(fits)]
        np.testing.assert_allclose(table[name], due)
        np.testing.assert_allclose(table["weight"], np.exp(-due / 2) / np.exp(-due / 2).sum())
    assert table["K"].tolist() == [4, 3, 3]
    assert comparison.fit is fits["known"]
    assert comparison.plot().axes[0].get_yticklabels()[-1].get_text() == "known"


def test_an_average_has_the_error_of_choosing_too(fits):
    comparison = wa.compare(fits)
    weights = comparison.table().set_index("model")["weight"][list(fits)].to_numpy()
    slopes, errors = (np.array([one(fit, "slope", column) for fit in fits.values()]) for column in ("estimate", "se"))
    mean = weights @ slopes
    found = comparison.average("slope").iloc[0]
    assert (found["estimate"], found["se"]) == pytest.approx(
        (mean, np.sqrt(weights @ (errors**2 + (slopes - mean) ** 2)))
    )
    assert comparison.average("slope", within=0).iloc[0].tolist() == [0.47, 0, 0.47, 0.47]


def test_variants_line_up_over_the_dimensions_that_any_has(berger):
    by_age = berger.model.replace(natural_mortality=[0.32, wa.Fixed(0.33, where={"age": 2})]).fit()
    comparison = wa.compare([berger, by_age])
    weight = comparison.table().set_index("model")["weight"][2]
    average = comparison.average("natural_mortality")
    assert average["age"].tolist() == [2, 3, 4, 5, 6, 7]
    np.testing.assert_allclose(average["estimate"], [0.32 + 0.01 * weight] + [0.32] * 5)
    catch = berger.model.data["catch"]
    catch.loc[3, "catch"] += 100
    with pytest.raises(wa.InputError, match="1 and 2 cannot be compared: they were fitted to different data"):
        wa.compare([berger, berger.model.replace(catch=catch).fit(errors=False)])


def test_a_failed_fit_is_listed_but_not_ranked_and_a_saved_one_compares(fits, tmp_path):
    fits["flat"].save(tmp_path / "fit")
    comparison = wa.compare({"stopped": regression().fit(max_steps=1), "saved": wa.load_fit(tmp_path / "fit")})
    assert comparison.table()["weight"].tolist() == pytest.approx([1, np.nan], nan_ok=True)
    assert "left unranked: stopped" in comparison.finding


def test_what_cannot_be_compared_is_refused(fits):
    def of_logs(p, data):
        return {"y": wa.likelihood.LogNormal(p["median"], 1.0)}

    logs = wa.Model(of_logs, {"median": wa.Parameter(scale="log")}, {"y": fits["free"].model.data["y"]})
    with pytest.raises(wa.InputError, match="likelihoods of different kinds"):
        wa.compare([fits["free"], logs.fit(errors=False)])
    with pytest.raises(wa.InputError, match="different data"):
        wa.compare([fits["free"], fits["free"].simulate(seed=1).fit()])
    for arguments in ({"criterion": "dic"}, {"criterion": "qaic"}, {"overdispersion": 0.8}, {"criterion": "bic"}):
        with pytest.raises(wa.InputError, match=r"DIC|overdispersion|criterion"):
            wa.compare(fits, **arguments)
