"""The diagnostics on users' own models, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import least_squares, one, regression
from walleye_ad.diagnostics import bootstrap, jitter, leave_out, profile, quantile_residuals, retrospective, self_test


@pytest.fixture(scope="module")
def fit():
    return regression().fit()


@pytest.mark.parametrize(("name", "contrast"), [("slope", [0, 1]), ("at_ten", [1, 10])])
def test_a_profile_of_a_parameter_or_derived_quantity_has_its_closed_form(fit, name, contrast):
    beta, covariance, _ = least_squares(fit.model)
    centre, error = contrast @ beta, np.sqrt(contrast @ covariance @ contrast)
    found = profile(fit, name)
    table = found.table()
    np.testing.assert_allclose(table["total"], 15 * np.log1p(((table["value"] - centre) / error) ** 2 / 30), atol=5e-4)
    np.testing.assert_allclose(table["y"], table["total"], atol=1e-5)
    reach = error * np.sqrt(30 * np.expm1(stats.chi2.ppf(0.95, 1) / 30))
    np.testing.assert_allclose((found.table("interval").iloc[0, 1:3] - centre) / reach, [-1, 1], atol=5e-4)


def test_a_rate_of_zero_has_a_profile_interval_where_it_has_no_error():
    model = wa.Model(
        lambda p, data: {"y": wa.likelihood.Poisson(p["rate"])}, {"rate": wa.Parameter(scale="log")}, {"y": np.zeros(4)}
    )
    interval = profile(model.fit(), "rate").table("interval").iloc[0]
    assert interval[["lower", "upper"]].tolist() == pytest.approx([0, stats.chi2.ppf(0.95, 1) / 8], rel=1e-3)


@pytest.mark.slow
def test_the_self_test_and_bootstrap_find_the_bias_of_a_maximum_likelihood_sd(fit):
    tested = self_test(fit, 400, progress=False).table().set_index("quantity")
    sd, slope = tested.loc["sd"], tested.loc["slope"]
    assert sd["median_relative_error"] == pytest.approx(
        stats.chi(28).median() / 30**0.5 - 1, abs=3 * sd["median_relative_error_mc_se"]
    )
    assert slope["coverage"] == pytest.approx(
        1 - 2 * stats.t.sf(1.96 * (28 / 30) ** 0.5, 28), abs=3 * slope["coverage_mc_se"]
    )
    drawn = bootstrap(fit, 1000, progress=False)
    assert drawn.table("at_ten")["se"].item() == pytest.approx(one(fit, "at_ten", "se"), rel=0.07)
    due = stats.chi(28, scale=one(fit, "sd") / 30**0.5)
    assert drawn.table("sd")[["lower", "upper"]].iloc[0].tolist() == pytest.approx(due.ppf([0.025, 0.975]), rel=0.04)
    assert drawn.table("sd")["bias"].item() == pytest.approx(due.mean() - one(fit, "sd"), abs=3 * due.std() / 1000**0.5)


def test_jitter_finds_the_deeper_of_two_wells():
    model = wa.Model(lambda p, data: (p["x"] ** 2 - 1) ** 2 + p["x"] / 2, {"x": wa.Estimate(start=1)})
    found = jitter(model.fit(), 20, sd=1.5)
    assert "This fit is not the best" in found.finding
    assert one(found.fit, "x") == pytest.approx(np.roots([4, 0, -4, 0.5]).min())


def two_surveys(p, data):
    level = p["level"] * jnp.ones(5)
    return {"a": wa.likelihood.Normal(level, 1.0), "b": wa.likelihood.Normal(level + p["bias"], 1.0)}


def test_rho_and_leaving_out_for_a_mean():
    a = np.array([120.0, 120, 120, 120, 20])  # the full fit's mean is 100, and every peel's is 120
    parameters = {"level": wa.Estimate(), "bias": wa.Parameter(dims="year")}
    dimensions = {"dimensions": {"year": range(2016, 2021)}, "data_dims": {"a": "year", "b": "year"}}
    fit = wa.Model(two_surveys, parameters, {"a": a, "b": a + 3}, **dimensions, simulated=True).fit()
    peeled = retrospective(fit, 2, quantities="level")
    assert peeled.table()["rho"].item() == pytest.approx(0.2)
    assert [each.n_parameters for each in peeled.fits.values()] == [5, 4]
    runs = leave_out(fit)
    assert runs.table()["converged"].tolist() == [True, False, True]
    assert "so left out: without a" in runs.finding
    assert "are not standard normal" in quantile_residuals(fit).finding
    with pytest.raises(wa.InputError, match="4 peels would leave too little"):
        retrospective(fit, 4)
    with pytest.raises(wa.InputError, match=r"bias has 5 here. Choose, as in where=\{'year': 2020\}"):
        profile(fit, "bias")
