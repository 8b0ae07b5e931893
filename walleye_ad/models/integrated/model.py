"""`wa.Integrated`: its arguments, as a user gives them."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...io.table import TableLike
from ...labels import Label
from ...parameters.rules import RulesLike
from ..builtin import BuiltInModel, defining
from .definition import IntegratedDefinition


class Integrated(BuiltInModel[IntegratedDefinition]):
    """A catch-at-age assessment by region, fitted together with tag returns, double tags, reward tags and telemetry.

    It takes the tables and quantities of `wa.SCA`, whose series now see only their own region. Natural mortality,
    selectivity and the biology may vary by region, stock and sex. Tags meet the same rates.

    Args:
        releases: As for `wa.Brownie`, with `sex` if there are sexes.
        recoveries: Likewise. Its fleets and regions are those of the catch.
        double_tags: As `recaptures` for `wa.TagShedding`. The first of its two tags is the kind that was released.
        reward_tags: As `returns` for `wa.TagReporting`, of tags that are not in `releases`.
        telemetry: `region` (or `stock`) at the start of a year, `to_region`, and the number of `fish`. It needs
            `age`, `sex` and `year` if movement varies by those.
        movement_prior: Likewise, but with the `share` expected and the `size` of a sample that it is worth.
        movement: The share of fish that go from `region` (or of `stock`) to `to_region` at the start of each year.
        recruitment_share: The share of recruits in each region (or stock) before they move. By default estimated.
        sex_ratio: The share of recruits of each sex; by default a half.
        initial_abundance: Fish of the older ages in the first year. By default estimated by region (or stock) and age.
        reporting: The share of caught tags that are reported. With `reward_tags`, by default estimated by fleet.
        initial_retention: The share of tags that survive tagging: by default 1, or with `double_tags` estimated.
        shedding: The instantaneous annual rate of tag loss: by default 0, or likewise estimated.
        mixing: Fishing mortality in the year of release, as a multiple of that on other fish; by default 1.
        second_initial_retention: Of the other kind of tag in `double_tags`. By default estimated.
        second_shedding: Likewise.
        reward_reporting: Of the high-reward tags in `reward_tags`; by default 1.
        regions: All of them; by default those of the tables.
        stocks: The home region of each spawning stock, to which all of its fish return every spring.
        sexes: Two names. The catch and surveys are of both together.
        tag_ages: The first age of each class in `releases`, if they are coarser than the assessment's ages.
        follow_up: How many years a cohort is observed, its release year included.
        last_return_year: The last in which returns were collected; by default the last in the tag tables.
        fleets: With tags alone, all of the fleets, where the recoveries do not show them.
        histories: Of acoustic tags, with the region in which each fish was detected as each year began, or 0.
        detection: The chance that such a fish is detected, if alive. By default estimated for each region.
        source_weights: A multiple of each source's log-likelihood, as in `{"recoveries": 0.5}`. 0 leaves it out.
    """

    KEY, TITLE = "integrated", "Integrated assessment"
    HEADLINE = ("total_abundance", "regional_abundance", "natural_mortality", "spawning_biomass", "recruitment")

    @defining
    def __init__(
        self,
        *,
        catch: TableLike | None = None,
        effort: TableLike | None = None,
        index: TableLike | None = None,
        age_composition: TableLike | None = None,
        mean_age: TableLike | None = None,
        catch_at_age: TableLike | None = None,
        index_at_age: TableLike | None = None,
        releases: TableLike | None = None,
        recoveries: TableLike | None = None,
        double_tags: TableLike | None = None,
        reward_tags: TableLike | None = None,
        telemetry: TableLike | None = None,
        movement_prior: TableLike | None = None,
        natural_mortality: RulesLike = None,
        movement: RulesLike = None,
        recruitment: RulesLike = None,
        recruitment_share: RulesLike = None,
        sex_ratio: RulesLike = None,
        initial_abundance: RulesLike = None,
        catchability: RulesLike = None,
        full_fishing_mortality: RulesLike = None,
        selectivity: RulesLike = None,
        survey_timing: RulesLike = None,
        sigma: RulesLike = None,
        composition: str = "multinomial",
        composition_dispersion: RulesLike = None,
        reporting: RulesLike = None,
        initial_retention: RulesLike = None,
        shedding: RulesLike = None,
        mixing: RulesLike = None,
        second_initial_retention: RulesLike = None,
        second_shedding: RulesLike = None,
        reward_reporting: RulesLike = None,
        weight_at_age: RulesLike = None,
        catch_weight: RulesLike = None,
        index_weight: RulesLike = None,
        maturity: RulesLike = None,
        spawning_weight: RulesLike = None,
        spawning_timing: RulesLike = None,
        stock_recruitment: str | None = None,
        sr_alpha: RulesLike = None,
        sr_beta: RulesLike = None,
        sr_sd: RulesLike = None,
        plus_group: bool = True,
        regions: Sequence[Label] | None = None,
        stocks: Mapping[Label, Label] | None = None,
        sexes: Sequence[Label] | None = None,
        fleets: Sequence[Label] | None = None,
        first_year: int | None = None,
        last_year: int | None = None,
        ages: Sequence[int] | None = None,
        tag_ages: Sequence[int] | None = None,
        follow_up: int | None = None,
        last_return_year: int | None = None,
        source_weights: Mapping[str, float] | None = None,
        integrate: Sequence[str] | None = None,
        reml: bool | Sequence[str] = False,
        title: str | None = None,
        simulated: bool = False,
        unobserved: str | None = None,
        unobserved_sd: RulesLike = None,
        closures: bool | Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        empty_ages: str | None = None,
        not_carried_over: Sequence[str] | None = None,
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
        catch_reporting: RulesLike = None,
        released: RulesLike = None,
        release_mortality: RulesLike = None,
        discards: Mapping[str, str] | None = None,
        composition_constant: float | None = None,
        sr_zero_sum: bool | None = None,
        sr_from_first_year: bool | None = None,
        histories: TableLike | None = None,
        detection: RulesLike = None,
        **parts: RulesLike,
    ) -> None: ...
