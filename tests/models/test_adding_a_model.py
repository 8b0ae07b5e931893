"""The growth model of docs/architecture.md gets all that a built-in model has."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import walleye_ad as wa
from tests.support import ROOT, blocks
from walleye_ad.models.builtin import KINDS


@pytest.fixture(scope="module")
def fit():
    names = {}
    exec("\n".join(blocks(ROOT / "docs/architecture.md", "python")), names)
    yield names["fit"]
    del KINDS["growth"]


def test_it_agrees_with_least_squares_on_logs_and_recovers_its_truth(fit):
    fish = fit.model.data["fish"]

    def misfit(p):
        asymptote = np.where(fish["sex"] == "f", p[0], p[1])
        return np.log(fish["length"] / (asymptote * (1 - np.exp(-p[2] * (fish["age"] - p[3])))))

    due = least_squares(misfit, [700, 700, 0.3, -0.5], x_scale="jac", xtol=1e-14, ftol=1e-14).x
    found = pd.concat([fit.table(name) for name in ("asymptote", "rate", "origin")])
    np.testing.assert_allclose(found["estimate"], due, rtol=1e-5)
    assert (np.abs(found["estimate"] - [720, 600, 0.25, -1]) < 3 * found["se"]).all()
    assert fit.simulated


def test_it_has_model_files_and_saved_fits(fit, tmp_path):
    fit.model.data["fish"].to_csv(tmp_path / "fish.csv", index=False)
    (tmp_path / "model.toml").write_text('model = "growth"\nfish = "fish.csv"\nasymptote = { by = ["sex"] }\n')
    assert wa.load(tmp_path / "model.toml").fit().objective == pytest.approx(fit.objective, rel=1e-9)
    fit.save(tmp_path / "growth.fit")
    again = wa.load_fit(tmp_path / "growth.fit")
    pd.testing.assert_frame_equal(again.simulate(seed=2).data["fish"], fit.simulate(seed=2).data["fish"])


def test_it_has_diagnostics_and_a_report(fit, tmp_path):
    peels = wa.diagnostics.retrospective(fit, peels=2)
    assert [len(each.residuals("length")) for each in peels.fits.values()][-2:] == [360, 320]
    fit.report(tmp_path / "report.html", diagnostics=[peels, wa.diagnostics.quantile_residuals(fit)])
    page = (tmp_path / "report.html").read_text()
    assert all(words in page for words in ("Asymptotic length", peels.title, "Simulated data"))
