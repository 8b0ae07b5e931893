"""Random effects, against linear mixed models, whose marginal likelihood is a multivariate normal."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import fft, optimize, special, stats

import walleye_ad as wa
from tests.support import gillnets, grid, one
from walleye_ad.engine import fitting
from walleye_ad.engine.batch import batching
from walleye_ad.engine.laplace import objective
from walleye_ad.engine.laplace.rowwise import RowJoint

YEARS = np.delete(np.arange(1950, 2012), [7, 20, 21])  # with gaps


def noisy(p, data):
    level = p["level"][data["at"]]
    return {"y": wa.likelihood.Normal(level, p["noise"]), "total": wa.Derived(p["level"].sum())}


def series(process, **changes):
    at, random = np.arange(len(YEARS)).repeat(2), np.random.default_rng(4)
    y = 3 + (np.sin(YEARS / 3) + random.normal(0, 0.5, len(YEARS)))[at] + random.normal(0, 0.4, len(at))
    parameters = {
        "level": wa.Parameter(wa.Estimate(by=["year"], random=process), dims="year"),
        "noise": wa.Parameter(scale="log"),
    }
    model = wa.Model(noisy, parameters, {"y": y, "at": at}, dimensions={"year": YEARS}, simulated=True)
    return model.replace(**changes)


def covariance(process, log_sd, atanh=0.0):
    if process == "walk":
        return np.exp(2 * log_sd) * (np.minimum.outer(YEARS, YEARS) - YEARS[0])
    return np.exp(2 * log_sd) * np.tanh(atanh) ** np.abs(np.subtract.outer(YEARS, YEARS))


def exact(model, process, theta):
    """The marginal log-likelihood, and the levels' mean and covariance given the data."""
    mean, *variances, log_noise = theta
    y, z, levels = model.data["y"], np.eye(len(YEARS))[model.data["at"]], covariance(process, *variances)
    whole = z @ levels @ z.T + np.exp(2 * log_noise) * np.eye(len(y))
    gain = levels @ z.T @ np.linalg.inv(whole)
    density = stats.multivariate_normal(np.full(len(y), mean), whole).logpdf(y)
    return density, mean + gain @ (y - mean), levels - gain @ z @ levels


def entries(model):
    """How many the effects' Hessian is held as."""
    return fitting.objective_of(model.definition.design).joint.pattern.nnz


def differences(function, x, h=1e-4):
    return np.array([(function(x + h * e) - function(x - h * e)) / (2 * h) for e in np.eye(len(x))])


@pytest.mark.parametrize(
    "process", ["ar1", *(pytest.param(each, marks=pytest.mark.slow) for each in ("independent", "walk"))]
)
def test_estimates_and_errors_are_those_of_the_exact_marginal_likelihood(process):
    model = series(process)
    fit = model.fit()
    assert fit.status == "converged"
    theta = fit.parameters["estimate"].to_numpy()
    assert fit.n_parameters == len(theta) == 3 + (process == "ar1")
    density, levels, given = exact(model, process, theta)
    assert fit.log_likelihood == pytest.approx(density, abs=1e-8)
    assert fit.components["log_density"].sum() == pytest.approx(density, abs=1e-8)

    def slope(x):
        return differences(lambda x: exact(model, process, x)[0], x)

    np.testing.assert_allclose(slope(theta), 0, atol=1e-5)
    errors = np.linalg.inv(-differences(slope, theta))
    np.testing.assert_allclose(fit.covariance, errors, rtol=1e-3, atol=1e-6)
    moves = differences(lambda x: exact(model, process, x)[1], theta)
    both = given + moves.T @ errors @ moves
    np.testing.assert_allclose(fit.table("level")["estimate"], levels, atol=1e-8)
    np.testing.assert_allclose(fit.table("level")["se"], np.sqrt(np.diag(both)), rtol=1e-4)
    assert one(fit, "total", "se") == pytest.approx(np.sqrt(both.sum()), rel=1e-4)
    assert entries(model) < len(YEARS) * (1 + (process != "independent")) + 1


@pytest.mark.slow
def test_reml_gives_the_analysis_of_variance():
    model = series("independent", reml=["level_mean"])
    pairs = model.data["y"].reshape(-1, 2)
    within, between = pairs.var(axis=1, ddof=1).mean(), 2 * pairs.mean(axis=1).var(ddof=1)
    fit = model.fit()
    assert fit.converged
    assert one(fit, "noise") ** 2 == pytest.approx(within)
    assert one(fit, "level_sd") ** 2 == pytest.approx((between - within) / 2)
    assert one(fit, "level_mean", "se") == pytest.approx(np.sqrt(between / pairs.size))


@pytest.mark.slow
def test_sampling_the_effects_too_gives_the_posterior_found_by_quadrature():
    model = series("independent")
    posterior, pairs = model.fit().sample(progress=False), model.data["y"].reshape(-1, 2)
    sd, noise = np.exp(np.meshgrid(np.linspace(-1.5, 1, 300), np.linspace(-2, 0.3, 300)))
    means, between = pairs.mean(axis=1), sd**2 + noise**2 / 2
    weight = -len(pairs) * (np.log(noise) + pairs.var(axis=1).mean() / noise**2 + means.var() / between / 2)
    weight = special.softmax(weight - (len(pairs) - 1) * np.log(between) / 2)
    first = means.mean() + sd**2 / between * (means[0] - means.mean())
    for name, values in {"level_sd": sd, "noise": noise, "level": first}.items():
        row = posterior.table(name).iloc[0]
        error = row["se"] / np.sqrt(row["ess"])
        assert posterior.draws(name)[..., 0].mean() == pytest.approx((weight * values).sum(), abs=4 * error)
    assert "flat prior on the log of level_sd" in posterior.notes[0]
    residuals = wa.diagnostics.quantile_residuals(posterior.fit).table().iloc[0]
    assert residuals["sd"] == pytest.approx(1, abs=0.15)
    assert posterior.fit.residuals("y")["residual"].std() < 0.8  # which is why the modes would not do
    upper = wa.diagnostics.profile(posterior.fit, "level_sd").table("interval")["upper"].item()
    held = optimize.minimize(lambda x: -exact(model, "independent", [x[0], np.log(upper), x[1]])[0], [3, -1])
    assert held.fun + posterior.fit.log_likelihood == pytest.approx(1.9207, abs=2e-3)


def test_a_variance_of_zero_is_a_boundary():
    y = np.tile([2.0, 4.0], len(YEARS))
    fit = series("independent").replace(data=series("independent").data | {"y": y}).fit()
    assert fit.converged
    assert fit.on_boundary == ("level_sd",)
    assert (one(fit, "level_sd"), one(fit, "noise")) == (0, pytest.approx(1))
    np.testing.assert_allclose(fit.table("level")["se"], len(y) ** -0.5)


def counts(p, data):
    effect = p["effect"]
    density = jnp.sum(effect**2) / (2 * p["sd"] ** 2) + len(effect) * jnp.log(p["sd"] * np.sqrt(2 * np.pi))
    return {"y": wa.likelihood.Poisson(p["rate"] * jnp.exp(effect)), "effects": density}


@pytest.mark.slow
def test_twenty_thousand_effects_with_their_own_density_match_a_plain_laplace_approximation():
    size, random = 20_000, np.random.default_rng(1)
    y = random.poisson(6 * np.exp(random.normal(0, 0.5, size)))
    parameters = {"effect": wa.Parameter(dims="site"), **dict.fromkeys(["rate", "sd"], wa.Parameter(scale="log"))}
    arguments = {"dimensions": {"site": range(size)}, "simulated": True}
    with pytest.raises(wa.InputError, match=r"20,002 parameters, whose dense Hessian alone would take 3\.2 GB"):
        wa.Model(counts, parameters, {"y": y}, **arguments)
    model = wa.Model(counts, parameters, {"y": y}, integrate=["effect"], **arguments)
    fit = model.fit()
    assert fit.converged
    assert entries(model) == size
    rate, sd = one(fit, "rate"), one(fit, "sd")
    mode = optimize.newton(lambda u: y - rate * np.exp(u) - u / sd**2, np.log((y + 1) / rate), tol=1e-12)
    joint = stats.poisson.logpmf(y, rate * np.exp(mode)) + stats.norm.logpdf(mode, 0, sd)
    precision = rate * np.exp(mode) + sd**-2
    assert fit.log_likelihood == pytest.approx(np.sum(joint - np.log(precision / (2 * np.pi)) / 2), abs=1e-6)
    assert (rate, sd) == (pytest.approx(6, rel=0.02), pytest.approx(0.5, rel=0.03))
    np.testing.assert_allclose(fit.table("effect")["se"], precision**-0.5, rtol=2e-3)


@pytest.mark.slow
def test_simulation_draws_new_effects_with_their_correlation():
    model = series("ar1")
    truth = {"level_mean": 3, "level_sd": 2, "level_correlation": -0.6, "noise": 1e-9}
    levels = np.array([model.simulate(truth, seed=seed).data["y"][::2] for seed in range(300)])
    found, due = np.cov(levels.T), covariance("ar1", np.log(2), np.arctanh(-0.6))
    for lag in range(4):
        apart = np.subtract.outer(YEARS, YEARS) == lag
        assert found[apart].mean() == pytest.approx(due[apart].mean(), abs=0.15)
    assert found[20, 19] == pytest.approx(due[20, 19], abs=0.7)


def test_known_parts_and_a_saved_fit(tmp_path):
    model = series("ar1", level_correlation=0.5)
    fit = model.fit()
    assert fit.quantities["level_correlation"] == "known"
    theta = np.insert(fit.parameters["estimate"].to_numpy(), 2, np.arctanh(0.5))
    assert fit.log_likelihood == pytest.approx(exact(model, "ar1", theta)[0])
    fit.save(tmp_path / "fit")
    again = wa.load_fit(tmp_path / "fit", model=model)
    assert again.derive(lambda q: q["level"].sum())["se"].item() == pytest.approx(one(fit, "total", "se"))
    assert model.fit(start=again).results.solution.steps < 3


@pytest.mark.slow
def test_a_study_compares_effects_with_those_drawn_and_vmap_agrees():
    fit = series("independent").fit()
    study = wa.Study(fit, replicates=40, quantities=["level", "level_sd"])
    results = study.run(progress=False)
    assert results.summary("level", by=[])["coverage"].item() == pytest.approx(0.95, abs=0.02)
    assert results.estimates("level").groupby("year")["truth"].std().min() > 0.4
    together = wa.fit_all([study.model(0), study.model(1)], method="vmap")
    alone = results.estimates("level_sd").sort_values("replicate")[:2]
    np.testing.assert_allclose([one(each, "level_sd", "se") for each in together], alone["se"], rtol=1e-4)


@pytest.mark.slow
def test_an_effect_with_nothing_to_hold_it_is_reported():
    model = series(None, integrate=["level"])
    fit = model.replace(data=model.data | {"y": np.where(model.data["at"] == 3, np.nan, model.data["y"])}).fit()
    assert not fit.converged
    assert "no single best value" in fit.status


def field(p, data):
    """A Gaussian Markov field on a grid, whose precision has these eigenvalues."""
    u, sd = p["u"], p["sd"]
    roughness = (jnp.diff(u, axis=0) ** 2).sum() + (jnp.diff(u, axis=1) ** 2).sum() + 0.2 * (u**2).sum()
    density = roughness / (2 * sd**2) - jnp.log(data["eigenvalues"] / (2 * np.pi * sd**2)).sum() / 2
    return {"y": wa.likelihood.Normal(p["mean"] + u, p["noise"]), "field": density}


@pytest.mark.parametrize("shape", [(21, 29), pytest.param((70, 90), marks=pytest.mark.slow)])
def test_a_two_dimensional_field_has_the_likelihood_and_errors_of_its_cosine_transform(shape):
    random = np.random.default_rng(0)
    eigenvalues = 0.2 + np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape))
    y = 3 + fft.idctn(random.normal(size=shape) / np.sqrt(eigenvalues), norm="ortho") + random.normal(0, 0.5, shape)
    parameters = {"u": wa.Parameter(dims=["north", "east"]), "mean": wa.Estimate()}
    fit = wa.Model(
        field,
        parameters | dict.fromkeys(["sd", "noise"], wa.Parameter(scale="log")),
        {"y": y, "eigenvalues": eigenvalues},
        dimensions={"north": range(shape[0]), "east": range(shape[1])},
        integrate=["u"],
        simulated=True,
    ).fit()
    assert fit.status == "converged"

    def density(x):
        variances = np.exp(2 * x[1]) / eigenvalues + np.exp(2 * x[2])
        return stats.norm.logpdf(fft.dctn(y - x[0], norm="ortho"), 0, np.sqrt(variances)).sum()

    theta = fit.parameters["estimate"].to_numpy()
    assert fit.log_likelihood == pytest.approx(density(theta), abs=1e-7)
    hessian = differences(lambda x: differences(density, x, 1e-3), theta, 1e-3)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(-hessian), rtol=1e-3, atol=1e-7)


def survey(**changes):
    formula = "count ~ depth + (1 | year) + (1 | basin:week) + (0 + secchi | net)"
    return wa.MixedModel(formula, gillnets(), "poisson", simulated=True).replace(**changes)


def yearly(process):
    """Coefficients as random effects, which the rows can take too."""
    return {"formula": "count ~ 0 + C(year) + (1 | basin:week)", "coefficient": wa.Estimate(by="term", random=process)}


FORMS = {
    "crossed": {},
    "reml, with a prior and a known sd": {
        "reml": True,
        "year_sd": wa.Estimate(prior=wa.LogNormal(0.3, 0.5)),
        "basin_week_sd": 0,
    },
    "ar1": yearly("ar1"),
    "walk": yearly("walk"),
}


@pytest.mark.parametrize(
    "name", [each if each == "crossed" else pytest.param(each, marks=pytest.mark.slow) for each in FORMS]
)
def test_the_rows_give_what_the_whole_function_does(name, monkeypatch):
    by_rows = fitting.objective_of(survey(**FORMS[name]).definition.design)
    monkeypatch.setattr(objective, "as_rows", lambda *_: None)
    whole = fitting.objective_of(survey(**FORMS[name]).definition.design)
    assert [isinstance(each.joint, RowJoint) for each in (by_rows, whole)] == [True, False]
    free = whole.space.free
    theta = whole.space.start + 0.1 * free
    found, due = (each.point(theta, free) for each in (by_rows, whole))
    assert found.value == pytest.approx(due.value, abs=1e-9)
    np.testing.assert_allclose(found.gradient, due.gradient, atol=1e-7)
    np.testing.assert_allclose(found.mode, due.mode, atol=1e-8)
    np.testing.assert_allclose(by_rows.hessian(theta, free), whole.hessian(theta, free), rtol=1e-7, atol=1e-7)


@pytest.mark.slow
def test_large_crossed_effects_have_the_variances_of_the_analysis_of_variance():
    random, (rows, columns) = np.random.default_rng(1), (600, 150)
    y = random.normal(0, 0.7, (rows, 1)) + random.normal(0, 0.4, columns) + random.normal(5, 1, (rows, columns))
    table = grid(site=range(rows), crew=range(columns)).assign(y=y.ravel())
    fit = wa.MixedModel("y ~ 1 + (1 | site) + (1 | crew)", table, reml=True, simulated=True).fit()
    assert fit.status == "converged"
    within = ((y - y.mean(0) - y.mean(1)[:, None] + y.mean()) ** 2).sum() / ((rows - 1) * (columns - 1))
    assert one(fit, "residual_sd") ** 2 == pytest.approx(within)
    assert one(fit, "site_sd") ** 2 == pytest.approx(y.mean(1).var(ddof=1) - within / columns)
    assert one(fit, "crew_sd") ** 2 == pytest.approx(y.mean(0).var(ddof=1) - within / rows)


@pytest.mark.slow
def test_the_batched_path_and_an_optax_optimiser_agree_with_a_single_fit_of_rows():
    model = survey(formula="count ~ depth + (1 | year) + (1 | basin:week)")
    fit = model.fit()
    for other in (*wa.fit_all([model], method="vmap"), model.fit(optimiser=optax.lbfgs())):
        assert other.converged
        for name in ("coefficient", "year", "basin_week_sd"):
            np.testing.assert_allclose(*(each.table(name)[["estimate", "se"]] for each in (other, fit)), rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"level": {"by": "year", "random": "ar"}}, "Did you mean 'ar1'"),
        ({"level": {"random": "walk"}}, "need the dimensions"),
        ({"level": {"by": "year", "random": "walk", "start": 1}}, "Give it to the quantity's _mean or _sd"),
        ({"level": {"by": "year", "random": "walk", "along": "age"}}, "along must say which"),
        ({"level_correlation": 0.3}, "level_correlation is given, but no rule"),
        ({"level_sd": -1}, "level_sd: the value is -1"),
        ({"integrate": ["level_sd"]}, "describes a variance"),
        ({"integrate": ["levle"]}, "Did you mean 'level'"),
        ({"reml": True}, "must list the others"),
        ({"reml": ["level_mean"], "level_mean": {"bounds": [0, 9]}}, "cannot have bounds: level_mean"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(wa.InputError, match=message):
        series("walk", **changes)


@pytest.mark.parametrize("failing", [False, True])
def test_a_peel_with_random_effects_is_the_fit_from_its_own_start(failing, monkeypatch):
    model, solve = survey(), batching.solve
    if failing:  # from the full fit's estimates
        monkeypatch.setattr(
            batching, "solve", lambda objective, start, **given: solve(objective, start, **given | {"max_steps": 0})
        )
    ((year, peel),) = wa.diagnostics.retrospective(model.fit(), 1).fits.items()
    plain = model.replace(data=gillnets().query(f"year <= {year}")).fit()
    assert peel.status == plain.status
    assert peel.objective == pytest.approx(plain.objective, abs=1e-8)
    for name in ("coefficient", "year_sd"):
        np.testing.assert_allclose(peel.table(name)[["estimate", "se"]], plain.table(name)[["estimate", "se"]], 1e-4)
    assert (peel.results.solution.steps < plain.results.solution.steps) != failing
