"""Measure how often each kind of band holds the truth, the model for counts, and a refit's cost."""

from validation.bands import cost, counts, remedies
from validation.options import parse
from validation.report import Report, machine

_PARTS = {"remedies": remedies, "counts": counts, "cost": cost}


def main(arguments: list[str] | None = None) -> None:
    options = parse(
        arguments, "validation.bands", __doc__, _PARTS, tiny="only show that the code runs"
    )
    report = Report(options.out, "coverage")
    for name in options.only:
        _PARTS[name].run(report, options)
    report.write(
        "# How often bands hold the truth",
        f"Written by `{options.command}` on {machine()}. The methods were chosen on other seeds. "
        "[Bands](bands.md) and [counts](counts.md) explain them.",
    )


if __name__ == "__main__":
    main()
