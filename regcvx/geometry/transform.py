"""A separable wavelet transform, applied level by level, whose matrix is formed only on demand.

At 512² that matrix has 200 million nonzeros, while one product takes a few milliseconds.
"""

import copy
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from regcvx.geometry.pieces import Kinks, Norms, Piece
from regcvx.inputs.arrays import Array, Grid, Matrix
from regcvx.inputs.forward import kept_rows
from regcvx.inputs.jit import jit
from regcvx.inputs.matrices import identity, stack
from regcvx.inputs.resources import require_memory

_BYTES = 100.0  # for each nonzero of the rows, over the copies that the table and the proof keep
_LARGE = 2e6  # nonzeros, from which forming the matrix takes seconds
_SHORT = 4  # entries after the axis, up to which a loop over them is too short to be the inner one
_ORTHOGONAL = 1e-9  # how far a product of two rows may be off: tabulated filters leave 1e-11


@dataclass(frozen=True, eq=False)
class Transform:
    """The map from x to its detail coefficients, coarsest level first.

    `steps` has an entry for each level, finest first. It maps each transformed axis to the matrix
    that has the low-pass filter's rows above the high-pass filter's. For a complex x, each
    coefficient is a pair of rows.
    """

    name: str
    grid: Grid
    steps: tuple[dict[int, Matrix], ...]

    @property
    def _sides(self) -> tuple[int, ...]:
        return self.grid.shape + (2,) * self.grid.is_complex

    def _shaped(self, x: Array) -> Array:
        """Return a flat x as a real array. If it is complex, a last axis has its two parts."""
        array = self.grid.parts.unflatten(x.ravel())
        return np.moveaxis(array, 0, -1) if self._parts_come_first else array

    def _flat(self, array: Array) -> Array:
        """Return the inverse of `_shaped`."""
        array = np.moveaxis(array, -1, 0) if self._parts_come_first else array
        return array.ravel(self.grid.order)

    @property
    def _parts_come_first(self) -> bool:
        return self.grid.is_complex and self.grid.order == "F"

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return the detail coefficients of a flat x, and its coarsest approximation."""
        smooth, details = self._shaped(x), list[Array]()
        for step in self.steps:
            for axis, matrix in step.items():
                smooth = _along(matrix, smooth, axis)
            first, *others = (smooth[block] for block in self._blocks(step))
            smooth, details = first, [each.ravel() for each in others] + details
        return np.concatenate(details), smooth.ravel()

    def adjoint(self, details: Array, smooth: Array | None = None) -> Array:
        """Return the transpose of `forward` at these details and this approximation, or at 0."""
        start, details = 0, details.ravel()
        for step, transposed in zip(self.steps[::-1], self._transposed[::-1], strict=True):
            sides = [step[k].shape[0] if k in step else s for k, s in enumerate(self._sides)]
            whole, (first, *others) = np.zeros(sides), self._blocks(step)
            shape, size = whole[first].shape, whole[first].size
            whole[first] = 0.0 if smooth is None else smooth.reshape(shape)
            for block in others:
                whole[block], start = details[start : start + size].reshape(shape), start + size
            for axis, matrix in transposed.items():
                whole = _along(matrix, whole, axis)
            smooth = whole
        return self._flat(whole)

    def _blocks(self, step: dict[int, Matrix]) -> list[tuple[slice, ...]]:
        """Return where the approximation and then each band lie, after one level's filters."""
        halves = [
            [slice(half := step[k].shape[0] // 2), slice(half, None)]
            if k in step
            else [slice(None)]
            for k in range(len(self.grid.shape))
        ]
        return list(itertools.product(*halves))

    @cached_property
    def _transposed(self) -> list[dict[int, Matrix]]:
        return [{k: sp.csr_array(each.T) for k, each in step.items()} for step in self.steps]

    @cached_property
    def bands(self) -> list[tuple[int, str, dict[int, Matrix]]]:
        """Return each band's level, its name, and its whole transform along each axis."""
        smooth = {k: identity(self.grid.shape[k]) for k in self.steps[0]}
        found: list[tuple[int, str, dict[int, Matrix]]] = []
        for level, step in enumerate(self.steps, 1):
            halves = {
                k: {"a": s[: s.shape[0] // 2] @ smooth[k], "d": s[s.shape[0] // 2 :] @ smooth[k]}
                for k, s in step.items()
            }
            names = list(itertools.product("ad", repeat=len(step)))[1:]
            own = [{k: halves[k][c] for k, c in zip(step, name, strict=True)} for name in names]
            found = [(level, "".join(n), f) for n, f in zip(names, own, strict=True)] + found
            smooth = {k: halves[k]["a"] for k in step}
        return found

    def factors(self) -> Iterator[list[Matrix]]:
        """Yield, for each band, the matrices whose Kronecker product is its rows."""
        sides = list(enumerate(self._sides))
        for *_, own in self.bands:
            yield [own[k] if k in own else identity(s) for k, s in sides if k in own or s > 1]

    @cached_property
    def sizes(self) -> Array:
        """Return the number of coefficients in each band."""
        return np.array([np.prod([f.shape[0] for f in own]) for own in self.factors()])

    @cached_property
    def nonzeros(self) -> float:
        return float(sum(np.prod([float(f.nnz) for f in own]) for own in self.factors()))

    @property
    def is_large(self) -> bool:
        """Return whether its matrix is worth avoiding. That of a signal's Haar wavelet never is."""
        first, *others = self.steps[0].values()
        return self.nonzeros > _LARGE and bool(others or first.nnz > 2 * first.shape[0])

    @cached_property
    def matrix(self) -> Matrix:
        """Return the rows of the details, or raise `TooLargeError`."""
        advice = "use solver='auto' or 'matrix-free', fewer levels, or a shorter filter"
        require_memory(_BYTES * self.nonzeros, f"the matrix of {self.name}", advice)
        parts = [reduce(lambda a, b: sp.kron(a, b, "csr"), own) for own in self.factors()]
        matrix, grid = sp.csr_array(stack(parts)), self.grid
        if grid.order == "F":
            matrix = matrix[:, self._flat(np.arange(grid.size).reshape(self._sides))]
        return matrix

    @property
    def operator(self) -> LinearOperator:
        """Return the rows of the details, as products alone."""
        shape = int(self.sizes.sum()), self.grid.size
        return LinearOperator(shape, lambda x: self.forward(x)[0], self.adjoint, dtype=float)

    def peaks(self) -> Array:
        """Return the largest absolute entry of each row."""
        rows = ([abs(f).max(axis=1).toarray().ravel() for f in own] for own in self.factors())
        return np.concatenate([reduce(np.multiply.outer, own).ravel() for own in rows])

    def absolute(self, x: Array) -> Array:
        """Return the product of x with the absolute values of the rows."""
        parts = []
        for *_, own in self.bands:
            part = self._shaped(x)
            for axis, factor in own.items():
                part = _along(abs(factor), part, axis)
            parts.append(part.ravel())
        return np.concatenate(parts)

    def absolute_adjoint(self, values: Array) -> Array:
        """Return the transpose of `absolute` at these values."""
        total, parts = np.zeros(self._sides), np.split(values, np.cumsum(self.sizes)[:-1])
        for (*_, own), part in zip(self.bands, parts, strict=True):
            part = part.reshape(
                [own[k].shape[0] if k in own else s for k, s in enumerate(total.shape)]
            )
            for axis, factor in own.items():
                part = _along(abs(factor).T, part, axis)
            total += part
        return self._flat(total)

    @cached_property
    def is_orthogonal(self) -> bool:
        """Return whether each step is a square matrix whose rows are orthonormal."""
        steps = [matrix for step in self.steps for matrix in step.values()]
        return all(
            s.shape[0] == s.shape[1] and abs(s @ s.T - identity(s.shape[0])).max() < _ORTHOGONAL
            for s in steps
        )


def _along(matrix: Matrix, values: Array, axis: int) -> Array:
    """Return the array with the matrix applied to each of its lines along this axis."""
    matrix, before, after = matrix.tocsr(), values.shape[:axis], values.shape[axis + 1 :]
    lines = np.ascontiguousarray(values, float).reshape(math.prod(before), values.shape[axis], -1)
    found = _filtered(matrix.indptr, matrix.indices, matrix.data, lines)
    return np.reshape(found, (*before, -1, *after))


@jit()
def _filtered(ends: Array, columns: Array, taps: Array, lines: Array) -> Array:
    """Return a CSR matrix's product along the middle axis, without moving that axis first."""
    found, inner = np.zeros((len(lines), len(ends) - 1, lines.shape[2])), lines.shape[2]
    for outer in range(len(lines)):
        given, own = lines[outer], found[outer]
        for row in range(len(ends) - 1):
            first, stop = np.uint64(ends[row]), np.uint64(ends[row + 1])
            if inner > _SHORT:
                for k in range(first, stop):
                    tap, line, total = taps[k], given[np.uint64(columns[k])], own[row]
                    for j in range(inner):
                        total[j] += tap * line[j]
                continue
            for j in range(inner):
                value = 0.0
                for k in range(first, stop):
                    value += taps[k] * given[np.uint64(columns[k]), j]
                own[row, j] = value
    return found


class OnTransform(Piece):
    """A penalty on the details that are `kept`. Its `matrix` is formed when first asked for."""

    transform: Transform
    kept: Array

    @property
    def matrix(self) -> Matrix:  # type: ignore[override]
        whole = self.transform.matrix
        return whole if self.kept.all() else whole[self.kept]

    @property
    def products(self) -> Matrix:
        """Return its rows as an operator."""
        return kept_rows(self.transform.operator, self.kept)

    @property
    def operator(self) -> Matrix:
        return self.products if self.transform.is_large else self.matrix

    def scaled(self, weight: float) -> Any:
        found = copy.copy(self)
        found.__dict__.update(self._scaled_values(weight))
        return found

    def _scaled_values(self, weight: float) -> dict[str, Any]:
        raise NotImplementedError

    def formed(self) -> Any:
        return self.on_rows(self.matrix)

    def on_rows(self, matrix: Matrix) -> Piece:
        """Return the same penalty, as a plain piece with this matrix."""
        raise NotImplementedError


class Coefficients(OnTransform, Kinks):
    """A weighted 1-norm of a transform's details."""

    def __init__(self, transform: Transform, weights: Array) -> None:
        values = {"offset": 0 * weights, "lower": -weights, "upper": weights, "slots": None}
        self.__dict__.update(values, transform=transform, kept=np.ones(len(weights), dtype=bool))

    def _scaled_values(self, weight: float) -> dict[str, Any]:
        return {"lower": weight * self.lower, "upper": weight * self.upper}

    def on_rows(self, matrix: Matrix) -> Piece:
        return Kinks(matrix, self.offset, self.lower, self.upper)


class Moduli(OnTransform, Norms):
    """A weighted sum of the moduli of a complex transform's details."""

    def __init__(
        self, transform: Transform, kept: Array, shares: Array | None, slots: Array
    ) -> None:
        values = {"offset": np.zeros(2 * len(slots)), "starts": 2 * np.arange(len(slots))}
        self.__dict__.update(values, transform=transform, kept=kept, shares=shares, slots=slots)

    def _scaled_values(self, weight: float) -> dict[str, Any]:
        return {"weight": weight * self.weight}

    def on_rows(self, matrix: Matrix) -> Piece:
        return Norms(matrix, self.offset, self.starts, self.weight, 2.0, self.slots, self.shares)


def is_unformed(piece: Any) -> TypeGuard[Coefficients | Moduli]:
    """Return whether a piece's matrix is so large that it is formed only if a solver needs it."""
    return isinstance(piece, OnTransform) and piece.transform.is_large
