"""AD Model Builder's files: to read them, to write them from a fit, and to set a fit beside a run."""

from .formats.admb_files import read_cor, read_dat, read_matrix, read_par, read_rep, read_std
from .formats.admb_fits import compare, write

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
