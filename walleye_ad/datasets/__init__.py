"""The bundled tables and examples. An example is a module with `run(out, ...)`, which says whether it succeeded."""

from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import refuse_unknown

if TYPE_CHECKING:
    import pandas as pd

    from ..models.builtin import BuiltInModel

__all__ = ["model", "task_group"]

_MODELS = {
    "lake-erie": "lake_erie_2004",
    "berger": "berger_2011",
    "erie-tags": "brownie_erie",
    "tag-shedding": "erie_shedding",
    "tag-reporting": "erie_reporting",
    "tag-distribution": "murphy_2006",
}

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


def model(name: str) -> "BuiltInModel":
    """A bundled model with its data, ready to fit.

    | Name | Model | Data |
    |---|---|---|
    | `"lake-erie"` | `wa.SCA` | The Walleye Task Group's, 1978-2004 |
    | `"berger"` | `wa.SCA` | Simulated, of Berger's design |
    | `"erie-tags"` | `wa.Brownie` | Simulated returns of Vandergoot's releases |
    | `"tag-shedding"` | `wa.TagShedding` | His Table 2.1 |
    | `"tag-reporting"` | `wa.TagReporting` | His Table 2.4 |
    | `"tag-distribution"` | `wa.TagDistribution` | Simulated, of Murphy's design |
    | `"integrated"` | `wa.Integrated` | Simulated, of both designs |
    """
    from ..models.files import load

    refuse_unknown([name], [*_MODELS, "integrated"], "bundled model")
    if name == "integrated":
        from .integrated import simulated

        return simulated()
    return load(Path(__file__).parent / _MODELS[name] / "model.toml")


def task_group(name: str | None = None) -> "pd.DataFrame":
    """A table of the Lake Erie Walleye Task Group's 2005 report, or with no name the list of them.

    Its `attrs` say what it is `about`, its `units` and its `source`.
    """
    from .wtg import read

    return read(name)


def bundled(folder: str) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in (files(__package__) / folder).iterdir() if file.is_file()}
