"""Rank fits to the same data, and average their estimates."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, refuse_unknown, whole_number
from ..io.digest import digest
from ..io.table import cautioned
from ..notes import Note, caution, placed
from ..report import overlays
from .analysis import Analysis
from .carrying import narrowed, with_errors
from .estimates import check_overdispersion, marked, with_limits
from .fit import Fit
from .posterior import Posterior

_OF_ACCOUNT = 0.001  # the least weight at which a model's Cautions matter
_CRITERIA = {"aic": "AIC", "aicc": "AICc", "qaic": "QAIC", "qaicc": "QAICc", "dic": "DIC"}
_DIFFERENCES = {
    "data": "were fitted to different data",
    "measures": "have likelihoods of different kinds, such as of logs and of the values themselves",
    "reml": "differ in what REML integrates out. Use maximum likelihood to compare fixed effects",
    "deviations": (
        "differ in whether their deviations are integrated out or penalised, or their recruits tied to a curve"
    ),
}


def aicc_penalty(parameters: Any, size: int) -> Any:
    """Twice the number of parameters, with the correction for small samples. Infinite if there are too many."""
    room = size - np.asarray(parameters, float) - 1
    return np.where(room > 0, 2.0 * parameters * size / np.where(room > 0, room, 1.0), np.inf)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Analysis):
    """Models in order of merit. `fit` is the best of them."""

    _given: Mapping[Any, Fit | Posterior] = field(default_factory=dict)
    _overdispersion: float = 1.0

    def _weights(self, within: float) -> pd.Series:
        ranks = self._tables["comparison"].set_index("model")
        weights = ranks.loc[(ranks["delta"] <= within) & (ranks["weight"] > 0), "weight"]
        if weights.empty:
            raise InputError("no model that converged is within that distance of the best.")
        return weights / weights.sum()

    def _aligned(
        self, name: str, models: Iterable, whole: Callable[[Any], pd.DataFrame]
    ) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
        """The cells that all have, over the dimensions that any varies by, and each model's `whole` table for them."""
        labels, tables = dict[str, None](), {}
        for model in models:
            refuse_unknown([name], self.fits[model].quantities, "quantity", f"model {model!r}")
            labels |= dict.fromkeys(self.fits[model].table(name).columns[:-4])
            tables[model] = whole(model)
        keys = [column for column in dict.fromkeys(c for table in tables.values() for c in table) if column in labels]
        if not keys:
            return pd.DataFrame(index=[0]), [table.head(1) for table in tables.values()]
        # A model is the same all along a dimension that it lacks.
        own = [["all_", *(key for key in keys if key in table)] for table in tables.values()]
        unique = [table.assign(all_=0).drop_duplicates(its) for table, its in zip(tables.values(), own, strict=True)]
        cells = reduce(pd.merge, (table[its] for table, its in zip(unique, own, strict=True))).reset_index(drop=True)
        return cells[keys], [cells.merge(table).drop(columns="all_") for table in unique]

    def _widened(self, model: Any) -> Any:
        """A model's fit, with any of the overdispersion that it lacks; or its posterior."""
        given = self._given[model]
        lacking = isinstance(given, Fit) and self._overdispersion > given.overdispersion
        return self.fits[model].inflated(self._overdispersion) if lacking else given

    @np.errstate(invalid="ignore")  # an estimate may be infinite
    def average(self, quantity: str, *, within: float = np.inf, level: float = 0.95) -> pd.DataFrame:
        """A quantity averaged by the models' weights, with errors that include the choice of model.

        The error is the root of the weighted mean of se^2 + (estimate - average)^2 (Burnham and Anderson 2004).
        `within` keeps the models that are that close to the best. Only cells that all of them have are given.
        """
        chosen = self._weights(within)
        cells, tables = self._aligned(
            quantity, chosen.index, lambda model: self._widened(model).table(quantity, full=True)
        )
        estimates, weights = np.array([table["estimate"] for table in tables]), chosen.to_numpy()
        variances = np.array([table["se"] ** 2 for table in tables])
        # A model of no account must not take away the errors by having none.
        variances[np.isnan(variances) & (weights[:, None] < 1e-3)] = 0
        mean = np.where((estimates == estimates[0]).all(axis=0), estimates[0], weights @ estimates)
        frame = cells.assign(estimate=mean, se=np.sqrt(weights @ (variances + (estimates - mean) ** 2)))
        entry = (best := self.fits[chosen.index[0]]).results.quantities[quantity]
        return cautioned(marked(best.simulated, with_limits(frame, entry.link, level, entry.floor)), self.cautions)

    def carry(
        self, quantity: str, where: Mapping[str, Any] | None = None, *, within: float = np.inf, errors: bool = True
    ) -> pd.DataFrame:
        """As `fit.carry`, for the average. Its errors are those of every model, and of the choice among them."""
        average, chosen = self.average(quantity, within=within), self._weights(within)
        parts = [average.drop(columns=["se", "lower", "upper"]).rename(columns={"estimate": "value"})]
        if errors:

            def whole(model: Any) -> pd.DataFrame:
                fit = self._widened(model) if isinstance(self._given[model], Fit) else self.fits[model]
                return with_errors(fit.results, fit.table(quantity, full=True), quantity, True)

            _, tables = self._aligned(quantity, chosen.index, whole)
            for (model, weight), table in zip(chosen.items(), tables, strict=True):
                own = table.filter(regex="^error_")
                choice = {
                    f"error_{digest(self.fits[model].results.solution.theta)[:6]}_choice": table["value"]
                    - average["estimate"]
                }
                parts.append(np.sqrt(weight) * own.assign(**choice).add_suffix(f"_{len(parts)}"))
        return cautioned(marked(self.simulated, narrowed(pd.concat(parts, axis=1), where)), self.cautions)


def _refuse_unlike(fits: Mapping[Any, Fit], criterion: str) -> None:
    (first, basis), *others = ((label, fit.results.basis) for label, fit in fits.items())
    for label, other in others:
        shared = basis["inputs"].keys() & other["inputs"].keys()
        unlike = any(basis["inputs"][name] != other["inputs"][name] for name in shared)
        unlike |= bool(basis["inputs"] and other["inputs"] and not shared)
        for key, words in _DIFFERENCES.items():
            if (key == "data" and unlike) or (
                basis[key] != other[key] and (criterion != "dic" or key in ("data", "measures"))
            ):
                raise InputError(f"{first!r} and {label!r} cannot be compared: they {words}.")


def _likelihood_criterion(fits: Mapping[Any, Fit], criterion: str, overdispersion: float, size: int | None) -> dict:
    parameters = np.array([fit.n_parameters for fit in fits.values()]) + criterion.startswith("q")
    likelihood = np.array([fit.log_likelihood for fit in fits.values()])
    penalty = 2 * parameters
    if criterion.endswith("cc"):
        size = next(iter(fits.values())).results.basis["size"] if size is None else whole_number(size, "sample_size", 1)
        if not size:
            raise InputError("the model's likelihood is written by hand, so give its sample_size.")
        penalty = aicc_penalty(parameters, size)
    return {"K": parameters, "log_likelihood": likelihood, criterion: penalty - 2 * likelihood / overdispersion}


def _cautions(models: Mapping[Any, Fit | Posterior]) -> list[Note]:
    """Each once, with the models that have it."""
    holders: dict[Note, list[str]] = {}
    for label, each in models.items():
        for note in each.cautions[not each.converged :]:
            holders.setdefault(note, []).append(repr(label))
    return [placed([note], f"the fit of {listing(labels)}")[0] for note, labels in holders.items()]


def compare(
    fits: Mapping[Any, Fit | Posterior] | Sequence[Fit | Posterior],
    criterion: str | None = None,
    *,
    overdispersion: float | None = None,
    sample_size: int | None = None,
) -> Comparison:
    """Rank fits by an information criterion, and give each its weight. Fits to different data are refused.

    Args:
        fits: Fits, or for DIC the results of `fit.sample`, by name.
        criterion: "aic", "aicc", "qaic", "qaicc" or "dic". By default DIC for posteriors, QAIC if `overdispersion`
            is given, and otherwise AIC.
        overdispersion: The variance inflation factor, 1 or more. It counts as a parameter, and widens the errors
            of averages.
        sample_size: For the small-sample correction. By default the number of observations, or of tags released.
    """
    given = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits, start=1))
    if not given or not all(isinstance(each, Fit | Posterior) for each in given.values()):
        raise InputError("compare needs fits by name, as in wa.compare({'by age': fit, 'constant': other}).")
    posteriors = [each for each in given.values() if isinstance(each, Posterior)]
    criterion = (criterion or ("dic" if posteriors else "aic" if overdispersion is None else "qaic")).lower()
    refuse_unknown([criterion], _CRITERIA, "criterion")
    if len(posteriors) != len(given) * (criterion == "dic"):
        raise InputError("DIC needs the result of fit.sample for every model, and the other criteria need fits.")
    if criterion.startswith("q") != (overdispersion is not None):
        raise InputError("overdispersion goes with the criteria qaic and qaicc, and they need it.")
    factor = 1.0 if overdispersion is None else check_overdispersion(overdispersion)
    modes = {label: each.fit if isinstance(each, Posterior) else each for label, each in given.items()}
    _refuse_unlike(modes, criterion)
    if posteriors:
        names = {"K": "effective_parameters", "dic": "dic", "dic_error": "dic_error"}
        columns = {column: [getattr(each, name) for each in posteriors] for column, name in names.items()}
    else:
        columns = _likelihood_criterion(modes, criterion, factor, sample_size)
    table = pd.DataFrame({"model": list(given), **columns, "converged": [each.converged for each in given.values()]})
    # Chains that are only too short still say roughly what the DIC is, and its error shows how roughly.
    counts = (table["converged"] | bool(posteriors)) & np.isfinite(table[criterion])
    delta = table[criterion].where(counts) - table[criterion].where(counts).min()
    table.insert(len(table.columns) - 1, "delta", delta)
    table.insert(len(table.columns) - 1, "weight", np.exp(-delta / 2) / np.exp(-delta / 2).sum())
    table, name = table.sort_values("delta", kind="stable", ignore_index=True), _CRITERIA[criterion]
    ranked, failed = table.dropna(subset="delta"), table.loc[~table["converged"], "model"]
    finding = "No model can be ranked."
    if len(ranked):
        finding = f"The best is {ranked['model'].iloc[0]!s}, with a weight of {ranked['weight'].iloc[0]:.3f}."
    if not posteriors and any(fit.results.basis["priors"] for fit in modes.values()):
        finding += f" Some parameters have priors, and {name} counts each as if it were free."
    weighty = {label: given[label] for label in ranked.loc[ranked["weight"] >= _OF_ACCOUNT, "model"]}
    cautions = _cautions(
        {k: each.inflated(factor) if factor > 1 and isinstance(each, Fit) else each for k, each in weighty.items()}
    )
    if len(failed):
        words = "so their DIC is in doubt" if posteriors else "and so left unranked"
        cautions.append(caution(f"not converged, {words}: {listing(failed)}.", "See the status of each, and mend it."))
    return Comparison(
        f"Comparison by {name}",
        finding,
        any(fit.simulated for fit in modes.values()),
        {"comparison": table},
        {"ranking": overlays.ranked(list(ranked["model"]), ranked["delta"], f"{name} above the best")}
        if len(ranked)
        else {},
        modes,
        modes[ranked["model"].iloc[0]] if len(ranked) else None,
        given,
        factor,
        cautions=tuple(cautions),
    )
