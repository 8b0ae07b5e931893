"""Curves, overdispersed age samples, reweighting and integrated deviations in an assessment."""

import json

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import STOCK_TRUTH, grid, one, stock_study
from walleye_ad.cli import main

AGES = np.arange(2, 6)


def test_curves_are_recovered_with_their_delta_method_errors():
    rules = [wa.Estimate(by="fleet", curve="gamma"), wa.Estimate(where={"fleet": "rod"}, curve="logistic")]
    parts = {"selectivity_shape": 9, "selectivity_rate": 2.5, "selectivity_midpoint": 2.6, "selectivity_slope": 1.8}
    truth = {name: value for name, value in STOCK_TRUTH.items() if name != "selectivity"} | parts
    fit = stock_study(selectivity=rules).simulate(truth, seed=1).fit()
    assert fit.status == "converged"
    assert fit.n_parameters == 15 + 3 + 3 + 30 + 6
    for name, value in parts.items():
        assert (np.abs(fit.table(name)["estimate"] - value) < 3 * fit.table(name)["se"]).all()
    shape, rate = (fit.table(f"selectivity_{part}")["estimate"][0] for part in ("shape", "rate"))
    net, rod = (fit.table("selectivity").query(f"fleet == '{fleet}'") for fleet in ("net", "rod"))
    peak = shape / rate
    np.testing.assert_allclose(
        net["estimate"], AGES**shape * np.exp(-rate * AGES) / (peak**shape * np.exp(-rate * peak))
    )
    midpoint, slope = one(fit, "selectivity_midpoint"), one(fit, "selectivity_slope")
    curve = 1 / (1 + np.exp(-slope * (AGES - midpoint)))
    np.testing.assert_allclose(rod["estimate"], curve)
    changes = curve * (1 - curve) * np.array([np.full(4, -slope), slope * (AGES - midpoint)])
    covariance = fit.covariance.filter(regex="midpoint|slope").filter(regex="midpoint|slope", axis=0).to_numpy()
    np.testing.assert_allclose(rod["se"], np.sqrt(np.diag(changes.T @ covariance @ changes)))


def test_a_gamma_curve_that_peaks_beyond_the_ages_is_1_at_the_oldest():
    np.testing.assert_allclose(
        wa.population.gamma_selectivity(AGES * 1.0, 2.0, 0.1), (AGES / 5) ** 2 * np.exp(0.1 * (5 - AGES))
    )


@pytest.mark.parametrize("family", ["dirichlet_multinomial", "logistic_normal"])
@pytest.mark.slow
def test_the_dispersion_of_age_samples_is_recovered(family):
    model = stock_study(composition=family, composition_dispersion=wa.Estimate())
    fit = model.simulate(STOCK_TRUTH, composition_dispersion=3, seed=2).fit()
    assert fit.status == "converged"
    assert one(fit, "composition_dispersion", "lower") < 3 < one(fit, "composition_dispersion", "upper") < 5
    assert fit.residuals("age_composition")["residual"].std() == pytest.approx(1, abs=0.1)


def test_reweighting_finds_the_sample_size_that_was_drawn(berger):
    aged = berger.model.data["age_composition"]
    inflated = berger.model.replace(age_composition=aged.assign(sample_size=aged["sample_size"] * 5))
    found = inflated.reweight()
    assert np.exp(np.log(found.table()["multiplier"]).mean()) == pytest.approx(1 / 5, rel=0.15)
    samples = found.fit.residuals("age_composition").query("fleet == 'michigan'").groupby("year")

    def implied(sample):
        size = sample["observed"].sum()
        seen, due = sample["observed"] / size, sample["expected"] / size
        return (due * (1 - due)).sum() / ((seen - due) ** 2).sum() / size

    assert 1 / (1 / samples.apply(implied, include_groups=False)).mean() == pytest.approx(1, abs=0.01)
    assert (inflated.reweight("arithmetic").table()["multiplier"] > found.table()["multiplier"]).all()


@pytest.mark.slow
def test_integrating_the_effort_deviations_takes_the_bias_out_of_sigma():
    years, fleets = range(1991, 2006), ["net", "rod"]
    tables = {
        name: table.drop(columns="sd").assign(weight=1.0) for name, table in stock_study().data.items() if "sd" in table
    }
    models = [stock_study(**tables).simulate(STOCK_TRUTH, sigma=0.25, seed=seed) for seed in range(24)]
    assert len(models[0].data["effort"]) == len(grid(year=years, fleet=fleets))
    joint = wa.fit_all(models, errors=False)
    integrated = [model.replace(integrate=["effort_deviation"]).fit(errors=False) for model in models]
    assert all(fit.converged for fit in (*joint, *integrated))
    assert joint[0].n_parameters - integrated[0].n_parameters == 30
    low, better = (np.mean([one(fit, "sigma") for fit in fits]) for fits in (joint, integrated))
    assert low < 0.19
    assert 0.22 < better < 0.26
    with pytest.raises(wa.InputError, match="differ in whether their deviations are integrated out"):
        wa.compare([joint[0], integrated[0]])


@pytest.mark.optimised
@pytest.mark.slow
def test_the_example_ranks_the_model_that_was_simulated_first(tmp_path, capsys):
    assert main(["example", "berger-models", "--out", str(tmp_path), "--draws", "20"]) == 1  # too few to converge
    assert "Simulated data" in capsys.readouterr().out
    ranks, runs = pd.read_csv(tmp_path / "comparison.csv"), pd.read_csv(tmp_path / "sensitivity.csv")
    assert (len(ranks), ranks["model"].nunique(), ranks["paper_delta"][0]) == (12, 12, 0)
    assert (
        json.loads((tmp_path / "summary.json").read_text())["best_model"]
        == "selectivity free by basin; q in blocks by basin"
    )
    assert len(runs) == 11
    assert (runs["delta"] > 7).all()
    assert runs["abundance_spatial"].iloc[-2] > runs["abundance_spatial"][0] > runs["abundance_spatial"].iloc[-1]
