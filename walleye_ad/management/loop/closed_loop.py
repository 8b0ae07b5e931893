"""Every procedure, tried on the same true stocks and the same random numbers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ...engine.batch.batching import Batching, Method
from ...errors import InputError, amount, refuse_unknown, whole_number
from ...io.digest import digest
from ...io.files import PathLike
from ...models.sca.model import SCA
from ...studies.runners import PILOT, Work
from .operating import OperatingModel
from .procedures import Procedure, at_extremes, identity_of
from .results import LoopResults
from .trial import Trial


class ClosedLoop:
    """A management strategy evaluation: each year the stock is sampled, assessed, given a quota and fished.

    Args:
        operating: The true stocks.
        procedures: By name: a `Procedure`, or a rule alone, which then has a catch-at-age assessment every year.
        limit: The abundance, in fish, under which a year counts as a risk.
        years: How many follow the last of the data.
        replicates: For each procedure. Each takes another of the operating model's stocks, until all are used.
        seed: With the replicate's number, it decides the stock and every error, whatever the procedure.
    """

    def __init__(
        self,
        operating: OperatingModel,
        procedures: Mapping[str, Any],
        *,
        limit: float,
        years: int = 50,
        replicates: int = 250,
        seed: int = 1,
    ) -> None:
        if not isinstance(operating, OperatingModel):
            raise InputError(f"a closed loop needs an OperatingModel, not a {type(operating).__name__}.")
        if not (isinstance(procedures, Mapping) and procedures and all(isinstance(name, str) for name in procedures)):
            raise InputError('procedures must name each, as in {"sliding": Procedure(sliding_f)}.')
        if whole_number(replicates, "replicates", 1) >= PILOT:
            raise InputError(f"replicates must be under {PILOT}.")
        self._operating, self._replicates = operating, int(replicates)
        self._settings = {
            "limit": amount(limit, "limit"),
            "years": whole_number(years, "years", 2),
            "seed": whole_number(seed, "seed"),
        }
        self._trials = {
            name: Trial(operating, each if isinstance(each, Procedure) else Procedure(each), int(years), int(seed))
            for name, each in procedures.items()
        }

    def model(self, replicate: int, procedure: str, year: int) -> SCA:
        """The assessment that a procedure made at the start of a year, with that replicate's data, to fit by itself."""
        refuse_unknown([procedure], self._trials, "procedure")
        first = self._operating.conditioning.model.definition.years()[-1] + 1
        if not first <= whole_number(year, "year") < first + (trial := self._trials[procedure]).years:
            raise InputError(f"year must be from {first} to {first + trial.years - 1}, not {year}.")
        return replace(trial).model(whole_number(replicate, "replicate"), year)

    def _identity(self) -> dict[str, str]:
        operating, usual, rules, probed = self._operating, self._operating.conditioning.usual, [], []
        for name, trial in self._trials.items():
            try:
                rules.append([name, identity_of(trial.procedure, usual, trial.years)])
                probed.append(at_extremes(trial.procedure, usual, trial.years))
            except InputError as error:
                raise InputError(f"the procedure {name!r}: {error}") from None
        parts = self._settings | {
            "replicates": self._replicates,
            "operating": operating.conditioning.identity(),
            "procedures": rules,
            "rules": probed,
        }
        return {name: digest(part) for name, part in parts.items()}

    def run(
        self,
        folder: PathLike | None = None,
        *,
        client: Any = None,
        method: Method = "auto",
        workers: int | None = None,
        chunk: int | None = None,
        progress: bool = True,
    ) -> LoopResults:
        """Run every replicate that `folder` does not hold already. The arguments are those of `wa.Study.run`.

        A `chunk` goes through the years together: by default 10 replicates, or 256 under "vmap".
        """
        batching, year = Batching(method, workers), self._operating.conditioning.model.definition.years()[-1] + 1
        size = whole_number(chunk, "chunk") if chunk else 256 if batching.vectorised else 10
        about = self._settings | {
            "procedures": [
                [name, each.procedure.assessment, each.procedure.every] for name, each in self._trials.items()
            ],
            "first_year": year,
            "notes": self._operating.notes,
            "cautions": [note.to_dict() for note in self._operating.cautions],
        }
        work = Work(list(self._trials.values()), self._replicates, self._identity(), lambda: about, "replicate")
        return LoopResults(*work.run(folder, client, batching, size, progress))
