"""The one list of the bundled data, their folders, and the examples that start from them."""

from pathlib import Path
from typing import NamedTuple


class Dataset(NamedTuple):
    folder: str
    examples: dict[str, str]  # what each does, by its name in `walleye-ad example` and in the folder `examples`
    is_model: bool = True  # whether `wa.datasets.model` gives it


DATASETS = {
    "lake-erie": Dataset(
        "lake_erie_2004",
        {
            "lake-erie": "assess Lake Erie walleye, 1978-2004, from the Walleye Task Group's tables",
            "lake-erie-advice": "its allowable harvest for 2005, from the report's inputs and from that assessment",
        },
    ),
    "east-basin": Dataset(
        "east_basin_2004",
        {"east-basin": "the Task Group's own form of assessment, for the east basin (simulated)"},
        is_model=False,
    ),
    "whitefish": Dataset(
        "whitefish",
        {"whitefish": "a Great Lakes assessment: selectivity by length, lampreys, ageing error (simulated)"},
    ),
    "integrated": Dataset(
        "integrated_erie",
        {
            "integrated": (
                "Lake Erie's catches and tags in one spatial model; --replicates adds a study of it (simulated)"
            )
        },
    ),
    "berger": Dataset(
        "berger_2011",
        {
            "mse": "Berger's closed-loop evaluation of 18 management procedures (simulated)",
            "berger-models": "compare Berger's 12 assessment models by DIC, with his sensitivity runs (simulated)",
        },
    ),
    "tag-shedding": Dataset(
        "erie_shedding", {"tag-shedding": "Vandergoot's five models of tag loss in Lake Erie, and their average"}
    ),
    "tag-reporting": Dataset(
        "erie_reporting",
        {"tag-reporting": "reporting rates from his reward tags, and his 11 mixed models (partly simulated)"},
    ),
    "erie-tags": Dataset(
        "brownie_erie",
        {"brownie-models": ("compare his 16 spatial tag-return models by QAIC, with his sensitivity runs (simulated)")},
    ),
    "tag-distribution": Dataset(
        "murphy_2006",
        {"tag-distribution": "Murphy's three models of monthly distribution, under both likelihoods (simulated)"},
    ),
    "tag-design": Dataset(
        "vandergoot_2014",
        {
            "tag-design": (
                "Vandergoot's design study of 80 tagging scenarios, and the best design for the money (simulated)"
            )
        },
        is_model=False,
    ),
    "task-group": Dataset("wtg_2005", {}, is_model=False),
}
EXAMPLES = {name: about for each in DATASETS.values() for name, about in each.examples.items()}


def folder_of(dataset: str) -> Path:
    return Path(__file__).parent / DATASETS[dataset].folder


def bundled(dataset: str) -> dict[str, bytes]:
    """Its files, by name."""
    return {file.name: file.read_bytes() for file in folder_of(dataset).iterdir() if file.is_file()}
