"""Input that is allowed, but more likely a slip."""

import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import STOCK_TRUTH, grid, stock_study


@pytest.fixture(scope="module")
def stock():
    return stock_study().simulate(STOCK_TRUTH, seed=1)


def cautions(model):
    return [note for note in model.definition.design.notes if note.startswith("Caution")]


def test_advice_repeats_that_selectivity_was_not_given(stock, tmp_path):
    assert not cautions(stock)
    wa.management.Stock(stock.replace(selectivity=None).fit()).advise(0.2).report(tmp_path / "advice.html")
    assert "Caution: selectivity was not given" in (tmp_path / "advice.html").read_text()


def test_errors_in_the_units_of_the_data_are_doubted_and_a_cv_is_converted(stock):
    catch = stock.data["catch"].drop(columns=["sd", "weight"], errors="ignore")
    (note,) = cautions(stock.replace(catch=catch.assign(sd=0.1 * catch["catch"])))
    assert f"sd is over 1 in {len(catch)} rows" in note
    by_cv, by_sd = (stock.replace(catch=catch.assign(**each)) for each in ({"cv": 0.5}, {"sd": 0.4723807}))
    assert by_cv.fit(errors=False).objective == pytest.approx(by_sd.fit(errors=False).objective, abs=1e-4)


def test_an_extra_zero_is_doubted(stock):
    catch = stock.data["catch"]
    last = catch["year"].idxmax()
    assert not stock.fit().cautions
    (note,) = (
        stock.replace(catch=catch.assign(catch=catch["catch"].mask(catch.index == last, 10 * catch["catch"])))
        .fit()
        .cautions
    )
    assert "extra zero" in note
    assert f"{catch['fleet'][last]} {catch['year'][last]}" in note


def test_a_fleet_of_one_year_is_taken_for_a_misspelling(stock):
    catch = stock.data["catch"]
    name = catch["fleet"][3]
    slip = catch.assign(fleet=catch["fleet"].mask(catch.index == 3, f"{name}x"))
    assert any(
        f"If {name}x is {name} misspelt" in note
        for note in cautions(
            stock.replace(catch=slip, effort=None, catchability=None, age_composition=None, selectivity=1)
        )
    )


def test_two_ages_do_not_pass_for_a_range(stock):
    with pytest.raises(wa.InputError, match="report_ages must list every age"):
        stock.replace(report_ages=(2, 5))
    for ages, noted in (((2, 4), True), (range(2, 5), False), ((2, 3), False)):
        notes = stock.replace(selectivity=wa.Estimate(by="age", where={"age": ages})).definition.design.notes
        assert ("selectivity covers ages 2 and 4 alone, and none between them." in notes) == noted


def test_mortality_as_a_percentage_is_refused(stock):
    with pytest.raises(wa.InputError, match="natural_mortality is 25, but is an instantaneous annual rate"):
        stock.replace(natural_mortality=25)


def test_a_year_of_tags_with_no_returns_is_doubted():
    releases = grid(year=range(2001, 2007)).assign(released=800)
    study = wa.Brownie(releases=releases, reporting=0.6).simulate(fishing_mortality=0.2, natural_mortality=0.2, seed=1)
    assert not cautions(study)
    (note,) = cautions(study.replace(recoveries=study.data["recoveries"].query("release_year != 2003")))
    assert "none of the 800 tags released in 2003 was returned" in note


def test_a_triangle_with_other_headers_is_not_taken_for_releases_by_year():
    triangle = pd.DataFrame({"Year tagged": [2001, 2002], "Number tagged": 500, 2001: [40, None], 2002: [25, 38]})
    data = wa.Brownie(releases=triangle, recoveries=triangle, reporting=0.5).data
    assert data["releases"][["year", "released"]].to_numpy().tolist() == [[2001, 500], [2002, 500]]
    assert data["recoveries"]["recovered"].tolist() == [40, 25, 38]
    triangle = triangle.rename(columns={"Year tagged": "Spring", "Number tagged": "At large"})
    with pytest.raises(wa.InputError, match="call its other columns 'release_year' and 'released'"):
        wa.Brownie(releases=triangle, recoveries=triangle, reporting=0.5)
