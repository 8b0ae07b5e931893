"""The progress bar: a widget in a notebook that has them, and otherwise text."""

import warnings

with warnings.catch_warnings(action="ignore"):  # of the lack of widgets
    from tqdm.auto import tqdm

__all__ = ["tqdm"]
