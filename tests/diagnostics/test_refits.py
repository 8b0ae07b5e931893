"""The diagnostics that refit an assessment or a tagging study, against the same refits made one at a time."""

import logging

import jax
import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import TAG_TRUTH, tag_study
from walleye_ad.diagnostics import jitter, leave_out, profile, quantile_residuals, retrospective, sensitivity


@pytest.fixture(scope="module")
def peeled(berger):
    return retrospective(berger, 7)


def test_a_peel_is_the_model_cut_at_that_year_and_rho_is_taken_there(berger, peeled, tmp_path):
    assert list(peeled.fits) == list(range(2007, 2000, -1))
    peel, plain = peeled.fits[2002], berger.model.replace(last_year=2002).fit()  # two blocks begin later
    assert (peel.status, peel.n_parameters) == ("converged", plain.n_parameters)
    assert peel.objective == pytest.approx(plain.objective, abs=1e-7)
    for name in ("abundance", "catchability"):
        pd.testing.assert_frame_equal(peel.table(name), plain.table(name), rtol=1e-5)
    assert peel.simulate(seed=1).data["catch"]["year"].max() == 2002
    peel.save(tmp_path / "fit")
    assert wa.load_fit(tmp_path / "fit").model.definition.years()[-1] == 2002
    full = berger.table("total_abundance").set_index("year")["estimate"]
    ends = [fit.table("total_abundance")["estimate"].iloc[-1] / full[year] - 1 for year, fit in peeled.fits.items()]
    assert peeled.table().set_index("quantity").loc["total_abundance"].tolist() == [pytest.approx(np.mean(ends)), 7]


def test_peels_compile_nothing_that_the_fit_did_not(berger, caplog):
    other = berger.model.replace(natural_mortality=0.3).fit()
    other.table("abundance")
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert retrospective(other, 9).table()["peels"].tolist() == [9, 9]
    assert not caplog.records


def test_a_refit_keeps_every_setting(berger):
    runs = sensitivity(berger, {"same": {}, "low M": {"natural_mortality": 0.24}})
    low, table = berger.model.replace(natural_mortality=0.24).fit(), runs.table().set_index("run")
    assert table["objective"].tolist() == pytest.approx([berger.objective, berger.objective, low.objective], abs=1e-7)
    last = [fit.table("total_abundance")["estimate"].iloc[-1] for fit in (low, berger)]
    assert table.loc["low M", "total_abundance_change"] == pytest.approx(last[0] / last[1] - 1)
    with pytest.raises(wa.InputError, match=r"Did you mean 'natural_mortality'\? \(In the run 'slip'"):
        sensitivity(berger, {"slip": {"natural_mortalty": 0.2}})


def test_leaving_out_an_index_is_giving_it_no_weight(berger):
    runs = leave_out(berger)
    assert len(runs.fits) == 1 + 2 + 5
    assert runs.table()["converged"].all()
    index = berger.model.data["index"]
    weights = {"weight": index["weight"].where(index["fleet"] != "us_survey"), "sd": 1e5}
    index = index.assign(**weights).assign(sd=lambda table: table["sd"].where(table["weight"].isna()))
    rules = [*berger.model.definition.rules["catchability"], wa.Fixed(1e-6, where={"fleet": "us_survey"})]
    plain, without = (
        berger.model.replace(index=index, catchability=rules).fit(),
        runs.fits["without index, fleet us_survey"],
    )
    assert without.n_parameters == plain.n_parameters
    pd.testing.assert_frame_equal(without.table("total_abundance"), plain.table("total_abundance"), rtol=1e-5)
    last = leave_out(berger, [{"year": 2008}])
    assert last.table().iloc[1, -4:].isna().all()  # nothing is left to say how many fish were recruited in 2008
    assert last.table("recruitment")["estimate"].isna().sum() == 1
    with pytest.raises(wa.InputError, match="effort sets the fishing mortality"):
        leave_out(berger, ["effort"])


def test_a_profile_of_known_mortality_is_the_fits_at_each_value(berger):
    found = profile(berger, "natural_mortality", values=[0.2, 0.32, 0.4], by="fleet")
    table = found.table().set_index("value")
    fits = [berger.model.replace(natural_mortality=value).fit(errors=False) for value in table.index]
    np.testing.assert_allclose(table["total"], [fit.objective - found.fit.objective for fit in fits], atol=1e-5)
    index = np.array([-fit.components.set_index("component")["log_density"]["index"] for fit in fits])
    np.testing.assert_allclose(np.diff(table.filter(like="index: ").sum(axis=1)), np.diff(index), atol=1e-3)
    at_limit = berger.model.replace(natural_mortality=found.table("interval")["upper"].item()).fit(errors=False)
    assert at_limit.objective - found.fit.objective == pytest.approx(1.9207, abs=1e-3)


def test_diagnostics_join_the_report_and_draw(berger, peeled, tmp_path):
    others = [jitter(berger, 4), quantile_residuals(berger)]
    assert others[0].table()[["outcome", "starts"]].values.tolist() == [["same", 4]]
    aged = others[1].table().set_index("source").loc["age_composition"]
    assert (aged["n"], aged["sd"]) == (1278 * 5 / 6, pytest.approx(1, abs=0.08))
    berger.report(tmp_path / "report.html", diagnostics=[peeled, *others])
    page = (tmp_path / "report.html").read_text()
    for each in (peeled, *others):
        assert each.title in page
        assert "Simulated data" in each._repr_html_()
        assert "Simulated data" in each.plot().get_supxlabel()
    peeled.write(tmp_path / "peels")
    ends = pd.read_csv(tmp_path / "peels/recruitment.csv").groupby("last_year")["year"].max()
    assert ends.tolist() == list(range(2001, 2009))


def test_a_tagging_study_loses_whole_cohorts_and_has_valid_residuals():
    fit = tag_study().simulate(TAG_TRUTH, seed=1).fit()
    without = leave_out(fit, [{"release_year": 2003}]).fits["without release_year 2003"]
    data = fit.model.data
    cut = {
        "releases": data["releases"].query("year != 2003"),
        "recoveries": data["recoveries"].query("release_year != 2003"),
    }
    assert without.objective == pytest.approx(fit.model.replace(**cut).fit(errors=False).objective, abs=1e-5)
    assert fit.model.replace(**fit.model.definition.peeling(2004)).data["releases"].equals(data["releases"])
    assert fit.model.replace(**fit.model.definition.peeling(2004)).definition.years()[-1] == 2004
    summary = quantile_residuals(fit).table().iloc[0]
    assert (summary["mean"], summary["sd"]) == pytest.approx((0, 1), abs=0.1)
