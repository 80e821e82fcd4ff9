"""Check one file. The exit code is 0 if it is accepted, 1 if refused, and 2 if it is damaged."""

import sys
from importlib import import_module, util
from pathlib import Path
from typing import Any

if not __package__:  # a copy that is run as `python FOLDER` is not yet a package
    spec: Any = util.spec_from_file_location("checker", Path(__file__).with_name("__init__.py"))
    sys.modules["checker"] = util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["checker"])
checker = import_module(__package__ or "checker")

if __name__ == "__main__":
    try:
        if len(sys.argv) != 2:
            raise checker.Damaged("give the path of one certificate")
        print(verdict := checker.check(checker.load(sys.argv[1])))
    except (checker.Damaged, OSError) as damage:
        print(f"damaged, or no certificate: {damage}", file=sys.stderr)
        sys.exit(2)
    sys.exit(0 if verdict.accepted else 1)
