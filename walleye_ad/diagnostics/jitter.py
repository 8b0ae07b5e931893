"""Refits from scattered starts."""

from numbers import Real

import numpy as np
import pandas as pd

from ..design.definition import lengthened
from ..engine.batch.batching import Batching, solve_from
from ..engine.solve import SAME_OPTIMUM
from ..errors import InputError, counted, whole_number
from ..report.chart import COLOURS, Axis, Chart, Mark, Panel
from ..results.analysis import Analysis, repeating_cautions
from ..results.estimates import summarised
from ..results.fit import Fit
from .refits import near


@repeating_cautions
def jitter(fit: Fit, starts: int = 50, *, sd: float = 0.5, seed: int = 1) -> Analysis:
    """Search again from `starts` points about the estimates, to see whether a better optimum exists.

    Each log or logit is moved by a normal draw of `sd`, and any other parameter by that times its size, if over 1.
    The result's `fit` is the best that was found.
    """
    if isinstance(sd, bool) or not (isinstance(sd, Real) and 0 < sd < np.inf):
        raise InputError(f"sd must be a number above 0, not {sd!r}.")
    model, solution = lengthened(fit.model, len(fit.results.solution.theta)), fit.results.solution
    design, space = model.definition.design, model.definition.design.space
    centre = near(solution, space)
    reach = sd * space.magnitude(centre) * (space.free & ~space.integrated & (space.endless == 0))
    noise = np.random.default_rng(whole_number(seed, "seed")).normal(
        size=(whole_number(starts, "starts", 1), len(centre))
    )
    solutions = solve_from(design, [space.inside(centre + reach * row) for row in noise], Batching())
    fits = {number: summarised(Fit, model, each, False) for number, each in enumerate(solutions, start=1)}
    facts = {
        name: [getattr(each, name) for each in fits.values()] for name in ("converged", "objective", "max_gradient")
    }
    runs = pd.DataFrame({"start": list(fits), **facts}).assign(delta=lambda t: t["objective"] - fit.objective)
    runs["outcome"] = np.select(
        [runs["delta"] < -SAME_OPTIMUM, ~runs["converged"], runs["delta"] > SAME_OPTIMUM],
        ["better", "not converged", "worse"],
        "same",
    )
    outcomes = runs.groupby("outcome", as_index=False).agg(starts=("start", "count"), delta=("delta", "min"))
    best, count = fit, runs["outcome"].value_counts()
    finding = (
        f"{count.get('same', 0)} of {counted(starts, 'start')} came back to this optimum, and none found a better one."
    )
    if "better" in count:
        best = model.fit(start=fits[runs["start"][runs["delta"].idxmin()]])
        finding = (
            f"This fit is not the best: {counted(count['better'], 'start')} of {starts} reached an objective lower by "
            f"up to {-runs['delta'].min():.3g}. The best of them is this result's `fit`."
        )
    shown = runs[np.isfinite(runs["delta"])]
    kinds = {
        "converged": (shown[shown["converged"]], COLOURS[0]),
        "not converged": (shown[~shown["converged"]], COLOURS[1]),
    }
    marks = [Mark("points", t["start"].to_numpy(float), t["delta"].round(3).to_numpy(), c) for t, c in kinds.values()]
    legend = [(name, colour, "points") for name, (_, colour) in kinds.items()]
    chart = Chart(
        Axis("Start", whole=True), Axis("Objective above the fit's", from_zero=True), [Panel("", marks)], legend
    )
    tables = {"outcomes": outcomes, "starts": runs}
    return Analysis("Jittered starts", finding, fit.simulated, tables, {"starts": chart}, fits, best)
