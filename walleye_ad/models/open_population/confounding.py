"""Parameters that no histories like these could tell apart, such as the last survival and the last chance of capture.

They show as a loss of rank in the histories' scores at an arbitrary point (Catchpole and Morgan 1997). The Hessian at
the optimum is no guide to that, as an estimate on a boundary hides it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...design.design import Design
from ...engine.evaluator import Evaluator, value_and_gradient
from ...engine.threads import plain_blas


class Confounding(NamedTuple):
    entries: np.ndarray  # the parameters concerned
    excess: int  # how many more they are than the data can determine


@plain_blas()
def confounding(design: Design) -> Confounding:
    space, random, evaluator = design.space, np.random.default_rng(0), Evaluator(design.problem)
    tried = space.free & (True if space.priors is None else ~np.asarray(space.priors.used))
    tried[space.entries.get("uncaught", slice(0))] = False  # which takes up any common change in first captures
    if space.integrated.any() or not tried.any():
        return Confounding(np.zeros(0, int), 0)
    steps = random.uniform(-0.4, 0.4, len(tried)) / np.where(space.linked, 1.0, np.sqrt(1 + space.information))
    theta, problem = evaluator.vectors(space.inside(space.start + space.free * steps)), evaluator.problem

    def gradient(size: float) -> np.ndarray:
        """With counts of either sign, it is a random mixture of the scores."""
        observed = dict(problem.observed)
        counts = observed["histories"].animals
        observed["histories"] = observed["histories"]._replace(
            animals=size * random.normal(size=len(counts)) * (counts > 0)
        )
        if "first_captures" in observed:
            moves = random.uniform(-0.4, 0.4, observed["first_captures"].shape)
            observed["first_captures"] = 1 + size * (moves - moves.mean(axis=1, keepdims=True))
        return value_and_gradient(replace(problem, observed=observed), theta)[1][: len(tried)][tried]

    scores = np.array([gradient(1.0) for _ in range(tried.sum() + 4)]) - gradient(0.0)
    if not np.isfinite(scores).all():
        return Confounding(np.zeros(0, int), 0)
    sizes = np.linalg.norm(scores, axis=0)
    _, values, vectors = np.linalg.svd(scores / np.maximum(sizes, 1e-6 * sizes.max() + 1e-300), full_matrices=False)
    null = vectors[values < 1e-8]
    return Confounding(np.flatnonzero(tried)[np.linalg.norm(null, axis=0) > 1e-5], len(null))
