"""What fisheries, surveys and tagging programmes see of a population: pure JAX functions."""

from .composition import mean_age, pool_ages
from .samples import baranov_catch, fishing_for_catch, survey_index
from .tags import tag_retention

__all__ = ["baranov_catch", "fishing_for_catch", "mean_age", "pool_ages", "survey_index", "tag_retention"]
