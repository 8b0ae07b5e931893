"""The chance that a recaptured fish has kept each of its two tags."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...engine.problem import Observed, Prediction
from ...likelihood import Multinomial
from ...observation import tag_retention
from ..rows import RowKernel


class SheddingKernel(RowKernel):
    years: Float[Array, " row"]
    UNOBSERVED = 0

    def predict(self, values: dict[str, Array], observed: Observed, states: Array | None = None) -> Prediction:
        kept = tag_retention(values["initial_retention"], values["shedding"], self.years[None])
        first, second = kept[0], kept[-1]
        alone = [first * (1 - second), second * (1 - first)]
        weights = jnp.stack([first * second, *(alone if len(kept) == 2 else [alone[0] + alone[1]])])
        return Prediction({"recaptures": Multinomial(weights, axis=0)}, {"retention": kept}, {})
