"""What several commands take."""

import argparse
from pathlib import Path

EXIT = (
    "exit status: 0 converged; 1 not converged, with all that could be computed written; 2 bad input; "
    "3 an unforeseen error"
)


def add_workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run a study on this Dask scheduler's workers")
    parser.add_argument(
        "--workers", type=int, metavar="N", help="threads for a study; by default enough for every core"
    )


def add_out(parser: argparse.ArgumentParser, words: str = "the folder for the results") -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help=words)
