"""Redraw the figures of Section 5, and check what the paper says about them."""

import warnings

import regcvx as rc
from validation.experiments import hierarchical, regularization, tomography
from validation.experiments.study import Study
from validation.options import parse
from validation.report import Report

_SECTIONS = {"5.1": regularization, "5.2": hierarchical, "5.3": tomography}


def main(arguments: list[str] | None = None) -> None:
    sizes = {"full": "at the paper's sizes", "tiny": "only show that the code runs"}
    options = parse(arguments, "validation.experiments", __doc__, _SECTIONS, cuqipy=False, **sizes)
    study = Study(options, Report(options.out, "experiments"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rc.ViolationWarning)  # ADMM's inexactness is the subject
        for name in options.only:
            _SECTIONS[name].run(study)
    study.report.write(
        "# The paper's experiments",
        f"Written by `{options.command}`. The paper describes its results in words. Each table "
        "turns a remark into a rule, and gives the numbers, so you can apply a rule of your own. "
        "The deblurring signal has the features of the paper's, which isn't published.",
    )


if __name__ == "__main__":
    main()
