"""The Brownie model's predictions (Vandergoot 2014, equations 1-3 and 6 of chapter 3)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ...inference.problem import AbstractKernel, Prediction
from ...likelihood.tag_returns import TagReturns, tally
from ...observation.tags import TagCohorts, tag_retention
from ...population import exploitation, survival, total_mortality


class BrownieKernel(AbstractKernel):
    """Rates have the axes (fleet,) region, group, age, year; movement has to_region after those."""

    cohorts: TagCohorts

    def predict(self, values: dict[str, Array], observed: dict[str, Any], states: Array | None = None) -> Prediction:
        cohorts = self.cohorts
        fishing, natural = values["fishing_mortality"] * values["selectivity"], values["natural_mortality"]
        paths = cohorts.paths(jnp.moveaxis(values["movement"], -1, 1), survival(total_mortality(fishing, natural)))
        capture = exploitation(fishing, natural) * values["reporting"]
        mid_year = jnp.arange(len(cohorts.age))[:, None] + 0.5
        retention = tag_retention(values["initial_retention"][None], values["shedding"][None], mid_year)
        return Prediction({"recoveries": TagReturns(paths, capture, retention, cohorts)}, {}, {})

    def observing(self, drawn: dict[str, Any], observed: dict[str, Any]) -> dict[str, Any] | None:
        returns = drawn["recoveries"].returns
        return (
            {"recoveries": tally(returns, self.cohorts)}
            if returns.shape == observed["recoveries"].returns.shape
            else None
        )
