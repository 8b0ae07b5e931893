"""How much arithmetic a replicate of `brownie_reward` needs, beside the processor's peak. Run nothing beside it.

It counts the floating-point operations in the traced gradient, with a library function such as exp as twenty, and
those of BFGS. The peak is that of a large matrix product on one core.
"""

import math
from typing import Any

import jax
import numpy as np
from peers import best_of, model_file, show

import walleye_ad as wa
from walleye_ad.engine.problem import with_gradient
from walleye_ad.engine.search.bfgs import HISTORY
from walleye_ad.engine.threads import plain_blas

COSTS = dict.fromkeys(("add", "add_any", "sub", "mul", "div", "neg", "integer_pow"), 1)
COSTS |= dict.fromkeys(("exp", "expm1", "log", "log1p", "logistic"), 20)
REPLICATES, SIDE = 200, 1500


def operations(jaxpr: Any) -> int:
    total = 0
    for equation in jaxpr.eqns:
        name, result, settings = equation.primitive.name, equation.outvars[0].aval, equation.params
        if inner := settings.get("jaxpr", settings.get("call_jaxpr")):
            total += operations(getattr(inner, "jaxpr", inner)) * settings.get("length", 1)
        elif name == "dot_general":
            summed = settings["dimension_numbers"][0][0]
            total += 2 * result.size * math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        elif name in ("reduce_sum", "scatter-add"):
            total += equation.invars[-1].aval.size
        elif result.dtype == float:
            total += COSTS.get(name, 0) * result.size
    return total


def main() -> None:
    source = wa.load(model_file("brownie_reward")).fit()
    models, design = [source.simulate(seed=seed) for seed in range(REPLICATES)], source.results.design
    fits = wa.fit_all(models, errors=False, workers=1)
    gradients, size = np.mean([fit.results.solution.steps + 1 for fit in fits]), len(design.space.start)
    each = operations(jax.make_jaxpr(with_gradient)(design.problem, design.space.start).jaxpr)
    needed = gradients * (each + 2 * size * (size + 4 * HISTORY))
    seconds = best_of(3, lambda: wa.fit_all(models, errors=False, workers=1)) / REPLICATES
    matrix = np.ones((SIDE, SIDE))
    with plain_blas():
        peak = 2 * SIDE**3 / best_of(5, lambda: matrix @ matrix)
    row = {
        "Gradients": f"{gradients:.0f}",
        "Operations in each": f"{each / 1e6:.2f} million",
        "In all": f"{needed / 1e6:.0f} million",
        "Each second": f"{needed / seconds / 1e9:.1f} billion",
        "Peak": f"{peak / 1e9:.0f} billion",
        "Share": f"{needed / seconds / peak:.0%}",
    }
    show("One replicate on one core", [row])


if __name__ == "__main__":
    main()
