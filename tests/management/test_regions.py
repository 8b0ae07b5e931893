"""Advice, projections and a closed loop for a stock with regions."""

import numpy as np
import pytest

import walleye_ad as wa
from tests.support import BIOLOGY, lake_study, operating
from walleye_ad.management import ClosedLoop, Procedure, Quota, Stock


def plain_years(fit, rate, recruits, years):
    """Numbers and catches by year, age and region."""
    p = {
        name: fit.table(name)["estimate"].to_numpy() for name in ("natural_mortality", "movement", "recruitment_share")
    }
    fishing = (
        fit.table("fishing_mortality")
        .query("year == 2005")
        .groupby(["age", "region"])["estimate"]
        .sum()
        .to_numpy()
        .reshape(4, 2)
    )
    numbers = fit.table("abundance").query("year == 2005")["estimate"].to_numpy().reshape(4, 2)
    alive, fishing, found = numbers * np.exp(-fishing - p["natural_mortality"]), rate * fishing / fishing.max(), []
    for _ in range(years):
        numbers = np.array([recruits * p["recruitment_share"], alive[0], alive[1], alive[2] + alive[3]]) @ p[
            "movement"
        ].reshape(2, 2)
        alive = numbers * np.exp(-(total := fishing + p["natural_mortality"]))
        found.append((numbers, (numbers - alive) * fishing / total))
    return np.swapaxes(found, 0, 1)


@pytest.mark.slow
def test_advice_projections_and_equilibria_follow_a_plain_loop(lake):
    stock, (numbers, caught) = Stock(lake, recruits={2006: 1e6, 2007: 1e6}, **BIOLOGY), plain_years(lake, 0.3, 1e6, 200)
    advice = stock.advise(0.3)
    regions = advice.table("regions")
    np.testing.assert_allclose(regions["estimate"], [*numbers[:2].sum(axis=1).ravel(), *caught[0].sum(axis=0)])
    assert ((regions["lower"] < regions["estimate"]) & (regions["estimate"] < regions["upper"])).all()
    np.testing.assert_allclose(advice.table("at_age")["harvest"], caught[0].sum(axis=1))
    assert stock.advise(Quota(advice.allowable_harvest)).fishing_mortality == pytest.approx(0.3)
    projected = stock.project({"steady": lambda status: 0.3}, years=2, draws=400).table("regions")
    np.testing.assert_allclose(
        projected.query("quantity == 'catch'")["estimate"], caught[:2].sum(axis=1).ravel(), rtol=0.03
    )
    curves = (
        stock.reference_points()
        .table("curves")
        .query("0.299 < fishing_mortality < 0.301")
        .set_index("quantity")["estimate"]
    )
    assert curves["yield_per_recruit"] == pytest.approx(caught[-1].sum(axis=1) @ BIOLOGY["weight_at_age"] / 1e6)
    closed = Stock(lake, selectivity=[1, wa.Fixed(0, where={"region": "west"})]).advise(0.3).table("regions")
    assert closed["estimate"].iloc[-1] == 0


@pytest.mark.slow
def test_a_closed_loop_assesses_the_regions_as_one_population(lake):
    pooled = lake_study(
        wa.SCA, **{name: lake.model.data[name] for name in ("catch", "effort", "index", "age_composition")}
    )
    curve = wa.management.Curve("ricker", 2.0, 5e-7, 0.0)
    procedures = {"assessed": Procedure(0.3), "indexed": Procedure(0.3, assessment="index")}
    results = ClosedLoop(
        operating(lake, assessment=pooled, curve=curve, forecast_sd=0), procedures, limit=1e5, years=4, replicates=2
    ).run(progress=False)
    years = results.trajectories("assessed")
    first = years.query("year == 2006")
    np.testing.assert_allclose(first["abundance"], plain_years(lake, 0, first["recruits"].iloc[0], 1)[0].sum())
    np.testing.assert_allclose(years["estimated_abundance"], years["abundance"], rtol=0.25)
    np.testing.assert_allclose(years["harvest"], 0.6 * years["quota"], rtol=0.2)
    with pytest.raises(wa.InputError, match="assessment must be given"):
        operating(lake)
    with pytest.raises(wa.InputError, match="same years, ages, fisheries and surveys"):
        operating(lake, assessment=pooled.replace(last_year=2004))
