"""The bundled tables and examples. An example is a module with `run(out, ...)`, which says whether it succeeded."""

from importlib.resources import files
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["task_group"]

EXAMPLES = {
    "lake-erie": "assess Lake Erie walleye, 1978-2004, from the Walleye Task Group's tables",
    "lake-erie-advice": "its allowable harvest for 2005, from the report's inputs and from that assessment",
    "east-basin": "the Task Group's own form of assessment, for the east basin (simulated)",
    "integrated": "Lake Erie's catches and tags in one spatial model; --replicates adds a study of it (simulated)",
    "mse": "Berger's closed-loop evaluation of 18 management procedures (simulated)",
    "berger-models": "compare Berger's 12 assessment models by DIC, with his sensitivity runs (simulated)",
    "tag-shedding": "Vandergoot's five models of tag loss in Lake Erie, and their average",
    "tag-reporting": "reporting rates from his reward tags, and his 11 mixed models (partly simulated)",
    "brownie-models": "compare his 16 spatial tag-return models by QAIC, with his sensitivity runs (simulated)",
    "tag-distribution": "Murphy's three models of monthly distribution, under both likelihoods (simulated)",
    "tag-design": "Vandergoot's design study of 80 tagging scenarios, and the best design for the money (simulated)",
}


def task_group(name: str | None = None) -> "pd.DataFrame":
    """A table of the Lake Erie Walleye Task Group's 2005 report, or with no name the list of them.

    Its `attrs` say what it is `about`, its `units` and its `source`.
    """
    from .wtg import read

    return read(name)


def bundled(folder: str) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in (files(__package__) / folder).iterdir() if file.is_file()}
