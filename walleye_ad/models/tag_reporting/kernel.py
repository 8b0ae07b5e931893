"""The share of a row's returns that are of standard tags."""

from jaxtyping import Array, Float

from ...engine.problem import Observed, Prediction
from ...likelihood import Binomial
from ..rows import RowKernel


class ReportingKernel(RowKernel):
    odds: Float[Array, " row"]  # standard tags released for each reward tag
    returned: Float[Array, " row"]

    def predict(self, values: dict[str, Array], observed: Observed, states: Array | None = None) -> Prediction:
        standard = self.odds * values["reporting"]
        return Prediction(
            {"standard": Binomial(self.returned, standard / (standard + values["reward_reporting"]))}, {}, {}
        )
