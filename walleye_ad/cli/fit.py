"""`walleye-ad fit`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from ..errors import InputError
from .options import EXIT, add_out

_DIAGNOSTICS = (
    "retrospective",
    "jitter",
    "quantile-residuals",
    "self-test",
    "bootstrap",
    "leave-out",
    "goodness-of-fit",
)


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("fit", help="fit a model file, and write tables and a report", epilog=EXIT)
    parser.add_argument("model", type=Path, metavar="MODEL.toml")
    parser.add_argument(
        "--diagnostics",
        nargs="+",
        default=[],
        type=lambda name: name.replace("_", "-"),
        choices=_DIAGNOSTICS,
        metavar="NAME",
        help=f"add to the report any of: {', '.join(_DIAGNOSTICS)}",
    )
    parser.add_argument(
        "--admb", action="store_true", help="write .par, .std, .cor and .rep files too, named as the model file"
    )
    add_out(parser)
    return parser


def run(arguments: argparse.Namespace) -> bool:
    from ..models.files import checksum_of, fit_file
    from ..results.showing import page_of
    from ..results.writing import fit_files, write_fit

    fit = fit_file(arguments.model, arguments.out)
    files = fit_files(fit, {}, checksums=checksum_of(arguments.model))
    if arguments.admb:
        from ..formats.admb_fits import admb_files

        files |= admb_files(fit, arguments.model.stem)
    write_fit(fit, arguments.out, files)
    print(fit)
    sections = []
    for name in arguments.diagnostics if fit.converged else ():
        from .. import diagnostics
        from ..results.analysis import analysis_files

        try:
            found = getattr(diagnostics, name.replace("-", "_"))(fit)
        except InputError as error:
            print(f"\nwalleye-ad: {name} was passed over: {error}", file=sys.stderr)
            continue
        sections += found.findings.sections(fit.notes)
        files = {f"{name}/{file}": text for file, text in analysis_files(found).items()}
        write_fit(fit, arguments.out, {**files, "report.html": page_of(fit, (), sections).html()}, adding=True)
        print(f"\n{found}")
    if arguments.diagnostics and not fit.converged:
        print("\nThe diagnostics were not run, as the fit has not converged.")
    print(f"\nOpen {arguments.out / 'report.html'}")
    return fit.converged
