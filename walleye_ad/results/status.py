"""A solution in plain words."""

import numpy as np

from ..engine.curvature.covariance import standard_errors
from ..engine.solution import Solution
from ..engine.solve import GRADIENT_LIMIT
from ..errors import counted, listing
from ..notes import caution
from ..parameters.links import Link
from ..parameters.space import ParameterSpace

SIDES = {-1: "lower", 0: "", 1: "upper"}
_VAGUE = 2.0  # a standard error on the log or logit scale: 95% limits then span a factor of 2,500
_MINOR = ("selectivity", "initial_abundance")  # of which a few cells can be vague in a sound assessment
_VANISHED = np.log(1e-6)  # of its starting value


def _failure(solution: Solution, names: str) -> str:
    if solution.failure == "derivatives":
        return (
            f"the derivative check failed: the {solution.detail} disagrees with differences of the objective, "
            f"for {names or 'a combination of parameters'}. Either the objective is not smooth there or a "
            "derivative is wrong"
        )
    if solution.failure == "runaway":
        return (
            f"the search ran far from the start in {names}, and found no optimum there. The likelihood may have no "
            "maximum, as when an sd can fall to 0. Give them bounds, a prior or a better start"
        )
    if solution.failure == "effects":
        return (
            "at the starting values, what is integrated out has no single best value. Each effect needs a density or "
            "data of its own, and REML needs its parameters to be told apart"
        )
    if solution.failure == "structure":
        return (
            "the effects' Hessian does not have the pattern here that it had at the start, or is nearly singular. "
            "Smooth any abs, max or where that switches effects on and off"
        )
    if not np.isfinite(solution.objective):
        return "the objective is undefined at the start, as when the data hold what the model says cannot happen"
    if solution.failure == "gradient":
        size = f"is {solution.max_gradient:.3g}" if np.isfinite(solution.max_gradient) else "is undefined"
        return (
            f"after {counted(solution.steps, 'step')} the largest gradient {size}, not under {GRADIENT_LIMIT:g}, "
            f"for {names}"
        )
    small = f"the largest gradient is {solution.max_gradient:.3g}, but the Hessian is not positive definite"
    if solution.failure == "minimum":
        return f"{small}: this point is not a minimum in {names}"
    return f"{small}: the data cannot determine or tell apart {names}. Fix, share or put a prior on some of them"


def status(solution: Solution, space: ParameterSpace, errors: bool) -> str:
    if solution.failure:
        names = listing(space.names(solution.concerned))
        left = (
            "Standard errors are unavailable"
            if solution.covariance_factor is None
            else "The others have standard errors"
        )
        text = f"not converged: {_failure(solution, names)}. {left}."
    else:
        text = "converged" if errors else "converged: the gradient is small, but curvature was not checked."
    if len(solution.concerned) and not solution.failure:
        text = f"{text.removesuffix('.')}. Confounded: {listing(space.names(solution.concerned))}."
    if len(edges := np.flatnonzero(solution.active_bounds)):
        held = listing(
            f"{name} ({SIDES[side]})"
            for name, side in zip(space.names(edges), solution.active_bounds[edges], strict=True)
        )
        text = f"{text.removesuffix('.')}. On a boundary: {held}."
    if space.endless.any():
        text += " This is complete separation: the data fit best with these infinite."
    return text


def remarks(solution: Solution, space: ParameterSpace) -> list[str]:
    """What is worth knowing even of a fit that converged."""
    notes = []
    if solution.active_bounds.any() and solution.covariance_factor is not None:
        notes.append("Parameters on a boundary have no standard errors, and the others' errors take them as known.")
    if len(solution.concerned) and not solution.failure:
        finding = (
            f"the data cannot tell apart {listing(space.names(solution.concerned))}, so their values are arbitrary."
        )
        notes.append(caution(finding, "The other estimates and the AIC hold. To estimate these, share or fix one."))
    endless = (solution.active_bounds > 0) & np.isinf(space.upper) & (space.link == Link.LOG)
    if endless.any():
        names = listing(space.names(np.flatnonzero(endless)))
        remedy = "Doubt the model, and do not use the numbers shown for them. Fix them, or give them a prior."
        notes.append(caution(f"no finite value fits best for {names}.", remedy))
    vanishing = (space.link == Link.LOG) & solution.free & (solution.active_bounds == 0)
    vanishing &= solution.theta < space.start + _VANISHED
    if solution.failure and vanishing.any():
        notes.append(
            f"Running to 0: {listing(space.names(np.flatnonzero(vanishing)))}. If that is a standard deviation, the "
            "model can match its data exactly, and the likelihood has no maximum. Give it, or their sd, as known."
        )
    if solution.covariance_factor is None or solution.null_space is None:
        return notes
    vague = (
        (standard_errors(solution.covariance_factor, solution.null_space) > _VAGUE)
        & (space.link != Link.IDENTITY)
        & solution.free
    )
    if vague.any():
        names = listing(space.names(np.flatnonzero(vague)))
        finding = f"barely determined, with a standard error over {_VAGUE:g} on the log or logit scale: {names}."
        minor = vague.sum() <= 3 and all(name.startswith(_MINOR) for name in space.names(np.flatnonzero(vague)))
        notes.append(
            finding[0].upper() + finding[1:] if minor else caution(finding, "Share or fix them, or give them a prior.")
        )
    return notes
