"""The form of assessment that is usual on the upper Great Lakes, on simulated data."""

from pathlib import Path

from ..datasets.catalogue import bundled
from ..datasets.simulated_whitefish import simulated
from ..io.files import put_inputs
from ..models.files import load
from ..report import overlays
from ..report.html import Section
from .showing import publish


def run(out: Path) -> bool:
    put_inputs(bundled("whitefish"), out)
    fit = load(out / "model.toml").fit()
    found, true = fit.table("spawning_biomass"), simulated()[1].fit(errors=False).table("spawning_biomass")["estimate"]
    both = {"this fit": found, "the truth": found.assign(estimate=true, lower=true, upper=true)}
    chart, lead = overlays.overlaid(both, "Spawning biomass (kg)"), "The data are simulated, so the truth is known."
    publish(out, fit, {"beside_the_truth": Section("Spawning biomass", [chart], found.assign(truth=true), lead)})
    return fit.converged
