import dataclasses
import json
import zipfile

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import TAG_TRUTH, least_squares, one, regression, tag_study


@pytest.fixture(scope="module")
def line():
    return regression().fit()


def test_a_regression_matches_its_closed_form(line):
    beta, covariance, sd = least_squares(line.model)
    np.testing.assert_allclose([one(line, "intercept"), one(line, "slope"), one(line, "sd")], [*beta, sd], rtol=1e-10)
    np.testing.assert_allclose(line.covariance.iloc[:2, :2], covariance, rtol=1e-6)
    np.testing.assert_allclose(
        line.correlation.loc["intercept", "slope"], covariance[0, 1] / np.sqrt(np.diag(covariance).prod())
    )
    np.testing.assert_allclose(one(line, "at_ten", "se"), np.sqrt([1, 10] @ covariance @ [1, 10]), rtol=1e-6)
    log_likelihood = stats.norm.logpdf(line.model.data["y"], beta[0] + beta[1] * line.model.data["x"], sd).sum()
    np.testing.assert_allclose([line.log_likelihood, line.aic], [log_likelihood, 6 - 2 * log_likelihood])
    np.testing.assert_allclose(np.mean(line.residuals("y")["residual"] ** 2), 1)


def test_limits_are_formed_on_the_scale_of_estimation(line):
    table = line.table("sd", level=0.9)
    reach = stats.norm.ppf(0.95) / np.sqrt(2 * 30)
    np.testing.assert_allclose(table[["lower", "upper"]].iloc[0], one(line, "sd") * np.exp([-reach, reach]), rtol=1e-6)


def test_any_function_of_the_quantities_gets_delta_method_errors(line):
    (a, b), covariance, _ = least_squares(line.model)
    slopes = np.array([1 / b, -a / b**2])
    table = line.derive(lambda q: jnp.stack([q["intercept"] / q["slope"], q["at_ten"]]))
    np.testing.assert_allclose(
        table["se"], [np.sqrt(slopes @ covariance @ slopes), one(line, "at_ten", "se")], rtol=1e-6
    )


def test_derive_sees_an_axis_for_each_label_column(berger):
    table = berger.derive(lambda q: q["abundance"].sum(axis=1), scale="log")
    pd.testing.assert_frame_equal(table, berger.table("total_abundance").drop(columns="year"), rtol=1e-9)


def test_a_fit_cannot_be_changed(line):
    with pytest.raises(dataclasses.FrozenInstanceError):
        line.converged = False
    table = line.table("slope")
    table.loc[0, "estimate"] = 99
    regression(slope=0.2).fit()
    assert one(line, "slope") != 99
    assert one(line, "at_ten") == pytest.approx(one(line, "intercept") + 10 * one(line, "slope"))


def test_an_unknown_name_suggests_the_right_one(line):
    with pytest.raises(wa.InputError, match=r"unknown quantity 'slop'. Did you mean 'slope'"):
        line.table("slop")


def test_components_sum_to_the_objective_and_priors_are_kept_apart():
    fit = regression(slope=wa.Estimate(prior=wa.Normal(0.4, 0.01))).fit()
    parts = fit.components.set_index("kind")["log_density"]
    np.testing.assert_allclose([parts["data"], parts.sum()], [fit.log_likelihood, -fit.objective])
    np.testing.assert_allclose(parts["prior"], stats.norm.logpdf(one(fit, "slope"), 0.4, 0.01))


def assert_same(loaded, fit):
    assert loaded.to_dict() == fit.to_dict()
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(loaded.covariance, fit.covariance, check_exact=True)
    for name in fit.quantities:
        for full in (False, True):
            pd.testing.assert_frame_equal(loaded.table(name, full=full), fit.table(name, full=full), check_exact=True)
    for name in fit.sources:
        pd.testing.assert_frame_equal(loaded.residuals(name), fit.residuals(name), check_exact=True)


def test_a_saved_fit_opens_whole_and_can_still_simulate_and_refit(berger, tmp_path):
    berger.save(tmp_path / "first.fit")
    wa.load_fit(tmp_path / "first.fit").save(tmp_path / "second.fit")
    loaded = wa.load_fit(tmp_path / "second.fit")
    assert_same(loaded, berger)
    assert loaded.model.fit().objective == berger.objective
    pd.testing.assert_frame_equal(loaded.simulate(seed=4).data["catch"], berger.simulate(seed=4).data["catch"])


def test_rules_of_every_kind_survive_saving(tmp_path):
    model = (
        tag_study()
        .simulate(TAG_TRUTH, seed=1)
        .replace(
            natural_mortality=wa.Estimate(
                by="age",
                groups={"age": [[2, 3]]},
                blocks=[2003],
                prior=wa.LogNormal(0.3, 1),
                bounds=(0.01, np.inf),
                phase=2,
            ),
            movement=TAG_TRUTH["movement"],
            follow_up=np.int64(4),
        )
    )
    fit = model.fit(errors=False)
    fit.save(tmp_path / "tags.fit")
    loaded = wa.load_fit(tmp_path / "tags.fit")
    assert_same(loaded, fit)
    assert loaded.model.fit(errors=False).objective == fit.objective


def test_a_users_fit_opens_without_its_function_and_checks_the_one_given(line, tmp_path):
    line.save(path := tmp_path / "line.fit")
    assert_same(wa.load_fit(path), line)
    with pytest.raises(wa.InputError, match="holds no code"):
        wa.load_fit(path).simulate(seed=1)
    with pytest.raises(wa.InputError, match="not the one that was fitted"):
        wa.load_fit(path, model=regression(slope=0.1)).simulate(seed=1)
    np.testing.assert_array_equal(
        wa.load_fit(path, model=regression()).simulate(seed=1).data["y"], line.simulate(seed=1).data["y"]
    )


def test_a_failed_save_leaves_the_old_file_and_no_other(line, tmp_path, monkeypatch):
    line.save(path := tmp_path / "line.fit")
    before = path.read_bytes()

    def disk_full(*_, **__):
        raise OSError("No space left")

    monkeypatch.setattr(np, "save", disk_full)
    with pytest.raises(OSError, match="No space"):
        line.save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_a_damaged_or_newer_file_is_refused(line, tmp_path):
    line.save(path := tmp_path / "line.fit")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(wa.InputError, match="damaged"):
        wa.load_fit(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "walleye-ad fit", "version": 99}))
    with pytest.raises(wa.InputError, match=r"version 99.*Upgrade"):
        wa.load_fit(path)
