"""An ASAP3 input as a `wa.SCA`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..labels import folded, spans
from ..parameters.links import expit
from ..population import numbers_per_recruit, spawning_output
from .asap_file import read_asap
from .imported import Imported, known, long

_BY_AGE, _LOGISTIC = 1, 2


def _sd(cv: Any, weight: Any = 1.0) -> Any:
    """A lambda multiplies a term of the likelihood, which for its optimum is the same as dividing the variance."""
    return np.sqrt(np.log1p(np.square(cv)) / weight)


class _Translation:
    def __init__(self, path: Path) -> None:
        self.path, self.file = path, read_asap(path)
        file, fleets, indices = self.file, self.file["the number of fleets"], self.file["the number of indices"]
        self.years = file["the first year"] + np.arange(file["the number of years"])
        self.ages, self.left = 1 + np.arange(file["the number of ages"]), list[str]()
        names = file["names"]
        if len(names) != fleets + indices or len({*map(folded, names)} - {""}) < len(names):
            self.left += ["The names of fleets and surveys, as there is not one for each."] * bool(names)
            names = [*(f"fleet {n + 1}" for n in range(fleets)), *(f"index {n + 1}" for n in range(indices))]
        self.fleets, self.surveys = names[:fleets], names[fleets:]
        self.tables: dict[str, list[pd.DataFrame]] = {
            key: [] for key in ("catch", "index", "age_composition", "catch_weight", "index_weight")
        }
        self.rules: dict[str, list[dict]] = {
            key: []
            for key in ("selectivity", "selectivity_midpoint", "selectivity_slope", "catchability", "survey_timing")
        }

    def by_age(self, values: np.ndarray, column: str, fleet: str, kept: Any = slice(None)) -> pd.DataFrame:
        return long(values[kept], column, year=self.years[kept], fleet=[fleet], age=self.ages)

    def totals(
        self, name: str, fleet: str, values: np.ndarray, cvs: np.ndarray, weight: float, kept: np.ndarray
    ) -> None:
        if (bad := kept & (values > 0) & (cvs <= 0)).any():
            raise InputError(
                f"{self.path}: the {name} of {fleet} has a CV of 0 or less in {spans(self.years[bad].tolist())}.",
                in_table=True,
            )
        table = pd.DataFrame(
            {"year": self.years, "fleet": fleet, name: values if weight > 0 else np.nan, "sd": _sd(cvs, weight or 1.0)}
        )
        self.tables[name].append(table[kept])

    def samples(self, fleet: str, counts: np.ndarray, sizes: np.ndarray, within: np.ndarray, outside: float) -> None:
        """Ages that are not `within` the fleet's range get the count `outside`."""
        counts = np.where(within, counts, outside)
        if (broken := (sizes > 0) & (counts < 0).any(axis=1)).any():
            self.left.append(
                f"The age samples of {fleet} in {spans(self.years[broken].tolist())}, which have negative cells."
            )
        kept = (sizes > 0) & (np.nansum(counts, axis=1) > 0) & ~broken
        self.tables["age_composition"].append(
            self.by_age(counts, "count", fleet, kept).assign(sample_size=sizes[kept].repeat(len(self.ages)))
        )

    def selectivity(self, where: dict[str, Any], form: int, rows: np.ndarray, within: np.ndarray, whose: str) -> None:
        """Each row has a starting value, a phase, a lambda and a CV."""
        count, rules = len(self.ages), self.rules["selectivity"]
        rows = {_BY_AGE: rows[:count], _LOGISTIC: rows[count : count + 2]}.get(form, rows[count + 2 :])
        values, free = rows[:, 0], rows[:, 1] > 0
        if form != _BY_AGE and not free.any():
            curve = expit((self.ages - values[0]) / values[1]) * (
                1 if form == _LOGISTIC else expit((values[2] - self.ages) / values[3])
            )
            form, values, free = _BY_AGE, curve / curve.max(), np.zeros(count, bool)
        elif (rows[free, 2] > 0).any():
            self.left.append(f"The penalties on the selectivity of {whose}.")
        if form == _LOGISTIC:
            rules.append({"where": where, "curve": "logistic"})
            for part, value, estimated in zip(("midpoint", "slope"), (values[0], 1 / values[1]), free, strict=True):
                self.rules[f"selectivity_{part}"] += [{"where": where, "value": value}] * (not estimated)
            values, free = np.ones(count), np.zeros(count, bool)
        elif form != _BY_AGE:
            peak = int(
                (
                    expit((self.ages - values[0]) / values[1]) * expit((values[2] - self.ages) / values[3]) * within
                ).argmax()
            )
            values, free = np.ones(count), np.arange(count) != peak
            self.left.append(
                f"The double logistic curve of {whose}. Its selectivity is free at each age, and 1 at age {peak + 1}."
            )
        if (free := free & within).any():
            rules.append(
                {"where": where | {"age": self.ages[free].tolist()}, "by": ["age"]}
                | ({"bounds": [0, 1]} if form == _BY_AGE else {})
            )
        values = values * within
        for value in dict.fromkeys(values[~free & (values != 1)].tolist()):
            rules.append({"where": where | {"age": self.ages[~free & (values == value)].tolist()}, "value": value})

    def fishery(self, number: int, fleet: str) -> None:
        file, catch = self.file, self.file["catch"][number]
        within = (self.ages >= file["fleets' first ages"][number]) & (self.ages <= file["fleets' last ages"][number])
        total = np.where(catch[:, -1] < 0, np.nan, catch[:, -1])
        self.totals(
            "catch",
            fleet,
            total,
            file["catch CVs"][:, number],
            file["the lambda of catch"][number],
            np.ones(len(total), bool),
        )
        self.samples(fleet, catch[:, :-1], file["catch sample sizes"][:, number] * (total != 0), within, np.nan)
        self.tables["catch_weight"].append(
            self.by_age(file["weights"][file["weight pointers"][2 * number] - 1] * within, "value", fleet)
        )
        if file["shares released"][number].any() or (file["discards"][number] > 0).any():
            self.left.append(
                f"The discards of {fleet}. Its F is that of landings alone, so add the dead discards to its catch."
            )

    def blocks(self) -> None:
        for block, (form, rows) in enumerate(
            zip(self.file["block forms"], self.file["block selectivity"], strict=True), 1
        ):
            users: dict[tuple, list[str]] = {}
            for fleet, assigned in zip(self.fleets, self.file["each year's block"], strict=True):
                if years := tuple(self.years[assigned == block].tolist()):
                    users.setdefault(years, []).append(fleet)
            self.left += [f"That fleets share block {block} in different years. Each has its own selectivity."] * (
                len(users) > 1
            )
            for years, fleets in users.items():
                where = {"fleet": fleets} | ({"year": list(years)} if len(years) < len(self.years) else {})
                self.selectivity(where, form, rows, self.ages > 0, f"block {block}")

    def survey(self, number: int, fleet: str) -> None:
        file, data, where = self.file, self.file["index data"][number], {"fleet": fleet}
        seen, weights = data[:, 1] > 0, file["weights"][file["index weight pointers"][number] - 1]
        if not (file["flags to use indices"][number] and seen.any()):
            self.left.append(f"The index {fleet}, which is switched off or has no data.")
            return
        within = (self.ages >= file["index first ages"][number]) & (self.ages <= file["index last ages"][number])
        self.totals("index", fleet, data[:, 1], data[:, 2], file["the lambda of indices"][number], seen)
        if file["index units"][number] == 1:
            self.tables["index_weight"].append(self.by_age(weights, "value", fleet))
        if file["flags to fit index ages"][number]:
            weighed = file["index age units"][number] == 1
            self.samples(
                fleet, data[:, 3:-1] / np.where(weighed & (weights > 0), weights, 1.0), data[:, -1] * seen, within, 0.0
            )
            self.left += [f"That the age samples of {fleet} are in weight. They were divided by its weights."] * bool(
                weighed
            )
        month = file["index months"][number]
        self.rules["survey_timing"].append({"where": where, "value": 0.5 if month == -1 else (month - 1) / 12})
        self.left += [f"That {fleet} sees the year's mean abundance. It sees that at mid-year."] * bool(month == -1)
        form, rows = file["index forms"][number], file["index selectivity"][number]
        if (link := file["index links to fleets"][number]) > 0:
            block = file["each year's block"][link - 1, -1] - 1
            form, rows = file["block forms"][block], file["block selectivity"][block]
            self.left.append(
                f"The link of {fleet} to {self.fleets[link - 1]}. It has its own selectivity, of the same form."
            )
        self.selectivity(where, form, rows, within, fleet)
        start, weight = file["first q"][number], file["the lambda of first q"][number]
        if form != _BY_AGE and (file["the phase of first q"] <= 0 or weight > 0):
            self.left.append(
                f"That the curve of {fleet} is scaled to reach 1. Here it is not, which bears on its given "
                "catchability."
            )
        if file["the phase of first q"] <= 0:
            self.rules["catchability"].append({"where": where, "value": start})
        elif weight > 0:
            prior = {"median": start, "sd": _sd(file["the CV of first q"][number], weight)}
            self.rules["catchability"].append({"where": where, "prior": {"lognormal": prior}})

    def recruitment(self, output: np.ndarray) -> dict[str, Any]:
        file, weight, steepness = self.file, self.file["the lambda of recruitment"][0], float(self.file["steepness"])
        flat = steepness >= 1 and file["the phase of steepness"] <= 0
        if file["the phase of recruitment"] <= 0:
            self.left += ["That recruits follow the curve exactly. They are constant."] * (not flat)
            return {"recruitment": {}}
        if weight <= 0:
            self.left += ["The stock-recruit curve, which has a lambda of 0 and so no bearing on the fit."] * (not flat)
            return {}
        if (bad := file["recruitment CVs"] <= 0).any():
            raise InputError(
                f"{self.path}: recruitment has a CV of 0 or less in {spans(self.years[bad].tolist())}.", in_table=True
            )
        sd = known(_sd(file["recruitment CVs"], weight), year=self.years)
        if flat:
            return {"stock_recruitment": "mean", "sr_sd": sd}
        self.left.append("That the recruits' deviations from the curve sum to 0, and that the first year has one.")
        curve = {"stock_recruitment": "beverton_holt", "sr_sd": sd}
        if file["the phase of steepness"] > 0:
            return curve
        natural = file["M"][-1]
        unfished = float(
            spawning_output(numbers_per_recruit(natural), output[-1], natural, file["the time of spawning"])
        )
        return curve | {"sr_alpha": 4 * steepness / (1 - steepness) / unfished}

    def unsupported(self) -> list[str]:
        file = self.file
        penalised = [
            name
            for name in ("first F", "F steps", "first numbers", "steepness", "scale")
            if file[f"the lambda of {name}"].any()
        ]
        fixed = [name for name in ("first F", "scale") if file[f"the phase of {name}"] <= 0]
        found = {
            f"The penalties on: {listing(penalised)}.": penalised,
            f"That these are fixed: {listing(fixed)}. They are estimated.": fixed,
            'The yearly steps in catchability, which is constant. See random = "walk".': file["the phase of q steps"]
            > 0,
            "The weighting of mean F by numbers or biomass. It is a plain mean.": file["the weighting of mean F"] != 1,
            "The flag to ignore guesses. Whatever has a negative phase is fixed at the file's value.": file[
                "the flag to ignore guesses"
            ],
            "The projections. See wa.management.Stock.": file["the flag to project"],
            "The MCMC settings. See fit.sample.": file["the flag for MCMC"],
        }
        always = (
            f"Starting values and phases, which are not needed, and the penalty on F above {file['the highest F']:g}."
        )
        return [*(text for text, applies in found.items() if applies), always]


def import_asap(path: Path) -> Imported:
    made = _Translation(path)
    file, cells = made.file, {"year": made.years, "age": made.ages}
    for number, fleet in enumerate(made.fleets):
        made.fishery(number, fleet)
    made.blocks()
    for number, fleet in enumerate(made.surveys):
        made.survey(number, fleet)
    spawning, january = file["weights"][file["weight pointers"][-2:] - 1]
    spawning = np.ones_like(spawning) if file["the fecundity option"] else spawning
    tables = {key: pd.concat(parts, ignore_index=True) for key, parts in made.tables.items() if sum(map(len, parts))}
    content = {"model": "sca", "title": path.stem, "ages": made.ages.tolist(), **tables}
    content |= {"natural_mortality": known(file["M"], **cells), "maturity": known(file["maturity"], **cells)}
    content |= {"weight_at_age": known(january, **cells), "spawning_weight": known(spawning, **cells)}
    low, high = sorted(file["ages for mean F"])
    content |= {"spawning_timing": float(file["the time of spawning"]), "report_ages": list(range(low, high + 1))}
    if file["the phase of first numbers"] <= 0:
        content["initial_abundance"] = long(file["first numbers"][1:], "value", age=made.ages[1:])
    if file["the phase of F steps"] <= 0:
        content["full_fishing_mortality"] = {"by": ["fleet"]}
    content |= made.recruitment(file["maturity"] * spawning) | made.rules
    return Imported(f"the ASAP3 input {path.name}", content, made.left + made.unsupported())
