"""The one problem that every model reduces to: minimize ½‖M x − y‖² + f(x).

M stacks the whitened data rows, the whitened prior rows and any Tikhonov rows. A draw perturbs the
data of the first two blocks, which adds standard normal noise to y.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from regcvx.errors import TooLargeError
from regcvx.geometry.face import Layout
from regcvx.geometry.function import Function
from regcvx.geometry.pieces import Quadratic
from regcvx.geometry.table import Table
from regcvx.inputs.arrays import OPERATOR_LIMIT, Array, Grid, Matrix, compact, dense
from regcvx.inputs.evidence import silent
from regcvx.inputs.labels import Names
from regcvx.inputs.likelihood import Rows
from regcvx.inputs.matrices import add_columns, apply, column_norms, scale_rows, stack
from regcvx.inputs.noise import Whitener
from regcvx.inputs.probing import tabulate

Kept = TypeVar("Kept")


@dataclass(frozen=True, eq=False)
class Block:
    """Least-squares rows ½‖W (source x − centre)‖², and their whitened `matrix`."""

    rows: Rows
    matrix: Matrix

    @classmethod
    def of(cls, rows: Rows) -> "Block":
        return cls(rows, rows.noise.whiten_matrix(rows.matrix))

    @property
    def source(self) -> Matrix:
        return self.rows.matrix

    @property
    def centre(self) -> Array:
        return self.rows.centre

    @property
    def noise(self) -> Whitener:
        return self.rows.noise

    @property
    def level(self) -> float:
        """The scalar precision that is folded into the rows."""
        return self.noise.level

    @cached_property
    def diagonal(self) -> Array:
        return _squared_columns(self.matrix)

    @cached_property
    def target(self) -> Array:
        return self.noise.whiten(self.centre)

    @cached_property
    def evidence(self) -> int:
        """How many of its data say something about the noise level."""
        return len(self.centre) - int(silent(self.matrix, self.target).sum())

    @cached_property
    def gram(self) -> Array:
        return dense(self.matrix.T @ self.matrix)


@dataclass(frozen=True, eq=False)
class Objective:
    """The problem, apart from its y.

    `weights` multiply the precisions of each likelihood and of the prior, and `strength` multiplies
    f. They differ from 1 only within a Gibbs chain or along a path of strengths. A chain reports
    the precisions themselves, as `levels`, and its weights are those over the given ones, rounded.
    """

    likelihoods: tuple[Block, ...]
    prior: Block | None
    fixed: tuple[Block, ...]
    table: Table
    grid: Grid
    weights: tuple[float, ...]
    strength: float = 1.0
    levels: tuple[float, ...] = ()
    names: Names | None = None  # of the entries of x
    joint: bool = False  # whether results have an axis for the likelihoods
    outer: "Objective | None" = None  # of which this one is the `extended`
    _shared: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def build(
        cls, data: Sequence[Rows], prior: Rows | None, function: Function, grid: Grid, **labels: Any
    ) -> "Objective":
        likelihoods, own = tuple(map(Block.of, data)), None if prior is None else Block.of(prior)
        fixed = tuple(
            Block.of(Rows(p.matrix, p.offset, p.noise(w)))
            for p, w in zip(function.given, function.weights, strict=True)
            if isinstance(p, Quadratic)
        )
        table = Table(function, np.sqrt(sum(b.diagonal for b in (*likelihoods, own, *fixed) if b)))
        return cls(likelihoods, own, fixed, table, grid, (1.0,) * (len(data) + 1), **labels)

    def rebuilt(self, data: Sequence[Rows], function: Function) -> "Objective":
        prior = self.prior.rows if self.prior else None
        return self.build(data, prior, function, self.grid, names=self.names, joint=self.joint)

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)} | {"_shared": {}}

    def shared(self, build: Callable[["Objective"], Kept]) -> Kept:
        """`build(self)`, found once for the model and all of its reweightings."""
        if build not in self._shared:
            self._shared[build] = build(self)
        return self._shared[build]  # type: ignore[no-any-return]

    def reweighted(self, data: Any, prior: float, strength: float) -> "Objective":
        """`data` is one weight, or one for each likelihood."""
        weights = (*(data * np.ones(len(self.likelihoods))).tolist(), float(prior))
        return replace(self, weights=weights, strength=float(strength), levels=())

    def at_levels(self, levels: Array, strength: float) -> "Objective":
        """With these precisions, of each likelihood and of the prior."""
        given = [block.level if block else 1.0 for block in (*self.likelihoods, self.prior)]
        *data, prior = levels / given
        found = self.reweighted(np.array(data), prior if self.prior else 1.0, strength)
        return replace(found, levels=tuple(levels.tolist()))

    def reweighted_as(self, other: "Objective") -> "Objective":
        theirs: dict[str, Any] = {
            name: getattr(other, name) for name in ("weights", "strength", "levels")
        }
        same = all(getattr(self, name) == value for name, value in theirs.items())
        return self if same else replace(self, **theirs)

    def tabulated(self) -> "Objective":
        """With the matrix of A in place of an operator."""
        return self.shared(_tabulated) if self.matrix_free else self

    @property
    def extended(self) -> "Objective":
        """The same problem over x and the auxiliary variables of f, whose table has the faces."""
        return self.shared(_extended).reweighted_as(self) if self.function.lifted else self

    def extend(self, data: Array) -> Array:
        """Data for the `extended` objective, whose fixed rows differ."""
        if not self.function.lifted:
            return data
        found = np.tile(self.extended.centre, (*data.shape[:-1], 1))
        found[..., : self.random_rows] = data[..., : self.random_rows]
        return found

    @property
    def layout(self) -> Layout:
        return self.extended.table.patterns.layout

    @property
    def function(self) -> Function:
        return self.table.function

    @property
    def n(self) -> int:
        return self.table.n

    @cached_property
    def lower(self) -> Array:
        """The table's slopes, at this strength."""
        return self.table.lower * np.where(self.table.hard, 1.0, self.strength)

    @cached_property
    def upper(self) -> Array:
        return self.table.upper * np.where(self.table.hard, 1.0, self.strength)

    @cached_property
    def halfway(self) -> Array:
        """The middle of each row's interval of slopes; −∞ if it has no lower end."""
        return np.where(np.isinf(self.lower), 0.0, self.upper) / 2 + self.lower / 2

    @cached_property
    def blocks(self) -> list[tuple[float, Block]]:
        """The blocks of M, each with the weight of its squared residual."""
        random = zip(self.weights, (*self.likelihoods, self.prior), strict=True)
        return [(w, block) for w, block in random if block] + [
            (self.strength, b) for b in self.fixed
        ]

    @cached_property
    def precisions(self) -> list[tuple[float, bool]]:
        """For each block an exact factor, and whether it stands in place of the given precision."""
        found = [(weight, False) for weight, _ in self.blocks]
        for k, (level, block) in enumerate(
            zip(self.levels, (*self.likelihoods, self.prior), strict=False)
        ):
            if block and block.noise.given.shape == (1,):
                found[k] = level, True
        return found

    @cached_property
    def block_weights(self) -> tuple[float, ...]:
        return tuple(weight for weight, _ in self.blocks)

    @property
    def data_rows(self) -> int:
        return sum(len(block.centre) for block in self.likelihoods)

    @property
    def evidence(self) -> int:
        return sum(block.evidence for block in self.likelihoods)

    @property
    def random_rows(self) -> int:
        return self.data_rows + (len(self.prior.target) if self.prior else 0)

    @cached_property
    def row_factors(self) -> Array:
        return np.concatenate([np.full(len(b.target), weight**0.5) for weight, b in self.blocks])

    @cached_property
    def target(self) -> Array:
        """The unperturbed y."""
        return self.row_factors * np.concatenate([block.target for _, block in self.blocks])

    @cached_property
    def centre(self) -> Array:
        """The unperturbed data: b, c and the Tikhonov offsets, in the user's units."""
        return np.concatenate([block.centre for _, block in self.blocks])

    @cached_property
    def _parts(self) -> list[slice]:
        ends = np.cumsum([len(block.centre) for _, block in self.blocks])
        return [slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False)]

    def split(self, rows: Array) -> list[Array]:
        """The last axis, block by block."""
        return [rows[..., part] for part in self._parts]

    def perturbed(self, noise: Array, centre: Array | None = None) -> Array:
        """The data for each row of standard normal noise. These doubles define the draw."""
        data = np.tile(self.centre if centre is None else centre, (len(noise), 1))
        for (weight, block), part in zip(self.blocks, self._parts, strict=True):
            if part.start < self.random_rows:
                colored = block.noise.color(noise[:, part])
                data[:, part] += _scaled(colored, weight**-0.5)
        return data

    def whiten(self, data: Array) -> Array:
        """y, for a vector of data or for each row."""
        pairs = zip(self.blocks, self._parts, strict=True)
        parts = [
            _scaled(block.noise.whiten(data[..., part]), weight**0.5)
            for (weight, block), part in pairs
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    @cached_property
    def adjoint(self) -> Matrix:
        return sp.csr_array(self.matrix.T) if sp.issparse(self.matrix) else self.matrix.T

    def pull(self, data: Array) -> Array:
        """Mᵀy."""
        return np.asarray(self.adjoint @ self.whiten(data))

    @property
    def matrix_free(self) -> bool:
        return any(isinstance(block.matrix, LinearOperator) for block in self.likelihoods)

    def require_matrix(self, purpose: str) -> None:
        if self.matrix_free:
            rows, columns = self.data_rows, self.n
            raise TooLargeError(
                f"A is a {rows} × {columns} operator, and {purpose} needs a matrix; operators of "
                f"up to {OPERATOR_LIMIT:,} entries are turned into one. Use solver='active-set', "
                "which probes a larger one, or pass A as a sparse matrix; solver=rc.ADMM(...) "
                "needs only products"
            )

    @cached_property
    def matrix(self) -> Matrix:
        """M; a LinearOperator if `matrix_free`."""
        parts = [block.matrix for _, block in self.blocks]
        if self.matrix_free:
            return _stacked_operator(parts, self.row_factors)
        matrix = parts[0] if len(parts) == 1 else compact(stack(parts))
        return matrix if set(self.block_weights) == {1} else scale_rows(self.row_factors, matrix)

    @cached_property
    def lifted(self) -> Matrix:
        """M as it acts on the table's z."""
        return add_columns(self.matrix, self.table.size - self.n)

    @cached_property
    def absolute(self) -> Matrix:
        return abs(self.lifted)

    @cached_property
    def gram(self) -> Array:
        """MᵀM, dense."""
        return np.asarray(sum(weight * block.gram for weight, block in self.blocks))

    @cached_property
    def diagonal(self) -> Array:
        """Of MᵀM."""
        return np.asarray(sum(weight * block.diagonal for weight, block in self.blocks))

    @cached_property
    def curvature(self) -> float:
        """The mean diagonal entry of MᵀM, or 1 if M is zero."""
        return float(np.mean(self.diagonal)) or 1.0

    def typical_size(self, y: Array) -> float:
        """The size of the entries of x that these data suggest, by one steepest-descent step."""
        direction = self.matrix.T @ y
        peak = np.abs(direction).max()
        if peak == 0:
            return self.curvature**-0.5
        direction = direction / peak
        return float(peak * (direction @ direction) / np.sum((self.matrix @ direction) ** 2))

    def value(self, x: Array, y: Array, penalty: Array | None = None) -> Array:
        """The objective without the constraints, for one problem or a batch; f(x) may be known."""
        penalty = self.function.penalty(x) if penalty is None else penalty
        residual = (apply(self.matrix, x) - y)[..., : self.random_rows]
        return 0.5 * np.sum(residual**2, axis=-1) + self.strength * penalty


def objective_of(model: Any, name: str = "model") -> Objective:
    """The objective behind a `Posterior` or a `RegularizedGaussian`."""
    objective = getattr(model, "_objective", None)
    if not isinstance(objective, Objective):
        raise TypeError(f"{name} must be a Posterior or a RegularizedGaussian, got {model!r:.60}")
    return objective


def _scaled(values: Array, factor: float) -> Array:
    return values if factor == 1 else values * factor


def _tabulated(objective: Objective) -> Objective:
    data = [
        replace(block.rows, matrix=tabulate(block.source, objective.grid, block.noise.root))
        if isinstance(block.source, LinearOperator)
        else block.rows
        for block in objective.likelihoods
    ]
    return objective.rebuilt(data, objective.function)


def _extended(objective: Objective) -> Objective:
    function = objective.function.flat

    def wide(block: Block) -> Rows:
        return replace(block.rows, matrix=add_columns(block.source, function.auxiliaries))

    data, prior = (
        map(wide, objective.likelihoods),
        wide(objective.prior) if objective.prior else None,
    )
    grid = Grid((objective.n + function.auxiliaries,), "C")
    return Objective.build(list(data), prior, function, grid, outer=objective)


def _probe(size: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], size)


def _squared_columns(matrix: Matrix) -> Array:
    """The squared column norms; for an operator, an estimate of their mean."""
    if isinstance(matrix, LinearOperator):
        size = matrix.shape[1]
        return np.full(size, np.sum((matrix @ _probe(size)) ** 2) / size)
    return column_norms(matrix) ** 2


def _stacked_operator(parts: list[Matrix], factors: Array) -> LinearOperator:
    ends = np.cumsum([part.shape[0] for part in parts])

    def forward(x: Array) -> Array:
        return factors * np.concatenate([part @ x.ravel() for part in parts])

    def adjoint(y: Array) -> Array:
        blocks = np.split(factors * y.ravel(), ends[:-1])
        return np.sum([part.T @ block for part, block in zip(parts, blocks, strict=True)], axis=0)

    shape = (int(ends[-1]), parts[0].shape[1])
    return LinearOperator(shape, matvec=forward, rmatvec=adjoint, dtype=np.float64)
