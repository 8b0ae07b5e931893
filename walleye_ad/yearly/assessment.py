"""A year's assessment in one call: the fit, its diagnostics, the advice, and what has changed."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import diagnostics as checks
from ..errors import InputError, listing
from ..io.archive import read_archive
from ..io.files import PathLike
from ..io.table import Table
from ..models.base import AbstractModel
from ..models.files import checksum_of, faults_in, fit_file, load, load_fit, read_toml
from ..notes import Note, caution
from ..results.analysis import Analysis
from ..results.fit import Fit
from .bridge import bridge
from .changes import Differences
from .outcome import ADVICE_FORMAT, SAVED_ADVICE, Assessment
from .policy import Applied, Policy, from_file, is_stock

_STARTS = 10


class _Earlier(NamedTuple):
    fit: Fit
    given: Mapping[str, Any]  # its section of advice
    figures: Mapping[str, float] | None


def _earlier(previous: Any) -> _Earlier:
    if isinstance(previous, Assessment):
        return _Earlier(previous.fit, previous.policy.given, previous.figures)
    if isinstance(previous, Fit):
        return _Earlier(previous, {}, None)
    if not isinstance(previous, str | os.PathLike):
        raise InputError(f"previous must be a folder of results, an assessment or a fit, not {previous!r}.")
    saved = read_archive(path, *ADVICE_FORMAT) if (path := Path(previous) / SAVED_ADVICE).is_file() else {}
    return _Earlier(load_fit(previous), saved.get("settings", {}), saved.get("figures"))


def _diagnostics(fit: Fit, peels: int) -> tuple[dict[str, Analysis], list[str]]:
    """Those that suit the model, and why any other was passed over."""
    runs: dict[str, Any] = {"quantile-residuals": checks.quantile_residuals}
    if is_stock(fit.model) and (peels := min(peels, len(fit.model.definition.years()) // 3)):
        names = [name for name in (*fit.model.HEADLINE, "total_fishing_mortality") if name in fit.quantities]
        runs["retrospective"] = lambda fit: checks.retrospective(fit, peels, quantities=names)
    if "recoveries" in fit.sources or "histories" in fit.sources:
        runs["goodness-of-fit"] = checks.goodness_of_fit
    if not fit.results.design.space.integrated.any():  # whose refits would take too long
        runs["jitter"] = lambda fit: checks.jitter(fit, _STARTS)
    found, passed = {}, []
    for name, run in runs.items():
        try:
            found[name] = run(fit)
        except InputError as error:
            passed.append(f"The {name.replace('-', ' ')} check was passed over: {error}")
    return found, passed


def _doubts(fit: Fit, found: Mapping[str, Analysis]) -> list[Note]:
    best = found["jitter"].fit if "jitter" in found else None
    if best is None or best is fit:
        return []
    finding = f"another start reached an objective that is lower by {fit.objective - best.objective:.3g}."
    return [caution(finding, "Give the model better starting values, or fewer parameters, and assess it again.")]


def _differences(old: _Earlier, fit: Fit, policy: Policy) -> Analysis:
    model = Differences.between(old.fit.results.written(), fit.results.written())
    advice = Differences.between(Policy(old.given).written(), policy.written()) if old.given else None
    words = []
    for change, place in (("added", "to"), ("revised", "in"), ("removed", "from")):
        rows = model.brief.loc[model.brief["change"] == change, ["source", "years"]].to_numpy()
        sources = listing((f"{source} ({years})" if years else source for source, years in rows), 12)
        words += [f"Data were {change} {place} {sources}."] * bool(sources)
    words += [f"The model's {listing(model.settings, 12)} changed."] * bool(model.settings)
    if advice and (keys := [*dict.fromkeys([*advice.settings, *advice.brief["source"]])]):
        words.append(f"The advice's {listing(keys, 12)} changed.")
    finding = " ".join(words).replace("_", " ") or "The data and the settings are those of the last assessment."
    return Analysis(
        "What was added or revised", finding, fit.simulated, {"changes": model.brief, "cells": model.cells}, {}
    )


def _since(old: _Earlier, now: Assessment) -> dict[str, Analysis]:
    fit, found = now.fit, {"changes": _differences(old, now.fit, now.policy)}
    if not old.fit.converged:
        return found
    found["overlay"] = checks.overlay({"this assessment": fit, "the last": old.fit})
    if now.advice is not None and type(old.fit.model) is type(fit.model):
        ruled = {key: each for key, each in now.policy.given.items() if key in ("rule", "multiple")}
        then = Policy({**ruled, **old.given} if "rule" not in old.given else old.given) if old.given else now.policy
        found["bridge"] = bridge(old.fit, then, old.figures, fit, now.policy, now.advice)
    return found


def _assessed(fit: Fit, policy: Policy, old: _Earlier | None, checksums: list[tuple[Path, str]]) -> Assessment:
    found = Assessment(fit, policy, checksums=tuple(checksums))
    if not fit.converged:
        return found
    if is_stock(fit.model):
        applied = Applied(policy, stock := policy.stock(fit), policy.reference_points(stock))
        advice = None if policy.rule is None else applied.advice()
        found = replace(found, applied=applied, advice=advice, projections=applied.projections())
    diagnostics, passed = _diagnostics(fit, policy["peels"])
    found = replace(found, diagnostics=diagnostics, notes=(*passed, *_doubts(fit, diagnostics)))
    try:
        with np.errstate(all="ignore"):
            return replace(found, since=_since(old, found)) if old else found
    except InputError as error:
        return replace(
            found,
            notes=(
                *found.notes,
                caution(f"the last assessment could not be set beside this: {error}", "Compare them by hand."),
            ),
        )


def assess(
    model: PathLike | AbstractModel | Fit,
    advice: Mapping[str, Any] | None = None,
    *,
    previous: PathLike | Assessment | Fit | None = None,
    out: PathLike | None = None,
) -> Assessment:
    """Fit a model, check it, and give reference points, advice and projections, as `walleye-ad assess` does.

    Args:
        model: A model file, a model, or its fit.
        advice: The keys of an `[advice]` section, such as `{"rule": "F40%"}`. They overrule those of a model file.
        previous: Last year's folder of results, or its assessment or fit, to show what has changed since.
        out: A folder to write the results to.
    """
    if not isinstance(advice, Mapping | None):
        raise InputError(f'advice must be a dict, such as {{"rule": "F40%"}}, not {advice!r}.')
    if isinstance(previous, str | os.PathLike) and out is not None and Path(previous).resolve() == Path(out).resolve():
        raise InputError(f"{out}: it holds the last assessment, which this one would overwrite. Choose another folder.")
    old, given = None if previous is None else _earlier(previous), from_file(advice or {}, Path())
    if isinstance(model, AbstractModel | Fit):
        (policy := Policy(given)).refuse_unsuited(model.model if isinstance(model, Fit) else model)
        found = _assessed(model if isinstance(model, Fit) else model.fit(), policy, old, _checksums(policy))
    else:
        with faults_in(path := Path(model)):
            policy = Policy(from_file(read_toml(path).get("advice", {}), path.parent) | given)
            policy.refuse_unsuited(loaded := load(path))
            fit = fit_file(path, None if out is None else Path(out), loaded)
            found = _assessed(fit, policy, old, checksum_of(path) + _checksums(policy))
    if out is not None:
        found.write(out)
    return found


def _checksums(policy: Policy) -> list[tuple[Path, str]]:
    return [each for table in policy.given.values() if isinstance(table, Table) for each in table.checksums]
