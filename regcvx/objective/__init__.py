"""The one problem that every model reduces to: minimize ½‖M x − y‖² + f(x).

M stacks the whitened data rows, the whitened prior rows and any Tikhonov rows. A draw perturbs the
data of the first two blocks, which adds standard normal noise to y.

| part | what it holds | who needs it |
|---|---|---|
| `targets` | y, and the data behind it | the samplers |
| `design` | M | the solvers |
| `table`, `slopes` | the rows of f, and their slopes at this strength | the solvers and the proof |

`products` has the same problem with M known through its products alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import starmap
from typing import Any, TypeVar

import numpy as np
from scipy.sparse.linalg import LinearOperator

from regcvx.errors import TooLargeError
from regcvx.geometry.face import Layout
from regcvx.geometry.function import Function
from regcvx.geometry.pieces import Quadratic
from regcvx.geometry.table import Table
from regcvx.geometry.tabulation import table_of
from regcvx.inputs.arrays import OPERATOR_LIMIT, Array, Grid, Matrix
from regcvx.inputs.forward import Original
from regcvx.inputs.labels import Names
from regcvx.inputs.likelihood import DataRows
from regcvx.inputs.matrices import add_columns, apply, identity
from regcvx.inputs.noise import whitener
from regcvx.inputs.operators import require_adjoint
from regcvx.inputs.probing import Probed, tabulate
from regcvx.objective.blocks import Block, Weighted
from regcvx.objective.design import Design
from regcvx.objective.slopes import Slopes
from regcvx.objective.targets import Targets

Kept = TypeVar("Kept")


@dataclass(frozen=True, eq=False)
class Objective:
    """The problem for all right-hand sides y: its least-squares blocks and its table of rows.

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
    operators: tuple[Probed, ...] = ()  # which its matrices were found from, by probing
    _shared: dict[Any, Any] = field(default_factory=dict)
    _setup: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def build(
        cls,
        data: Sequence[DataRows],
        prior: DataRows | None,
        function: Function,
        grid: Grid,
        like: "Objective | None" = None,
        **labels: Any,
    ) -> "Objective":
        """Return the objective, with whatever is the same in the one it is `like` taken over."""
        known = [block for _, block in like.design.blocks] if like else []
        likelihoods = tuple(Block.of(rows, known) for rows in data)
        own = None if prior is None else Block.of(prior, known)
        fixed = tuple(
            Block.of(DataRows(p.matrix, p.offset, p.noise(w)), known)
            for p, w in zip(function.given, function.weights, strict=True)
            if isinstance(p, Quadratic)
        )
        blocks = [block for block in (*likelihoods, own, *fixed) if block]
        same = len(blocks) == len(known) and all(map(Block.shares_matrix, blocks, known))
        if like and same and like.function is function:
            table = like.table
        else:
            table = table_of(function, np.sqrt(sum(block.diagonal for block in blocks)))
        if like and same and like.grid == grid and table.has_rows_of(like.table):
            labels["_setup"] = like._setup
        return cls(likelihoods, own, fixed, table, grid, (1.0,) * (len(data) + 1), **labels)

    def __getstate__(self) -> dict[str, Any]:
        own = {item.name: getattr(self, item.name) for item in fields(self)}
        return own | {"_shared": {}, "_setup": {}}

    def shared(self, build: Callable[["Objective"], Kept]) -> Kept:
        """Return `build(self)`, which is found once for the model and all of its reweightings."""
        if build not in self._shared:
            self._shared[build] = build(self)
        return self._shared[build]  # type: ignore[no-any-return]

    def setup(self, key: Any, build: Callable[[], Kept]) -> Kept:
        """Return `build()`, which must depend on neither the data nor the slopes of f.

        It is found once for all the models that `replace` derives with other data or strengths.
        """
        if key not in self._setup:
            self._setup[key] = build()
        return self._setup[key]  # type: ignore[no-any-return]

    def with_data(self, data: Array) -> "Objective":
        """Return the objective whose likelihoods have these data, sharing this one's set-up."""
        parts = zip(self.likelihoods, self.targets.split(data), strict=False)
        return self.with_likelihoods([replace(block.rows, centre=part) for block, part in parts])

    def with_likelihoods(self, rows: Sequence[DataRows]) -> "Objective":
        """Return the objective with these likelihoods, and with weights and a strength of 1."""
        prior = self.prior.rows if self.prior else None
        labels = {"names": self.names, "joint": self.joint, "operators": self.operators}
        return self.build(rows, prior, self.function, self.grid, self, **labels)

    def reweighted(self, data: Any, prior: float, strength: float) -> "Objective":
        """Return the objective with these multiples of the precisions and of f.

        `data` is one weight for all likelihoods, or one for each.
        """
        weights = (*(data * np.ones(len(self.likelihoods))).tolist(), float(prior))
        return replace(self, weights=weights, strength=float(strength), levels=())

    def at_levels(self, levels: Array, strength: float) -> "Objective":
        """Return the objective with these precisions, of each likelihood and then of the prior."""
        given = [block.level if block else 1.0 for block in (*self.likelihoods, self.prior)]
        *data, prior = levels / given
        found = self.reweighted(np.array(data), prior if self.prior else 1.0, strength)
        return replace(found, levels=tuple(levels.tolist()))

    def reweighted_as(self, other: "Objective") -> "Objective":
        """Return the objective with another one's weights and strength."""
        theirs: dict[str, Any] = {
            name: getattr(other, name) for name in ("weights", "strength", "levels")
        }
        same = all(getattr(self, name) == value for name, value in theirs.items())
        return self if same else replace(self, **theirs)

    def tabulated(self) -> "Objective":
        """Return the objective with a matrix in place of each operator."""
        return self.shared(_tabulated) if self.design.matrix_free else self

    def probed(self) -> dict[int, Probed]:
        """Return the matrix of each likelihood whose A is an operator, by its place."""

        def found() -> dict[int, Probed]:
            self.require_unchanged()
            return {
                k: tabulate(block.source, self.grid, block.noise.root)
                for k, block in enumerate(self.likelihoods)
                if isinstance(block.source, LinearOperator)
            }

        return self.setup("probed", found)

    def require_unchanged(self) -> None:
        """Raise if the caller has changed an operator that was too large to keep as a matrix."""
        for block in self.likelihoods:
            if block.rows.fingerprint:
                block.rows.fingerprint.require_unchanged()

    @property
    def extended(self) -> "Objective":
        """Return the same problem over x and f's auxiliary variables. Its table has the faces."""
        return self.shared(_extended).reweighted_as(self) if self.function.lifted else self

    @property
    def layout(self) -> Layout:
        """Return each term's name, and the number of signs that it has in a face."""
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

    def weighted_blocks(self) -> Weighted:
        """Return the likelihoods, the prior and the Tikhonov terms, each with its weight."""
        random = zip(self.weights, (*self.likelihoods, self.prior), strict=True)
        blocks = [(weight, block) for weight, block in random if block]
        return blocks + [(self.strength, block) for block in self.fixed]

    @cached_property
    def design(self) -> Design:
        return Design(self.weighted_blocks(), self.table.size)

    @cached_property
    def slopes(self) -> Slopes:
        return Slopes(self.table, self.strength)

    def value(self, x: Array, y: Array, penalty: Array | None = None) -> Array:
        """Return ½ ‖M x − y‖² + f(x) without the constraints, for one problem or a batch.

        Pass `penalty` if f(x) is known already.
        """
        penalty = self.function.penalty(x) if penalty is None else penalty
        residual = (apply(self.design.matrix, x) - y)[..., : self.targets.random_rows]
        return 0.5 * np.sum(residual**2, axis=-1) + self.strength * penalty


@dataclass(frozen=True, eq=False)
class Source:
    """The model that a result came from. A file doesn't keep it, and nor does a pickle."""

    objective: Objective | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, ()

    def __deepcopy__(self, _: Any) -> "Source":
        return self


def is_model(value: Any) -> bool:
    """Return whether this is a `Posterior` or a `RegularizedGaussian`."""
    return isinstance(getattr(value, "_outline", None), Objective)


def objective_of(model: Any, solver: Any = None, progress: bool = True) -> Objective:
    """Return the objective behind a model. A `solver` that needs no matrix may be spared one."""
    if not is_model(model):
        raise TypeError(f"model must be a Posterior or a RegularizedGaussian, got {model!r:.60}")
    objective: Objective = model._objective_for(solver, progress)
    objective.require_unchanged()
    return objective


def require_matrix(objective: Objective, purpose: str) -> None:
    """Raise `TooLargeError` if the model has an operator where `purpose` needs a matrix."""
    if objective.design.matrix_free:
        rows, columns = objective.targets.data_rows, objective.n
        raise TooLargeError(
            f"A is a {rows} × {columns} operator, and {purpose} needs a matrix; operators of "
            f"up to {OPERATOR_LIMIT:,} entries are turned into one. Use solver='auto', which "
            "takes 'active-set' to probe a larger one or 'matrix-free' to use products alone; or "
            "pass A as a sparse matrix"
        )


def adjoint_mismatch(objective: Objective) -> float:
    """Test the adjoint of each operator, once for a model, and return the largest mismatch."""
    operators = [b.source for b in objective.likelihoods if isinstance(b.source, LinearOperator)]
    return objective.setup(
        "adjoint", lambda: max((require_adjoint("A", each) for each in operators), default=0.0)
    )


def projection_problem(objective: Objective) -> Objective:
    """Return the objective whose minimizer is the feasible point that is nearest to its data."""
    hard, n = np.flatnonzero([piece.hard for piece in objective.function.given]), objective.n
    rows = DataRows(identity(n), np.zeros(n), whitener("a precision", 1.0, n))
    return Objective.build([rows], None, objective.function.only(hard), objective.grid)


def extended_data(objective: Objective, data: Array) -> Array:
    """Return the data for the extended objective, whose unperturbed rows differ."""
    if not objective.function.lifted:
        return data
    found = np.tile(objective.extended.targets.centre, (*data.shape[:-1], 1))
    rows = objective.targets.random_rows
    found[..., :rows] = data[..., :rows]
    return found


def _derived(
    objective: Objective,
    name: str,
    change: Callable[[int, Block], Matrix],
    function: Function,
    grid: Grid,
    **labels: Any,
) -> Objective:
    """Return the objective with each random block's matrix changed, reusing an earlier set-up."""
    blocks = [*objective.likelihoods, *filter(None, [objective.prior])]
    matrices = objective.setup((name, "matrices"), lambda: list(starmap(change, enumerate(blocks))))
    rows = [
        replace(b.rows, matrix=matrix, original=Original())
        for b, matrix in zip(blocks, matrices, strict=True)
    ]
    prior = rows.pop() if objective.prior else None
    found = Objective.build(rows, prior, function, grid, objective._setup.get(name), **labels)
    objective._setup.setdefault(name, found)
    return found


def _tabulated(objective: Objective) -> Objective:
    probed = objective.probed()
    labels = {"names": objective.names, "joint": objective.joint, "operators": (*probed.values(),)}

    def matrix(k: int, block: Block) -> Matrix:
        return probed[k].matrix if k in probed else block.source

    return _derived(objective, "tabulated", matrix, objective.function, objective.grid, **labels)


def _extended(objective: Objective) -> Objective:
    function = objective.function.flat

    def wide(_: int, block: Block) -> Matrix:
        return add_columns(block.source, function.auxiliaries)

    grid = Grid((objective.n + function.auxiliaries,), "C")
    labels = {"outer": objective, "operators": objective.operators}
    return _derived(objective, f"extended by {grid.size}", wide, function, grid, **labels)
