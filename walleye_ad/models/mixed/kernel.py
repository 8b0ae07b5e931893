"""A mixed model's predictions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...inference.problem import AbstractKernel, Prediction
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

    def _errors(self, linear: Array, values: dict[str, Array]) -> AbstractDistribution:
        if self.family == "gaussian":
            return Normal(linear, values["residual_sd"])
        if self.family == "binomial":
            return Binomial(1.0 if self.trials is None else self.trials, jax.nn.sigmoid(linear))
        if self.family.startswith("truncated"):  # under separation the mean is 0, and the density 0 / 0
            return ZeroTruncated(jnp.exp(jnp.maximum(linear, -100.0)), values.get("dispersion", 0.0))
        if self.family == "poisson":
            return Poisson(jnp.exp(linear))
        return (Gamma if self.family == "gamma" else NegativeBinomial)(jnp.exp(linear), values["dispersion"])

    def predict(self, values: dict[str, Array], observed: dict[str, Any], states: Array | None = None) -> Prediction:
        return Prediction({self.response: self._errors(self._linear(values), values)}, {}, {})

    def weights(self, values: dict[str, Array], observed: dict[str, Any]) -> Float[Array, " row"]:
        slope = jax.grad(lambda linear: -self._errors(linear, values).log_density(observed[self.response]))
        return jax.jvp(slope, (self._linear(values),), (jnp.ones_like(self.offset),))[1]

    def observing(self, drawn: dict[str, Any], observed: dict[str, Any]) -> dict[str, Any] | None:
        """New counts may be separated, which only a model built from them can see."""
        return super().observing(drawn, observed) if self.family in ("gaussian", "gamma") else None
