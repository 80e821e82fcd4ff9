"""`python -m regcvx`, the same as the `regcvx` command."""

from regcvx.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
