"""Formulas as R users write them. The numbers are those of R 4.2.2, lme4 and glmmTMB for these simulated sets."""

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import one


def survey():
    random, site = np.random.default_rng(1), np.arange(30).repeat(12)
    depth, wind, hours = random.normal(size=360).round(2), random.normal(size=360).round(2), random.integers(1, 5, 360)
    level, slope, other = (random.normal(size=(30, 3)) @ [[0.6, 0.25, 0.1], [0, 0.3, -0.2], [0, 0, 0.3]])[site].T
    linear = 1 + level + (0.5 + slope) * depth
    size = (linear + other * wind + random.normal(0, 0.5 / hours**0.5)).round(3)
    marked = random.binomial(12, 1 / (1 + np.exp(1 - linear)))
    catch = random.gamma(2 * random.poisson(np.exp((1 + level + 0.5 * depth) / 2)) + 1e-300, 0.5).round(3)
    columns = {"site": site, "depth": depth, "wind": wind, "hours": hours, "size": size, "marked": marked}
    return pd.DataFrame(columns | {"unmarked": 12 - marked, "fish": random.poisson(np.exp(linear)), "catch": catch})


SETS = survey()
NEW = pd.DataFrame({"depth": [-1.0, 0.5, 2.0], "site": [3, 17, 99]}, index=list("abc"))


def test_correlated_slopes_with_weights_are_those_of_lmer():
    fit = wa.MixedModel("size ~ depth + (depth | site)", SETS, weights="hours").fit()
    assert (fit.converged, fit.n_parameters) == (True, 6)
    assert fit.log_likelihood == pytest.approx(-324.032493, abs=1e-5)
    found = [one(fit, name) for name in ("site_sd", "depth_by_site_sd", "site_correlation")]
    found += [fit.table(name)["estimate"][0] for name in ("site", "depth_by_site")]
    assert found == pytest.approx([0.561465, 0.355809, 0.593637, -0.184815, 0.337463], rel=1e-3)


@pytest.mark.slow
def test_three_correlated_effects_by_reml():
    fit = wa.MixedModel("size ~ depth + (depth + wind | site)", SETS, reml=True).fit()
    assert fit.log_likelihood == pytest.approx(-270.136635, abs=1e-5)
    assert list(fit.table("site_correlation")["estimate"]) == pytest.approx([0.594275, 0.174949, -0.576877], abs=1e-3)


def test_predictions_are_those_of_glmmtmb():
    fit = wa.MixedModel("fish ~ depth + (depth | site)", SETS, "poisson").fit()
    assert fit.log_likelihood == pytest.approx(-686.514812, abs=1e-4)
    own, typical = fit.predict(NEW, scale="link"), fit.predict(NEW[["depth"]], effects=False)
    assert list(own.index) == list("abc")
    assert [*own["estimate"], *own["se"]] == pytest.approx([0.24999, 1.95060, 1.87670, 0.27487, 0.12555, 1.10355], 1e-3)
    assert [*typical["estimate"], *typical["se"]] == pytest.approx(
        [1.52497, 3.1561, 6.53191, 0.16442, 0.36903, 1.42108], 1e-3
    )
    assert list(fit.predict(SETS)["estimate"]) == pytest.approx(list(fit.residuals("fish")["expected"]))


def test_a_prediction_uses_the_fitted_levels_scaling_and_offset_and_refuses_the_unknown():
    sets = SETS.assign(gear=["Net", "rod", "rod"] * 120, year=SETS["site"] // 10).query("gear == 'rod' or year > 0")
    fit = wa.MixedModel("fish ~ gear * C(year) + scale(depth) + offset(log(hours))", sets, "poisson").fit()
    found = fit.predict(sets.tail(3).assign(gear=["net", "Rod", "rod"]))
    assert list(found["estimate"]) == pytest.approx(list(fit.residuals("fish")["expected"].tail(3)))
    for change, message in [({"gear": "trap"}, "unknown gear 'trap'"), ({"year": 0}, "cannot predict this row")]:
        with pytest.raises(wa.InputError, match=message):
            fit.predict(sets.tail(3).assign(**change))


@pytest.mark.slow
def test_tweedie():
    fit = wa.MixedModel("catch ~ depth + (1 | site)", SETS, "tweedie").fit()
    found = fit.log_likelihood, one(fit, "dispersion"), one(fit, "power")
    assert found == pytest.approx((-624.560251, 1.280644, 1.288033), abs=1e-4)


@pytest.mark.parametrize(("left", "weights"), [("cbind(marked, unmarked)", None), ("share", "trials")])
def test_successes_in_trials_however_they_are_written(left, weights):
    sets = SETS.assign(share=(SETS["marked"] / 12).round(3), trials=12)
    fit = wa.MixedModel(f"{left} ~ depth + (1 | site)", sets, "binomial", weights=weights).fit()
    assert fit.log_likelihood == pytest.approx(-797.290795, abs=1e-4)
    assert (fit.simulate(seed=1).definition.data.trials == 12).all()


def test_weights_of_counts_are_numbers_of_rows():
    fit = wa.MixedModel("fish ~ depth", SETS, "poisson", weights="hours").fit()
    assert (fit.log_likelihood, *fit.table("coefficient")["se"]) == pytest.approx(
        (-2270.3326, 0.0197638, 0.0191686), 1e-5
    )
    with pytest.raises(wa.InputError, match="cannot be simulated"):
        fit.simulate(seed=1)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("pass", "pass"),
        ("lambda", "`lambda`"),
        ("2019 depth", "`2019 depth`"),
        ("m²", "`m²`"),
        ("note", "note"),
        ("Size", "Size"),
    ],
)
def test_any_column_name(name, written):
    plain = wa.MixedModel("size ~ depth + (1 | site)", SETS).fit()
    sets = SETS.rename(columns={"depth": name, "site": "value"})
    assert wa.MixedModel(f"size ~ {written} + (1 | value)", sets).fit().objective == pytest.approx(plain.objective)


def test_counts_in_the_millions_and_a_year_with_its_square():
    sets = pd.DataFrame({"year": np.arange(2000, 2024).repeat(5)})
    sets["fish"] = np.random.default_rng(1).poisson(np.exp(17 - 0.006 * (sets["year"] - 2012) ** 2))
    raw, centred = (
        wa.MixedModel(f"fish ~ {x} + I({x}^2)", sets.assign(t=sets["year"] - 2012), "poisson").fit()
        for x in ("year", "t")
    )
    assert raw.converged
    assert list(raw.table("coefficient").iloc[2, 1:3]) == pytest.approx(
        list(centred.table("coefficient").iloc[2, 1:3]), 1e-2
    )
