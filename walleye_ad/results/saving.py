"""What a saved fit holds, and a fit from that. The keys here are those of the file, and never change."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ..design.definition import Defined, lengthened
from ..design.design import Design
from ..engine.fitting import objective_of
from ..engine.solution import Solution
from ..errors import InputError
from ..io.table import cautioned
from ..notes import Note, as_notes
from ..parameters.links import Link
from ..version import __version__
from .estimates import FIELDS, E, Estimates
from .tables import Entry, Results

# Each format's name and version.
FIT_FORMAT = "walleye-ad fit", 1
POSTERIOR_FORMAT = "walleye-ad posterior", 1
# The fields of a solution that a file has under other names.
_KEYS = {"active_bounds": "side", "covariance_factor": "spread", "null_space": "flat", "conditional_se": "conditional"}


def content_of(fit: Estimates) -> dict[str, Any]:
    results = fit.results
    frames = {"components": results.components(), "parameters": results.parameters()}
    for name in results.quantities:
        frames |= {f"table/{name}": results.table(name, False), f"full/{name}": results.table(name, True)}
    frames |= {f"residuals/{name}": results.residuals(name) for name in results.sources}
    return {
        "release": __version__,
        "fit": {name: getattr(fit, name) for name in FIELDS},
        "solution": {_KEYS.get(name, name): value for name, value in asdict(results.solution).items()},
        "quantities": {name: [e.caption, e.kind, e.link.name, e.floor] for name, e in results.quantities.items()},
        "sources": {name: [e.caption, e.kind, e.link.name, e.floor] for name, e in results.sources.items()},
        "frames": frames,
        "basis": results.basis,
        "model": results.written(),
        # Files of release 1.0.0 lack the rest.
        "notes": [note.to_dict() for note in fit.notes],
        "inherited": [note.to_dict() for note in results.inherited],
    }


def _entries(saved: Mapping[str, list]) -> dict[str, Entry]:
    return {name: Entry(caption, kind, Link[link], floor) for name, (caption, kind, link, floor) in saved.items()}


def _as_read_first(content: Mapping[str, Any], table: pd.DataFrame) -> pd.DataFrame:
    """In release 1.0.0 a formula took true and false for 1 and 0 in every term, and its fits must stay those fits."""
    in_formula = content["model"].keys() & {"formula", "covariates"}
    return table.astype({name: int for name, column in table.items() if column.dtype == bool and in_formula})


class SavedResults(Results):
    """The tables as saved, which need neither the model nor a compiler. Anything else rebuilds the model."""

    def __init__(self, content: Mapping[str, Any], model: Defined | Callable[[Mapping[str, Any]], Defined]) -> None:
        """`model` is the model, or a way to rebuild it from what was saved."""
        names = {key: name for name, key in _KEYS.items()}
        self.solution = Solution(**{names.get(key, key): value for key, value in content["solution"].items()})
        self.quantities, self.sources = _entries(content["quantities"]), _entries(content["sources"])
        self.basis, self._frames = content["basis"], content["frames"]
        self._written, self._given = content["model"], model
        self.plain_notes = as_notes(content.get("notes", content["fit"]["notes"]))
        self._inherited = as_notes(content.get("inherited", ()))
        for name, table in self._written.items() if self._inherited or "notes" not in content else ():
            if isinstance(table, pd.DataFrame):
                self._written[name] = cautioned(
                    table if "notes" in content else _as_read_first(content, table), self._inherited
                )

    @cached_property
    def model(self) -> Defined:
        return self._given(self._written) if callable(self._given) else self._given

    @cached_property
    def design(self) -> Design:
        """The model's, which must give the saved objective."""
        theta = self.solution.theta
        design = lengthened(self.model, len(theta)).definition.design
        if len(theta) == len(design.space.start):
            objective = objective_of(design)
            if math.isclose(objective.value(objective.starting_at(theta)), self.solution.objective, abs_tol=1e-6):
                return design
        raise InputError("this model is not the one that was fitted: it does not give the saved objective.")

    @property
    def files(self) -> set[Path]:
        return set() if callable(self._given) else self.definition.files()

    @property
    def checksums(self) -> Sequence[tuple[Path, str]]:
        return ()

    @property
    def settings(self) -> Mapping[str, Any]:
        return self._written

    @property
    def is_built_in(self) -> bool:
        return self._written["model"] != "custom"

    @property
    def inherited(self) -> tuple[Note, ...]:
        return self._inherited

    def written(self) -> dict[str, Any]:
        return self._written

    def table(self, name: str, full: bool) -> pd.DataFrame:
        return self._frames[f"{'full' if full else 'table'}/{name}"].copy()

    def residuals(self, name: str) -> pd.DataFrame:
        return self._frames[f"residuals/{name}"].copy()

    def components(self) -> pd.DataFrame:
        return self._frames["components"].copy()

    def parameters(self) -> pd.DataFrame:
        return self._frames["parameters"].copy()


def restored(kind: type[E], content: Mapping[str, Any], model: Defined | Callable[[Mapping[str, Any]], Defined]) -> E:
    """A saved fit, given its model or a way to rebuild that from what was saved."""
    public: dict[str, Any] = {name: tuple(v) if isinstance(v, list) else v for name, v in content["fit"].items()}
    results = SavedResults(content, model)
    public["notes"] = results.plain_notes
    return kind(**public, _results=results)
