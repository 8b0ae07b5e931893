"""One procedure, year after year, on each replicate's true stock."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from ...engine.batch.batching import Batching
from ...engine.programs.options import Tier
from ...engine.programs.program import on_device, program, shape_of
from ...engine.threads import plain_blas
from ...errors import InputError
from ...models.sca.future import with_future
from ...models.sca.model import SCA
from ...studies.runners import PILOT
from ..rules import Decision, Status, decide
from ..uncertainty import take
from .assessors import CatchAtAge, Data, SurveyIndex
from .dynamics import Settings, Truth, fished, recruited, sampled
from .operating import OperatingModel
from .procedures import Procedure


def _year(settings: Settings, sampling: tuple, truth: Truth, numbers: Any, quota: Any, kept: Any, noise: Any) -> tuple:
    numbers, seen, effort, record = fished(settings, truth, numbers, quota, kept, noise["process"])
    kernel, pattern = sampling
    return numbers, record, sampled(settings, kernel, pattern, truth.sigma, seen, effort, noise["data"])


@program(tier=Tier.TUNED, accelerated=True)
def _recruited(settings: Settings, truth: Truth, spawners: Any, noise: Any) -> Any:
    return jax.vmap(partial(recruited, settings))(truth, spawners, noise)


@program(tier=Tier.TUNED, accelerated=True)
def _years(settings: Settings, sampling: tuple, *by_replicate: Any) -> tuple:
    return jax.vmap(partial(_year, settings, sampling))(*by_replicate)


@dataclass(frozen=True, eq=False)
class Trial:
    operating: OperatingModel
    procedure: Procedure
    years: int
    seed: int

    @cached_property
    def _world(self) -> SCA:
        """The model whose errors, sample sizes and gaps the new data have."""
        return with_future(self.operating.conditioning.model, self.years, self.procedure.every)

    @cached_property
    def _model(self) -> SCA:
        if (own := self.procedure.model) is None:
            return self._world
        model, world = with_future(own, self.years, self.procedure.every), self._world
        ours, theirs = model.definition.design, world.definition.design
        if shape_of(ours.problem.observed) != shape_of(theirs.problem.observed) or not all(
            source.layout.frame().equals(theirs.sources[name].layout.frame()) for name, source in ours.sources.items()
        ):
            raise InputError("a procedure's model must have the operating model's years, ages, series and gaps.")
        return model

    @cached_property
    def _assessor(self) -> CatchAtAge | SurveyIndex:
        if self.procedure.assessment == "index":
            return SurveyIndex(self.operating.conditioning, self._model)
        return CatchAtAge(self._model, self.procedure.model or self.operating.conditioning.model)

    @cached_property
    def _sampling(self) -> list[tuple]:
        """For each new year: the kernel and the pattern of data, with that year alone."""
        kernel: Any = self._world.definition.design.problem.kernel
        yearly = {"errors": kernel.errors, "oldest": kernel.oldest}, self._model.definition.design.problem.observed
        alone = (take(yearly, np.s_[..., [column]]) for column in range(-self.years, 0))
        return [on_device((replace(kernel, linking=None, **parts), pattern)) for parts, pattern in alone]

    def prepare(self) -> None:
        """Run the pilot, on the stock at the mode with no errors in recruitment, so that it is a middling one."""
        self.follow([PILOT], Batching("threads", 1))

    def _noise(self, replicates: Sequence[int], name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        """By year and replicate. It depends on the seed, the replicate, the source and the year, and nothing else."""
        streams = (np.random.default_rng([self.seed, each, zlib.crc32(name.encode())]) for each in replicates)
        return np.stack([stream.normal(size=(self.years, *shape)) for stream in streams], axis=1)

    @plain_blas()
    def follow(self, replicates: Sequence[int], batching: Batching) -> tuple[dict[str, np.ndarray], Data]:
        """Each replicate's record, and its data, with the years last."""
        operating, procedure, count = self.operating.conditioning, self.procedure, len(replicates)
        order = np.random.default_rng(self.seed).permutation(len(operating.truths.sigma))
        pilot = replicates[0] == PILOT
        truth = (
            take(operating.mode, None) if pilot else take(operating.truths, order[np.array(replicates) % len(order)])
        )
        observed, first = self._model.definition.design.problem.observed, len(operating.numbers)
        past = np.arange(first + self.years) < first
        data = {name: np.repeat(np.where(past, each, np.nan)[None], count, axis=0) for name, each in observed.items()}
        noise = {
            "process": {
                name: self._noise(replicates, f"true {name}") * (not pilot)
                for name in ("recruits", "effort", "implementation", "forecast")
            },
            "data": {name: self._noise(replicates, name, each.shape[:-1]) for name, each in observed.items()},
        }
        numbers, spawners, ages = (
            truth.state.numbers,
            list(truth.state.spawners.T),
            self._world.definition.data.age.array,
        )
        spread = truth.state.spread
        settings, truth = on_device((operating.settings, truth))
        forecasts, records, memory = np.zeros((count, self.years)), list[dict[str, np.ndarray]](), None
        quota, kept = np.zeros(count), np.zeros(count)
        selectivity = np.tile(operating.usual.selectivity, (count, 1))
        before: list[tuple[Status | None, Decision | None]] = [(None, None)] * count

        for step in range(self.years):
            errors, year = take(noise, step), self._world.definition.years()[first + step]
            recruits = _recruited(settings, truth, spawners[-ages[0]], errors["process"]["recruits"])
            numbers = spread.recruited(numbers, recruits)
            forecasts[:, step] = recruits * np.exp(operating.forecast_sd * errors["process"]["forecast"])
            believed, converged = np.full(count, np.nan), np.zeros(count, bool)
            if due := step % procedure.every == 0:
                last = step + procedure.every >= self.years
                belief, converged, memory = self._assessor.assess(
                    first + step, data, forecasts[:, : step + 1], memory, batching, last
                )
                for row in np.flatnonzero(converged).tolist():  # where it failed, the last quota stands
                    if belief.fishing[row].any():
                        selectivity[row] = belief.fishing[row] / belief.fishing[row].max()
                    believes, natural, share = belief.numbers[row], belief.natural[row], operating.settings.quota_share
                    status = Status(year, believes, selectivity[row].copy(), natural, share, *before[row])
                    before[row] = status, (decision := decide(procedure.rule, status))
                    believed[row], quota[row] = status.abundance, status.catch(decision)
            binding = quota if due or procedure.interim == "quota" else np.full(count, np.nan)
            numbers, record, new = _years(settings, self._sampling[step], truth, numbers, binding, kept, errors)
            for name, values in new.items():
                data[name][..., first + step] = values
            kept = record.pop("planned")
            spawners.append(record["spawning_biomass"])
            records.append(record | {"estimated_abundance": believed, "failed": due & ~converged})
        found = jax.tree.map(lambda *each: np.stack(each, axis=1), *records)
        found["mean_age"] = found["mean_age"] + ages[0]
        return found | {"unfished": np.asarray(truth.unfished)}, data

    def run(self, replicates: Sequence[int], batching: Batching) -> list[dict[str, Any]]:
        found = self.follow(replicates, batching)[0]
        return [{"replicate": replicate, **take(found, row)} for row, replicate in enumerate(replicates)]

    def model(self, replicate: int, year: int) -> SCA:
        """The assessment with one replicate's data up to the year before this one."""
        self.prepare()
        data = take(self.follow([replicate], Batching("threads", 1))[1], 0)
        if "effort" in data:  # a year with no effort is a closure
            for name in data.keys() & {"catch", "effort"}:
                data[name] = np.where(np.isnan(data["effort"]), 0.0, data[name])
        definition = self._model.definition
        return self._model.replace(**definition.taking_draws(definition, data)).replace(last_year=year - 1)
