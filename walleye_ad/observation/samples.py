"""The fish that fleets catch and surveys see."""

from jaxtyping import Array, Float

from ..population import mean_survival, survival, total_mortality


def baranov_catch(
    numbers: Float[Array, "*cell"], fishing: Float[Array, "fleet *cell"], natural: Float[Array, "*cell"]
) -> Float[Array, "fleet *cell"]:
    """Catch in numbers by fleet, from start-of-year numbers and instantaneous annual mortalities."""
    return fishing * (numbers * mean_survival(total_mortality(fishing, natural)))[None]


def survey_index(
    numbers: Float[Array, "*cell"],
    total: Float[Array, "*cell"],
    catchability: Float[Array, "survey *#cell"],
    timing: Float[Array, "#survey *#cell"],
) -> Float[Array, "survey *cell"]:
    """The index of each survey, made when a share `timing` of the year's total mortality has acted.

    `catchability` includes selectivity.
    """
    return catchability * (numbers[None] * survival(timing * total[None]))
