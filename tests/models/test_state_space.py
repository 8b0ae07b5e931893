"""On a simulated stock with two fleets, whose oldest ages share their F."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import grid, recovered

YEARS, AGES = 25, 4
STEPS = 0.15**2 * 0.6 ** np.abs(np.subtract.outer(range(3), range(3)))


def survivors(numbers, fishing):
    alive = numbers * np.exp(-0.2 - fishing.sum(axis=0))
    return np.array([numbers[0], alive[0], alive[1], alive[2] + alive[3]])


def seen(numbers, fishing):
    total = 0.2 + fishing.sum(axis=0)
    return numbers * fishing / total * (1 - np.exp(-total)), 1e-3 * numbers * np.exp(-total / 2)


@pytest.fixture(scope="module")
def stock():
    random, numbers, logs = np.random.default_rng(1), [np.array([1e5, 6e4, 3e4, 3e4])], [np.log([[0.1, 0.2, 0.3]] * 2)]
    for _ in range(YEARS - 1):
        errors = random.normal(0, [0.4, 0.1, 0.1, 0.1])
        numbers.append(survivors(numbers[-1], np.exp(logs[-1])[:, [0, 1, 2, 2]]) * np.exp(errors))
        logs.append(logs[-1] + random.multivariate_normal(np.zeros(3), STEPS, 2))
    catch, index = map(np.ravel, zip(*map(seen, numbers, np.exp(logs)[..., [0, 1, 2, 2]]), strict=True))
    model = wa.StateSpace(
        catch_at_age=grid(year=range(YEARS), fleet=["net", "rod"], age=[1, 2, 3, 4]).assign(
            catch=catch * random.lognormal(0, 0.15, catch.size)
        ),
        index_at_age=grid(year=range(YEARS), fleet=["trawl"], age=[1, 2, 3, 4]).assign(
            index=index * random.lognormal(0, 0.15, index.size)
        ),
        natural_mortality=0.2,
        survey_timing=0.5,
        fishing_mortality=wa.Estimate(by=["fleet", "age", "year"], groups={"age": [[3, 4]]}),
        **dict.fromkeys(["catchability", "sigma", "fishing_sd", "fishing_correlation"], wa.Estimate()),
        simulated=True,
    )
    return model.fit(), np.ravel(numbers)


TRUTH = {"catchability": 1e-3, "sigma": 0.15, "fishing_sd": 0.15, "fishing_correlation": 0.6}


def test_the_truth_is_recovered(stock):
    fit, numbers = stock
    assert fit.status == "converged"
    assert fit.components["kind"].tolist() == ["data", "data", "penalty", "penalty", "effects"]
    for name, truth in (TRUTH | {"process_sd": [0.4, 0.1, 0.1, 0.1], "abundance": numbers}).items():
        assert recovered(fit, name, truth), name


def test_the_objective_is_a_plain_laplace_approximation(stock):
    fit = stock[0]
    p, tables = {name: fit.table(name)["estimate"].to_numpy() for name in fit.quantities}, fit.model.data
    catch, index = (np.log(tables[f"{n}_at_age"][n].to_numpy()).reshape(YEARS, -1, AGES) for n in ("catch", "index"))
    lags = np.abs(np.subtract.outer(range(3), range(3)))
    steps = stats.multivariate_normal(cov=p["fishing_sd"] ** 2 * p["fishing_correlation"] ** lags)

    def of_year(both, year):
        (before, old), (numbers, logs) = ((np.exp(each[:4]), each[4:].reshape(2, 3)) for each in both.reshape(2, 10))
        caught, surveyed = seen(numbers, np.exp(logs)[:, [0, 1, 2, 2]])
        errors = np.r_[catch[year] - np.log(caught), index[year] - np.log(surveyed * p["catchability"] / 1e-3)]
        process = np.log(numbers / survivors(before, np.exp(old)[:, [0, 1, 2, 2]])) / p["process_sd"]
        density = steps.logpdf(logs - old).sum() - (process**2 / 2 + np.log(p["process_sd"] * np.sqrt(2 * np.pi))).sum()
        return ((errors / p["sigma"]) ** 2 / 2 + np.log(p["sigma"] * np.sqrt(2 * np.pi))).sum() - density * (year > 0)

    fishing = p["fishing_mortality"].reshape(YEARS, 2, AGES)[..., :3].reshape(YEARS, 6)
    states = np.pad(np.log(np.c_[p["abundance"].reshape(YEARS, AGES), fishing]).ravel(), (10, 0))
    joint, hessian, units = 0.0, np.zeros((len(states),) * 2), 2e-4 * np.eye(20)
    for year in range(YEARS):
        both = states[10 * year :][:20]
        joint += of_year(both, year)
        for i, j in zip(*np.tril_indices(20), strict=True):
            corners = (a * b * of_year(both + a * units[i] + b * units[j], year) for a in (1, -1) for b in (1, -1))
            hessian[10 * year + i, 10 * year + j] += sum(corners) / 4e-4**2
    volume = np.log(np.linalg.eigvalsh(hessian[10:, 10:]) / (2 * np.pi)).sum() / 2
    assert fit.objective == pytest.approx(joint + volume, abs=1e-3)


def test_a_fit_saves_simulates_and_gives_advice(stock, tmp_path):
    fit = stock[0]
    fit.save(tmp_path / "fit")
    again = wa.load_fit(tmp_path / "fit")
    pd.testing.assert_frame_equal(again.table("recruitment"), fit.table("recruitment"))
    assert recovered(again.simulate(seed=1).fit(), "catchability", fit.table("catchability")["estimate"].item())
    assert wa.management.Stock(fit).advise(0.2).table()["estimate"].notna().all()
    fit.write(tmp_path)
    with pytest.raises(wa.InputError, match="only neighbouring ages can share"):
        fit.model.replace(fishing_mortality=wa.Estimate(by=["age", "year"]))


def test_projections_hold_the_models_own_futures(stock):
    fit, random, count = stock[0], np.random.default_rng(2), 4000
    last = [fit.table(name, full=True).query("year == @YEARS - 1") for name in ("abundance", "fishing_mortality")]
    numbers, fishing = (t["estimate"].to_numpy() for t in last)
    numbers = numbers[:, None] * random.lognormal(0, (last[0]["se"] / numbers).to_numpy()[:, None], (4, count))
    sd, fishing = fit.table("process_sd")["estimate"].to_numpy()[:, None], fishing.reshape(2, 4, 1)
    found = wa.management.Stock(fit).project({"none": 0}, years=4, draws=count).table("trajectories")
    for lower, upper in found.query("quantity == 'abundance'")[["lower", "upper"]].to_numpy():
        numbers, fishing = survivors(numbers, fishing) * random.lognormal(0, sd, numbers.shape), 0 * fishing
        assert 0.93 < ((lower < numbers.sum(axis=0)) & (numbers.sum(axis=0) < upper)).mean() < 0.985


def test_new_states_follow_the_fitted_processes(stock):
    fit = stock[0]
    problem, theta = fit.results.design.problem, fit.results.solution.theta
    drawn = jax.vmap(lambda key: problem.parameters.values(problem.with_new_states(theta, key)))(
        jax.random.split(jax.random.key(1), 200)
    )
    numbers, fishing = (np.moveaxis(drawn[name], 0, -1) for name in ("abundance", "fishing_mortality"))
    steps, sd, alike = (
        np.diff(np.log(fishing), axis=2),
        *(fit.table(f"fishing_{n}")["estimate"].item() for n in ("sd", "correlation")),
    )
    np.testing.assert_allclose(
        np.cov(steps[0].reshape(4, -1))[0], sd**2 * alike ** np.array([0, 1, 2, 2]), atol=0.06 * sd**2
    )
    errors = np.log(numbers[:, 1:] / survivors(numbers[:, :-1], fishing[:, :, :-1]))
    np.testing.assert_allclose(errors.std(axis=(1, 2)), fit.table("process_sd")["estimate"], 0.04)


def test_one_step_residuals_are_standard_normal_where_plain_ones_are_too_small(stock):
    fit = stock[0]
    found = wa.diagnostics.one_step_residuals(fit)
    later = pd.concat([found.table(name).query("year > 1") for name in fit.sources])["residual"]
    assert len(later) == 12 * (YEARS - 2)
    assert stats.kstest(later, "norm").pvalue > 0.05
    assert fit.residuals("catch_at_age")["residual"].std() < 0.85 < 0.93 < later.std() < 1.07
