"""This module restates a term's pieces for a complex x, which solvers see as pairs of reals.

A term lists its pieces as if x were real. Each row t = (matrix @ x − offset)ᵢ then becomes the two
rows Re t and Im t, and the modulus |t| is their 2-norm. Nothing else about the term changes.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from regcvx.errors import UnsupportedError
from regcvx.geometry.pieces import Kinks, Norms, Piece, Quadratic, Sphere
from regcvx.geometry.transform import Coefficients, Moduli
from regcvx.inputs.arrays import Array, paired
from regcvx.inputs.matrices import paired_matrix


def require_real(name: str, pieces: list[Piece]) -> list[Piece]:
    """Return the pieces of a term for a real x, or raise if it was given complex numbers."""
    for piece in pieces:
        if not isinstance(piece, Coefficients) and (
            np.iscomplexobj(piece.matrix) or np.iscomplexobj(piece.offset)
        ):
            raise TypeError(
                f"{name}'s arguments must be real, got complex values. For a complex x, give the "
                "model dtype=complex"
            )
    return pieces


def on_pairs(name: str, pieces: list[Piece]) -> list[Piece]:
    """Return the pieces of a term for a complex x, or raise if the term needs an order."""
    return [own for piece in pieces if len(piece.offset) for own in _restated(name, piece)]


def _restated(name: str, piece: Piece) -> list[Piece]:
    if isinstance(piece, Kinks) and piece.symmetric and not piece.hard:
        return _moduli(piece)
    equations = isinstance(piece, Kinks) and piece.symmetric
    if not (equations or isinstance(piece, Norms | Quadratic | Sphere)):
        raise UnsupportedError(
            f"{name} can't act on a complex x, since it asks which of two numbers is larger, and "
            "complex numbers have no order. To constrain the real or the imaginary part, use "
            "Custom with cp.real(x) or cp.imag(x)"
        )
    matrix, offset = paired_matrix(piece.matrix), paired(piece.offset)
    if isinstance(
        piece, Kinks
    ):  # the real parts keep their places in a face, and the others follow
        real, imaginary = (Kinks.equal(matrix[k::2], offset[k::2]) for k in (0, 1))
        return [replace(real, slots=piece.slots), imaginary]
    if isinstance(piece, Norms):
        piece = replace(piece, starts=2 * piece.starts)
    return [replace(piece, matrix=matrix, offset=offset)]


def _moduli(piece: Kinks) -> list[Piece]:
    """Return Σ wᵢ |tᵢ| as groups of two rows.

    A row that has no weight, or that is always 0, has no kink. It stays a real row of zeros, which
    only keeps its place in a face.
    """
    weights, places = piece.upper, np.arange(len(piece.upper))
    slots, live = places if piece.slots is None else piece.slots, weights > 0
    if isinstance(piece, Coefficients):
        transform = replace(piece.transform, grid=replace(piece.transform.grid, is_complex=True))
        groups: Piece = Moduli(transform, np.repeat(live, 2), _shares(weights[live]), slots[live])
        columns = transform.grid.size
    else:
        live &= (abs(piece.matrix).sum(axis=1) > 0) | (piece.offset != 0)
        rows = paired_matrix(piece.matrix[places[live]]), paired(piece.offset[live])
        starts, columns = 2 * np.arange(live.sum()), 2 * piece.matrix.shape[1]
        groups = Norms(*rows, starts, slots=slots[live], shares=_shares(weights[live]))
    idle = Kinks.absolute(sp.csr_array((np.sum(~live), columns)), 0.0, weights[~live])
    return [groups, replace(idle, slots=slots[~live])]


def _shares(weights: Array) -> Array | None:
    return None if np.all(weights == 1) else weights
