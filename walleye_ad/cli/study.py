"""`walleye-ad study`."""

import argparse
from pathlib import Path
from typing import Any

from .options import add_out, add_workers

_EXIT = (
    "exit status: 0 finished, however many of its fits converged; 2 bad input, or no cluster to run on; "
    "3 an unforeseen error; 130 interrupted, and can be resumed"
)


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("study", help="run or resume a simulation study", epilog=_EXIT)
    parser.add_argument("study", type=Path, metavar="STUDY.toml")
    add_workers(parser)
    add_out(parser)
    return parser


def run(arguments: argparse.Namespace) -> bool:
    from ..studies.files import run_file

    results = run_file(arguments.study, arguments.out, arguments.scheduler, arguments.workers)
    results.write(arguments.out)
    print(f"{results}\n\nOpen {arguments.out / 'report.html'}")
    return True
