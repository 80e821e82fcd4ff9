"""Test the paper's theory against exact draws, and write a report."""

import sys
import warnings

import regcvx as rc
from validation.claims import MODULES
from validation.claims.suite import FALSE_ALARM, LEVEL, MOST_TESTS, Suite
from validation.options import parse
from validation.report import Report, table


def main(arguments: list[str] | None = None) -> int:
    options = parse(
        arguments, "validation", __doc__, MODULES, full="resolve 0.5%% in a probability"
    )
    suite = Suite(options.seed, options.full, options.jobs, Report(options.out, "validation"))
    for name in options.only:
        suite.begin(name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rc.ViolationWarning)  # the claims measure ADMM's error
            MODULES[name].check(suite)
    failed = sum(not line.passed for line in suite.lines)
    verdict = (
        f"{len(suite.lines) - failed} of {len(suite.lines)} checks passed. For any seed, the "
        f"chance of a false alarm is at most {FALSE_ALARM:.0%}."
    )
    suite.report.write(
        "# Validation results",
        f"Written by `{options.command}`. {verdict}",
        f"Each of the {suite.tests} statistical claims is tested at level {LEVEL:g}, and the suite "
        f"refuses to hold more than {MOST_TESTS}, which takes half of that rate. The other half is "
        "for the negative controls: each puts a known fault through its claim's test, and is "
        "large enough to be missed less often than that level. Tests on independent draws are "
        "exact (Clopper-Pearson, Kolmogorov-Smirnov); those on Markov chains use batch means, "
        "and are approximate.",
        table(
            ["claim", "expected", "observed", "uncertainty", "verdict"],
            (line.cells for line in suite.lines),
        ),
    )
    print(verdict)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
