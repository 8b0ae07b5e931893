"""The one piece of dense algebra that NumPy lacks. SciPy has it, but takes longer to import than most fits take."""

import numpy as np


def lower_inverse(lower: np.ndarray) -> np.ndarray:
    """The inverse of each lower triangular matrix along the last two axes, by halves."""
    if (size := lower.shape[-1]) <= 32:
        return np.linalg.inv(lower.swapaxes(-1, -2)).swapaxes(-1, -2)  # an upper one needs no pivoting
    half, inverse = size // 2, np.zeros_like(lower)
    inverse[..., :half, :half] = first = lower_inverse(lower[..., :half, :half])
    inverse[..., half:, half:] = second = lower_inverse(lower[..., half:, half:])
    inverse[..., half:, :half] = -second @ lower[..., half:, :half] @ first
    return inverse
