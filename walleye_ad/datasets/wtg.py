"""The tables of the Walleye Task Group's report."""

import io
import tomllib

import pandas as pd

from ..errors import refuse_unknown
from .catalogue import bundled

_SOURCE = "Report for 2004 by the Lake Erie Walleye Task Group, March 2005, Table {}"


def read(name: str | None) -> pd.DataFrame:
    files = bundled("task-group")
    tables = tomllib.loads(files["tables.toml"].decode())
    if name is None:
        return pd.DataFrame(
            [{"name": key, "table": each["table"], "about": each["about"]} for key, each in tables.items()]
        )
    refuse_unknown([name], tables, "table")
    frame, about = pd.read_csv(io.BytesIO(files[f"{name}.csv"])), tables[name]
    frame.attrs = {"about": about["about"], "units": about["units"], "source": _SOURCE.format(about["table"])}
    return frame
