"""The chance of each capture history, and the abundance that follows."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...engine.curvature.delta import OWN_VARIANCE
from ...engine.padding import CellMaps, Padding
from ...engine.problem import AbstractKernel, Observed, Prediction
from ...likelihood.histories import Histories
from ..linear import Linear


class HistoriesKernel(AbstractKernel):
    members: Float[Array, "group animal"]
    covariates: Float[Array, "animal term"] | None
    formula: tuple[Linear, Linear] | None  # of capture and then recapture: for the animals, and for their groups

    def predict(self, values: dict[str, Array], observed: Observed, states: Array | None = None) -> Prediction:
        derived = {}
        if self.formula is None:
            chances: Any = values["capture"], values.get("recapture", values["capture"])
        else:
            chances, shown = (jax.nn.sigmoid(each("capture", values)) for each in self.formula)
            derived = {"capture": shown[0], "recapture": shown[1]}
        if self.covariates is not None:
            odds = jnp.exp(self.covariates @ values["coefficient"])[None, :, None]
            chances = jax.tree.map(lambda chance: chance * odds / (1 - chance + chance * odds), chances)
        shares = (
            jnp.stack([values["mixture"], 1 - values["mixture"]])
            if "mixture" in values
            else jnp.ones_like(self.members[:1])
        )
        family = Histories(chances[0], chances[1], shares, values.get("uncaught"), self.members)
        derived["abundance"] = family.abundance()
        if family.uncaught is None:  # which animals happened to be seen is a chance of its own
            derived["abundance" + OWN_VARIANCE] = self.members @ ((1 - family.seen()) / family.seen() ** 2)
        return Prediction({"histories": family}, derived, {})

    def padded(self, pad: Padding, cells: CellMaps, observed: Observed) -> tuple[Self, CellMaps, Observed]:
        """The spare animals are of no group."""
        animals = pad.rows("animal", self.members.shape[1])
        axes = {"capture": 1, "recapture": 1, "mixture": 0}
        cells = {name: animals(each, axes[name]) if name in axes else each for name, each in cells.items()}
        kernel = replace(self, members=animals(self.members, fill=0.0), covariates=animals(self.covariates, 0))
        if self.formula is not None:
            kernel = replace(kernel, formula=(animals(self.formula[0], 2), self.formula[1]))
        return kernel, pad.estimable(cells, but=["mixture"]), animals(observed, 0)

    def observing(self, drawn: Observed, observed: Observed) -> None:
        """Each study catches a different number of animals."""
