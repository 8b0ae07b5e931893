"""The state-space model's optional parts, on a simulated stock that has them all."""

import jax
import numpy as np
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import grid, recovered

YEARS, AGES = 30, np.arange(1, 5)
OUTPUT, READ = np.array([0, 0.5, 1, 2]), np.array([[1, 0, 0, 0], [0.1, 0.9, 0, 0], [0, 0.2, 0.8, 0], [0, 0, 0.3, 0.7]])
EQUAL, LAGS = 0.4 * np.eye(4) + 0.6, np.abs(AGES[:, None] - AGES)


def expected(numbers, fishing, p):
    """Next year's numbers; and this year's catch, survey and egg survey."""
    total = 0.25 + fishing
    alive, spawners = numbers * np.exp(-total), numbers * OUTPUT @ np.exp(-0.2 * fishing - 0.5 * 0.25)
    recruits, there = p["alpha"] * spawners * np.exp(-p["beta"] * spawners), numbers * np.exp(-total / 2)
    survey = p["q"] * np.r_[there[:2], there[2:].sum()] ** p["power"]
    return (
        np.r_[recruits, alive[:2], alive[2:].sum()],
        (numbers - alive) * fishing / total @ READ,
        survey,
        p["egg q"] * spawners,
    )


TRUE = {"alpha": 3.0, "beta": 1e-3, "q": 2.0, "power": 0.8, "egg q": 0.1}


@pytest.fixture(scope="module")
def stock():
    random, numbers, logs, rows = (
        np.random.default_rng(1),
        np.array([900, 500, 250, 200]),
        np.log([0.1, 0.2, 0.3, 0.3]),
        [],
    )
    for _ in range(YEARS):
        following, catch, survey, eggs = expected(numbers, np.exp(logs), TRUE)
        errors = random.multivariate_normal(np.zeros(3), 0.15**2 * 0.6 ** LAGS[:3, :3])
        rows.append(
            (numbers, catch * random.lognormal(0, 0.1, 4), survey * np.exp(errors), eggs * random.lognormal(0, 0.15))
        )
        numbers = following * random.lognormal(0, [0.4, 0.1, 0.1, 0.1])
        logs = logs + random.multivariate_normal(np.zeros(4), 0.15**2 * EQUAL)
    numbers, catch, survey, eggs = map(np.ravel, zip(*rows, strict=True))
    model = wa.StateSpace(
        catch_at_age=grid(year=range(YEARS), fleet=["net"], age=AGES).assign(catch=catch, sd=0.1),
        index_at_age=grid(year=range(YEARS), fleet=["trawl"], age=[1, 2, "3+"]).assign(index=survey, sd=0.15),
        index=grid(year=range(YEARS), fleet=["eggs"]).assign(index=eggs),
        ageing_error=grid(fleet=["net"], age=AGES, read_age=AGES).assign(value=READ.ravel()),
        spawning_surveys=["eggs"],
        natural_mortality=0.2,
        other_mortality=0.05,
        survey_timing=0.5,
        maturity=1,
        spawning_weight=grid(age=AGES).assign(value=OUTPUT),
        fishing_before_spawning=0.2,
        mortality_before_spawning=0.5,
        stock_recruitment="ricker",
        fishing_correlation_form="equal",
        catchability=wa.Estimate(by="fleet"),
        catchability_power=wa.Estimate(where={"fleet": "trawl"}),
        error_correlation=wa.Estimate(where={"fleet": "trawl"}),
        simulated=True,
    )
    return model.fit(), numbers


@pytest.mark.slow
def test_the_parts_recover_their_truth_and_are_as_in_a_plain_loop(stock):
    fit, numbers = stock
    assert fit.status == "converged"
    truth = {"sr_alpha": 3, "sr_beta": 1e-3, "catchability_power": 0.8, "error_correlation": 0.6, "sigma": 0.15}
    for name, value in (truth | {"fishing_correlation": 0.6, "fishing_sd": 0.15, "abundance": numbers}).items():
        assert recovered(fit, name, value), name
    e = {name: fit.table(name).query("se > 0")["estimate"].to_numpy() for name in fit.quantities}
    p = {"alpha": e["sr_alpha"], "beta": e["sr_beta"], "power": e["catchability_power"]}
    p |= dict(zip(["egg q", "q"], e["catchability"], strict=True))
    numbers, fishing, data = e["abundance"].reshape(YEARS, 4), e["fishing_mortality"].reshape(YEARS, 4), fit.model.data
    following, catch, survey, eggs = map(
        np.array, zip(*(expected(*each, p) for each in zip(numbers, fishing, strict=True)), strict=True)
    )
    steps = e["fishing_sd"] ** 2 * np.where(LAGS, e["fishing_correlation"], 1)
    errors = np.log(data["index_at_age"]["index"].to_numpy().reshape(YEARS, 3) / survey)
    due = {
        "catch_at_age": stats.norm.logpdf(np.log(data["catch_at_age"]["catch"] / catch.ravel()), 0, 0.1),
        "index": stats.norm.logpdf(np.log(data["index"]["index"] / eggs), 0, e["sigma"]),
        "index_at_age": stats.multivariate_normal.logpdf(
            errors, cov=0.15**2 * e["error_correlation"][0] ** LAGS[:3, :3]
        ),
        "fishing_process": stats.multivariate_normal.logpdf(np.diff(np.log(fishing), axis=0), cov=steps),
        "survival_process": stats.norm.logpdf(np.log(numbers[1:] / following[:-1]), 0, e["process_sd"]),
    }
    found = fit.components.set_index("component")["log_density"][list(due)]
    np.testing.assert_allclose(found, [each.sum() for each in due.values()], 1e-8)
    advice = wa.management.Stock(fit).advise(0.2, draws=100)
    np.testing.assert_allclose(advice.table("at_age")["abundance"], following[-1], 1e-8)

    problem, theta = fit.results.design.problem, fit.results.solution.theta
    keys = jax.random.split(jax.random.key(1), 100)
    drawn = jax.vmap(lambda key: problem.parameters.values(problem.with_new_states(theta, key)))(keys)
    numbers, fishing = np.moveaxis(drawn["abundance"], 1, 2), np.moveaxis(drawn["fishing_mortality"][:, 0], 1, 2)
    np.testing.assert_allclose(np.cov(np.diff(np.log(fishing), axis=1).reshape(-1, 4).T), steps, atol=0.1 * steps.max())
    due = [
        expected(*each, p)[0]
        for each in zip(numbers[:, :-1].reshape(-1, 4), fishing[:, :-1].reshape(-1, 4), strict=True)
    ]
    np.testing.assert_allclose(np.log(numbers[:, 1:].reshape(-1, 4) / np.array(due)).std(axis=0), e["process_sd"], 0.06)
