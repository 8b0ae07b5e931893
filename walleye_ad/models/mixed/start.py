"""Starting values from a fit with no random effects, and the coefficients that no fit can determine."""

from typing import NamedTuple

import numpy as np

from ...parameters.links import expit

_FAR = 40.0  # a linear predictor at which a probability is 0 or 1 to rounding


class Start(NamedTuple):
    beta: np.ndarray
    weights: np.ndarray  # of each row: roughly the information on its linear predictor
    spread: float  # the residual sd, or the dispersion
    held: np.ndarray  # coefficients that stay at their start
    aliased: np.ndarray  # those of them that only repeat earlier columns
    endless: np.ndarray  # -1 or 1 for each that separation sends to infinity


def null_space(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that earlier ones determine, and for each a combination of columns that is 0 in every row."""
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1.0
    scaled = np.asarray(np.linalg.qr(matrix / lengths, mode="r")) if len(matrix) else matrix
    basis, repeats = np.zeros((len(scaled), 0)), np.zeros(matrix.shape[1], bool)
    for number, column in enumerate(scaled.T):
        for _ in range(2):  # twice is enough for orthogonality
            column = column - basis @ (basis.T @ column)
        repeats[number] = np.linalg.norm(column) < 1e-8
        if not repeats[number]:
            basis = np.column_stack([basis, column / np.linalg.norm(column)])
    null = np.eye(len(repeats))[repeats]
    if repeats.any():
        null[:, ~repeats] = -np.linalg.lstsq(scaled[:, ~repeats], scaled[:, repeats])[0].T
    return repeats, np.where(np.abs(null) < 1e-8, 0.0, null) / lengths


def _glm(
    family: str, matrix: np.ndarray, y: np.ndarray, trials: np.ndarray, offset: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Iteratively reweighted least squares: the coefficients, means and weights, and whether it settled."""
    if family == "binomial":
        linear = np.log((y + 0.5) / (trials - y + 0.5))
    else:
        linear = y if family == "gaussian" else np.log(y + 0.5 * (family != "gamma"))
    for _ in range(15):
        mean = trials * expit(linear) if family == "binomial" else linear if family == "gaussian" else np.exp(linear)
        slope = mean * expit(-linear) if family == "binomial" else np.ones(len(y)) if family == "gaussian" else mean
        weights = np.ones(len(y)) if family == "gamma" else slope
        working = (
            linear
            - offset
            + np.clip((y - mean) / np.maximum(slope, 1e-300), *([-3, 3] if family == "gamma" else [-np.inf, np.inf]))
        )
        scale = np.sqrt(weights @ matrix**2) + 1e-300
        weighted = (matrix * weights[:, None] / scale).T
        beta = np.linalg.lstsq(weighted @ matrix / scale, weighted @ working)[0] / scale
        linear, before = matrix @ beta + offset, linear
        linear = linear if family == "gaussian" else np.clip(linear, -_FAR, _FAR)
        if np.abs(linear - before).max(initial=0) < 1e-3:
            return beta, mean, weights, family == "gaussian" or np.abs(linear - offset).max(initial=0) < 15
    return beta, mean, weights, False


def _separation(matrix: np.ndarray, wish: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The most rows that one direction can push the way they wish while it moves no others, and that direction."""
    from scipy import sparse
    from scipy.optimize import linprog

    scale = np.abs(matrix).max(axis=0)
    rows = np.unique(np.column_stack([matrix / scale, wish]), axis=0)
    pushed, still = (rows[:, :-1] * rows[:, -1:])[rows[:, -1] != 0], rows[rows[:, -1] == 0, :-1]
    size, count = matrix.shape[1], len(pushed)
    found = linprog(
        np.r_[np.zeros(size), -np.ones(count)],
        sparse.hstack([sparse.csr_array(-pushed), sparse.eye_array(count)]),
        np.zeros(count),
        sparse.hstack([sparse.csr_array(still), sparse.csr_array((len(still), count))]),
        np.zeros(len(still)),
        [(None, None)] * size + [(0, 1)] * count,
    )
    direction = found.x[:size] / scale if found.success else np.zeros(size)
    return wish * (matrix @ direction) > 0.5, direction


def starting(
    family: str, matrix: np.ndarray, y: np.ndarray, trials: np.ndarray, offset: np.ndarray, open_: np.ndarray
) -> Start:
    """`open_` are the columns whose coefficients have neither a prior nor bounds to hold them."""
    y = y - family.startswith("truncated")
    aliased, endless = np.zeros(len(open_), bool), np.zeros(len(open_), int)
    aliased[open_] = null_space(matrix[:, open_])[0]
    held, rows, beta = aliased.copy(), np.ones(len(y), bool), np.zeros(len(open_))
    beta[~held], mean, weights, settled = _glm(family, matrix[:, ~held], y, trials, offset)
    wish = 1 * (y == trials) * (family == "binomial") - (y == 0)
    if not settled and family not in ("gaussian", "gamma") and wish.any() and (loose := open_ & ~aliased).any():
        separated, direction = _separation(matrix[:, loose], wish)
        rows = ~separated
        held[loose], null = null_space(matrix[np.ix_(rows, loose)])
        endless[loose] = null.any(axis=0) * np.where(direction < 0, -1, 1)
        beta[held] = 0
        beta[~held], mean, weights, _ = _glm(family, matrix[np.ix_(rows, ~held)], y[rows], trials[rows], offset[rows])
        beta[~open_] = 0  # they may have run off too
        beta[loose] += direction * (_FAR + np.abs(matrix @ beta + offset)[separated].max(initial=0))
    misses, spread = (y[rows] - mean) ** 2, 1.0
    if family == "gaussian":
        spread = float(np.sqrt(misses.mean())) or 1.0
        weights = weights / spread**2
    elif family == "gamma":
        spread = float(np.clip(np.mean(misses / mean**2), 1e-6, 3))
        weights = weights / spread
    elif family == "tweedie":
        spread = float(np.clip(misses.sum() / ((mean**1.5).sum() + 1e-9), 1e-6, 1e6))
        weights = np.sqrt(mean) / spread
    elif family.endswith("binomial") and family != "binomial":
        spread = float(np.clip((misses - mean).sum() / ((mean**2).sum() + 1e-9), 0.05, 5))
        weights = weights / (1 + spread * mean)
    every = np.zeros(len(y))
    every[rows] = weights
    return Start(beta, every, spread, held, aliased, endless)
