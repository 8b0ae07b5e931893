"""Berger's (2011, chapter 2) twelve assessment models and his sensitivity runs, on simulated data of his design."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..datasets.catalogue import bundled
from ..design.definition import lengthened
from ..errors import whole_number
from ..io.files import put_inputs
from ..models.builtin import BuiltInModel
from ..models.files import load
from ..parameters.rules import Estimate
from ..progress import tqdm
from ..report.html import Section
from ..results.comparison import compare
from ..results.posterior import Posterior
from .showing import publish

_LENGTH = 320  # a length of vector that holds every variant, so that they share their compilations
# Table 2.2, in the order of `VARIANTS`, and Table 2.7, in that of `_changes`.
_PAPER_DELTAS = (0.0, 62.0, 119.5, 165.0, 619.4, 645.1, 2712.2, 2749.3, 2869.1, 2874.5, 3272.4, 3289.8)
_PAPER_SENSITIVITY = (610, 638, 647, 612, 607, 623, 1089, 383, 608, 596)


class Variant(NamedTuple):
    gamma: bool
    selectivity_by_basin: bool
    catchability_by_basin: bool
    blocks: bool

    def __str__(self) -> str:
        selectivity = ("gamma" if self.gamma else "free") + " by basin" * self.selectivity_by_basin
        catchability = ("in blocks" if self.blocks else "constant") + " by basin" * self.catchability_by_basin
        return f"selectivity {selectivity}; q {catchability}"

    def of(self, best: BuiltInModel) -> BuiltInModel:
        """From the best spatial model, of which every other is a simpler form."""

        def pooled(rule: Any, by_basin: bool) -> Any:
            return (
                rule
                if by_basin or not isinstance(rule, Estimate)
                else replace(rule, by=[n for n in rule.by if n != "region"])
            )

        catchability = [pooled(rule, self.catchability_by_basin) for rule in best.definition.rules["catchability"]]
        changes: dict[str, Any] = {
            "catchability": [rule if self.blocks else replace(rule, blocks=()) for rule in catchability],
            "selectivity": [pooled(rule, self.selectivity_by_basin) for rule in best.definition.rules["selectivity"]],
        }
        if self.gamma:
            by = ["fleet", "region"][: 1 + self.selectivity_by_basin]
            rules = [Estimate(by=by), Estimate(by=by, where={"fleet": ["ohio", "michigan"]}, blocks=[2004])]
            changes["selectivity"] = [replace(rule, curve="gamma") for rule in rules]
        return best.replace(**changes)


VARIANTS = [
    Variant(gamma, selectivity, catchability, blocks)
    for gamma, (selectivity, catchability), blocks in product(
        (False, True), ((True, True), (True, False), (False, False)), (True, False)
    )
]
_SPATIAL, _AGGREGATE = VARIANTS[0], VARIANTS[4]


def _changes(model: BuiltInModel) -> Iterator[tuple[str, int, dict[str, Any]]]:
    for name, percent in product(("effort", "catch", "index", "age_composition"), (200, 50)):
        table, column = model.data[name], "sample_size" if name == "age_composition" else "weight"
        yield name, percent, {name: table.assign(**{column: table[column] * percent / 100})}
    for percent in (125, 75):
        yield "natural_mortality", percent, {"natural_mortality": 0.32 * percent / 100}


def _pair(spatial: Posterior, aggregate: Posterior) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for name, posterior in (("spatial", spatial), ("aggregate", aggregate)):
        row |= {
            f"dic_{name}": posterior.dic,
            f"abundance_{name}": posterior.fit.table("total_abundance")["estimate"].iloc[-1],
        }
    return row | {"delta": aggregate.dic - spatial.dic, "converged": spatial.converged and aggregate.converged}


def run(out: Path, draws: int = 1000) -> bool:
    draws = whole_number(draws, "draws", 10)
    put_inputs(bundled("berger"), out)
    best = load(out / "model.toml")
    changes = list(_changes(best))
    with tqdm(total=len(VARIANTS) + 2 * len(changes), unit="model") as bar:

        def sampled(model: BuiltInModel) -> Posterior:
            posterior = lengthened(model, _LENGTH).fit().sample(draws=draws, warmup=min(draws, 300), progress=False)
            bar.update()
            return posterior

        posteriors = {variant: sampled(variant.of(best)) for variant in VARIANTS}
        rows = [{"component": "none", "percent": 100, **_pair(posteriors[_SPATIAL], posteriors[_AGGREGATE])}]
        for name, percent, change in changes:
            pair = (sampled(variant.of(best).replace(**change)) for variant in (_SPATIAL, _AGGREGATE))
            rows.append({"component": name, "percent": percent, **_pair(*pair)})
    comparison = compare({str(variant): posterior for variant, posterior in posteriors.items()})
    ranks = comparison.table()
    ranks["paper_delta"] = ranks["model"].map(dict(zip(map(str, VARIANTS), _PAPER_DELTAS, strict=True)))
    runs = pd.DataFrame(rows).assign(paper_delta=[_PAPER_DELTAS[4], *_PAPER_SENSITIVITY])
    converged = bool(ranks["converged"].all() and runs["converged"].all())
    lead = (
        f"{comparison.finding} The data were simulated from the paper's best model, with free selectivity by basin. "
        "The paper's differences are for the real data, which it does not print, so they are not expected to match."
    )
    second = (
        "The best spatial and aggregate models, with one source's weights, or natural mortality, at a "
        "percentage of the "
        "usual. Abundance is that of 2008, at the mode. A delta above 7 favours the spatial model."
    )
    sections = {
        "comparison": Section("Twelve models by DIC", list(comparison.findings.charts.values()), ranks, lead),
        "sensitivity": Section("Sensitivity", [], runs, second),
    }
    summary = {"best_model": ranks["model"].iloc[0], "chains_converged": converged}
    publish(out, posteriors[_SPATIAL].fit, sections, summary, posteriors[_SPATIAL].findings.sections())
    return converged
