import numpy as np
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import one


def nothing(p, data):
    return 0.0 * p["x"]


def successes(p, data):
    return {"k": wa.likelihood.Binomial(20, p["p"])}


def test_a_lognormal_prior_alone_has_its_mode_at_its_median():
    fit = wa.Model(nothing, {"x": wa.Parameter(wa.Estimate(prior=wa.LogNormal(0.3, 0.2)), scale="log")}).fit()
    np.testing.assert_allclose([one(fit, "x"), one(fit, "x", "se")], [0.3, 0.3 * 0.2])
    np.testing.assert_allclose(one(fit, "x", "upper"), stats.lognorm.ppf(0.975, 0.2, scale=0.3))
    np.testing.assert_allclose(fit.objective, -stats.norm.logpdf(0, 0, 0.2))
    assert fit.log_likelihood == 0


@pytest.mark.parametrize(("scale", "mode"), [("identity", 2.0), ("log", 1 + np.sqrt(1.25))])
def test_a_normal_prior_is_carried_to_the_scale_of_estimation(scale, mode):
    fit = wa.Model(nothing, {"x": wa.Parameter(wa.Estimate(prior=wa.Normal(2, 0.5)), scale=scale)}).fit()
    np.testing.assert_allclose(one(fit, "x"), mode)  # on logs, the root of x (x - 2) = 0.25


def test_a_beta_prior_on_logits_gives_the_conjugate_posterior_mean():
    fit = wa.Model(successes, {"p": wa.Parameter(wa.Estimate(prior=wa.Beta(2, 5)), scale="logit")}, {"k": 6.0}).fit()
    np.testing.assert_allclose(one(fit, "p"), (6 + 2) / (20 + 7))
    np.testing.assert_allclose(fit.log_likelihood, stats.binom.logpmf(6, 20, 8 / 27))
