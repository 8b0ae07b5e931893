"""A model assembled for fitting: the arrays that are compiled, and the labels that stay outside."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from ..engine.task import Task
from ..io.table import Table
from ..labels import Layout
from ..parameters.resolve import Quantity

Kind = Literal["series", "at_age", "composition", "returns", "monthly", "histories", "encounters", "spawners", "other"]


class Sampling(NamedTuple):
    """How the cells of tag returns fall into independent samples."""

    sample: np.ndarray  # each cell's
    fixed: bool  # whether each sample's total is given
    released: np.ndarray | None = None  # that total, if it includes tags that were never returned


@dataclass(frozen=True)
class Source:
    """The labels of one source of data. Its layout is present where the cells were observed."""

    layout: Layout
    kind: Kind  # which plots suit it
    caption: str
    table: Table | None = None
    rows: np.ndarray | None = None  # each cell's row of `table`, or -1
    size: int | None = None  # how many independent observations it holds, if not one for each cell
    prior: str = ""  # the deviations that it stands as a prior for, if any. It is then no part of the deviance.
    given: np.ndarray | None = None  # further data that the likelihood takes as given, such as numbers of trials
    sampling: Sampling | None = None
    fingerprint: str = ""  # of the data, if the cells depend on how the model groups them
    beside: Mapping[str, np.ndarray] = field(default_factory=dict)  # columns to show with its residuals


@dataclass(frozen=True, eq=False)
class Design(Task):
    derived: Mapping[str, Quantity]
    sources: Mapping[str, Source]
    notes: tuple[str, ...]  # what the user should know of how the input was taken
    inputs: Mapping[str, Any] = field(default_factory=dict)  # data that terms written by hand may score
    penalties: Mapping[str, str] = field(default_factory=dict)  # terms that stand as priors, and for which quantity
    hidden: tuple[str, ...] = ()  # known quantities that would tell the user nothing
    # For a regression: each parameter's column, by its sum of absolute values. REML's likelihood depends on these.
    column_sizes: np.ndarray | None = None

    @property
    def standing_priors(self) -> dict[str, str]:
        """The components of the likelihood that are a density of some quantity, and so no part of the deviance."""
        return {name: each.prior for name, each in self.sources.items() if each.prior} | dict(self.penalties)
