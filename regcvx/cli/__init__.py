"""The `regcvx` command."""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import regcvx as rc
from regcvx.cli import check, compare, demo, export, sample

_COMMANDS = {"demo": demo, "sample": sample, "export": export, "compare": compare, "check": check}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today could become ambiguous with the next flag.
        super().__init__(allow_abbrev=False, **settings)
        # argparse takes -inf and -1e-3 for flags, and has no public way to say otherwise.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def _one_line(kind: str, message: Any) -> None:
    print(f"regcvx: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Any failure gets one line on standard error, and the exit code 2."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows code page lacks some characters
            stream.reconfigure(errors="backslashreplace")
    parser = _Parser(prog="regcvx", description="Exact draws from regularized Gaussians.")
    parser.add_argument("--version", action="version", version=f"regcvx {rc.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        text = (module.__doc__ or "").partition(": ")[2]
        command = commands.add_parser(name, help=text, description=text)
        module.add_arguments(command)
        command.set_defaults(run=module.run, usage_error=command.error)
    options = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", rc.RegcvxWarning)
            warnings.showwarning = lambda message, *_, **__: _one_line("warning", message)
            return options.run(options) or 0
    except Exception as error:  # a worker that dies, too: 1 would mean that a verdict is "no"
        expected = isinstance(
            error, ValueError | TypeError | OSError | ImportError | rc.RegcvxError
        )
        _one_line("error", error if expected else f"{type(error).__name__}: {error}")
        return 2
    except KeyboardInterrupt:
        resumable = getattr(options, "checkpoint", None)
        _one_line("interrupted", "the same command resumes" if resumable else "nothing was saved")
        return 130
