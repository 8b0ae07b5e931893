"""Errors under overdispersion: the data's log-likelihood is divided by a factor, and other studies' errors are not."""

from dataclasses import replace

import numpy as np

from ..design.design import Design
from ..engine.solution import Solution
from ..errors import listing
from ..notes import Note, caution

_STEP = 1e-3
_NOTICED = 0.2  # the share of a parameter's precision that its prior gives


def prior_curvature(design: Design, theta: np.ndarray) -> np.ndarray:
    """For each entry, on the scale of estimation."""
    with np.errstate(all="ignore"):
        below, at, above = (design.problem.parameters.log_prior(theta + step, np) for step in (-_STEP, 0, _STEP))
    return np.maximum(np.nan_to_num((2 * at - below - above) / _STEP**2, posinf=0), 0)


def _rescaled(rows: np.ndarray, kept: np.ndarray | None, factor: float) -> np.ndarray:
    """A covariance factor, once all of the precision but the diagonal `kept` is divided by `factor`."""
    if kept is None:
        return np.sqrt(factor) * rows
    shares, axes = np.linalg.eigh((rows * kept) @ rows.T)
    shares = np.clip(shares, 0, 1)
    return (axes / np.sqrt((1 - shares) / factor + shares)).T @ rows


def plain(solution: Solution) -> Solution:
    """As it was before any inflation."""
    return _by(solution, solution.uninflated, 1 / solution.inflation) if solution.inflation != 1 else solution


def _by(solution: Solution, kept: np.ndarray | None, factor: float) -> Solution:
    rows, conditional = solution.covariance_factor, solution.conditional_se
    return replace(
        solution,
        covariance_factor=None if rows is None else _rescaled(rows, kept, factor),
        conditional_se=None if conditional is None else np.sqrt(factor) * conditional,
    )


def inflated(design: Design, solution: Solution, factor: float, priors: bool) -> tuple[Solution, list[Note]]:
    """With what the user should know of it. `priors` says whether theirs are inflated too."""
    space, base, curvature = design.space, plain(solution), prior_curvature(design, solution.theta)
    kept = curvature * (space.carried_errors | (not priors))
    found = replace(
        _by(base, kept if kept.any() else None, factor), inflation=factor, uninflated=kept if kept.any() else None
    )
    notes = []
    if base.covariance_factor is not None and factor > 1:
        shares = (curvature - kept) * np.square(base.covariance_factor).sum(axis=0)
        if len(decided := np.flatnonzero(shares > _NOTICED)):
            finding = (
                f"the inflation widens the prior on {listing(space.names(decided))} too, so the errors are too large."
            )
            notes.append(caution(finding, "Give priors=False to inflate only what the data decide."))
        if "recoveries" in design.sources and len(design.sources.keys() - {"histories"}) > 1:
            finding = "the inflation applies to every source of data, and not only to the tag returns."
            notes.append(caution(finding, f"Refit with source_weights={{'recoveries': {1 / factor:.3g}}} instead."))
    return found, notes
