"""The bundled tables and models. They are imported when asked for, so that the command's help comes at once."""

from typing import TYPE_CHECKING

from ..errors import refuse_unknown
from .catalogue import DATASETS, folder_of

if TYPE_CHECKING:
    import pandas as pd

    from ..models.builtin import BuiltInModel

__all__ = ["model", "task_group"]


def model(name: str) -> "BuiltInModel":
    """A bundled model with its data, ready to fit.

    | Name | Model | Data |
    |---|---|---|
    | `"lake-erie"` | `wa.SCA` | The Walleye Task Group's, 1978-2004 |
    | `"berger"` | `wa.SCA` | Simulated, of Berger's design |
    | `"whitefish"` | `wa.SCA` | Simulated, in the form of the upper Great Lakes' assessments |
    | `"erie-tags"` | `wa.Brownie` | Simulated returns of Vandergoot's releases |
    | `"tag-shedding"` | `wa.TagShedding` | His Table 2.1 |
    | `"tag-reporting"` | `wa.TagReporting` | His Table 2.4 |
    | `"tag-distribution"` | `wa.TagDistribution` | Simulated, of Murphy's design |
    | `"integrated"` | `wa.Integrated` | Simulated, of both designs |
    """
    from ..models.files import load

    refuse_unknown([name], [key for key, each in DATASETS.items() if each.is_model], "bundled model")
    if name == "integrated":
        from .simulated_lake import simulated

        return simulated()
    return load(folder_of(name) / "model.toml")


def task_group(name: str | None = None) -> "pd.DataFrame":
    """A table of the Lake Erie Walleye Task Group's 2005 report, or with no name the list of them.

    Its `attrs` say what it is `about`, its `units` and its `source`.
    """
    from .wtg import read

    return read(name)
