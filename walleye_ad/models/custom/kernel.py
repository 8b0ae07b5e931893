"""A user's function, as it was traced."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...engine.problem import AbstractKernel, Observed, Prediction
from ...engine.programs.traces import Trace
from ...likelihood import AbstractDistribution
from .quantities import Derived


class TraceKernel(AbstractKernel):
    """Replays a trace. What the function read from its surroundings is data, frozen when the model was made."""

    trace: Trace = eqx.field(static=True)
    captured: list[Array]
    inputs: dict[str, Array]

    def predict(self, values: dict[str, Array], observed: Observed, states: Array | None = None) -> Prediction:
        outputs = self.trace.replay(self.captured, values, self.inputs | observed)
        return Prediction(
            {name: each for name, each in outputs.items() if isinstance(each, AbstractDistribution)},
            {name: jnp.asarray(each.value, float) for name, each in outputs.items() if isinstance(each, Derived)},
            {name: each for name, each in outputs.items() if not isinstance(each, AbstractDistribution | Derived)},
        )
