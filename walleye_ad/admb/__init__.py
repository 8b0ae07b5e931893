"""AD Model Builder's files: to read them, to write them from a fit, and to set a fit beside a run."""

from .files import read_cor, read_dat, read_matrix, read_par, read_rep, read_std
from .fits import compare, write

__all__ = [
    "compare",
    "read_cor",
    "read_dat",
    "read_matrix",
    "read_par",
    "read_rep",
    "read_std",
    "write",
]
