"""Spare years, cohorts and groups in a tagging study, which have no tags."""

from dataclasses import replace
from typing import NamedTuple

from ...engine.padding import Axis, Padding
from ...likelihood.tag_returns import TagCounts
from ...observation.tags import TagCohorts


class TagAxes(NamedTuple):
    years: Axis
    steps: Axis
    release_years: Axis
    cohorts: Axis
    groups: Axis
    tags: Axis

    @classmethod
    def of(cls, cohorts: TagCohorts, pad: Padding) -> "TagAxes":
        (steps, release_years), years = cohorts.followed.shape, pad.years("year of returns", cohorts.calendar[1])
        return cls(
            years,
            years if steps == years.length else Axis(steps, steps),  # a limited follow-up stays as it is
            pad.years("release year", release_years),
            pad.rows("cohort", len(cohorts.released)),
            pad.groups("group", cohorts.sizes[1]),
            pad.groups("tag", cohorts.sizes[2]),
        )

    def padded(self, cohorts: TagCohorts) -> TagCohorts:
        places = ("group", "release_age", "release_region", "release_year", "tag")
        return replace(
            cohorts,
            released=self.cohorts(cohorts.released, fill=0),
            **{name: self.cohorts(getattr(cohorts, name)) for name in places},
            age=self.steps(cohorts.age, 0),
            followed=self.steps(self.release_years(cohorts.followed, fill=False), 0, False),
            sizes=(self.groups.size if cohorts.sizes[0] > 1 else 1, self.groups.size, self.tags.size),
            calendar=(cohorts.calendar[0], self.years.size),
            quickly=True,
        )

    def counts(self, counts: TagCounts) -> TagCounts:
        by_capture, by_first = self.groups(self.years((counts.by_capture, counts.by_first), fill=0), 2, 0)
        return TagCounts(
            self.steps(self.cohorts(counts.returns, fill=0), 0, 0),
            self.steps(self.groups(self.release_years(counts.by_path, fill=0), 2, 0), 0, 0),
            by_capture,
            self.steps(self.tags(counts.by_tag, fill=0), 0, 0),
            self.cohorts(counts.unreturned, fill=0),
            by_first,
        )
