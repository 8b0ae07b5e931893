"""The manual's gallery, on the data of ADMB's and TMB's own examples."""

import numpy as np
import pytest

import walleye_ad as wa
from tests import templates

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not templates.FOLDER.exists(), reason="see docs/outside_data.md")]


@pytest.mark.outside("Seven of its examples", "ADMB")
@pytest.mark.parametrize("name", templates.ADMB)
def test_admb(name, agrees):
    model, constant, due = templates.example(name)
    fit = model.fit()
    assert fit.converged
    agrees("Objective", fit.objective - constant, due["objective"], relative=5e-6)
    for key in due["parameters"].keys() & fit.quantities.keys():
        table, values = fit.table(key), np.array(due["parameters"][key])
        assert (np.abs(table["estimate"] - values) <= np.fmax(1e-3 * np.abs(values), 0.01 * table["se"])).all()
    for key, (_, se) in due.get("manual", {}).items():
        agrees("Standard errors", fit.table(key)["se"], se, relative=0.01)


@pytest.mark.optimised
@pytest.mark.outside("Ten of its examples", "TMB")
@pytest.mark.parametrize("name", templates.TMB)
def test_tmb(name, agrees):
    model, constant, fits = templates.example(name)
    for due in fits:
        fit = (model.replace(mu=0) if name == "randomwalkvalidation" and "mu" not in due["names"] else model).fit()
        assert fit.converged
        agrees("Objective", fit.objective - constant, due["objective"], absolute=1e-4)
        agrees(
            "Estimates, in standard errors",
            fit.parameters["estimate"] / due["se"],
            np.divide(due["estimate"], due["se"]),
            absolute=0.01,
        )
        agrees("Standard errors", fit.parameters["se"], due["se"], relative=0.01)
        if "random" in due:
            table = fit.table(model.definition.settings["integrate"][0]).head(len(due["random"]["se"]))
            agrees("Errors of effects", table["se"], due["random"]["se"], relative=0.01)
        if "one_step_residuals" in due:
            found = wa.diagnostics.one_step_residuals(fit).table("y")["residual"]
            agrees("One-step residuals", found, due["one_step_residuals"], absolute=1e-4)
