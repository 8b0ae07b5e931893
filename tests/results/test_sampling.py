"""Against posteriors that are known exactly."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import walleye_ad as wa
from tests.support import least_squares, regression


def follows(posterior, quantity, distribution, row=0):
    """Whether the draws below each of five quantiles are as many as they should be, to within Monte Carlo error."""
    draws = posterior.draws(quantity)[..., row]
    table = posterior.derive(quantity) if callable(quantity) else posterior.table(quantity)
    shares = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    found = (draws.ravel()[:, None] < distribution.ppf(shares)).mean(axis=0)
    return (np.abs(found - shares) < 4 * np.sqrt(shares * (1 - shares) / min(table["ess"][row], draws.size / 2))).all()


@pytest.fixture(scope="module")
def fit():
    return regression().fit()


@pytest.fixture(scope="module")
def posterior(fit):
    return fit.sample(draws=2000, seed=3, progress=False)


@pytest.mark.parametrize("method", ["nuts", "metropolis"])
def test_a_regression_with_flat_priors_has_students_t_and_its_dic(fit, posterior, method):
    posterior = posterior if method == "nuts" else fit.sample(method=method, thin=20, draws=2000, progress=False)
    assert (posterior.status, posterior.divergences) == ("converged", 0)
    (beta, covariance, sd), n = least_squares(fit.model), 30
    at_ten = np.array([1, 10])
    assert follows(posterior, "slope", stats.t(n - 2, beta[1], np.sqrt(covariance[1, 1] * n / (n - 2))))
    assert follows(
        posterior, "at_ten", stats.t(n - 2, at_ten @ beta, np.sqrt(at_ten @ covariance @ at_ten * n / (n - 2)))
    )
    assert follows(posterior, lambda q: q["sd"] ** 2, stats.invgamma((n - 2) / 2, scale=n * sd**2 / 2))
    effective = n * (np.log(n / 2) - special.digamma((n - 2) / 2))
    assert posterior.dic == pytest.approx(2 * effective - 2 * fit.log_likelihood, abs=4 * posterior.dic_error)
    assert posterior.effective_parameters == pytest.approx(effective, abs=2 * posterior.dic_error)
    assert posterior.dic_error < 0.15
    table = posterior.table("slope", level=0.5)
    assert list(table) == ["estimate", "se", "lower", "upper", "r_hat", "ess"]
    np.testing.assert_allclose(table.iloc[0, [2, 0, 3]], np.quantile(posterior.draws("slope"), [0.25, 0.5, 0.75]))


def several(p, data):
    deviations = p["raw"] - p["raw"].mean()
    return {
        "y": wa.likelihood.Normal(jnp.stack([p["above"], p["between"], p["below"]]), 1.0),
        "yes": wa.likelihood.Binomial(10, p["chance"]),
        "count": wa.likelihood.Poisson(p["rate"]),
        "deviations": wa.Derived(deviations, "site"),
    }


@pytest.mark.slow
def test_bounds_and_priors():
    parameters = {
        "above": wa.Estimate(bounds=[1, np.inf]),  # its mode is on the bound
        "between": wa.Estimate(bounds=[-0.5, 2]),
        "below": wa.Estimate(bounds=[-np.inf, 0.3]),
        "chance": wa.Parameter(wa.Estimate(prior=wa.Beta(2, 3)), scale="logit"),
        "rate": wa.Parameter(scale="log"),
        "raw": wa.Parameter(wa.Estimate(by="site", prior=wa.Normal(0, 1)), dims="site"),
    }
    data = {"y": np.zeros(3), "yes": 7.0, "count": 4.0}
    model = wa.Model(several, parameters, data, dimensions={"site": range(10)}, simulated=True)
    posterior = model.fit().sample(draws=1500, acceptance=0.9, progress=False)
    assert posterior.fit.on_boundary == ("above",)
    assert posterior.converged
    for name, (lower, upper) in {"above": (1, np.inf), "between": (-0.5, 2), "below": (-np.inf, 0.3)}.items():
        assert follows(posterior, name, stats.truncnorm(lower, upper))
    assert follows(posterior, "chance", stats.beta(9, 6))
    assert follows(posterior, "rate", stats.gamma(4))  # flat in its log
    assert follows(posterior, "deviations", stats.norm(0, np.sqrt(0.9)))
    np.testing.assert_allclose(posterior.draws("deviations").sum(axis=2), 0, atol=1e-12)


def test_a_seed_decides_each_chain_whatever_the_others(fit, posterior):
    two, other = (fit.sample(chains=2, draws=40, seed=seed, progress=False) for seed in (3, 4))
    np.testing.assert_array_equal(two.draws("sd"), posterior.draws("sd")[:2, :40])
    assert not np.isin(other.draws("sd"), two.draws("sd")).any()
    assert not two.converged
    assert "effective size is not over 400" in two.status


def test_steps_that_are_too_long_are_reported_as_divergences(fit):
    posterior = fit.sample(chains=1, draws=200, acceptance=0.001, warmup=40, progress=False)
    assert posterior.divergences > 0
    assert "diverged" in posterior.status


def test_draws_are_saved_shown_and_exported(fit, posterior, tmp_path):
    posterior.save(tmp_path / "draws")
    again = wa.load_posterior(tmp_path / "draws", model=fit.model)
    assert again.table("at_ten").equals(posterior.table("at_ten"))
    assert "simulated data" in repr(again)
    assert len(posterior.plot_chains().axes) == 3
    assert posterior.plot("sd").axes
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # ArviZ's own notice on import
        exported = posterior.to_arviz()
    np.testing.assert_array_equal(exported.posterior["slope"], posterior.draws("slope")[..., 0])
    assert exported.sample_stats["diverging"].shape == (4, 2000)
    assert wa.compare({"a": posterior, "b": again}).table()["weight"].tolist() == [0.5, 0.5]


def test_an_improper_posterior_and_bad_settings_are_refused(fit):
    none = wa.Model(lambda p, data: p["rate"], {"rate": wa.Parameter(scale="log")})
    with pytest.raises(wa.InputError, match="no posterior to sample: rate"):
        none.fit().sample()
    with pytest.raises(wa.InputError, match="starts from a mode, but the fit has not converged"):
        fit.model.fit(max_steps=1).sample()
    for settings in ({"chains": 0}, {"draws": 2.5}, {"method": "hmc"}, {"acceptance": 80}, {"draws": 10**9}):
        with pytest.raises(wa.InputError, match=next(iter(settings))):
            fit.sample(**settings)


def test_chains_that_leave_a_lesser_mode_bring_back_the_higher_one():
    def two_humps(p, data):
        return -jnp.logaddexp(jnp.log(0.05) - (p["x"] + 2) ** 2 / 2, jnp.log(0.95) - (p["x"] - 2.5) ** 2 / 2)

    lesser = wa.Model(two_humps, {"x": wa.Parameter(start=-2.0)}).fit()
    assert lesser.converged
    assert lesser.table("x")["estimate"].item() == pytest.approx(-2, abs=0.02)
    posterior = lesser.sample(progress=False)
    assert posterior.fit.table("x")["estimate"].item() == pytest.approx(2.5, abs=0.001)
    assert "The fit was not the best" in posterior.notes[0]
    assert posterior.effective_parameters > 0
    assert posterior.fit.sample(draws=50, progress=False).notes == ()
