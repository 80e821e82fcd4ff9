"""Flat directions: which entries to hold, and the matrix W that shows enough such directions."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from regcvx.certificates.elimination import Elimination
from regcvx.certificates.encoding import columns_of, to_rows
from regcvx.certificates.stated import Stated
from regcvx.checker import Matrix, Refused, product
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import column_norms, scale_columns, unit_rows
from regcvx.linalg.normal import normal_equations

_SHIFT, _SWEEPS = 1e-13, 12  # of inverse iteration: it removes what has a larger eigenvalue
_SUPPORT = 1e-8  # of a random vector's entries: what is left of it where no flat direction goes
_NULL = 1e-11  # a singular value, among unit columns, that only rounding keeps from 0
_MOST_DENSE = 5e10  # operations of one QR factorization: about ten seconds


class FlatDirections:
    """The directions within the range of N along which A and some rows of K vanish, to rounding.

    Attributes
    ----------
    parts
        Sets of N's columns that share no row. Each comes with those among them that are
        combinations of the others, so that holding them leaves no flat direction.
    """

    def __init__(self, stated: Stated, constant: Array, N: Matrix) -> None:
        self.N, self.rows = N, stated.A.above(stated.K.only(constant))
        rows, columns = unit_rows(self.rows.rounded()), N.rounded()
        sizes = product(abs(rows), abs(columns))
        X, lengths = product(rows, columns), column_norms(sizes)
        X = scale_columns(
            X.multiply(abs(X) > _NULL / 1e3 * sizes), 1 / np.where(lengths, lengths, 1)
        )
        X.eliminate_zeros()
        self.parts = list[tuple[Array, Array]]()
        if not len(support := _support(X)):
            return
        X = sp.csc_array(X[:, support])
        labels = connected_components(sp.block_array([[None, X.T], [X, None]]) != 0)[1]
        order = np.argsort(labels[: len(support)], kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
            block = X[:, own]
            if len(dependent := _dependent_columns(block[np.unique(block.indices)])):
                self.parts.append((support[own], support[own[dependent]]))

    @property
    def held(self) -> Array:
        """The entries of z to hold: for each of those columns, a row of N that it alone has."""
        N, own_row = self.N, np.zeros(self.N.shape[1], dtype=int)
        alone = np.bincount(N.row, minlength=N.shape[0])[N.row] == 1
        own_row[N.column[alone]] = N.row[alone]
        return own_row[np.concatenate([np.zeros(0, int), *(own for _, own in self.parts)])]

    def witness(self) -> Matrix:
        """Return W. Where a part has too few rows to fill it, a count of them shows its flats."""
        order = np.concatenate([np.zeros(0, int), *(own for own, _ in self.parts)])
        N, first, blocks = columns_of(self.N, order), 0, []
        X = self.rows.times(N)
        by_column = to_rows(X.T)
        for own, dependent in self.parts:
            rows: dict[int, dict[int, object]] = {}
            for k, column in enumerate(by_column[first : first + len(own)]):
                for r, value in column.items():
                    rows.setdefault(r, {})[k] = value
            system = Elimination(len(own))
            if len(rows) > len(own) - len(dependent):
                for row in sorted(rows.values(), key=len):
                    system.add(row)
            blocks.append(system.null_basis())
            first += len(own)
        return N.times(_block_diagonal(blocks))


def _block_diagonal(blocks: list[Matrix]) -> Matrix:
    ends = np.cumsum([(0, 0), *(each.shape for each in blocks)], axis=0)
    placed = list(zip(blocks, ends, strict=False))
    rows = np.concatenate([np.zeros(0, int), *(each.row + at[0] for each, at in placed)])
    columns = np.concatenate([np.zeros(0, int), *(each.column + at[1] for each, at in placed)])
    values = np.concatenate([np.zeros(0, object), *(each.value for each in blocks)])
    return Matrix(rows, columns, values, (int(ends[-1, 0]), int(ends[-1, 1])))


def _support(X: sp.csr_array) -> Array:
    """Return the columns that take part in some null vector, by inverse iteration."""
    if not X.shape[1]:
        return np.zeros(0, dtype=int)
    solve = normal_equations(X).inverse(_SHIFT)
    vectors = np.random.default_rng(0).standard_normal((X.shape[1], 2))
    for _ in range(_SWEEPS):
        vectors -= solve(X.T @ (X @ vectors))
    return np.flatnonzero(np.abs(vectors).max(axis=1) > _SUPPORT)


def _dependent_columns(block: sp.csc_array) -> Array:
    """Return the columns that a QR factorization with pivoting leaves over."""
    if not block.shape[0]:
        return np.arange(block.shape[1])
    if min(block.shape) ** 2 * max(block.shape) > _MOST_DENSE:
        raise Refused("the flat directions are too many to find")
    upper, order = la.qr(block.toarray(), mode="r", pivoting=True)
    return np.asarray(order[np.sum(np.abs(upper.diagonal()) > _NULL) :])
