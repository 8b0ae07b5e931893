"""SAM's configuration, `model.cfg`, as the rules of a `wa.StateSpace`."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..io.stream import value_of
from ..io.text import read_text
from ..labels import spans

_CURVES = {1: "ricker", 2: "beverton_holt", 3: "mean", 61: "hockey_stick"}
_SPAWNERS, _BIOMASS, _NUMBERS = 0, 5, 6  # of keyBiomassTreat
# Keys that are 0 when off. Any other is off when it is -1 or NA, or has no values.
_OFF_AT_0 = "fracMix|.*Model$|initState|logNMeanAssumption|recruitmentAutocorrelation|seasonFixedEffect|recVarScale"
_USUAL = {"obsLikelihoodFlag": {"LN"}, "isFishingSeason": {"1"}, "fecundityScaling": {"1"}, "seasonTimes": {"0", "1"}}
_IDLE = {"fixVarToWeight"}  # as the files hold no weights


class Fleet(NamedTuple):
    name: str
    ages: np.ndarray  # -1 for an index of biomass


class Configuration:
    """Its fleets are the catch and then each survey, in the order of their file."""

    def __init__(self, path: Path, fleets: list[Fleet], loud: list[str]) -> None:
        self.path, self.fleets, self.loud, self._read = path, fleets, loud, set[str]()
        blocks = re.findall(r"\$(\w+)([^$]*)", re.sub('#.*|"', " ", read_text(path)))
        self._rows = {key: [line.split() for line in text.split("\n") if line.strip()] for key, text in blocks}
        self._words = {key: text.split() for key, text in blocks}
        first, last = (self._numbers(key, 1)[0] for key in ("minAge", "maxAge"))
        self.ages = np.arange(first, last + 1)
        if not 0 <= first < last < 200 or not set(fleets[0].ages) <= set(self.ages):
            raise self._fault(
                f"its ages run from {first} to {last}, but those of the catch are {spans(fleets[0].ages)}."
            )

    def _fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}", in_table=True)

    def _numbers(self, key: str, count: int, default: int | None = None) -> np.ndarray:
        """Whole ones, with NA as -1."""
        self._read.add(key)
        if (words := self._words.get(key)) is None and default is not None:
            return np.full(count, default)
        values = [-1.0 if word == "NA" else value_of(word) for word in words or []]
        if len(values) != count or any(value is None or value % 1 or abs(value) > 1e6 for value in values):
            raise self._fault(
                f"${key} needs {count} whole numbers for these files, and has {' '.join(words or ['none'])[:60]}."
            )
        return np.array(values).astype(int)

    def _keys(self, key: str, default: int | None = None, ages: int = 0) -> np.ndarray:
        """By fleet and age. SAM passes over any further columns."""
        rows, width = self._rows.get(key, []), len(self.ages) + ages
        if len(rows) == len(self.fleets) and min(map(len, rows)) >= width:
            self._words[key] = [word for row in rows for word in row[:width]]
        return self._numbers(key, len(self.fleets) * width, default).reshape(len(self.fleets), -1)

    def _plus_groups(self) -> np.ndarray:
        """Older versions have one number, for the catch."""
        count = len(self.fleets) if len(self._words.get("maxAgePlusGroup", [])) > 1 else 1
        return np.pad(self._numbers("maxAgePlusGroup", count, 1), (0, len(self.fleets) - count)) > 0

    def pools(self, fleet: int) -> bool:
        return bool(self._plus_groups()[fleet])

    def _treatment(self, fleet: int) -> int:
        return int(self._numbers("keyBiomassTreat", len(self.fleets), -1)[fleet])

    def takes_total(self, fleet: int) -> bool:
        if not (known := self._treatment(fleet) in (_SPAWNERS, _BIOMASS, _NUMBERS)):
            self.loud.append(f"{self.fleets[fleet].name}, an index whose keyBiomassTreat is {self._treatment(fleet)}.")
        return known

    def _shared(self, key: str, keys: np.ndarray, present: set[str], rule: dict | None = None) -> list[dict]:
        """A rule for each parameter, with the cells that share it."""
        rules = []
        for number in np.unique(keys[keys >= 0]):
            users = dict[tuple, list[str]]()
            for fleet, row in zip(self.fleets, keys == number, strict=False):
                if row.any() and fleet.name in present:
                    users.setdefault(tuple(self.ages[row].tolist()), []).append(fleet.name)
            if len(users) > 1:  # a rule covers every pairing of its labels
                every = sorted({age for ages in users for age in ages})
                names = [name for each in users.values() for name in each]
                others = keys[[fleet.name in names for fleet in self.fleets]][:, np.isin(self.ages, every)]
                if ((others == number) | (others < 0)).all():
                    users = {tuple(every): names}
                else:
                    self.loud.append(f"That {listing(names)} share number {number} of {key}. Each has its own.")
            rules += [{"where": {"fleet": names, "age": list(ages)}} | (rule or {}) for ages, names in users.items()]
        return rules

    def _fishing(self) -> dict[str, Any]:
        states, flag = self._keys("keyLogFsta")[0], self._numbers("corFlag", 1)[0]
        groups = [self.ages[states == number].tolist() for number in np.unique(states[states >= 0])]
        rules: list[dict] = [{"by": ["age", "year"], "groups": {"age": [each for each in groups if len(each) > 1]}}]
        rules += [{"where": {"age": self.ages[states < 0].tolist()}, "value": 0.0}] * bool((states < 0).any())
        variances = self._keys("keyVarF")[:1]
        leaders = np.array([np.argmax(states == number) for number in states])  # whose variance a shared state has
        found: dict[str, Any] = {"fishing_mortality": rules}
        found["fishing_sd"] = self._shared(
            "keyVarF", np.where(states < 0, variances.max(), variances[:, leaders]), {self.fleets[0].name}
        )
        self.loud += [f"corFlag {flag}. The steps in F are AR(1) across ages."] * bool(flag not in (0, 1, 2))
        found |= {"fishing_correlation": 0.0} if flag == 0 else {}
        return found | ({"fishing_correlation_form": "equal"} if flag == 1 else {})

    def _correlations(self, present: set[str]) -> list[dict]:
        self._read.add("obsCorStruct")
        forms = self._words.get("obsCorStruct", ["ID"] * len(self.fleets))
        if len(forms) != len(self.fleets):
            raise self._fault(
                f"$obsCorStruct needs one word for each of {len(self.fleets)} fleets, and has {len(forms)}."
            )
        if free := [fleet.name for fleet, form in zip(self.fleets, forms, strict=True) if form not in ("ID", "AR")]:
            self.loud.append(f"The unstructured correlation of errors in {listing(free)}. They are independent.")
        keys = np.where(np.array(forms)[:, None] == "AR", self._keys("keyCorObs", -1, ages=-1), -1)
        return self._shared("keyCorObs", np.pad(keys, ((0, 0), (1, 0)), constant_values=-1), present)

    def _outliers(self, present: set[str]) -> list[dict]:
        shares = [value_of(word) for word in self._words.get("fracMixObs", [])]
        if len(shares) != len(self.fleets) or any(
            share != 0 and f.ages[0] < 0 for share, f in zip(shares, self.fleets, strict=True)
        ):
            return []
        self._read.add("fracMixObs")
        pairs = zip(self.fleets, shares, strict=True)
        return [
            {"where": {"fleet": fleet.name}, "value": share}
            for fleet, share in pairs
            if share and fleet.name in present
        ]

    def _recruits(self) -> dict[str, Any]:
        code = int(self._numbers("stockRecruitmentModelCode", 1, 0)[0])
        self.loud += [f"stockRecruitmentModelCode {code}. Recruits take a random walk."] * (code not in (0, *_CURVES))
        return {"stock_recruitment": _CURVES[code]} if code in _CURVES else {}

    def _scaling(self, years: pd.Index) -> dict[str, Any]:
        count = int(self._numbers("noScaledYears", 1, 0)[0])
        self._read |= {"keyScaledYears", "keyParScaledYA"}
        if count <= 0:
            return {}
        scaled, keys = self._numbers("keyScaledYears", count), self._numbers("keyParScaledYA", count * len(self.ages))
        rules = []
        for number in np.unique(keys[keys >= 0]):
            cells = keys.reshape(count, -1) == number
            rows, columns = cells.any(axis=1), cells.any(axis=0)
            if not cells[rows][:, columns].all():
                self.loud.append(f"That number {number} of keyParScaledYA has other ages in other years.")
            if within := [year for year in scaled[rows].tolist() if year in years]:
                rules.append({"where": {"year": within, "age": self.ages[columns].tolist()}})
        return {"catch_scale": rules}

    def _totals(self, content: dict[str, Any], present: set[str]) -> dict[str, Any]:
        kinds = {f.name: self._treatment(n) for n, f in enumerate(self.fleets) if f.ages[0] < 0 and f.name in present}
        found: dict[str, Any] = {"spawning_surveys": [name for name, kind in kinds.items() if kind == _SPAWNERS]}
        if weighed := [name for name, kind in kinds.items() if kind == _BIOMASS]:
            if (weights := content.get("weight_at_age")) is None:
                raise self._fault(f"{weighed[0]} is an index of biomass, which needs a file of stock weights.")
            value = "data/weight_at_age.csv" if isinstance(weights, pd.DataFrame) else weights
            found["index_weight"] = [{"where": {"fleet": weighed}, "value": value}]
        return found

    def _is_on(self, key: str) -> bool:
        usual = _USUAL.get(key, {"0"} if re.match(_OFF_AT_0, key) else {"-1"})
        return bool(set(self._words[key]) - usual - {"NA"})

    def rules(self, content: dict[str, Any], years: pd.Index) -> dict[str, Any]:
        present = {
            name
            for key in ("catch_at_age", "index_at_age", "index")
            if key in content
            for name in content[key]["fleet"]
        }
        processes, (low, high) = self._numbers("keyVarLogN", len(self.ages)), self._numbers("fbarRange", 2)
        found: dict[str, Any] = {"plus_group": self.pools(0), "report_ages": list(range(low, high + 1))}
        found |= self._fishing() | self._recruits() | self._scaling(years) | self._totals(content, present)
        found["process_sd"] = [
            {"where": {"age": self.ages[processes == number].tolist()}} for number in np.unique(processes)
        ]
        found["sigma"] = self._shared("keyVarObs", self._keys("keyVarObs"), present)
        keys, surveys = self._keys("keyLogFpar"), present - {self.fleets[0].name}
        found["catchability"] = [{"value": 1.0}] * bool(surveys) + self._shared("keyLogFpar", keys, surveys)
        found["catchability_power"] = self._shared("keyQpow", self._keys("keyQpow", -1), surveys)
        found["error_correlation"] = self._correlations(present)
        found["outlier_share"] = self._outliers(present)
        self._treatment(0)
        if others := [key for key in self._words if key not in self._read | _IDLE and self._is_on(key)]:
            self.loud.append(f"These keys of {self.path.name}: {listing(others, 30)}.")
        return found
