"""Why a result isn't certified, and what a proof rests on. Files hold these numbers."""

from enum import IntEnum, IntFlag

import numpy as np

from regcvx.inputs.arrays import Array


class Reason(IntEnum):
    """What kept a result from being certified. docs/certification.md explains each."""

    NONE = 0
    NOT_CONVERGED = 1
    DEPENDENT_ROWS = 2
    SINGULAR_FACE = 3
    SMALL_MARGIN = 4
    SMALL_GROUPS = 5
    OUT_OF_RANGE = 6
    CONVEXITY_UNPROVED = 7
    AUXILIARY_VARIABLES = 8
    UNREAD_TERM = 9
    STOPPED_EARLY = 10
    INACCURATE_OPERATOR = 11
    APPROXIMATE_METHOD = 12
    TOO_MANY_PRODUCTS = 13
    INEXACT_SOLVER = 14
    ITERATION_LIMIT = 15
    INFEASIBLE_POINT = 16
    NOT_A_MINIMIZER = 17
    ANOTHER_FACE = 18
    NOT_RECORDED = 19

    @property
    def phrase(self) -> str:
        """Return the words that users see, which are empty for a certified result."""
        return self.name.lower().replace("_", " ") if self else ""


class Assumption(IntFlag):
    """What a claim rests on, beyond exact arithmetic on the model as it was given."""

    TIE_RULE = 1
    DEPENDENT_ROWS_RULE = 2
    PROBED_MATRIX = 4
    OPERATOR_TESTS = 8
    NOT_RECORDED = 16

    @property
    def phrase(self) -> str:
        """Return the words that users see, which are empty for a plain proof."""
        return "; ".join(_ASSUMED[each] for each in self)


_ASSUMED = {
    Assumption.TIE_RULE: "the rule for ties",
    Assumption.DEPENDENT_ROWS_RULE: "the rule for dependent rows",
    Assumption.PROBED_MATRIX: "tests of the operator's probed matrix",
    Assumption.OPERATOR_TESTS: "tests of the operator's products, and random probes",
    Assumption.NOT_RECORDED: "not recorded",
}

# `OPERATOR_TESTS` in full, as a result's `settings["assumes"]` has it.
OPERATOR_TESTS_IN_FULL = (
    "that the operator's products are as accurate as tests of its linearity and its adjoint show, "
    "with a margin of 10; and an eigenvalue bound that fails with probability at most 1e-12"
)


def phrases(kind: type[Reason] | type[Assumption], numbers: Array) -> Array:
    """Return the phrase for each of an array of reasons or of assumptions."""
    distinct, places = np.unique(numbers, return_inverse=True)
    words = np.array([kind(number).phrase for number in distinct.tolist()], dtype=str)
    return words[places].reshape(numbers.shape)
