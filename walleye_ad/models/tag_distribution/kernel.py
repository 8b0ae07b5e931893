"""The returns that Murphy's (2006) model expects in each month, fleet and region."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...engine.padding import CellMaps, Padding
from ...engine.problem import AbstractKernel, Observed, Prediction
from ...likelihood import Multinomial, Poisson


class DistributionKernel(AbstractKernel):
    released: Float[Array, " group"]
    effort: Float[Array, "group season month fleet region"]
    waits: Float[Array, " month"]  # years from the start of each month to that of the next that is modelled
    likelihood: str = eqx.field(static=True)

    def predict(self, values: dict[str, Array], observed: Observed, states: Array | None = None) -> Prediction:
        harvest = values["catchability"] * self.effort * values["distribution"]
        reported = (harvest * values["reporting"]).reshape(observed["recoveries"].shape)
        if self.likelihood != "hilborn":
            return Prediction({"recoveries": Multinomial(reported)}, {}, {})
        monthly = jnp.log1p(-harvest.sum(axis=(3, 4))) - values["natural_mortality"] * self.waits[None, None]
        monthly = monthly.reshape(len(monthly), -1)
        alive = (self.released * values["initial_retention"])[:, None] * jnp.exp(jnp.cumsum(monthly, axis=1) - monthly)
        return Prediction({"recoveries": Poisson(reported * alive.reshape(*reported.shape[:3], 1))}, {}, {})

    def padded(self, pad: Padding, cells: CellMaps, observed: Observed) -> tuple[Self, CellMaps, Observed]:
        groups, seasons = pad.years("group", len(self.released)), pad.years("season", self.effort.shape[1])

        def longer(tree: Any, fill: float | None = None) -> Any:
            return seasons(groups(tree, 0, fill), 1, fill)

        kernel = replace(self, released=groups(self.released, fill=0), effort=longer(self.effort, 0))
        return kernel, longer(pad.estimable(cells)), longer(observed, np.nan)
