import json
import logging

import jax
import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import BIOLOGY, STOCK_TRUTH, by_age, operating, stock_study
from walleye_ad.cli import main
from walleye_ad.management import ClosedLoop, Curve, Procedure, Quota
from walleye_ad.management.loop import assessors

YEARS, SIZE = 8, {"limit": 2e6, "years": 8, "replicates": 3}
EXACT = {"observation_error": 0, "forecast_sd": 0, "implementation_sd": 0}
PROCEDURES = {
    "annual": 0.3,
    "quota held": Procedure(0.3, every=3),
    "effort held": Procedure(0.3, every=3, interim="effort"),
    "index": Procedure(0.3, "index"),
    "greedy": Quota(1e9),
}


@pytest.fixture(scope="module")
def fit():
    return stock_study().simulate(STOCK_TRUTH, seed=1).fit()


@pytest.fixture(scope="module")
def loop(fit):
    return ClosedLoop(operating(fit), PROCEDURES, **SIZE)


@pytest.fixture(scope="module")
def results(loop):
    return loop.run(progress=False)


def run(truth, procedure, **changes):
    return ClosedLoop(truth, {"it": procedure}, **SIZE | changes).run(progress=False).trajectories("it")


@pytest.fixture(scope="module")
def perfect(fit):
    """A fit to data with no errors."""
    tables = {name: fit.residuals(name) for name in fit.sources}
    tables = {
        name: table.assign(**{"count" if "age" in table else name: table["expected"]}).drop(
            columns=["observed", "expected", "residual"]
        )
        for name, table in tables.items()
    }
    return fit.model.replace(
        **{name: table if "age" in table else table.assign(sd=0.1) for name, table in tables.items()}
    ).fit()


def test_with_no_error_the_assessment_finds_the_true_stock_and_the_share_is_taken_exactly(perfect):
    seen = []
    paths = run(operating(perfect, **EXACT), lambda status: seen.append(status) or 0.3)
    np.testing.assert_allclose(paths["estimated_abundance"], paths["abundance"], rtol=1e-4)
    np.testing.assert_allclose(paths["harvest"], 0.6 * paths["quota"], rtol=1e-12)
    assert paths["recruits"].std() > 1e5
    status = seen[-1]
    fishing = 0.3 * status.selectivity
    due = (status.numbers * fishing / (fishing + 0.3) * (1 - np.exp(-fishing - 0.3))).sum()
    assert (status.year, status.previous.year, status.decided) == (2013, 2012, 0.3)
    assert paths["quota"].iloc[-1] == pytest.approx(due)


def test_with_no_fishing_the_stock_reaches_its_unfished_equilibrium(fit):
    truth = operating(fit, curve=Curve("ricker", 2.0, 5e-7), sport_effort=False)
    last = run(truth, Procedure(0.0, "index"), years=150).iloc[-1]
    per_recruit = np.exp(-0.3 * np.arange(4)) / [1, 1, 1, 1 - np.exp(-0.3)]
    spawners = np.log(2 * (each := per_recruit @ np.multiply(*BIOLOGY.values()))) / 5e-7
    assert [last["spawning_biomass"], truth.stocks["unfished_spawning_biomass"].item()] == pytest.approx([spawners] * 2)
    assert last[["abundance", "harvest"]].tolist() == pytest.approx([spawners / each * per_recruit.sum(), 0])
    assert last["mean_age"] == pytest.approx(np.average([2, 3, 4, 5], weights=per_recruit))
    assert run(operating(fit, most_recruits=9e5), Procedure(0.0, "index"))["recruits"].max() == 9e5


@pytest.mark.parametrize(("procedure", "year"), [("annual", 2013), ("quota held", 2012)])
def test_a_warm_refit_agrees_with_a_cold_fit_to_the_same_tables(fit, procedure, year):
    loop = ClosedLoop(operating(fit, forecast_sd=0), {procedure: PROCEDURES[procedure]}, **SIZE)
    row = loop.run(progress=False).trajectories(procedure).set_index(["replicate", "year"]).loc[1, year]
    cold = loop.model(1, procedure, year).fit(errors=False)
    assert cold.residuals("index").query("year > 2005")["year"].tolist() == (
        [2008, 2011] if year == 2012 else [*range(2006, 2013)]
    )
    total = 0.3 + cold.table("fishing_mortality").query("year == @year - 1").groupby("age")["estimate"].sum().to_numpy()
    survivors = cold.table("abundance")["estimate"].to_numpy()[-4:] @ np.exp(-total)
    assert row["estimated_abundance"] - row["recruits"] == pytest.approx(survivors, rel=1e-4)
    assert abs(row["estimated_abundance"] / row["abundance"] - 1) > 1e-3


def test_every_procedure_meets_the_same_errors_whatever_its_schedule(fit, loop, results):
    def errors(name):
        paths = results.trajectories(name)
        parents = paths.groupby("replicate")["spawning_biomass"].shift(2)
        return np.log(paths["recruits"] / (2 * parents * np.exp(-5e-7 * parents))).dropna()

    for name in PROCEDURES:
        np.testing.assert_allclose(errors(name), errors("annual"), atol=1e-10)
    assert 0.25 < errors("annual").std() < 0.75
    closed = ClosedLoop(operating(fit), {n: Procedure(0.0, "index", every=int(n)) for n in "13"}, **SIZE)
    annual, triennial = (closed.model(2, name, 2013).data for name in "13")
    assert triennial["index"].query("year > 2005").merge(annual["index"])["year"].tolist() == [2008, 2011]
    pd.testing.assert_frame_equal(annual["catch"], triennial["catch"])


def test_data_have_the_errors_that_were_asked_for(perfect):
    def data(**changes):
        truth = operating(perfect, **EXACT | changes)
        return (
            ClosedLoop(truth, {"it": Procedure(Quota(2e5), "index")}, **SIZE | {"years": 150}).model(0, "it", 2155).data
        )

    exact, noisy = data(), data(observation_error=1)
    logs = {
        name: np.log(noisy[name][column] / exact[name][column])[exact[name]["year"] > 2005]
        for name, column in (("catch",) * 2, ("effort",) * 2, ("index",) * 2, ("age_composition", "count"))
    }
    ages = logs.pop("age_composition").to_numpy().reshape(-1, 4)
    assert [each.std() for each in logs.values()] == pytest.approx([0.1] * 3, rel=0.2)
    assert np.sqrt(np.nanmean(ages.var(axis=1, ddof=1))) == pytest.approx(0.2, rel=0.07)
    paths = run(operating(perfect), Procedure(Quota(1e5), "index"), years=150)
    assert np.log(paths["harvest"] / 6e4).std() == pytest.approx(0.05, rel=0.15)


def test_between_assessments_the_quota_or_the_effort_is_held(fit, results):
    quotas = results.trajectories("quota held")["quota"].to_numpy().reshape(3, YEARS)
    np.testing.assert_array_equal(quotas, quotas[:, [0, 0, 0, 3, 3, 3, 6, 6]])
    rates = run(operating(fit, sport_effort=False, **EXACT), PROCEDURES["effort held"])["fishing_mortality"].to_numpy()
    np.testing.assert_allclose(rates[:YEARS], rates[[0, 0, 0, 3, 3, 3, 6, 6]])
    assert rates[0] != rates[3]


def test_the_operating_model_is_conditioned_on_each_draw(fit):
    posterior = fit.sample(chains=1, draws=20, warmup=50, progress=False)
    truth = operating(
        posterior, curve=None, most_recruits=1e8, quota_fleet=["net", "rod"], allocation_years=[2004, 2005]
    )
    numbers = posterior.draws("abundance")[0, 7].reshape(15, 4)
    spawners = numbers[:-2] @ np.multiply(*BIOLOGY.values())
    (slope, intercept), (squares,), *_ = np.polyfit(spawners, np.log(numbers[2:, 0] / spawners), 1, full=True)
    assert truth.stocks.loc[7, ["alpha", "beta", "sd"]].tolist() == pytest.approx(
        [np.exp(intercept), -slope, np.sqrt(squares / 11)]
    )
    full = fit.table("fishing_mortality").query("age == 4 and year >= 2004")["estimate"].to_numpy().reshape(2, 2)
    np.testing.assert_allclose(truth.fisheries["allocation"], (full / full.sum(axis=1, keepdims=True)).mean(axis=0))
    assert "The chains have not converged" in repr(truth)
    effort = fit.model.data["effort"].query("fleet == 'rod'")["effort"]
    due = np.polyfit(fit.table("total_abundance")["estimate"], effort, 1)
    np.testing.assert_allclose(operating(fit).fisheries.loc[1, ["slope", "intercept"]].astype(float), due)


def test_the_measures_are_those_of_the_trajectories_and_a_shortfall_is_recorded(fit, results, tmp_path):
    paths, row = results.trajectories("greedy").query("replicate == 1"), results.performance().iloc[13]
    unfished = operating(fit).stocks["unfished_spawning_biomass"].item()
    due = {name: paths[name].mean() for name in ("abundance", "harvest", "yield", "mean_age", "shortfall")} | {
        "abundance_cv": paths["abundance"].std() / paths["abundance"].mean(),
        "harvest_cv": paths["harvest"].std() / paths["harvest"].mean(),
        "sport_catch_rate": (paths["sport_harvest"] / paths["sport_effort"]).mean(),
        "low_abundance": 100 * (paths["abundance"] < 2e6).mean(),
        "low_spawning": 100 * (paths["spawning_biomass"] < unfished / 5).mean(),
    }
    assert row.to_dict() == pytest.approx(
        due | {"procedure": "greedy", "replicate": 1, "assessments": 8, "converged_assessments": 8}
    )
    assert 0 < row["low_spawning"] < 100
    np.testing.assert_allclose(paths["harvest"] + paths["shortfall"], 0.6e9)
    assert results.performance().groupby("procedure", sort=False)["assessments"].first().tolist() == [8, 3, 3, 0, 8]
    assert results.ranks(["greedy", "annual"])[["abundance", "low_spawning"]].to_numpy().tolist() == [[2, 2], [1, 1]]
    assert all(figure.axes for figure in (results.plot(), results.plot_trade_off(), results.plot_trajectories("quota")))
    results.write(tmp_path)
    assert "some quota was too large" in (tmp_path / "report.html").read_text()


def test_an_assessment_that_fails_is_retried_and_then_counted_and_the_last_quota_stands(fit, results, monkeypatch):
    learn, thorough = assessors.CatchAtAge._learn, assessors.CatchAtAge._thorough

    def stalling(self, design, start, column):
        learn(self, design, start, column)
        refit = self.refits[column]

        def stalled(*arguments):
            point, belief = refit(*arguments)
            return point._replace(max_gradient=point.max_gradient + 1), jax.tree.map(np.zeros_like, belief)

        self.refits[column] = stalled if column in (17, 19) else refit

    monkeypatch.setattr(assessors.CatchAtAge, "_learn", stalling)
    monkeypatch.setattr(
        assessors.CatchAtAge,
        "_thorough",
        lambda s, d, x: None if s.born[d.space.free].max() == 18 and 19 in s.refits else thorough(s, d, x),
    )
    found = ClosedLoop(operating(fit), {"annual": 0.3}, **SIZE).run(progress=False)
    paths, usual = (each.trajectories("annual").query("replicate == 0") for each in (found, results))
    assert paths["failed"].tolist() == [False] * 4 + [True] + [False] * 3
    np.testing.assert_allclose(paths["quota"][:5], usual["quota"][[0, 1, 2, 3, 3]], rtol=1e-4)
    assert "21 of 24 assessments converged; where one failed, the last quota stood" in repr(found)


@pytest.mark.slow
def test_a_run_resumes_compiles_nothing_as_years_pass_and_agrees_under_vmap(fit, loop, results, tmp_path, caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        loop.run(tmp_path, progress=False)
    assert not caplog.records
    sorted((tmp_path / "fits").iterdir())[1].unlink()
    assert len(wa.management.load_results(tmp_path).performance()) == 12
    pd.testing.assert_frame_equal(
        loop.run(tmp_path, progress=False).performance(), results.performance(), check_exact=True
    )
    with pytest.raises(wa.InputError, match="What changed: procedures"):
        ClosedLoop(operating(fit), PROCEDURES | {"annual": lambda status: 0.31}, **SIZE).run(tmp_path)
    with pytest.raises(wa.InputError, match="holds a closed loop"):
        wa.load_results(tmp_path)
    together = ClosedLoop(operating(fit), {"annual": 0.3}, **SIZE).run(method="vmap", progress=False)
    pd.testing.assert_frame_equal(together.trajectories("annual"), results.trajectories("annual"), rtol=1e-4)


def test_a_long_loop_gives_the_same_in_stages_as_at_its_whole_length(fit, results, monkeypatch):
    monkeypatch.setattr(assessors, "_STAGE", 4)
    staged = ClosedLoop(operating(fit), {"annual": 0.3}, **SIZE).run(progress=False)
    pd.testing.assert_frame_equal(staged.trajectories("annual"), results.trajectories("annual"), rtol=1e-4)


def test_an_assessment_with_the_wrong_mortality_by_year_is_carried_on_and_misjudges_the_stock(perfect):
    natural = pd.DataFrame({"year": range(1991, 2006), "value": 0.5})
    paths = run(operating(perfect, **EXACT), Procedure(0.2, model=perfect.model.replace(natural_mortality=natural)))
    assert (paths["estimated_abundance"] > 1.02 * paths["abundance"]).all()
    assert not paths["failed"].any()


def test_the_last_years_values_hold_and_a_rule_is_asked_only_of_the_loops_years(perfect):
    natural = pd.DataFrame({"year": range(1991, 2010), "value": [0.3] * 15 + [0.6] * 4})
    plan = dict.fromkeys(range(2006, 2014), 0.2)
    model = perfect.model.replace(natural_mortality=natural)
    paths = run(operating(perfect, **EXACT), Procedure(lambda status: plan[status.year], model=model))
    np.testing.assert_allclose(paths["estimated_abundance"], paths["abundance"], rtol=1e-4)


def test_a_fleet_that_was_closed_last_year_reopens_and_an_index_allows_for_ages_that_it_lacks():
    tables = {name: table.query("fleet != 'rod' or year < 2005") for name, table in stock_study().data.items()}
    cells = tables.pop("index").merge(pd.DataFrame({"age": [2, 3]}), how="cross").query("year < 2005 or age == 2")
    tables["age_composition"] = tables["age_composition"].query("fleet != 'trawl'")
    fit = stock_study(**tables, index=None, index_at_age=cells).simulate(STOCK_TRUTH, seed=1).fit(errors=False)
    paths = run(operating(fit, **EXACT), Procedure(0.3, "index"), years=30)
    assert (paths["sport_harvest"] > 0).mean() > 0.7
    assert paths["estimated_abundance"].mean() == pytest.approx(paths["abundance"].mean(), rel=0.1)


def test_a_search_takes_the_most_within_the_risk_and_confirms_it_afresh(fit):
    settings = {"limit": 2e6, "years": 30, "replicates": 10, "progress": False}
    arguments = operating(fit), lambda rate: Procedure(rate, "index"), {"rate": [0.05, 0.3, 1.5]}
    risks = wa.management.search_rule(*arguments, most_risk=100, **settings).table("candidates")["low_abundance"]
    assert risks.is_monotonic_increasing
    found = wa.management.search_rule(*arguments, most_risk=risks[1:].mean(), **settings)
    fresh = run(arguments[0], Procedure(0.3, "index"), years=30, replicates=10, seed=2)
    assert (found.best, found.confirmed) == ({"rate": 0.3}, True)
    assert found.table()["harvest"][1] == pytest.approx(fresh["harvest"].mean())
    assert found.table()["harvest"][0] != found.table()["harvest"][1]
    none = wa.management.search_rule(*arguments, most_risk=0, **settings | {"limit": 1e9})
    assert (none.best, none.confirmed) == (None, False)


def test_bad_input_is_named(fit):
    for changes, message in (
        ({"quota_fleet": "nets"}, "Did you mean 'net'"),
        ({"quota_fleet": "trawl"}, "unknown fleet that fished"),
        ({"quota_share": 43.1}, "at most 1"),
        ({"maturity": None}, "needs maturity"),
        ({"allocation_years": [1950]}, "unknown year 1950"),
        ({"weight_at_age": by_age([1, 2])}, "no rule covers the cell age=4"),
    ):
        with pytest.raises(wa.InputError, match=message):
            operating(fit, **changes)
    for procedure, message in (
        (lambda status: -1, "the procedure 'it': what the rule gives"),
        (Procedure(0.1, model=fit.model.replace(last_year=2004)), "must have the operating model's years"),
        (Procedure(0.1, model=fit.model.replace(recruitment=1e6)), "must estimate each new year's recruitment"),
    ):
        with pytest.raises(wa.InputError, match=message):
            run(operating(fit), procedure)


@pytest.mark.slow
def test_the_example_runs_bergers_18_procedures(tmp_path, monkeypatch):
    from walleye_ad.examples import mse

    monkeypatch.setattr(mse, "ClosedLoop", lambda *given, **more: ClosedLoop(*given, **more, years=4))
    assert main(["example", "mse", "--out", str(tmp_path), "--replicates", "1", "--draws", "10"]) == 0
    summary, table = json.loads((tmp_path / "summary.json").read_text()), pd.read_csv(tmp_path / "performance.csv")
    assert summary["assessments"] == summary["converged_assessments"] == 8 * 4 + 6 * 2
    assert summary["seconds"] > 0
    assert len(table.drop_duplicates(["procedure", "replicate"])) == 18
    assert table["harvest"][3:7].is_monotonic_increasing
    assert len(pd.read_csv(tmp_path / "sensitivity.csv")) == 6
    assert "conditioned on simulated data" in (tmp_path / "report.html").read_text()
