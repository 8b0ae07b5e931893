"""An ASAP3 input as a `wa.SCA`."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..labels import folded, spans
from .asap_file import read_asap
from .asap_recruits import recruits
from .asap_selectivity import Selectivity, log_sd, prior_about
from .imported import Imported, by_value, known, long

_NEARLY_FIXED = 1e-4  # the CV that holds the first value of a walk


class _Translation:
    def __init__(self, path: Path) -> None:
        self.file = file = read_asap(path)
        fleets, indices = file["the number of fleets"], file["the number of indices"]
        self.years = file["the first year"] + np.arange(file["the number of years"])
        self.ages, self.left, self.loud = 1 + np.arange(file["the number of ages"]), list[str](), list[str]()
        names = file["names"]
        if len(names) != fleets + indices or len({*map(folded, names)} - {""}) < len(names):
            self.left += ["The names of fleets and surveys, as there is not one for each."] * bool(names)
            names = [*(f"fleet {n + 1}" for n in range(fleets)), *(f"index {n + 1}" for n in range(indices))]
        self.fleets, self.surveys = names[:fleets], names[fleets:]
        self.used = np.flatnonzero(file["flags to use indices"] & (file["index data"][..., 1] > 0).any(axis=1)).tolist()
        self.tables, self.rules = defaultdict[str, list[pd.DataFrame]](list), defaultdict[str, list[dict]](list)
        self.selectivity, self.discards = Selectivity(self.ages), dict[str, str]()
        self.seeable = self._blocks()  # by block and age

    def by_age(self, values: np.ndarray, column: str, fleet: str, kept: Any = slice(None)) -> pd.DataFrame:
        return long(values[kept], column, year=self.years[kept], fleet=[fleet], age=self.ages)

    def _totals(self, name: str, fleet: str, values: np.ndarray, cvs: np.ndarray, weight: float) -> pd.DataFrame:
        columns = {name: values if weight > 0 else np.nan, "sd": log_sd(cvs, weight or 1.0)}
        return pd.DataFrame({"year": self.years, "fleet": fleet, **columns})

    def _samples(self, fleet: str, counts: np.ndarray, sizes: np.ndarray, seeable: np.ndarray) -> None:
        """`counts` are NaN outside the fleet's ages. Fish at an age that cannot be seen add only a constant."""
        if (broken := (sizes > 0) & (counts < 0).any(axis=1)).any():
            years = spans(self.years[broken].tolist())
            self.loud.append(f"The age samples of {fleet} in {years}, which have negative cells.")
        whole, counts = np.nansum(counts, axis=1), counts * seeable
        kept = (sizes > 0) & (np.nansum(counts, axis=1) > 0) & ~broken
        share = np.nansum(counts[kept], axis=1) / whole[kept]
        self.left += [
            f"The samples of {fleet} have fish at ages that it cannot see. As in ASAP, those fish count for nothing."
        ] * bool((share < 1).any())
        sizes = (sizes[kept] * share).repeat(len(self.ages))
        self.tables["age_composition"].append(self.by_age(counts, "count", fleet, kept).assign(sample_size=sizes))

    def _blocks(self) -> np.ndarray:
        file, seeable = self.file, []
        users = [*zip(self.fleets, file["each year's block"], strict=True)]
        users += [
            (self.surveys[n], users[link - 1][1]) for n in self.used if (link := file["index links to fleets"][n]) > 0
        ]
        for block, (form, rows) in enumerate(zip(file["block forms"], file["block selectivity"], strict=True), 1):
            sharing, found = dict[tuple, list[str]](), np.ones(len(self.ages), bool)
            for fleet, assigned in users:
                if years := tuple(self.years[assigned == block].tolist()):
                    sharing.setdefault(years, []).append(fleet)
            if len(sharing) > 1:
                self.loud.append(f"That fleets share block {block} in different years. Each has its own selectivity.")
            for years, fleets in sharing.items():
                where = {"fleet": fleets} | ({"year": list(years)} if len(years) < len(self.years) else {})
                found = self.selectivity.add(where, form, rows, self.ages > 0)
            seeable.append(found)
        return np.array(seeable)

    def _walk(self, name: str, term: str, number: int, fleet: str, years: np.ndarray, bounds: dict) -> None:
        """Of F or q: its first value and its steps, each of which is from one of these years to the next."""
        file, where, rules = self.file, {"fleet": fleet}, self.rules[name]
        start, steps = file[f"first {term}"][number], file[f"the lambda of {term} steps"][number]
        first = bounds | prior_about(start, *(file[f"the {item} of first {term}"][number] for item in ("CV", "lambda")))
        fixed, varies = (
            file[f"the phase of first {term}"] <= 0,
            file[f"the phase of {term} steps"] > 0 and len(years) > 1,
        )
        if not varies:
            rules += [{"where": where} | ({"value": start} if fixed else first)] * bool(fixed or first)
        elif steps <= 0:
            rules.append({"where": where, "by": ["year"]} | bounds)
            if fixed or first != bounds:
                rules.append({"where": where | {"year": years[0]}} | ({"value": start} if fixed else first))
        else:
            first |= prior_about(start, _NEARLY_FIXED, 1.0) if fixed else {}
            rules.append({"where": where, "by": ["year"], "penalty": "walk"} | first)
            sd = log_sd(file[f"the CV of {term} steps"][number], steps) / np.sqrt(np.diff(years, prepend=years[0] - 1))
            self.rules[f"{name}_sd"] += by_value(sd, where, "year", years)

    def _discards(self, number: int, fleet: str, within: np.ndarray, seeable: np.ndarray) -> None:
        file, name = self.file, f"{fleet} discards"
        released, dying, counts = (file[key][number] for key in ("shares released", "release mortality", "discards"))
        self.tables["released"].append(self.by_age(released, "value", fleet))
        self.rules["release_mortality"].append({"where": {"fleet": fleet}, "value": dying})
        seeable = seeable & (released * dying > 0) & (file["catch"][number][:, -1:] != 0)
        possible, weight = (seeable & within).any(axis=1), file["the lambda of discards"][number]
        if weight > 0 and (none := possible & (counts[:, -1] <= 0)).any():
            self.loud.append(
                f"That the discards of {fleet} are 0 in {spans(self.years[none].tolist())}, which has no log."
            )
        totals, sizes = (
            np.where(possible & (counts[:, -1] > 0), counts[:, -1], np.nan),
            file["discard sample sizes"][:, number],
        )
        if possible.any() and (weight > 0 or sizes.any()):
            self.discards[name] = fleet
            self.tables["catch"].append(self._totals("catch", name, totals, file["discard CVs"][:, number], weight))
            self._samples(name, np.where(within, counts[:, :-1], np.nan), sizes, seeable)
            weights = file["weights"][file["weight pointers"][2 * number + 1] - 1]
            self.tables["catch_weight"].append(self.by_age(weights * within, "value", name))

    def fishery(self, number: int, fleet: str) -> None:
        file, catch, released = self.file, self.file["catch"][number], self.file["shares released"][number]
        within = (self.ages >= file["fleets' first ages"][number]) & (self.ages <= file["fleets' last ages"][number])
        total, seeable = (
            np.where(catch[:, -1] < 0, np.nan, catch[:, -1]),
            self.seeable[file["each year's block"][number] - 1],
        )
        cvs, weight = file["catch CVs"][:, number], file["the lambda of catch"][number]
        self.tables["catch"].append(self._totals("catch", fleet, total, cvs, weight))
        sizes = file["catch sample sizes"][:, number] * (total != 0)
        self._samples(fleet, np.where(within, catch[:, :-1], np.nan), sizes, seeable & (released < 1))
        weights = file["weights"][file["weight pointers"][2 * number] - 1]
        self.tables["catch_weight"].append(self.by_age(weights * within, "value", fleet))
        bounds = {"bounds": [0, float(file["the highest F"])]} if file["the highest F"] > 0 else {}
        self._walk("full_fishing_mortality", "F", number, fleet, self.years[total != 0], bounds)
        tied = file["the phase of F steps"] <= 0 or file["the lambda of F steps"][number] > 0
        if (total == 0).any() and (tied or (released[total == 0] > 0).any()):
            self.loud.append(f"That {fleet} may fish in years when its catch is 0. It is closed in those.")
        if released.any():
            self._discards(number, fleet, within, seeable)

    def survey(self, number: int, fleet: str) -> None:
        file, data, where = self.file, self.file["index data"][number], {"fleet": fleet}
        seen, weights = data[:, 1] > 0, file["weights"][file["index weight pointers"][number] - 1]
        within = (self.ages >= file["index first ages"][number]) & (self.ages <= file["index last ages"][number])
        totals = self._totals("index", fleet, data[:, 1], data[:, 2], file["the lambda of indices"][number])
        self.tables["index"].append(totals[seen])
        if file["index units"][number] == 1:
            self.tables["index_weight"].append(self.by_age(weights, "value", fleet))
        if (link := file["index links to fleets"][number]) > 0:
            seeable = self.seeable[file["each year's block"][link - 1] - 1]
        else:
            seeable = self.selectivity.add(
                where, file["index forms"][number], file["index selectivity"][number], within
            )
        self.selectivity.limit(fleet, within)
        if file["flags to fit index ages"][number]:
            weighed = file["index age units"][number] == 1
            counts = data[:, 3:-1] / np.where(weighed & (weights > 0), weights, 1.0)
            self._samples(fleet, np.where(within, counts, 0.0), data[:, -1] * seen, seeable)
            self.loud += [f"That the age samples of {fleet} are in weight. They were divided by its weights."] * bool(
                weighed
            )
        month = file["index months"][number]
        self.rules["survey_timing"].append({"where": where, "value": 0.5 if month == -1 else (month - 1) / 12})
        self.loud += [f"That {fleet} sees the year's mean abundance. It sees that at mid-year."] * bool(month == -1)
        self._walk("catchability", "q", number, fleet, self.years[seen], {})

    def of_the_run(self) -> None:
        file = self.file
        if file["the flag to ignore guesses"]:
            self.loud.append("The flag to ignore guesses. Whatever is fixed or penalised keeps the file's value.")
        if file["the weighting of mean F"] != 1:
            self.left.append("The weighting of mean F by numbers or biomass. It is a plain mean.")
        self.left += ["The projections. See wa.management.Stock."] * bool(file["the flag to project"])
        self.left += ["The MCMC settings. See fit.sample."] * bool(file["the flag for MCMC"])


def import_asap(path: Path) -> Imported:
    made = _Translation(path)
    file, cells = made.file, {"year": made.years, "age": made.ages}
    for number, fleet in enumerate(made.fleets):
        made.fishery(number, fleet)
    for number in made.used:
        made.survey(number, made.surveys[number])
    made.of_the_run()
    spawning, january = file["weights"][file["weight pointers"][-2:] - 1]
    spawning = np.ones_like(spawning) if file["the fecundity option"] else spawning
    tables = {key: pd.concat(parts, ignore_index=True) for key, parts in made.tables.items() if sum(map(len, parts))}
    content = {"model": "sca", "title": path.stem, "ages": made.ages.tolist(), **tables}
    content |= {"natural_mortality": known(file["M"], **cells), "maturity": known(file["maturity"], **cells)}
    content |= {"weight_at_age": known(january, **cells), "spawning_weight": known(spawning, **cells)}
    low, high = sorted(file["ages for mean F"])
    content |= {"spawning_timing": float(file["the time of spawning"]), "report_ages": list(range(low, high + 1))}
    content |= recruits(file, made.years, made.ages, made.loud) | made.selectivity.rules | made.rules
    content["selectivity"] = content.get("selectivity") or 1.0
    content |= {
        key: each for key, each in (("discards", made.discards), ("second_start", made.selectivity.starts)) if each
    }
    return Imported(f"the ASAP3 input {path.name}", content, made.left, made.loud)
