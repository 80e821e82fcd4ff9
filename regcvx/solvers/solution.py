"""What solvers return."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Protocol

import numpy as np

from regcvx.geometry.face import UNUSED
from regcvx.inputs.archives import check_array
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.troubles import Troubles

_CHUNK = 1_000_000  # entries of x that are checked at once, so that no copy of all draws is made


@dataclass(frozen=True, eq=False)
class Answers:
    """The answers to a batch of problems, a row each. An unknown face has dimension −1."""

    x: Array
    pattern: Array
    dimension: Array
    certified: Array
    kkt_residual: Array
    error_bound: Array
    non_unique: Array  # a second minimizer is proved
    undecided: Array  # there seems to be one
    stalled: Array  # the solver promised more than it reached
    unique: Array  # it is proved that there is no second minimizer
    inaccurate: Array  # CVXPY's solver, or a matrix-free one, stopped short of its tolerance
    from_products: Array  # the claims rest on tests of an operator, and on random probes
    # These two are never stored, and are given only where there is one row.
    penalty: Array | None = None  # f(x), from a solver that found auxiliary variables
    multipliers: Array | None = None  # for each entry of a sign vector

    @classmethod
    def blank(cls, objective: Objective, count: int) -> "Answers":
        """Return `count` answers that claim nothing, to be filled in."""
        width = sum(size for _, size in objective.layout)
        return cls(
            x=np.zeros((count, objective.n)),
            pattern=np.zeros((count, width), dtype=np.int8),
            dimension=np.full(count, -1),
            certified=np.zeros(count, dtype=bool),
            kkt_residual=np.full(count, np.nan),
            error_bound=np.full(count, np.inf),
            undecided=np.zeros(count, dtype=bool),
            non_unique=np.zeros(count, dtype=bool),
            stalled=np.zeros(count, dtype=bool),
            unique=np.zeros(count, dtype=bool),
            inaccurate=np.zeros(count, dtype=bool),
            from_products=np.zeros(count, dtype=bool),
        )

    @classmethod
    def unproved(cls, objective: Objective, x: Array) -> "Answers":
        """Return one point, for which an exact solver has no proof as yet."""
        answers = cls.blank(objective, 1)
        answers.x[0], answers.stalled[0] = x, True
        return answers

    def prove(self, pattern: Array, dimension: int) -> None:
        """Give that point its face."""
        self.pattern[0], self.dimension[0] = pattern, dimension
        self.certified[0], self.stalled[0] = True, False

    @classmethod
    def stored(cls, objective: Objective, record: dict[str, Array]) -> "Answers":
        """Return the answers in a checkpoint's record, after checking them.

        Version 1 holds no bounds, and its claims of a second minimizer were not proved.
        """
        blank = cls.blank(
            objective, len(record["x"]) if record["x"].shape[1:] == (objective.n,) else 0
        )
        if "error_bound" not in record:
            record = record | {
                "error_bound": np.full(len(blank.x), np.nan),
                "undecided": record["non_unique"],
                "non_unique": blank.non_unique,
            }
            if np.all(record["dimension"] == -1):  # a Custom term had no signs then
                record["pattern"] = blank.pattern
        later = ("unique", "inaccurate", "from_products")  # which version 2 lacks
        record = {name: getattr(blank, name) for name in later} | record
        for name, array in blank.arrays().items():
            check_array(name, record[name], array.dtype.kind, array.shape)
        answers = cls(**{name: record[name] for name in blank.arrays()})
        check_claims(
            answers.x,
            answers.pattern,
            answers.dimension,
            answers.certified,
            answers.error_bound,
            objective.n,
        )
        return answers

    @classmethod
    def joined(cls, parts: Sequence["Answers"]) -> "Answers":
        if len(parts) == 1:
            return parts[0]
        names = parts[0].arrays()
        return cls(**{name: np.concatenate([getattr(p, name) for p in parts]) for name in names})

    def arrays(self) -> dict[str, Array]:
        return {item.name: getattr(self, item.name) for item in fields(self)[:-2]}

    @property
    def uniqueness(self) -> Array:
        """Return 1 for each row that is proved unique, 0 if proved not to be, and else −1."""
        return np.select([self.unique, self.non_unique], [1, 0], -1).astype(np.int8)

    def put(self, row: int, other: "Answers") -> None:
        """Overwrite one row with the only row of `other`."""
        for name, array in self.arrays().items():
            array[row] = getattr(other, name)[0]

    def rows(self, part: slice) -> "Answers":
        """Return a view of some rows."""
        return Answers(**{name: array[part] for name, array in self.arrays().items()})

    def fill(self, start: int, other: "Answers") -> int:
        """Overwrite rows from `start` with as many of `other`'s as fit; return the next index."""
        stop = min(start + len(other.x), len(self.x))
        for name, array in self.arrays().items():
            array[start:stop] = getattr(other, name)[: max(stop - start, 0)]
        return stop

    def troubles(self, objective: Objective) -> "Troubles":
        """Count what went wrong, and measure how far ADMM's x breaks the constraints."""
        bounded = self.stalled & np.isfinite(self.error_bound)
        flags: tuple[Array, ...] = (
            self.certified,
            self.stalled,
            self.non_unique,
            self.undecided,
            bounded,
        )
        flags += (self.inaccurate, self.from_products)
        inexact = np.isnan(self.kkt_residual).all() and not objective.function.opaque
        violation = 0.0
        if inexact and objective.extended.table.hard.any():
            parts = np.array_split(self.x, 1 + self.x.size // _CHUNK)
            violation = max(
                float(objective.function.violation(part).max(initial=0.0)) for part in parts
            )
        troubles = Troubles(len(self.x), *(int(each.sum()) for each in flags))
        size = float(np.abs(self.x).max()) if violation else 0.0
        return replace(troubles, violation=violation, size=size)

    def warn(self, objective: Objective, exact: bool) -> float:
        """Warn of each kind of trouble, and return ADMM's largest violation of a constraint."""
        troubles = self.troubles(objective)
        troubles.warn(objective, exact)
        return troubles.violation


def check_claims(
    x: Array, pattern: Array, dimension: Array, certified: Array, bound: Array, n: int
) -> None:
    """Raise `ValueError` if a file holds claims that no run could have made."""
    if np.any((pattern < -1) | (pattern > UNUSED)) or np.any((dimension < -1) | (dimension > n)):
        raise ValueError("it holds a face that can't exist")
    if np.any(certified & ((dimension < 0) | np.isinf(bound))) or np.any(bound < 0):
        raise ValueError("it holds a certificate with no face or no bound")
    if certified.all() and not np.isfinite(x).all():
        raise ValueError("it holds a certified draw that isn't finite")


class Solver(Protocol):
    """A solver prepared for one objective and its reweightings."""

    batch: int  # problems are handed over in aligned groups of up to this size

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Answers:
        """Solve for the first `count` rows of `data`.

        The others only keep the batch's shape, and with it the rounding, the same in every run.
        `start` is a nearby minimizer that the solver may use.
        """
