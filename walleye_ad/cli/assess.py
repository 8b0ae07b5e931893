"""`walleye-ad assess`."""

import argparse
from pathlib import Path
from typing import Any

from .options import EXIT, add_out


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("assess", help="fit a model file, check it, and give harvest advice", epilog=EXIT)
    parser.add_argument("model", type=Path, metavar="MODEL.toml")
    add_out(parser)
    parser.add_argument("--previous", type=Path, metavar="DIR", help="last year's results, to show what has changed")
    return parser


def run(arguments: argparse.Namespace) -> bool:
    from ..yearly.assessment import assess

    found = assess(arguments.model, previous=arguments.previous, out=arguments.out)
    print(f"{found}\n\nOpen {arguments.out / 'report.html'}")
    return found.fit.converged
