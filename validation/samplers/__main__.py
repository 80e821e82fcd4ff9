"""Judge other samplers on the catalogue, and measure `compare` itself."""

from validation.options import parse
from validation.report import Report, machine
from validation.samplers import calibration, hierarchical, study

_PARTS = {"study": study, "calibration": calibration, "hierarchical": hierarchical}


def main(arguments: list[str] | None = None) -> None:
    tiny = "only show that the code runs"
    options = parse(arguments, "validation.samplers", __doc__, _PARTS, cuqipy=True, tiny=tiny)
    report = Report(options.out, "samplers")
    for name in options.only:
        _PARTS[name].run(report, options)
    report.write(
        "# Samplers compared",
        f"Written by `{options.command}` on {machine()}. CUQIpy runs if `--cuqipy` names an "
        "interpreter that has it, as for the [benchmarks](benchmarks.md).",
    )


if __name__ == "__main__":
    main()
