"""The paper's choice of random and then fixed terms by AICc, and its table of their importance."""

from collections.abc import Sequence
from itertools import chain, combinations
from numbers import Real

import numpy as np
import pandas as pd

from ..design.definition import lengthened
from ..errors import InputError, listing, refuse_unknown
from ..models.mixed.formula import Group, read_regression
from ..models.mixed.model import MixedModel
from ..parameters.rules import Fixed
from ..report import overlays
from ..results.analysis import Analysis
from ..results.comparison import aicc_penalty
from ..results.fit import Fit
from ..studies.fit_all import fit_all

_MOST_TERMS = 10
Choice = tuple[tuple[str, ...], tuple[Group, ...]]


class _Search:
    def __init__(self, model: MixedModel) -> None:
        self.model, self.data, self.steps = model, model.definition.data, list[dict]()
        self.restricted = model.family == "gaussian"

    def written(self, choice: Choice, reml: bool) -> MixedModel:
        gone = {f"{group.name}_sd": None for group in self.data.groups if group not in choice[1]}
        return self.model.replace(formula=self.data.written(*choice), reml=reml, **gone)

    def _alike(self, choice: Choice, reml: bool, length: int) -> MixedModel:
        """The whole model with the other terms at 0, which needs no new compilation, unless their coding differs."""
        data, (terms, groups) = self.data, choice
        columns = [data.columns[column] for term in terms for column in data.terms[term]]
        if list(read_regression(data.written(terms, ()), data.table).columns) != columns:
            return self.written(choice, reml)
        dropped = [column for column in data.columns if column not in columns]
        changes = {f"{group.name}_sd": 0.0 for group in data.groups if group not in groups}
        zeros = [Fixed(0.0, where={"term": dropped})] if dropped else None
        return lengthened(self.model.replace(reml=reml, coefficient=zeros, **changes), length)

    def scores(self, stage: str, choices: Sequence[Choice], reml: bool) -> np.ndarray:
        """AICc, or infinity for a fit that fails."""
        length = len(self.model.definition.design.space.start)
        fits = fit_all([self._alike(choice, reml, length) for choice in choices], errors=False)
        scores = np.array([self._aicc(fit) for fit in fits])
        for choice, fit, score in zip(choices, fits, scores, strict=True):
            facts = {"K": fit.n_parameters, "log_likelihood": fit.log_likelihood, "aicc": score}
            self.steps.append(
                {"stage": stage, "formula": self.data.written(*choice), **facts, "converged": fit.converged}
            )
        return scores

    def _aicc(self, fit: Fit) -> float:
        penalty = float(aicc_penalty(fit.n_parameters, len(self.data.response)))
        return penalty - 2 * fit.log_likelihood if fit.converged else np.inf

    def random_terms(self, threshold: float) -> tuple[Group, ...]:
        terms, kept = tuple(self.data.terms), self.data.groups
        if not kept:
            return kept
        score = self.scores("random", [(terms, kept)], self.restricted)[0]
        for order in sorted({len(group.layout.dimensions) for group in kept}, reverse=True):
            while tried := [group for group in kept if len(group.layout.dimensions) == order]:
                choices = [(terms, tuple(other for other in kept if other is not group)) for group in tried]
                scores = self.scores("random", choices, self.restricted)
                if not scores.min() < score - threshold:
                    break
                kept, score = choices[scores.argmin()][1], scores.min()
        return kept

    def subsets(self, always: Sequence[str]) -> list[tuple[str, ...]]:
        """Those in which every interaction has the terms that it contains."""
        factors, optional = self.data.factors, [term for term in self.data.terms if term not in always]
        if len(optional) > _MOST_TERMS:
            raise InputError(
                f"all subsets of {len(optional)} terms are too many; the limit is {_MOST_TERMS}. Keep more."
            )
        extras = chain.from_iterable(combinations(optional, size) for size in range(len(optional) + 1))
        found = [tuple(term for term in self.data.terms if term in always or term in extra) for extra in extras]
        return [
            terms
            for terms in found
            if terms and all(part in terms for term in terms for part in factors if factors[part] < factors[term])
        ]


def select_terms(model: MixedModel, keep: str | Sequence[str] = "year", *, threshold: float = 2.0) -> Analysis:
    """Choose a mixed model's terms by AICc, as Berger (2011) does. The result's `fit` is the model chosen.

    Random terms go first, from the highest interactions down: one is dropped if that lowers AICc by more than
    `threshold`. Then every subset of the fixed terms is tried. A gaussian model uses REML, except to compare
    fixed terms.

    Args:
        model: With every term that might matter.
        keep: The columns of the trend of interest. Fixed terms made of these alone always stay.
        threshold: How much a random term must cost in AICc to be dropped. One of variance 0 costs just over 2.
    """
    if not isinstance(model, MixedModel) or "coefficient" in model.definition.rules:
        raise InputError("select_terms needs a wa.MixedModel that has no rules for its coefficients.")
    if not isinstance(threshold, Real) or np.isnan(threshold):
        raise InputError(f"threshold must be a number, not {threshold!r}.")
    search, data, trend = _Search(model), model.definition.data, [keep] if isinstance(keep, str) else list(keep)
    refuse_unknown(trend, sorted(data.variables), "variable of the fixed terms", "keep")
    always = tuple(term for term, used in data.uses.items() if used <= set(trend))
    subsets, groups = search.subsets(always), search.random_terms(threshold)
    scores = dict(zip(subsets, search.scores("fixed", [(terms, groups) for terms in subsets], False), strict=True))
    best = min(scores, key=scores.__getitem__)
    if np.isinf(scores[best]):
        raise InputError(f"no subset of the terms could be fitted. The whole model has {model.fit().status}")
    fit = search.written((best, groups), search.restricted).fit()
    coefficients, rows = fit.table("coefficient").set_index("term"), []
    for term in best:
        if (others := tuple(other for other in best if other != term)) in scores:
            own = coefficients.reindex([data.columns[column] for column in data.terms[term]])
            rows.append((term, scores[others] - scores[best], *(own.iloc[0, :2] if len(own) == 1 else [np.nan] * 2)))
    rows.sort(key=lambda row: -row[1])
    if always in scores:
        rows.append(("all but the trend", scores[always] - scores[best], np.nan, np.nan))
    importance, steps = pd.DataFrame(rows, columns=["term", "delta", "estimate", "se"]), pd.DataFrame(search.steps)
    steps.insert(5, "delta", steps["aicc"] - steps.groupby("stage")["aicc"].transform("min"))
    dropped = [*(term for term in data.terms if term not in best), *(g.term for g in data.groups if g not in groups)]
    finding = f"The best model is {data.written(best, groups)}. Dropped: {listing(dropped, 20) or 'nothing'}. "
    finding += "Each term's delta is the rise in AICc without it."
    if failed := int((~steps["converged"]).sum()):
        finding += f" {failed} of the {len(steps)} fits did not converge, and were passed over."
    charts = {
        "importance": overlays.ranked(list(importance["term"]), importance["delta"], "Rise in AICc without the term")
    }
    tables = {"importance": importance, "steps": steps}
    return Analysis("Selection of terms", finding, model.simulated, tables, charts, fit=fit, cautions=fit.cautions)
