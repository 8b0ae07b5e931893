"""`wa.StateSpace`: its arguments, as a user gives them."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...errors import InputError
from ...io.table import TableLike
from ...parameters.rules import RulesLike
from ..builtin import BuiltInModel, defining
from .definition import StateSpaceDefinition


class StateSpace(BuiltInModel[StateSpaceDefinition]):
    """A state-space assessment like SAM's, in which F takes a random walk and survival has process error.

    The numbers and F at each age and year are integrated out. The first year's have no density of their own.

    Args:
        catch_at_age: year, fleet, region, age, `catch` in fish. An `sd` is known; a `weight` divides sigma by its root.
        index_at_age: Likewise for surveys, with `index`.
        natural_mortality: Per year. It has no default.
        fishing_mortality: By default a state for each series, age and year. Rules may join ages, or fix cells at 0.
        catchability: Of surveys, by fleet, region, year and age. By default estimated for each series and age.
        survey_timing: The share of the year that has passed when a survey is made; by default 0.
        catch_scale: The true catch over that reported, by fleet, region, year and age; by default 1.
        sigma: The standard deviation of the data's logs, by the same. By default estimated for each series.
        process_sd: By age: of the steps in log recruits, and then of log survival. By default one estimate for each.
        fishing_sd: Of the steps in log F, by fleet, region and age. By default estimated for each series.
        fishing_correlation: Of those steps at neighbouring ages, which fades with distance. Likewise.
        weight_at_age: As for `wa.SCA`, like all that follow.
        catch_weight: For `total_catch`.
        maturity: For `spawning_biomass`.
        spawning_weight: By default `weight_at_age`.
        spawning_timing: By default 0.
        plus_group: Whether the oldest age keeps its own survivors.
        report_ages: The ages over which `mean_fishing_mortality` is taken.
        first_year: The model's first year; by default that of the data.
        last_year: Likewise its last.
        ages: Every age; by default those of the tables.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        not_carried_over: Sentences on what an import left out. Every fit repeats them as a Caution.
        index: Surveys of all ages together. Their catchability, sigma and power are those of the first age.
        index_weight: What a fish of each age adds to such an index, such as its weight; by default 1.
        fishing_correlation_form: "ar1", or "equal" for one correlation between all ages.
        stock_recruitment: "ricker", "beverton_holt", "hockey_stick" or "mean", in place of the recruits' random walk.
        sr_alpha: That curve's `alpha`, as in `wa.StockRecruitment`. By default estimated.
        sr_beta: Likewise its `beta`.
        sr_mean: Likewise the median recruits, for "mean".
        ageing_error: As for `wa.SCA`, like all that follow.
        other_mortality: By default 0.
        error_correlation: By default 0.
        outlier_share: By default 0.
        catchability_power: By default 1. It is a power of a whole plus group, or of a whole total.
        spawning_surveys: The surveys that see the spawning biomass.
        fishing_before_spawning: By default `spawning_timing`.
        mortality_before_spawning: Likewise.
        fecundity: For `eggs`.
        egg_timing: By default `spawning_timing`.
        recruitment_lag: By default the first age.
        parts: Rules for the parts of random effects and curves, such as `catchability_sd`.
    """

    KEY, TITLE = "state_space", "State-space assessment"
    HEADLINE = ("spawning_biomass", "mean_fishing_mortality", "total_abundance", "recruitment")

    @defining
    def __init__(
        self,
        *,
        catch_at_age: TableLike | None = None,
        index_at_age: TableLike | None = None,
        natural_mortality: RulesLike = None,
        fishing_mortality: RulesLike = None,
        catchability: RulesLike = None,
        survey_timing: RulesLike = None,
        catch_scale: RulesLike = None,
        sigma: RulesLike = None,
        process_sd: RulesLike = None,
        fishing_sd: RulesLike = None,
        fishing_correlation: RulesLike = None,
        weight_at_age: RulesLike = None,
        catch_weight: RulesLike = None,
        maturity: RulesLike = None,
        spawning_weight: RulesLike = None,
        spawning_timing: RulesLike = None,
        plus_group: bool = True,
        report_ages: Sequence[int] | None = None,
        first_year: int | None = None,
        last_year: int | None = None,
        ages: Sequence[int] | None = None,
        title: str | None = None,
        simulated: bool = False,
        not_carried_over: Sequence[str] | None = None,
        index: TableLike | None = None,
        index_weight: RulesLike = None,
        fishing_correlation_form: str | None = None,
        stock_recruitment: str | None = None,
        sr_alpha: RulesLike = None,
        sr_beta: RulesLike = None,
        sr_mean: RulesLike = None,
        ageing_error: TableLike | None = None,
        other_mortality: RulesLike = None,
        error_correlation: RulesLike = None,
        outlier_share: RulesLike = None,
        catchability_power: RulesLike = None,
        spawning_surveys: Sequence[str] | None = None,
        fishing_before_spawning: RulesLike = None,
        mortality_before_spawning: RulesLike = None,
        fecundity: RulesLike = None,
        egg_timing: RulesLike = None,
        recruitment_lag: int | None = None,
        **parts: RulesLike,
    ) -> None: ...

    def simulate(self, values: Mapping[str, Any] | None = None, /, *, seed: int, **more: Any) -> Any:
        """Not offered, as the first year's states have no distribution. A fit's `simulate` draws about its states."""
        raise InputError("a state-space model simulates only from a fit, about its states: use fit.simulate(seed=1).")
