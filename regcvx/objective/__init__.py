"""The one problem that every model reduces to: minimize ½‖M x − y‖² + f(x).

M stacks the whitened data rows, the whitened prior rows and any Tikhonov rows. A draw perturbs the
data of the first two blocks, which adds standard normal noise to y.

| part | what it holds | who needs it |
|---|---|---|
| `targets` | y, and the data behind it | the samplers |
| `design` | M | the solvers |
| `table`, `slopes` | the rows of f, and their slopes at this strength | the solvers and the proof |
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.sparse.linalg import LinearOperator

from regcvx.errors import TooLargeError
from regcvx.geometry.face import Layout
from regcvx.geometry.function import Function
from regcvx.geometry.pieces import Quadratic
from regcvx.geometry.table import Table
from regcvx.geometry.tabulation import table_of
from regcvx.inputs.arrays import OPERATOR_LIMIT, Array, Grid
from regcvx.inputs.labels import Names
from regcvx.inputs.likelihood import Rows
from regcvx.inputs.matrices import add_columns, apply
from regcvx.inputs.probing import tabulate
from regcvx.objective.blocks import Block
from regcvx.objective.design import Design
from regcvx.objective.slopes import Slopes
from regcvx.objective.targets import Targets

Kept = TypeVar("Kept")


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
        table = table_of(
            function, np.sqrt(sum(b.diagonal for b in (*likelihoods, own, *fixed) if b))
        )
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
        return self.shared(_tabulated) if self.design.matrix_free else self

    @property
    def extended(self) -> "Objective":
        """The same problem over x and the auxiliary variables of f, whose table has the faces."""
        return self.shared(_extended).reweighted_as(self) if self.function.lifted else self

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
    def targets(self) -> Targets:
        data_rows = sum(len(block.centre) for block in self.likelihoods)
        prior_rows = len(self.prior.centre) if self.prior else 0
        return Targets(self.design.blocks, data_rows, data_rows + prior_rows)

    @cached_property
    def design(self) -> Design:
        random = zip(self.weights, (*self.likelihoods, self.prior), strict=True)
        blocks = [(weight, block) for weight, block in random if block]
        return Design(blocks + [(self.strength, block) for block in self.fixed], self.table.size)

    @cached_property
    def slopes(self) -> Slopes:
        return Slopes(self.table, self.strength)

    def value(self, x: Array, y: Array, penalty: Array | None = None) -> Array:
        """The objective without the constraints, for one problem or a batch; f(x) may be known."""
        penalty = self.function.penalty(x) if penalty is None else penalty
        residual = (apply(self.design.matrix, x) - y)[..., : self.targets.random_rows]
        return 0.5 * np.sum(residual**2, axis=-1) + self.strength * penalty


def objective_of(model: Any, name: str = "model") -> Objective:
    """The objective behind a `Posterior` or a `RegularizedGaussian`."""
    objective = getattr(model, "_objective", None)
    if not isinstance(objective, Objective):
        raise TypeError(f"{name} must be a Posterior or a RegularizedGaussian, got {model!r:.60}")
    return objective


def require_matrix(objective: Objective, purpose: str) -> None:
    if objective.design.matrix_free:
        rows, columns = objective.targets.data_rows, objective.n
        raise TooLargeError(
            f"A is a {rows} × {columns} operator, and {purpose} needs a matrix; operators of "
            f"up to {OPERATOR_LIMIT:,} entries are turned into one. Use solver='active-set', "
            "which probes a larger one, or pass A as a sparse matrix; solver=rc.ADMM(...) "
            "needs only products"
        )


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

    data = map(wide, objective.likelihoods)
    prior = wide(objective.prior) if objective.prior else None
    grid = Grid((objective.n + function.auxiliaries,), "C")
    return Objective.build(list(data), prior, function, grid, outer=objective)
