"""Recruits that are lognormal about a curve."""

import equinox as eqx
from jaxtyping import Array, Float

from ...engine.problem import Observed, Prediction
from ...likelihood import LogNormal
from ...population.recruitment import RECRUITMENT_CURVES
from ..rows import RowKernel


class RecruitmentKernel(RowKernel):
    spawners: Float[Array, " row"]
    curve: str = eqx.field(static=True)

    def predict(self, values: dict[str, Array], observed: Observed, states: Array | None = None) -> Prediction:
        median = RECRUITMENT_CURVES[self.curve](self.spawners, values["alpha"], values["beta"])
        return Prediction({"recruits": LogNormal(median, values["sd"])}, {"expected_recruits": median}, {})
