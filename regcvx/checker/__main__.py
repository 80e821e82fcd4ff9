"""Lets a copy of this folder be run as `python checker FILE`."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).with_name("__init__.py")), run_name="__main__")
