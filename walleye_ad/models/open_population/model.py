"""`wa.OpenPopulation`: its arguments, as a user gives them."""

from collections.abc import Sequence

from ...io.table import TableLike
from ...labels import Label
from ...parameters.rules import RulesLike
from ..builtin import BuiltInModel, defining
from .definition import OpenDefinition


class OpenPopulation(BuiltInModel[OpenDefinition]):
    """Survival, from marked animals that are met again alive, as in program MARK.

    Each probability takes rules, or a formula for its logit such as `"~ sex + occasion"`. Either may use `occasion`,
    `since_marking`, `release_occasion`, any `state`, and any column of the histories. By default each is constant.

    Args:
        histories: A row for each animal, with `occasion_1`, `occasion_2`... or a `history` such as "0110". `count`
            repeats a row, and is negative for animals lost on their last capture. A column `release_age` gives `age`.
        variant: "cjs" for Cormack-Jolly-Seber; "popan", with abundance; "multistate"; "known_fate"; or "joint", with
            dead recoveries too. The last two have two digits for each interval: alive at its start, and found dead.
        by: Columns that divide the animals into groups. A column that a rule names needs no listing here.
        intervals: The time from each occasion to the next. Survival is for one unit of it.
        occasions: A table of `occasion` and its covariates, such as effort, for formulas.
        survival: From each `occasion` to the next.
        capture: The chance of being seen on each `occasion`, if alive.
        movement: The share of the survivors in each `state` that go to each `to_state`.
        entry: Under POPAN, the share of all animals that are first there on each `occasion`.
        uncaught: Under POPAN, the number that were never seen. By default estimated for each group.
        reporting: In a joint model, the share of the dead that are reported.
        fidelity: In a joint model, the share of survivors that stay where they can be seen.
        states: All of the states, where the histories do not show them all.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        not_carried_over: What an import could not carry over. It is a Caution on every fit.
        parts: Rules for the parts of random effects and formulas, such as `survival_sd` and `survival_coefficient`.
    """

    KEY, TITLE = "open_population", "Open population"
    HEADLINE = ("abundance", "survival", "movement")
    RULED_ENDINGS = ("_coefficient", "_sd")
    TAKES_FORMULAS = True

    @defining
    def __init__(
        self,
        *,
        histories: TableLike | None = None,
        variant: str = "cjs",
        by: Sequence[str] = (),
        intervals: Sequence[float] | None = None,
        occasions: TableLike | None = None,
        survival: RulesLike = None,
        capture: RulesLike = None,
        movement: RulesLike = None,
        entry: RulesLike = None,
        uncaught: RulesLike = None,
        reporting: RulesLike = None,
        fidelity: RulesLike = None,
        states: Sequence[Label] | None = None,
        title: str | None = None,
        simulated: bool = False,
        not_carried_over: Sequence[str] | None = None,
        **parts: RulesLike,
    ) -> None: ...
