"""A mixed model's predictions."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...engine.padding import CellMaps, Padding, estimable
from ...engine.problem import AbstractKernel, LinearPredictor, Observed, Prediction, RowTerm
from ...engine.programs.program import Static
from ...likelihood import AbstractDistribution, Binomial, Gamma, NegativeBinomial, Normal, Poisson, ZeroTruncated

# Each family, with the quantity that sets its variance.
FAMILIES = {
    "gaussian": "residual_sd",
    "binomial": None,
    "gamma": "dispersion",
    "poisson": None,
    "negative_binomial": "dispersion",
    "truncated_poisson": None,
    "truncated_negative_binomial": "dispersion",
}


def _errors(family: str, linear: Array, trials: Array | None, spread: Any = 0.0) -> AbstractDistribution:
    if family == "gaussian":
        return Normal(linear, spread)
    if family == "binomial":
        return Binomial(1.0 if trials is None else trials, jax.nn.sigmoid(linear))
    if family.startswith("truncated"):  # under separation the mean is 0, and the density 0 / 0
        return ZeroTruncated(jnp.exp(jnp.maximum(linear, -100.0)), spread)
    if family == "poisson":
        return Poisson(jnp.exp(linear))
    return (Gamma if family == "gamma" else NegativeBinomial)(jnp.exp(linear), spread)


def response_term(family: Static[str], response: Array, **row: Any) -> Array:
    return -_errors(family.value, **row).log_density(response)


class MixedKernel(AbstractKernel):
    matrix: Float[Array, "row term"]
    offset: Float[Array, " row"]
    trials: Float[Array, " row"] | None
    levels: dict[str, Int[Array, " row"]]
    slopes: dict[str, Float[Array, " row"]]
    family: str = eqx.field(static=True)
    response: str = eqx.field(static=True)

    def _linear(self, values: dict[str, Array]) -> Float[Array, " row"]:
        effects = (values[name][level] * self.slopes.get(name, 1.0) for name, level in self.levels.items())
        return sum(effects, self.matrix @ values["coefficient"] + self.offset)

    def _given(self, values: dict[str, Any]) -> dict[str, Any]:
        return {"spread": values[name]} if (name := FAMILIES[self.family]) else {}

    def predict(self, values: dict[str, Array], observed: Observed, states: Array | None = None) -> Prediction:
        errors = _errors(self.family, self._linear(values), self.trials, **self._given(values))
        return Prediction({self.response: errors}, {}, {})

    def row_terms(self, cells: CellMaps, observed: Observed) -> list[RowTerm]:
        cells = estimable(cells)
        slot, known = np.asarray(cells["coefficient"].slot), cells["coefficient"].fixed
        parts: list[Any] = list(zip(self.matrix.T, slot, known, strict=True))
        parts += [
            (self.slopes.get(name, 1.0), cells[name].slot[at], cells[name].fixed[at])
            for name, at in self.levels.items()
        ]
        inputs: dict[str, Any] = {"linear": LinearPredictor.of(np.asarray(self.offset), parts)}
        inputs |= {name: each.widened(self.offset.shape) for name, each in self._given(cells).items()}
        data = {"family": Static(self.family), "response": observed[self.response], "trials": self.trials}
        return [RowTerm(response_term, inputs, data)]

    def padded(self, pad: Padding, cells: CellMaps, observed: Observed) -> tuple[Self, CellMaps, Observed]:
        rows, terms = pad.rows("row", len(self.offset)), pad.rows("term", self.matrix.shape[1])
        axes = {name: pad.rows(f"level of {name}", len(cells[name].fixed)) for name in self.levels} | {
            "coefficient": terms
        }
        kernel = rows(replace(self, matrix=terms(self.matrix, fill=0.0)), 0)
        cells = {name: axes[name](each) if name in axes else each for name, each in pad.estimable(cells).items()}
        return kernel, cells, rows(observed, fill=np.nan)

    def observing(self, drawn: Observed, observed: Observed) -> dict[str, Any] | None:
        """New counts may be separated, which only a model built from them can see."""
        return super().observing(drawn, observed) if self.family in ("gaussian", "gamma") else None
