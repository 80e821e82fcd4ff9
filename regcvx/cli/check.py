"""regcvx check: hold a certificate's claim against its witness, with the stand-alone checker."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import regcvx as rc


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = "It exits with 0 if it accepts, 1 if it doesn't, and 2 on a damaged file."
    parser.add_argument("file", type=Path, metavar="FILE", help="that Certificate.save wrote")


def run(options: Namespace) -> int:
    print(verdict := rc.check(options.file))
    return int(not verdict.accepted)
