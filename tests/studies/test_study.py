import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import STOCK_TRUTH, grid, known_tags, regression, stock_study, tag_study
from walleye_ad.studies import statistics


def tags(**changes):
    def generating(released):
        return known_tags(releases=tag_study().data["releases"].assign(released=released))

    arguments = {
        "scenarios": {"released": [300, 1200]},
        "replicates": 20,
        "errors": False,
        "quantities": ["natural_mortality"],
    }
    return wa.Study(generating, tag_study(), **arguments | changes)


def estimates(study, **options):
    return study.run(progress=False, **options).estimates("natural_mortality")


@pytest.fixture(scope="module")
def plain():
    return estimates(tags())


def test_results_depend_on_neither_chunks_workers_nor_the_other_scenarios(plain):
    pd.testing.assert_frame_equal(estimates(tags(), chunk=3, workers=3), plain, check_exact=True)
    others = estimates(tags(scenarios={"released": [1200, 50]}, replicates=5)).query("released == 1200")
    np.testing.assert_array_equal(others["estimate"], plain.query("released == 1200 and replicate < 5")["estimate"])
    assert plain["estimate"].is_unique
    assert not np.isin(estimates(tags(seed=2))["estimate"], plain["estimate"]).any()


@pytest.mark.slow
def test_the_vmap_path_gives_the_same_results(plain):
    pd.testing.assert_frame_equal(estimates(tags(), method="vmap", chunk=10), plain, rtol=1e-4)


def test_a_replicate_can_be_fitted_by_itself(plain):
    table = tags().model(7, released=1200).fit().table("natural_mortality")
    row = plain.query("released == 1200 and replicate == 7")
    np.testing.assert_allclose(row["estimate"], table["estimate"], rtol=1e-4)
    np.testing.assert_allclose(row["relative_error"], row["estimate"] / [0.4, 0.2] - 1)


@pytest.mark.slow
def test_a_users_model_has_the_bias_spread_and_coverage_that_theory_gives():
    study = wa.Study(
        regression(intercept=2, slope=0.5, sd=1.5), regression(), replicates=1000, quantities=["slope", "sd", "at_ten"]
    )
    results = study.run(progress=False)
    slope, sd, derived = (results.summary(name).iloc[0] for name in results.quantities)
    error = 1.5 / np.sqrt(np.sum((np.arange(30) - 14.5) ** 2))
    coverage = 2 * stats.t.cdf(1.96 * np.sqrt(28 / 30), 28) - 1  # the maximum-likelihood sd runs low
    for row, name, theory in [
        (slope, "median_relative_error", 0),
        (slope, "iqr", 1.349 * error / 0.5),
        (slope, "coverage", coverage),
        (derived, "coverage", coverage),
        (sd, "median_relative_error", np.sqrt(stats.chi2.median(28) / 30) - 1),
    ]:
        assert abs(row[name] - theory) < 3 * row[f"{name}_mc_se"]
    assert results.convergence().iloc[0].to_list() == [0, 1000, 1000, 1, 0]
    for statistic in ("median_relative_error", "iqr", "coverage", "convergence_rate"):
        figure = results.plot(statistic, "slope")
        figure.savefig(io.BytesIO(), format="png", dpi=40)
        assert "Simulated data" in figure.get_supxlabel()


@pytest.mark.parametrize(
    "summarise",
    [lambda x: statistics.quantile(x, 0.5), statistics.interquartile_range, lambda x: statistics.rate(1.0 * (x < 2))],
)
def test_monte_carlo_errors_match_the_scatter_among_repeated_studies(summarise):
    random = np.random.default_rng(0)
    studies = [np.exp(0.5 * random.normal(size=(300, 1)) + 0.3 * random.normal(size=(300, 3))) for _ in range(600)]
    values, errors = np.array([summarise(study).over(np.arange(3)) for study in studies]).T
    np.testing.assert_allclose(errors.mean(), values.std(), rtol=0.1)


def test_process_error_has_its_sd_and_its_grain():
    def means(p, data):
        return {"y": wa.likelihood.LogNormal(p["rate"], 1e-6)}

    model = wa.Model(
        means,
        {"rate": wa.Parameter(dims=["year", "site"], scale="log")},
        {"y": np.ones((3, 2))},
        dimensions={"year": [1, 2, 3], "site": ["a", "b"]},
    )
    truth = grid(site=["a", "b"]).assign(value=[2.0, 5.0])
    study = wa.Study(
        model.replace(rate=truth),
        model,
        replicates=400,
        errors=False,
        process_error={"rate": wa.ProcessError(0.2, by="year")},
    )
    found = study.run(progress=False).estimates("rate")
    logs = np.log(found["estimate"] / found["truth"]).to_numpy().reshape(400, 3, 2)
    assert set(found["truth"].round(12)) == {2, 5}
    np.testing.assert_allclose(logs[..., 0], logs[..., 1], atol=1e-4)
    np.testing.assert_allclose(np.cov(logs[..., 0].T), 0.04 * np.eye(3), atol=0.009)
    np.testing.assert_allclose(logs.mean(), 0, atol=0.02)


@pytest.mark.slow
def test_a_wrong_estimating_model_shows_its_bias_and_keeps_its_own_settings():
    fit = stock_study().simulate(STOCK_TRUTH, seed=1).fit()
    data = fit.model.data
    wrong = fit.model.replace(
        natural_mortality=0.5, index=data["index"].query("year > 1995").rename(columns={"sd": "weight"})
    )
    study = wa.Study(
        fit,
        lambda version: {"right": fit.model, "wrong": wrong}[version],
        scenarios={"version": ["right", "wrong"]},
        replicates=30,
        errors=False,
        quantities=["total_abundance"],
    )
    bias = study.run(progress=False).summary("total_abundance", by=[])["median_relative_error"]
    assert abs(bias[0]) < 0.05
    assert bias[1] > 0.3
    assert study.model(0, version="wrong").data["index"][["year", "weight"]].iloc[0].to_list() == pytest.approx(
        [1996, 0.15]
    )


def test_data_that_need_the_estimating_models_own_tables_go_through_them():
    study = wa.Study(known_tags(), tag_study(follow_up=3), replicates=3, errors=False)
    found = study.run(progress=False).estimates("natural_mortality").query("replicate == 2")
    np.testing.assert_array_equal(
        found["estimate"], study.model(2).fit(errors=False).table("natural_mortality")["estimate"]
    )


def test_failed_replicates_are_counted_and_left_out_of_summaries():
    rare = known_tags(reporting=[wa.Fixed(5e-4), wa.Fixed(0.4, {"reward": "low"})])
    results = wa.Study(
        rare, tag_study(reporting=[0, wa.Fixed(0.4, {"reward": "low"})]), replicates=30, errors=False
    ).run(progress=False)
    fits = results.fits()
    assert 0 < fits["converged"].sum() < 30 == len(fits)
    assert fits.loc[~fits["converged"], "status"].str.contains("cannot happen").all()
    assert (results.summary("natural_mortality")["n"] == fits["converged"].sum()).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"quantities": ["natural_mortalty"]}, "Did you mean 'natural_mortality'"),
        ({"process_error": {"shedding": wa.ProcessError(0.1, by="fleet")}}, "unknown dimension 'fleet'"),
        ({"process_error": {"movement": wa.ProcessError(0.1)}}, "made of shares"),
        ({"scenarios": {"released": [300, -1]}}, r"released is negative.*released=-1"),
        ({"scenarios": {"released": [300, 300]}}, "different numbers"),
        ({"replicates": 0}, "1 or more"),
    ],
)
def test_a_bad_study_is_refused_before_it_runs(changes, message, tmp_path):
    with pytest.raises(wa.InputError, match=message):
        tags(**changes).run(tmp_path)
    assert not (tmp_path / "study.zip").exists()


def test_the_truth_must_be_known():
    with pytest.raises(wa.InputError, match="give true values for fishing_mortality"):
        wa.Study(tag_study(), tag_study()).run()
