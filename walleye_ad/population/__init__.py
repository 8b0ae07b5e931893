"""How fish die, age and move: pure JAX functions."""

from .abundance import grow_older, numbers_at_age, numbers_per_recruit
from .mortality import exploitation, mean_survival, survival, total_mortality
from .movement import follow_cohorts, move
from .recruitment import beverton_holt, hockey_stick, ricker, spawning_output
from .selectivity import gamma_selectivity, logistic_selectivity

__all__ = [
    "beverton_holt",
    "exploitation",
    "follow_cohorts",
    "gamma_selectivity",
    "grow_older",
    "hockey_stick",
    "logistic_selectivity",
    "mean_survival",
    "move",
    "numbers_at_age",
    "numbers_per_recruit",
    "ricker",
    "spawning_output",
    "survival",
    "total_mortality",
]
