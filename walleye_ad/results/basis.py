"""What two fits must have in common for their likelihoods to be compared."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..design.design import Design, Source
from ..io.digest import digest


def _fingerprint(observed: Any, source: Source) -> str:
    """Of the values in the order of their labels."""
    if source.fingerprint:
        return source.fingerprint
    values = np.asarray(jax.tree.leaves(observed)[0], np.float32).ravel()[source.layout.rows]
    return digest([values + 0.0, source.given])


def basis(design: Design, measures: Mapping[str, str]) -> dict[str, Any]:
    """`measures` says of each source what its log density is the log of."""
    space, sources, problem = design.space, design.sources, design.problem
    sizes = {name: int(each.layout.present.sum()) if each.size is None else each.size for name, each in sources.items()}
    marks = sorted(
        (f"{_fingerprint(problem.observed[name], sources[name])} {sizes[name]}", measures[name]) for name in sources
    )
    penalised = [name for name, each in space.quantities.items() if any(rule.penalty for rule in each.rules)]
    restricted = np.flatnonzero(space.restricted)
    columns = None if design.column_sizes is None else np.sort(design.column_sizes[restricted]).astype(np.float32)
    return {
        "data": [mark for mark, _ in marks],
        "measures": [measure for _, measure in marks],
        "inputs": {name: digest(values) for name, values in design.inputs.items()},
        "size": 0 if design.inputs else sum(sizes.values()),
        "reml": digest(sorted(space.names(restricted)) if columns is None else columns) if len(restricted) else "",
        "deviations": [
            bool(space.latent[space.entries[name]].any()) for name in (*design.standing_priors.values(), *penalised)
        ],
        "priors": space.priors is not None,
    }
