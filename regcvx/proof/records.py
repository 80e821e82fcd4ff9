"""Claims that come back from a file, in any version of its format."""

from typing import Any

import numpy as np

from regcvx.geometry.face import UNUSED
from regcvx.inputs.archives import check_array
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.claim import STORED, Claim, room_for
from regcvx.proof.reasons import Assumption, Reason


def stored_claim(objective: Objective, record: dict[str, Array]) -> Claim:
    """Return the claim in a checkpoint's record, after checking that a run could have made it."""
    count = len(record["x"]) if record["x"].shape[1:] == (objective.n,) else 0
    blank = room_for(objective, count)
    if "reason" not in record:
        record = _upgraded(objective, record, blank)
    for name, array in blank.arrays().items():
        check_array(name, record[name], array.dtype.kind, array.shape)
    arrays: Any = {name: record[name] for name in STORED}
    check_claims(**{name: record[name] for name in _CHECKED}, n=objective.n)
    return Claim(**arrays)


def _upgraded(objective: Objective, record: dict[str, Array], blank: Claim) -> dict[str, Array]:
    """Return a record of version 1, 2 or 3 with the arrays of today's.

    Version 1 holds no bounds, and its claims of a second minimizer were not proved. Version 2
    doesn't say which minimizers were unique. All three have flags in place of a reason.
    """
    never = blank.from_products
    if "error_bound" not in record:
        record = record | {"error_bound": np.full(len(never), np.nan)}
        record |= {"undecided": record["non_unique"], "non_unique": never}
        if np.all(record["dimension"] == -1):  # a Custom term had no signs then
            record["pattern"] = blank.pattern
    record = dict.fromkeys(("unique", "inaccurate", "from_products"), never) | record
    for name in ("certified", "stalled", "inaccurate", "from_products", "unique", "non_unique"):
        check_array(name, record[name], "b", never.shape)
    by_products, short = record["from_products"], record["inaccurate"]
    opaque = np.full(len(never), objective.function.opaque)
    cases = {
        Reason.NONE: record["certified"],
        Reason.INEXACT_SOLVER: ~record["stalled"],
        Reason.ITERATION_LIMIT: record["dimension"] >= 0,  # only ADMM states an unproved face
        Reason.TOO_MANY_PRODUCTS: by_products & short,
        Reason.APPROXIMATE_METHOD: by_products & np.isnan(record["kkt_residual"]),
        Reason.STOPPED_EARLY: opaque & short,
        Reason.UNREAD_TERM: opaque,
        Reason.INACCURATE_OPERATOR: short,
    }
    reason = np.select(list(cases.values()), list(cases), Reason.NOT_RECORDED)
    unique = np.select([record["unique"], record["non_unique"]], [1, 0], -1)
    table = objective.extended.table
    general = table.patterns.places()[~table.simple & table.scalar]
    assumes = older_assumptions(
        record["certified"] & np.any(record["pattern"][:, general] == 0, axis=1),
        by_products & np.isfinite(record["error_bound"]),
    )
    probed = objective.design.matrix_free & ~by_products & np.isfinite(record["error_bound"])
    return record | {
        "reason": reason.astype(np.int8),
        "assumes": assumes | (Assumption.PROBED_MATRIX.value * probed).astype(np.int8),
        "unique": unique.astype(np.int8),
        "seems_non_unique": record["undecided"],
    }


def older_assumptions(in_doubt: Array, from_products: Array) -> Array:
    """Return `assumes` for results from a release that didn't record the rules.

    A result is `in_doubt` if it may rest on something, as a certified face with active general
    rows may on the rule for dependent rows.
    """
    rules = Assumption.NOT_RECORDED.value * (in_doubt & ~from_products)
    return np.asarray(rules + Assumption.OPERATOR_TESTS.value * from_products, dtype=np.int8)


_CHECKED = ("x", "pattern", "dimension", "reason", "assumes", "error_bound", "unique")


def check_claims(
    x: Array,
    pattern: Array,
    dimension: Array,
    reason: Array,
    assumes: Array,
    error_bound: Array,
    unique: Array,
    n: int,
) -> None:
    """Raise `ValueError` if a file holds claims that no run could have made."""
    certified = reason == 0
    if np.any((pattern < -1) | (pattern > UNUSED)) or np.any((dimension < -1) | (dimension > n)):
        raise ValueError("it holds a face that can't exist")
    if np.any(certified & ((dimension < 0) | np.isinf(error_bound))) or np.any(error_bound < 0):
        raise ValueError("it holds a certificate with no face or no bound")
    if certified.all() and not np.isfinite(x).all():
        raise ValueError("it holds a certified draw that isn't finite")
    known = np.isin(reason, list(Reason)) & (assumes >= 0) & (assumes <= sum(Assumption))
    if not np.all(known & (unique >= -1) & (unique <= 1)):
        raise ValueError("it says impossible things of its draws")
