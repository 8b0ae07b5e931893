"""A folder of ICES input files, in the Lowestoft format, as a `wa.StateSpace`."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, counted, listing
from ..labels import spans
from ..models.sca.biology import BEFORE_SPAWNING
from .imported import Imported, known, long
from .lowestoft_files import files_of, is_index, read_matrix, read_surveys
from .sam import Configuration, Fleet

_FISHERY = "commercial"
_FEW_ZEROS = 2  # may be chance. At young ages a 0 shows only that the gear takes none.


def _observed(table: pd.DataFrame, column: str, fleet: str, left: list[str]) -> pd.DataFrame:
    cells = long(table.to_numpy(), column, year=table.index, fleet=[fleet], age=table.columns)
    if lacking := int((~(cells[column] > 0)).sum()):
        left.append(f"{counted(lacking, 'cell')} of {fleet} that are NA, 0 or negative, and so have no log.")
    return cells[cells[column] > 0]


def _matrix(path: Path, left: list[str]) -> pd.DataFrame:
    table, spare = read_matrix(path)
    left += [f"The last {counted(spare, 'column')} of {path.name}, beyond the ages that it names."] * bool(spare)
    return table


def _biology(
    files: dict[str, Path], years: pd.Index, ages: pd.Index, left: list[str], loud: list[str]
) -> dict[str, Any]:
    values = {}
    for key in (key for key in files if key not in ("catch", "survey")):
        table = _matrix(files[key], left).reindex(columns=ages)
        table = table.dropna(how="all")
        if (gaps := int(table.isna().to_numpy().sum())) and table.notna().any().all():
            words = (
                f"{files[key].name} has NA in {counted(gaps, 'cell')}. The nearest younger age's value stands in, "
                "or else an older one's."
            )
            (left if key == "catch_weight" else loud).append(words)
            table = table.ffill(axis=1).bfill(axis=1)
        if table.empty or not (table >= 0).all(axis=None):
            cause = f"it needs a value of 0 or more for each of the catch's ages, {spans(ages)}."
            raise InputError(f"{files[key]}: {cause}", in_table=True)
        if len(lacking := years.difference(table.index)):
            left.append(f"{files[key].name} has nothing for {spans(lacking)}, so the nearest year's values stand in.")
        values[key] = table.reindex(years, method="nearest").to_numpy()
    if "maturity" in values and "weight_at_age" not in values:
        left.append(f"{files['maturity'].name}, as there are no stock weights to go with it.")
        del values["maturity"]
    shares = {key: values.pop(key, np.zeros((len(years), len(ages)))) for key in BEFORE_SPAWNING}
    found = {key: known(each, year=years, age=ages) for key, each in values.items()}
    if "maturity" not in values:
        return found
    if np.ptp([*shares.values()]) == 0:
        return found | {"spawning_timing": float(shares[BEFORE_SPAWNING[0]].flat[0])}
    return found | {key: known(each, year=years, age=ages) for key, each in shares.items()}


def import_lowestoft(source: Path) -> Imported:
    files, left, loud, folder = files_of(source), list[str](), list[str](), source if source.is_dir() else source.parent
    catch, configurations = _matrix(files["catch"], left), sorted(folder.glob("*.cfg"))
    if len(configurations) > 1:
        configurations = [folder / "model.cfg"] if (folder / "model.cfg").exists() else configurations
    if len(configurations) > 1:
        raise InputError(f"{folder}: it has {listing(each.name for each in configurations)}. Call one model.cfg.")
    surveys = read_surveys(files["survey"]) if "survey" in files else {}
    fleets = [Fleet(_FISHERY, catch.columns.to_numpy())]
    fleets += [Fleet(name, survey.table.columns.to_numpy()) for name, survey in surveys.items()]
    sam = Configuration(configurations[0], fleets, loud) if configurations else None
    ages, years = catch.columns if sam is None else pd.Index(sam.ages), catch.index
    if (zeros := int((catch.to_numpy()[:, catch.shape[1] // 2 :] == 0).sum())) > _FEW_ZEROS:
        loud.append(f"The {zeros} catches of 0 at older ages. They have no log, but show that few such fish were left.")
    at_age, totals, timing = [], [], []
    for number, (name, (table, middle, spare)) in enumerate(surveys.items(), 1):
        left += [f"The last {counted(spare, 'column')} of {name}, beyond the ages that it names."] * bool(spare)
        whole = int(table.columns[0]) < 0
        if whole and sam is not None and not sam.takes_total(number):
            continue
        if len(outside := table.columns.difference([-1, *ages])):
            loud.append(f"Ages {spans(outside)} of {name}, which the model lacks.")
        if len(cells := _observed(table.drop(columns=outside), "index", name, left)):
            if whole:
                totals.append(cells.drop(columns="age"))
            elif sam is not None and sam.pools(number):
                at_age.append(
                    cells.assign(
                        age=cells["age"].map(lambda age, last=table.columns[-1]: f"{age}+" if age == last else age)
                    )
                )
            else:
                at_age.append(cells)
            timing.append({"where": {"fleet": name}, "value": 0.0 if whole else middle})
            years = years.union(pd.Index(cells["year"].unique()))
    years = pd.Index(np.arange(years.min(), years.max() + 1))
    content: dict[str, Any] = {"model": "state_space", "title": folder.resolve().name, "ages": ages.tolist()}
    content["catch_at_age"] = _observed(catch, "catch", _FISHERY, left)
    content |= {key: pd.concat(parts) for key, parts in (("index_at_age", at_age), ("index", totals)) if parts}
    content |= {"survey_timing": timing} | _biology(files, years, ages, left, loud)
    if totals and sam is None:  # as is SAM's default
        content["spawning_surveys"] = content["index"]["fleet"].unique().tolist()
        left.append(f"What {listing(content['spawning_surveys'])} is an index of. It is taken for spawning biomass.")
    content["report_ages"] = (ages[1:-1] if len(ages) > 2 else ages).tolist()
    unused = [
        path for path in sorted(folder.iterdir()) if path.is_file() and path not in (*files.values(), *configurations)
    ]
    if tags := [path.name for path in unused if re.match("tag|recap", path.name.lower())]:
        loud.append(f"The tags in {listing(tags)}.")
    if names := [path.name for path in unused if path.name not in tags and not is_index(path)]:
        left.append(f"These files, which the model has no use for: {listing(names, 20)}.")
    if sam is not None:
        content |= sam.rules(content, years)
    else:
        left.append(
            "SAM's configuration, as there is no model.cfg. The model has its defaults; set report_ages, and any "
            "shared sigma."
        )
    return Imported(f"the Lowestoft files in {folder.resolve().name}", content, left, loud)
