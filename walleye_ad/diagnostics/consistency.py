"""Whether the Laplace approximation biases the estimates."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ..engine.fitting import marginal_gradient
from ..engine.problem import Problem, Vector
from ..engine.programs.program import program, shape_of
from ..errors import InputError, listing, whole_number
from ..notes import caution
from ..report import overlays
from ..results.analysis import Analysis, repeating_cautions
from ..results.estimates import refuse_inflated
from ..results.fit import Fit
from .refits import needs_convergence

_OF_ACCOUNT = 0.25  # a bias, in standard errors
_STEP = 1e-6


@program()
def _drawn(problem: Problem, theta: Vector, seed: Any, replicate: Any) -> tuple[Vector, dict[str, Any]]:
    key = jax.random.fold_in(jax.random.key(seed), replicate)
    theta = problem.with_new_states(problem.with_new_effects(theta, key), key)
    return theta, problem.sample(theta, key)


@repeating_cautions
def laplace_check(fit: Fit, replicates: int = 200, *, seed: int = 1) -> Analysis:
    """Test the Laplace approximation, as TMB's `checkConsistency` does, and give the bias that it causes.

    Effects and data are simulated from the fit. If the approximation is good, the gradient of the likelihood at the
    true values averages 0. Nothing is refitted.
    """
    needs_convergence(fit)
    refuse_inflated(fit, "simulation")
    design, solution, seed = fit.results.design, fit.results.solution, whole_number(seed, "seed")
    space, problem = design.space, design.problem
    if not space.latent.any():
        raise InputError("the model has no random effects, so nothing is approximated.")
    if not fit.results.definition.can_draw_effects():
        raise InputError("this check simulates the model, so every term of its function must be a distribution.")
    own = np.flatnonzero(solution.free & ~space.integrated & (solution.active_bounds == 0))
    if solution.covariance_factor is None or not len(own):
        raise InputError("this check needs a fit with standard errors.")
    gradients = []
    for replicate in range(whole_number(replicates, "replicates", len(own) + 10)):
        theta, observed = _drawn(problem, solution.theta, np.int64(seed), np.int64(replicate))
        if shape_of(observed) != shape_of(problem.observed):
            raise InputError("each simulation of this model has data of another size. Use self_test instead.")
        with np.errstate(all="ignore"):
            ahead, behind = (problem.parameters.log_prior(theta + step, np) for step in (_STEP, -_STEP))
        gradient = marginal_gradient(replace(design, problem=replace(problem, observed=observed)), theta)
        gradients.append((gradient + (ahead - behind) / (2 * _STEP))[own])
    usable = np.array(gradients)[np.isfinite(gradients).all(axis=1)]
    if (count := len(usable)) < max(len(own) + 10, 0.9 * replicates):
        raise InputError(f"the effects had no best value in {replicates - count} of the {replicates} simulations.")
    mean, rows = usable.mean(axis=0), solution.covariance_factor[:, own]
    squared = count * mean @ np.linalg.lstsq(np.atleast_2d(np.cov(usable.T)), mean)[0]  # Hotelling's
    p_value = fdtrc(len(own), count - len(own), squared * (count - len(own)) / (len(own) * (count - 1)))
    shifts, se = -usable @ rows.T @ rows, np.linalg.norm(rows, axis=0)
    table = pd.DataFrame({"parameter": space.names(own), "estimate": solution.theta[own], "se": se})
    table = table.assign(bias=shifts.mean(axis=0), bias_mc_se=shifts.std(axis=0, ddof=1) / np.sqrt(count))
    ratio, reach = table["bias"] / se, 1.96 * table["bias_mc_se"] / se
    finding = (
        f"In {count} simulations the mean gradient {'differs' if p_value < 0.01 else 'does not differ'} from 0 "
        f"(p = {p_value:.2g}). The largest bias is {ratio.abs().max():.2f} standard errors, on the scale of estimation."
    )
    biased = table.loc[(ratio.abs() > np.maximum(_OF_ACCOUNT, reach)) & (p_value < 0.01), "parameter"]
    doubt = caution(f"the Laplace approximation biases {listing(biased)}.", "Use fit.sample, which needs none.")
    limits = np.column_stack([ratio - reach, ratio + reach])
    chart = overlays.ranked(
        list(table["parameter"]), ratio, "Bias in standard errors", limits, "Lines are 95% intervals."
    )
    tables = {"bias": table, "test": pd.DataFrame([{"replicates": count, "p_value": p_value}])}
    title = "Check of the Laplace approximation"
    return Analysis(title, finding, fit.simulated, tables, {"bias": chart}, cautions=(doubt,) * bool(len(biased)))
