"""This module tests a reading against CVXPY's own values, at random points of several sizes.

The proof takes the pieces for the problem, so a wrong reading would certify the wrong minimizer.
"""

from typing import Any

import numpy as np

from regcvx.geometry.pieces import Piece
from regcvx.inputs.arrays import Array, dense
from regcvx.terms.reading.affine import Affine
from regcvx.terms.reading.atoms import Reader
from regcvx.terms.reading.symbols import Unreadable

_SIZES = (1e-3, 1.0, 1e3)  # and the size of the offsets, so that each side of a kink is met
_AGREES = 1e-10  # of the summands: two ways to sum a million of them differ by less


def check(reader: Reader, pieces: list[Piece]) -> None:
    """Raise `Unreadable` unless the penalty and each constraint's rows have CVXPY's values."""
    rng, paid = np.random.default_rng(0), [piece.scaled(1.0) for piece in pieces if not piece.hard]
    offsets = [np.abs(piece.offset).max() / (abs(piece.matrix).max() or 1.0) for piece in pieces]
    for size in {*_SIZES, max(offsets, default=0.0)}:
        with np.errstate(all="ignore"):
            z = _point(reader, size, rng)
            value: Any = sum(piece.penalty(piece.matrix @ z - piece.offset) for piece in paid)
            reach = sum(
                np.abs(piece.penalty(abs(piece.matrix) @ np.abs(z) + np.abs(piece.offset)))
                for piece in paid
            )
            sound = _agree(value, reader.tree.value, reach + _reach(reader.cost, z))
            for tree, rows in reader.claims:
                sound &= _agree(rows(z), tree.value, _reach(rows, z))
        if not sound:
            raise Unreadable("was read in a way that disagrees with CVXPY's own value")


def _point(reader: Reader, size: float, rng: np.random.Generator) -> Array:
    """Return a z whose variables are random and of this size, with each symbol at its true value.

    It sets the values of the CVXPY variables too, so that the trees can be evaluated at the same
    point.
    """
    z = np.zeros(reader.width)
    for columns, variable in reader.variables:
        variable.value = variable.project(size * rng.standard_normal(variable.shape))
        z[columns] = np.ravel(variable.value, "F")
    for columns, step in reader.steps:
        z[columns] = step(z)
    return z


def _reach(rows: Affine, z: Array) -> Array:
    """Return the sum of the absolute values of each row's summands, which scales its rounding."""
    return Affine(abs(rows.matrix), np.abs(rows.constant))(np.abs(z))


def _agree(ours: Array, theirs: Array, reach: Array) -> bool:
    """Return whether our values and CVXPY's agree to the rounding of sums of size `reach`."""
    theirs = np.ravel(dense(theirs), "F")
    return bool(np.all((ours == theirs) | (np.abs(ours - theirs) <= _AGREES * reach)))
