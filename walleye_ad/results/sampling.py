"""From a fit to its posterior: check that there is one, and run the chains."""

from numbers import Real

import numpy as np

from ..design.definition import lengthened
from ..engine.batch.batching import Batching, solve_from
from ..engine.sampling.chains import MOST_DOUBLINGS, Plan, frame_of, run_chains
from ..engine.solve import SAME_OPTIMUM
from ..engine.threads import plain_blas
from ..errors import InputError, counted, listing, refuse_unknown, whole_number
from ..notes import as_notes
from ..parameters.space import ParameterSpace
from ..progress import tqdm
from .estimates import E, Estimates, refuse_inflated, summarised
from .posterior import Posterior

_DEFAULTS = {"nuts": (1, 0.8), "metropolis": (100, 0.234)}  # thinning, and the share of moves to accept
_MOST_NUMBERS = 1e9


def _mode(fit: E) -> E:
    refuse_inflated(fit, "sampling")
    if fit.converged and fit.results.solution.covariance_factor is None:
        fit = fit.model.fit(start=fit)
    if not fit.converged:
        raise InputError(f"sampling starts from a mode, but the fit has {fit.status}")
    space, side = fit.results.design.space, fit.results.solution.active_bounds
    if (open_ := ((side < 0) & np.isinf(space.lower)) | ((side > 0) & np.isinf(space.upper))).any():
        raise InputError(
            f"there is no posterior to sample: {listing(space.names(np.flatnonzero(open_)))} fit best at the end of "
            "their range, where a flat prior has infinite weight. Give them a prior or bounds, or fix them."
        )
    if not (fit.results.solution.free | space.latent).any():
        raise InputError("there is nothing to sample, as every quantity is known.")
    return fit


def _unheld_variances(space: ParameterSpace) -> list[str]:
    loose = space.free & np.isinf(space.lower)
    if space.priors is not None:
        loose &= ~space.priors.used
    sds = np.zeros(0, int) if space.effects is None else np.unique(space.effects.log_sd.slot)
    if not len(sds := sds[(sds >= 0) & loose[sds]]):
        return []
    return [
        f"A flat prior on the log of {listing(space.names(sds))} has infinite weight near 0, where a long chain can "
        "stray. Give it a prior or a lower bound."
    ]


def _higher_mode(fit: E, ends: np.ndarray) -> E | None:
    """A better optimum than the fit's, if a search from where some chain ended reaches one."""
    model = lengthened(fit.model, len(fit.results.solution.theta))
    reached = [each for each in solve_from(model.definition.design, list(ends), Batching()) if not each.failure]
    best = min(reached, key=lambda each: each.objective, default=fit.results.solution)
    if best.objective < fit.objective - SAME_OPTIMUM:
        better = model.fit(start=summarised(Estimates, model, best, False))
        return better if better.converged and better.objective < fit.objective - SAME_OPTIMUM else None
    return None


def sample(
    fit: E,
    chains: int,
    draws: int,
    warmup: int,
    seed: int,
    method: str,
    thin: int | None,
    acceptance: float | None,
    progress: bool,
) -> Posterior[E]:
    refuse_unknown([method], _DEFAULTS, "method")
    thin, acceptance = (_DEFAULTS[method][i] if given is None else given for i, given in enumerate((thin, acceptance)))  # type: ignore[assignment]
    if not (isinstance(acceptance, Real) and 0 < acceptance < 1):
        raise InputError(f"acceptance must lie between 0 and 1, not {acceptance!r}.")
    chains, seed = whole_number(chains, "chains", 1), whole_number(seed, "seed")
    counts = whole_number(warmup, "warmup"), whole_number(draws, "draws", 10), whole_number(thin, "thin", 1)
    plan, fit = Plan(method, *counts, float(acceptance)), _mode(fit)
    design = fit.results.design
    if (numbers := chains * plan.draws * len(design.space.start)) > _MOST_NUMBERS:
        raise InputError(f"these draws would take {8 * numbers / 1e9:.0f} GB. Keep fewer, and raise thin.")
    with (
        plain_blas(),
        tqdm(total=chains * (plan.warmup + plan.draws), unit="draw", disable=not progress, mininterval=1) as bar,
    ):
        record = run_chains(
            design.problem, frame_of(design.space, fit.results.solution), plan, seed, chains, bar.update
        )
    notes = _unheld_variances(design.space)
    if method == "nuts" and (cut := (record["n_steps"] >= plan.thin * (2**MOST_DOUBLINGS - 1)).sum()):
        notes.append(
            f"{counted(cut, 'path')} reached the longest allowed, so the Hessian describes this posterior poorly."
        )
    if better := _higher_mode(fit, record["theta"][:, -1]):
        notes.append(
            f"The fit was not the best: the chains led to a mode whose objective is lower by "
            f"{fit.objective - better.objective:.3g}. That is now the posterior's `fit`, and DIC is measured from it."
        )
    return Posterior(better or fit, method, as_notes(notes), record)
