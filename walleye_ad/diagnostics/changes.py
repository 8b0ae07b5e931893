"""Refits with a setting changed, or a source of data left out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..design.definition import lengthened
from ..errors import InputError, refuse_unknown
from ..models.base import AbstractModel
from ..parameters.rules import Estimate
from ..report import overlays
from ..results.analysis import Analysis, repeating_cautions
from ..results.fit import Fit
from ..studies.fit_all import fit_all
from .refits import NUMBERS, Names, Reduced, chosen, failures, informed, labels_of, needs_convergence

_BASE = "as fitted"


def _beside(fit: Fit, models: Mapping[Any, Reduced], quantities: Names, title: str, note: str = "") -> Analysis:
    names = chosen(fit, quantities)
    if _BASE in models:
        raise InputError(f"{_BASE!r} is the name of the unchanged fit, so a run needs another.")
    fits = {_BASE: fit} | dict(zip(models, fit_all(each.model for each in models.values()), strict=True))
    facts = {
        name: [getattr(each, name) for each in fits.values()] for name in ("converged", "n_parameters", "objective")
    }
    runs, tables, charts = pd.DataFrame({"run": list(fits), **facts}), {}, {}
    for name in names:
        series = {label: each.table(name) for label, each in fits.items() if each.converged and name in each.quantities}
        for label in series.keys() & models.keys():
            series[label].loc[models[label].blank.get(name, []), NUMBERS] = np.nan
        tables[name] = pd.concat(series, names=["run"]).reset_index(level=0).reset_index(drop=True)
        charts[name] = overlays.overlaid(series, fit.results.quantities[name].caption)
        if set(labels_of(series[_BASE])) <= {"year"}:
            last = series[_BASE]["year"].max() if "year" in series[_BASE] else None
            ends = {k: t[t["year"] == last] if "year" in t else t for k, t in series.items()}
            values = runs["run"].map({k: t["estimate"].item() for k, t in ends.items() if len(t) == 1})
            runs[name if last is None else f"{name}_{last}"] = values
            runs[f"{name}_change"] = values / (values.iloc[0] or np.nan) - 1
    unlike = fit.results.definition.caution_beside(each.model.definition for each in models.values())
    finding = f"Each change is relative to the model as fitted.{note}{unlike}{failures(fits)}"
    return Analysis(title, finding, fit.simulated, {"runs": runs, **tables}, charts, fits)


@repeating_cautions
def sensitivity(
    fit: Fit, changes: Mapping[Any, Mapping[str, Any] | AbstractModel], *, quantities: Names = None
) -> Analysis:
    """Refit with each of some changes, and set the results side by side.

    `changes` gives each run's name, and either its model or the arguments for `replace`, as in
    `{"low M": {"natural_mortality": 0.24}}`.
    """
    needs_convergence(fit)
    if not isinstance(changes, Mapping) or not all(isinstance(c, Mapping | AbstractModel) for c in changes.values()):
        raise InputError("changes must name each run and its arguments, as in {'low M': {'natural_mortality': 0.24}}.")
    models = {}
    for label, change in changes.items():
        try:
            model = change if isinstance(change, AbstractModel) else fit.model.replace(**change)
        except InputError as error:
            raise InputError(f"{error} (In the run {label!r}.)") from None
        models[label] = Reduced(lengthened(model, len(fit.results.solution.theta)), {})
    return _beside(fit, models, quantities, "Sensitivity analysis")


@repeating_cautions
def leave_out(
    fit: Fit, sources: Sequence[str | Mapping[str, Any]] | None = None, *, quantities: Names = None
) -> Analysis:
    """Refit without each source of data in turn.

    Each of `sources` is a source's name, or labels that choose data, such as `{"source": "index", "fleet": "trawl"}`
    or `{"release_region": 2}`. By default they are an assessment's indices and samples, fleet by fleet; a tagging
    study's release regions; or a `wa.Model`'s distributions.
    """
    needs_convergence(fit)
    model, models = fit.model, {}
    units = (
        model.definition.omissible()
        if sources is None
        else [sources]
        if isinstance(sources, str | Mapping)
        else sources
    )
    if not units:
        raise InputError("this model has no separate sources of data. Say what to leave out, as in [{'year': 2004}].")
    for unit in units:
        where = {"source": unit} if isinstance(unit, str) else dict(unit)
        source = where.pop("source", None)
        refuse_unknown([] if source is None else [source], fit.sources, "source of data")
        labels = Estimate(where=where).where
        parts = [f"{key} {' '.join(map(str, levels))}" for key, levels in labels.items()]
        reduced = model.replace(**model.definition.leaving_out(source, labels))
        models["without " + ", ".join([str(source), *parts] if source else parts)] = informed(reduced, model)
    note = " A parameter that only the missing data bear on is held at its start, and what rests on it is left blank."
    return _beside(fit, models, quantities, "Leaving out one source of data", note)
