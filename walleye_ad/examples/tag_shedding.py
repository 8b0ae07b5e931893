"""Vandergoot's (2014) five models of jaw-tag loss, from his Table 2.1, and their average."""

from pathlib import Path

from ..datasets.catalogue import bundled
from ..io.files import put_inputs
from ..models.files import load
from ..parameters.rules import Estimate
from ..report.html import Section
from ..results.comparison import compare
from ..studies.fit_all import fit_all
from .showing import publish

# What the jaw tag's rates vary by, with the AIC of Table 2.2.
MODELS = {
    "method": (["method"], 567.6),
    "agency": (["agency"], 569.7),
    "method x size": (["method", "size"], 573.3),
    "null": ([], 597.9),
    "size": (["size"], 601.6),
}


def run(out: Path) -> bool:
    put_inputs(bundled("tag-shedding"), out)
    model = load(out / "model.toml")
    rules = [[Estimate(by=by), Estimate(where={"tag": "pit"})] for by, _ in MODELS.values()]
    fits = dict(
        zip(MODELS, fit_all(model.replace(initial_retention=each, shedding=each) for each in rules), strict=True)
    )
    comparison = compare(fits)
    ranks = comparison.table().assign(paper_aic=lambda table: [MODELS[name][1] for name in table["model"]])
    sections = {
        "comparison": Section(
            "Five models of shedding", [], ranks, f"{comparison.finding} The paper's are its Table 2.2."
        )
    }
    for name in model.QUANTITIES:
        text = "Averaged over the models within 3 AIC units of the best, as in the paper's Table 2.3."
        sections[f"average_{name}"] = Section(
            f"Average {name.replace('_', ' ')}", [], comparison.average(name, within=3), text
        )
    publish(out, comparison.fit or fits["method"], sections)
    return all(fit.converged for fit in fits.values())
