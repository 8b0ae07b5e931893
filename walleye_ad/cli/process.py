"""From the command line to a command, and from its outcome or an interruption to an exit status."""

import argparse
import gc
import io
import signal
import sys
import traceback
from collections.abc import Sequence
from threading import Timer
from typing import NoReturn

from ..engine.programs.background import exit_at_once
from ..errors import InputError
from ..version import __version__
from . import assess, benchmark, check, example, fit, importing, new, study
from .options import EXIT

_INTERRUPTED = "walleye-ad: interrupted. The same command resumes a study."
_UNFORESEEN = "walleye-ad: this error was not foreseen. Please report it, with the lines above."
_GRACE = 2.0  # seconds


def parser() -> argparse.ArgumentParser:
    whole = argparse.ArgumentParser(
        "walleye-ad",
        description="Fit fisheries models with exact derivatives.",
        epilog=f"{example.LISTING}\n\n{EXIT}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    whole.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = whole.add_subparsers(dest="command", required=True)
    for each in (new, check, assess, fit, example, study, importing, benchmark):
        each.add_parser(commands).set_defaults(run=each.run)
    return whole


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # on Windows a redirected one has a code page, which lacks most letters
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    arguments = parser().parse_args(argv)
    gc.set_threshold(100_000)  # importing and tracing make millions of objects that are not garbage
    try:
        return 0 if arguments.run(arguments) else 1
    except InputError as error:
        print(f"walleye-ad: {error}", file=sys.stderr)
    except OSError as error:
        print(
            f"walleye-ad: {error.filename or vars(arguments).get('out', arguments.command)}: "
            f"{error.strerror or error}.",
            file=sys.stderr,
        )
    except KeyboardInterrupt:
        print(_INTERRUPTED, file=sys.stderr)
        return 130
    except Exception:  # Python's own status for this is 1, which here means "not converged"
        traceback.print_exc()
        print(_UNFORESEEN, file=sys.stderr)
        return 3
    return 2


def command() -> NoReturn:
    """`main` as a process, which Ctrl-C ends at once. It waits for no work on other threads."""
    interrupted = False

    def interrupt(*_: object) -> NoReturn:
        nonlocal interrupted
        interrupted = True
        signal.signal(signal.SIGINT, lambda *_: exit_at_once(130))
        last_resort = Timer(_GRACE, exit_at_once, [130])  # should tidying up hang, or some library swallow the error
        last_resort.daemon = True
        last_resort.start()
        raise KeyboardInterrupt

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    try:
        status = main()
    except BaseException:
        if not interrupted:
            raise
        print(_INTERRUPTED, file=sys.stderr)  # an import may have turned it into an error of its own
    if interrupted:
        exit_at_once(130)
    signal.signal(signal.SIGINT, lambda *_: exit_at_once(130))
    sys.exit(status)
