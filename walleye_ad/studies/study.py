"""A simulation study: a grid of scenarios, each simulated and fitted many times."""

import itertools
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from ..engine.batch.batching import Batching, Method
from ..errors import InputError, refuse_unknown, whole_number
from ..io.digest import digest
from ..io.files import PathLike
from ..models.base import AbstractModel
from ..notes import cautions_of, placed
from ..results.fit import Fit
from .results import RESERVED, StudyResults
from .runners import PILOT, Work
from .scenario import Scenario, Settings
from .store import Store
from .truth import ProcessError

Generating = AbstractModel | Fit


def combinations(factors: Mapping[str, Sequence], place: str, reserved: Container[str]) -> list[dict[str, Any]]:
    levels = {}
    for name, given in factors.items():
        if name in reserved:
            raise InputError(f"{place}: a factor cannot be called {name!r}, as the results use that name.", word=name)
        listed = (
            list(given) if isinstance(given, Sequence | np.ndarray | pd.Series) and not isinstance(given, str) else []
        )
        levels[name] = [level.item() if isinstance(level, np.generic) else level for level in listed]
        plain = all(isinstance(level, str | int | float) for level in levels[name])
        if not listed or not plain or len(set(listed)) < len(listed):
            raise InputError(f"{place}: {name} must be a list of different numbers or names, not {given!r}.", word=name)
    return [dict(zip(levels, combination, strict=True)) for combination in itertools.product(*levels.values())]


@contextmanager
def _blaming(labels: Mapping[str, Any]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not labels:
            raise
        where = ", ".join(f"{factor}={level}" for factor, level in labels.items())
        raise InputError(f"{error} (In the scenario {where}.)", word=error.word, in_table=error.in_table) from None


class Study:
    """Simulate from one model and fit another, many times over, in each of a grid of scenarios.

    Args:
        generating: The truth: a fit, or a model in which every quantity is known. Or a function that gives one,
            called with each scenario's levels by name.
        estimating: The model to fit, or a function likewise. Its observations are replaced by those simulated.
            By default it is the generating fit's own model.
        scenarios: Factors and their levels, as in `{"tags": [1000, 5000]}`. Every combination is run.
        replicates: How many data sets for each scenario.
        seed: With the scenario's levels and the replicate's number, it decides every random draw.
        errors: Whether to give standard errors, which coverage needs and which take most of the time.
        quantities: The quantities to record. By default, all that are estimated; derived ones must be named.
        process_error: A `wa.ProcessError` for any true quantity, by name.
        new_states: As for `fit.simulate`. Carried values are then drawn from their errors too.
    """

    def __init__(
        self,
        generating: Generating | Callable[..., Generating],
        estimating: AbstractModel | Callable[..., AbstractModel] | None = None,
        *,
        scenarios: Mapping[str, Sequence] | None = None,
        replicates: int = 100,
        seed: int = 1,
        errors: bool = True,
        quantities: Sequence[str] | None = None,
        process_error: Mapping[str, ProcessError] | None = None,
        new_states: bool = False,
    ) -> None:
        self._replicates = whole_number(replicates, "replicates")
        if not 0 < self._replicates < PILOT:
            raise InputError(f"replicates must be 1 or more, and under {PILOT}.", word="replicates")
        for name, flag in (("errors", errors), ("new_states", new_states)):
            if not isinstance(flag, bool):
                raise InputError(f"{name} must be true or false, not {flag!r}.", word=name)
        if not all(isinstance(error, ProcessError) for error in (process_error or {}).values()):
            raise InputError("process_error must give a wa.ProcessError for each quantity that it names.")
        names = None if quantities is None else (quantities,) if isinstance(quantities, str) else tuple(quantities)
        self._settings = Settings(whole_number(seed, "seed"), errors, names, dict(process_error or {}), new_states)
        self._scenarios = []
        for labels in combinations(scenarios or {}, "scenarios", RESERVED):
            with _blaming(labels):
                true, fitted = (given(**labels) if callable(given) else given for given in (generating, estimating))
                fitted = true.model if fitted is None and isinstance(true, Fit) else fitted
                if not isinstance(true, Generating) or not isinstance(fitted, AbstractModel):
                    raise InputError("a study needs a generating model and an estimating model, or else a fit.")
                if not fitted.definition.takes_data_of((true.model if isinstance(true, Fit) else true).definition):
                    raise InputError("the generating and estimating models must be of one kind, to share their data.")
            self._scenarios.append(Scenario(labels, true, fitted, self._settings))

    @property
    def scenarios(self) -> pd.DataFrame:
        """Each scenario's number and levels."""
        return pd.DataFrame([{"scenario": number, **each.labels} for number, each in enumerate(self._scenarios)])

    def model(self, replicate: int, **levels: Any) -> Any:
        """The estimating model with one replicate's data, to look at that fit by itself."""
        scenario = self.scenario(levels)
        return scenario.with_data(scenario.draw(whole_number(replicate, "replicate"))[0])

    def scenario(self, levels: Mapping[str, Any]) -> Scenario:
        """The models and settings of the scenario with these levels. They are the library's own, and may change."""
        refuse_unknown(levels, self._scenarios[0].labels, "factor")
        for scenario in self._scenarios:
            if scenario.labels == levels:
                return replace(scenario)
        raise InputError(f"no scenario has the levels {levels}. Give one for every factor, as in study.scenarios.")

    def _identity(self) -> dict[str, str]:
        """A fingerprint of each thing that decides the results."""

        def of(model: Generating) -> Any:
            # Rounded, so that the same fit made on another machine is the same truth.
            return (
                [of(model.model), model.results.solution.theta.round(6) + 0.0]
                if isinstance(model, Fit)
                else model.definition.identity()
            )

        parts = asdict(self._settings) | {
            "replicates": self._replicates,
            "scenarios": [each.labels for each in self._scenarios],
            "generating": [of(each.generating) for each in self._scenarios],
            "estimating": [of(each.estimating) for each in self._scenarios],
        }
        parts["functions"] = [each.code() for each in self._scenarios]
        if not parts["new_states"]:  # as in release 1.0.0
            del parts["new_states"]
        return {name: digest(part) for name, part in parts.items()}

    def _verify(self, store: Store) -> None:
        """No fingerprint can tell all that a user's function does, so a replicate of each scenario is fitted again."""
        for number, scenario in enumerate(self._scenarios):
            table = store.read(number, ["converged", "objective", "truth"]) if any(scenario.code()) else None
            for kept in table.filter(table["converged"]).slice(0, 1).to_pylist() if table else ():
                (found,) = replace(scenario).run([kept["replicate"]], Batching("threads"))
                if np.shape(found["truth"]) != np.shape(kept["truth"]) or not all(
                    np.allclose(found[name], kept[name], 1e-6, 1e-4, True) for name in ("objective", "truth")
                ):
                    raise InputError(
                        f"{store.folder}: it holds a different study, so this one cannot resume it. What changed: "
                        "a model's function. Choose another folder."
                    )

    def _about(self) -> dict[str, Any]:
        cells = []
        for scenario in self._scenarios:
            with _blaming(scenario.labels):
                cells.append(replace(scenario).cells)
            if clash := set(scenario.labels) & set(cells[-1].columns):
                raise InputError(
                    f"scenarios: {min(clash)!r} is a dimension of the model, so a factor needs another name."
                )
        labels = [each.labels for each in self._scenarios]
        cautions = placed(cautions_of(*(each.generating for each in self._scenarios)), "the fit that is the truth")
        return {"scenarios": labels, "cells": cells, "cautions": [note.to_dict() for note in cautions]}

    def run(
        self,
        folder: PathLike | None = None,
        *,
        client: Any = None,
        method: Method = "auto",
        workers: int | None = None,
        memory_gb: float = 1.0,
        chunk: int | None = None,
        progress: bool = True,
    ) -> StudyResults:
        """Run every replicate that `folder` does not hold already. No argument here changes the data drawn.

        Args:
            folder: A folder for the results as they finish. Without one they are kept in memory.
            client: A `dask.distributed.Client` to run on, instead of this process.
            method: As for `wa.fit_all`, like `workers` and `memory_gb`.
            chunk: How many replicates are run and written together; by default 25, or 512 under "vmap".
            progress: Whether to show a progress bar.
        """
        batching = Batching(method, workers, memory_gb)
        size = whole_number(chunk, "chunk") if chunk else 512 if batching.vectorised else 25
        work = Work(self._scenarios, self._replicates, self._identity(), self._about, "fit", self._verify)
        return StudyResults(*work.run(folder, client, batching, size, progress))
