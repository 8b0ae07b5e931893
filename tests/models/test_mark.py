"""Every fit of program MARK that we have the output of."""

import re

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import SHARED, tag_data

FOLDERS = {
    "mark_dipper_cjs": "cjs",
    "mark_fish_telemetry": "cjs",
    "mark_dipper_popan": "popan",
    "mark_multistate": "multistate",
    "mark_known_fate": "known_fate",
    "mark_burnham": "joint",
}
NAMES = {
    "Phi": "survival",
    "S": "survival",
    "p": "capture",
    "pent": "entry",
    "Psi": "movement",
    "r": "reporting",
    "F": "fidelity",
}
FLOODS = pd.DataFrame({"occasion": range(1, 8), "wet": [0, 1, 1, 0, 0, 0, 0], "high": [0, 0, 1, 0, 0, 0, 0]})


def model_of(folder, due):
    table = pd.read_csv(SHARED / "data/tags" / folder / due["data"], dtype={"history": str})
    patterns = {
        "sex": "[sS]ex([A-Za-z]+|.)",
        "release": "release(.)",
        "study_area": "Area(.)",
        "ageclass": r"Class(\w+)",
    }
    groups = pd.DataFrame({name: "_" + table["group"].str.extract(each)[0] for name, each in patterns.items()})
    formulas = {
        NAMES[name]: text.replace("Flood", "wet" if name == "Phi" else "high")
        .replace("tostratum", "to_state")
        .replace("stratum", "state")
        for name, text in re.findall(r"(\w+)\((~[^)]*)\)", due["model"])
        if name != "N"
    }
    floods = FLOODS if "Flood" in due["model"] else None
    return wa.OpenPopulation(
        histories=table.drop(columns="group").join(groups.dropna(axis=1)),
        variant=FOLDERS[folder],
        occasions=floods,
        **formulas,
    )


@pytest.mark.slow
@pytest.mark.outside("43 fits to open populations", "MARK")
@pytest.mark.parametrize("folder", FOLDERS)
def test_marks_fits(folder, agrees):
    for due in tag_data(folder)[1]["models"]:
        fit = model_of(folder, due).fit()
        assert fit.converged, due["model"]
        assert fit.results.basis["size"] == due["effective_sample_size"]
        excess = -2 * fit.log_likelihood - due["minus_2_log_likelihood"]
        if not due["all_parameters_interior_and_identified"]:
            assert excess < 1e-3, due["model"]
            assert fit.on_boundary or fit.unidentified
            assert due["n_parameters_counted_by_mark"] <= fit.n_parameters <= due["n_design_columns"]
            continue
        agrees("-2 log L", excess, 0, absolute=1e-3)
        agrees("AICc", wa.compare([fit], "aicc").table()["aicc"], due["aicc"], absolute=1e-3)
        for label, estimate, se, *_ in (row for row in due["real"] if row[0].split()[0] in NAMES):
            table = fit.table(NAMES[label.split()[0]])
            nearest = table.iloc[np.hypot(table["estimate"] - estimate, table["se"] - se).argmin()]
            agrees("Probabilities", nearest["estimate"], estimate, absolute=1e-4)
            agrees("Their standard errors", nearest["se"], se, relative=5e-3)
        for ours, theirs in [("abundance", "Population"), ("entries", "Net Birth+Immigration")] * (
            FOLDERS[folder] == "popan"
        ):
            agrees(
                "Abundance, entries and errors",
                fit.table(ours)[["estimate", "se"]],
                np.array(due["derived"][theirs])[:, 2:4],
                relative=5e-3,
            )


@pytest.mark.parametrize(
    ("folder", "name", "groups"), [("mark_dipper_cjs", "dipper", 2), ("mark_burnham", "geese7", 6)]
)
def test_an_import_that_is_told_its_study_has_no_caution_of_a_guess(folder, name, groups, tmp_path):
    due, path = tag_data(folder)[1]["models"][0], SHARED / "data/tags" / folder / f"{name}.inp"
    wa.import_model(path, tmp_path / "told", groups=groups, study=FOLDERS[folder])
    wa.import_model(path, tmp_path / "guessed", groups=groups)
    told, guessed = (wa.load(tmp_path / each / "model.toml") for each in ("told", "guessed"))
    assert -2 * told.fit().log_likelihood == pytest.approx(due["minus_2_log_likelihood"], abs=1e-3)
    assert ["kind of study" in " ".join(each.definition.design.notes) for each in (told, guessed)] == [False, True]
