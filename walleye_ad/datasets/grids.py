"""Tables with a row for each combination of labels."""

from typing import Any

import numpy as np
import pandas as pd


def grid(value: Any = None, **levels: Any) -> pd.DataFrame:
    cells = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
    return cells if value is None else cells.assign(value=np.ravel(value))
