"""Listing the faces of a polyhedral f, as the sign vectors that some point has."""

import itertools
import math

import numpy as np
import scipy.linalg as la
from scipy.optimize import nnls

from regcvx.errors import TooLargeError
from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array, dense
from regcvx.inputs.matrices import unit_rows

FACE_LIMIT = 2500
ROW_LIMIT = 60
_ROUNDING = 1e-14  # of the offsets: what least squares leaves of those that a shift explains
_RANK = 1e-11  # a singular value or a length, among unit rows, that only rounding keeps from 0
_SOLVABLE = 1e-10  # a residual that nonnegative least squares leaves of a system with a solution


def too_many(cause: str) -> TooLargeError:
    return TooLargeError(
        f"the model is too large to list its faces: {cause}. Use face_probability for one face, "
        "or sample(...).face_frequencies()"
    )


def list_faces(table: Table) -> list[Array]:
    """Decide one row at a time. Each choice extends to a face, so the list only grows."""
    if table.rows > ROW_LIMIT:
        raise too_many(f"its regularizer has {table.rows:,} kinks (the limit is {ROW_LIMIT})")
    cells = _Cells(table)
    options = [
        (0,) if equal else (0, 1) if hard else (0, 1, -1)
        for hard, equal in zip(table.hard, table.equality, strict=True)
    ]
    free = not table.rows or np.linalg.matrix_rank(cells.rows[:, :-1]) == table.rows
    crowded = too_many(f"it has more than the limit of {FACE_LIMIT:,}")
    if free and math.prod(map(len, options)) > 2 * FACE_LIMIT:
        raise crowded
    found: list[tuple[int, ...]] = [()]
    for choices in options:
        longer = ((*signs, sign) for signs in found for sign in choices)
        kept = (s for s in longer if cells.touches_graph(s) and (free or cells.inhabited(s)))
        # Until a maximum's last row is decided, a choice may turn out to lie above its graph.
        limit = FACE_LIMIT * (2 if table.function.maxima else 1)
        found = list(itertools.islice(kept, limit + 1))
        if len(found) > limit:
            raise crowded
    if len(found) > FACE_LIMIT:
        raise crowded
    return [np.array(signs, dtype=np.int8) for signs in found]


def is_face(table: Table, signs: Array) -> bool:
    """Whether these signs keep the constraints, with each maximum attained."""
    on_levels = abs(table.matrix[signs == 0][:, table.n :]).sum(axis=0)
    return bool(np.all(on_levels > 0)) and not table.forbidden(signs).any()


class _Cells:
    """The rows as a cone in (z, τ), whose slice τ = 1 is the real thing."""

    def __init__(self, table: Table) -> None:
        matrix, self.hard = dense(table.matrix), table.hard
        self.equality = table.equality
        self.levels = [np.flatnonzero(column) for column in matrix[:, table.n :].T]
        sizes = np.abs(matrix).max(axis=0, initial=0.0)
        matrix = matrix[:, sizes > 0] / sizes[sizes > 0]
        # Centre the offsets, or a narrow cell far from the origin becomes a very thin cone.
        offset = table.offset
        if matrix.size:
            rest = offset - matrix @ la.lstsq(matrix, offset)[0]
            offset = rest if np.abs(rest).max() > _ROUNDING * np.abs(offset).max() else 0 * rest
        rows = np.column_stack([matrix, -offset / (np.abs(offset).max(initial=0.0) or 1.0)])
        self.rows = unit_rows(rows)

    def touches_graph(self, signs: tuple[int, ...]) -> bool:
        return all(
            rows[-1] >= len(signs) or any(signs[row] == 0 for row in rows) for rows in self.levels
        )

    def inhabited(self, decided: tuple[int, ...]) -> bool:
        """Whether a feasible point has these first signs: a least-distance problem, by NNLS."""
        signs = np.append(decided, np.ones(len(self.rows) - len(decided)))
        waiting = np.arange(len(signs)) >= len(decided)
        zero = (signs == 0) | self.equality
        tau = np.eye(1, self.rows.shape[1], self.rows.shape[1] - 1)
        used = ~zero & (self.hard | ~waiting)
        rows = np.vstack([signs[used, None] * self.rows[used], tau])
        strict = np.append(~waiting[used], True)
        if zero.any():
            _, values, right = np.linalg.svd(self.rows[zero])
            rows = rows @ right[np.sum(values > _RANK) :].T
        lengths = np.linalg.norm(rows, axis=1)
        live = lengths > _RANK
        if np.any(strict & ~live):
            return False
        system = np.vstack([rows[live].T / lengths[live], strict[live]])
        last = np.eye(1, len(system), len(system) - 1)[0]
        weights = nnls(system, last, maxiter=100 * len(rows))[0]
        return bool(np.linalg.norm(system @ weights - last) > _SOLVABLE)
