"""The `regcvx` command."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import regcvx as rc
from regcvx.cli import compare, demo, export, sample

_COMMANDS = {"demo": demo, "sample": sample, "export": export, "compare": compare}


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
    """Run one command. A mistake in its input gets one line on standard error."""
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
    except (ValueError, TypeError, OSError, MemoryError, ImportError, rc.RegcvxError) as error:
        _one_line("error", error)
        return getattr(_COMMANDS[options.command], "FAILURE", 1)
    except KeyboardInterrupt:
        resumable = getattr(options, "checkpoint", None)
        _one_line("interrupted", "the same command resumes" if resumable else "nothing was saved")
        return 130
