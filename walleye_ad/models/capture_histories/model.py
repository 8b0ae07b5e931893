"""`wa.CaptureHistories`: its arguments, as a user gives them."""

from collections.abc import Sequence

from ...io.table import TableLike
from ...parameters.rules import RulesLike
from ..builtin import BuiltInModel, defining
from .definition import HistoriesDefinition


class CaptureHistories(BuiltInModel[HistoriesDefinition]):
    """The abundance of a closed population whose animals were marked individually.

    Args:
        histories: A row for each animal, with `occasion_1`, `occasion_2`... or a `history` such as "0110". `count`
            repeats a row, `animal` names it, and other columns are covariates.
        variant: "M0", one chance of capture; "Mt", one for each occasion; "Mb", another once caught; or "Mh", two
            classes of animal with their own.
        likelihood: "full", or "huggins", which is given the animals seen and is the default with `covariates`.
        covariates: A formula's terms, such as "length + sex", that add to the logit of capture. They are centred.
        by: Columns that divide the population, each part having its own abundance.
        capture: The chance of capture, by `occasion`, `class` and the columns of `by`. The variant sets its default.
            Or a formula for its logit, which may also use `caught_before`, as in `"~ occasion + caught_before"`.
        recapture: The same once an animal has been caught. Giving it adds a behavioural response to any variant.
        mixture: For "Mh", the share of animals in class 1.
        coefficient: By `term` of the covariates.
        uncaught: In the full likelihood, the number of animals that were never seen.
        occasions: A table of `occasion` and its covariates, such as effort, for that formula.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        not_carried_over: What an import could not carry over. It is a Caution on every fit.
        parts: Rules for the parts of random effects and curves, such as `capture_sd`.
    """

    KEY, TITLE = "capture_histories", "Closed-population abundance"
    HEADLINE = ("abundance",)
    RULED_ENDINGS = ("_coefficient", "_sd")
    TAKES_FORMULAS = True

    @defining
    def __init__(
        self,
        *,
        histories: TableLike | None = None,
        variant: str = "M0",
        likelihood: str | None = None,
        covariates: str | None = None,
        by: Sequence[str] = (),
        capture: RulesLike = None,
        recapture: RulesLike = None,
        mixture: RulesLike = None,
        coefficient: RulesLike = None,
        uncaught: RulesLike = None,
        occasions: TableLike | None = None,
        title: str | None = None,
        simulated: bool = False,
        not_carried_over: Sequence[str] | None = None,
        **parts: RulesLike,
    ) -> None: ...
