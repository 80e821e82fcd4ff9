"""This module reads a CVXPY expression, atom by atom, as an affine map of a growing vector z.

z begins with x. A nonlinear atom adds *symbols* to it: entries that stand for the atom's values, as
`symbols` explains. The atom's result is then affine in z like everything else. An array's entries
are always listed in CVXPY's order, which is by columns ("F").
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.reductions.complex2real.complex2real import Complex2Real

from regcvx.inputs.arrays import Array, Grid, dense
from regcvx.terms.penalties import POWERS
from regcvx.terms.reading.affine import Affine
from regcvx.terms.reading.symbols import (
    Form,
    Kink,
    Largest,
    Norm,
    Square,
    Symbols,
    Total,
    Unreadable,
)
from regcvx.terms.reading.trees import Trees, class_name

_LINEAR_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds"}
_SPELLINGS = {
    "Pnorm": "pnorm",
    "Power": "power",
    "QuadForm": "quad_form",
    "GeoMean": "geo_mean",
    "HuberPerspectiveAtom": "huber with a scale",
    "MatrixFrac": "matrix_frac",
    "SuppFuncAtom": "suppfunc",
}


def name_of(node: Any) -> str:
    """Return the name of a node's atom as the user would write it, such as "quad_form"."""
    name = class_name(node).removesuffix("Approx")
    return _SPELLINGS.get(name, name)


def _beyond(node: Any) -> Unreadable:
    """Return the error for an atom that has no reading, or none with these settings."""
    return Unreadable(
        f"uses {name_of(node)}, which regcvx can't read as piecewise linear-quadratic"
    )


def _values(node: Any) -> Array:
    """Return the value of a constant node as a vector, by columns."""
    return np.asarray(dense(node.value), dtype=float).ravel("F")


def _power_of(pnorm: Any) -> float:
    """Return the p of a p-norm as the user gave it, and make the atom use that p.

    CVXPY rounds p to a fraction. The atom belongs to a private copy, and changing it lets the
    reading be checked against the norm that the user meant.
    """
    pnorm.p = float(pnorm.original_p)
    return float(pnorm.p)


def _in_reals(part: Any) -> Any:
    """Return the real or the imaginary part of an affine expression, with no complex constant."""
    return Complex2Real().apply(cp.Problem(cp.Minimize(0), [part <= 0]))[0].constraints[0].expr


def _places(shape: tuple[int, ...]) -> Array:
    """Return an array of this shape that holds each entry's place in CVXPY's order."""
    return np.arange(int(np.prod(shape))).reshape(shape, order="F")


class Reader:
    """Making this object reads a copy of the trees into affine maps of z.

    A method named `_atom_<name>` reads the CVXPY atom of that name. It takes the node and the maps
    of its arguments, and returns the map of its result. An atom without such a method is
    `Unreadable`.

    Attributes
    ----------
    n, width
        The lengths of x and of z.
    cost
        The penalty, as a map with one row. `tree` is the CVXPY expression that it was read from.
    limits
        Each constraint, as a pair: its rows, and whether they must equal 0 or be at most 0.
    symbols
        The blocks of symbols, each after those that its argument uses.
    variables
        The entries of z that hold each CVXPY variable, with that variable.
    steps
        For each other block of z, its entries and a function that computes their true values from
        the entries before. The check uses these.
    claims
        Each constraint's CVXPY expression, with the map that should equal it at such a z.
    """

    def __init__(self, trees: Trees, grid: Grid) -> None:
        variable, cost, constraints = trees.fresh()
        self.order, self.n, self.width = grid.order, variable.size, 0
        self.takes_complex = grid.is_complex  # for a real x, checkpoints hold such terms unread
        self.symbols: list[Symbols] = []
        self.steps: list[tuple[slice, Callable[[Array], Array]]] = []
        self.variables: list[tuple[slice, Any]] = []
        self.limits: list[tuple[Affine, bool]] = []
        self.claims: list[tuple[Any, Affine]] = []
        self._known: dict[int, tuple[Any, Affine]] = {}
        self._atom = ""
        self.read(variable)
        self.tree, self.cost = cost, self.read(cost)
        for constraint in constraints:
            self._constrain(constraint)

    def read(self, node: Any) -> Affine:
        """Return the map of a node. One that occurs twice is read once, and shares its symbols."""
        if id(node) not in self._known:
            self._known[id(node)] = node, self._read(node)
        return self._known[id(node)][1]

    def _read(self, node: Any) -> Affine:
        """Return the map of a node that hasn't been read before, by the rule for its kind."""
        if node.is_complex():
            raise Unreadable(f"has {name_of(node)} of complex values")
        if isinstance(node, cp.Variable):
            return self._variable(node)
        if node.is_constant():
            return Affine.fixed(_values(node))
        if any(argument.is_complex() for argument in node.args):
            return self._of_complex(node)
        if isinstance(node, AffAtom):
            return self._linear(node)
        rule = getattr(self, f"_atom_{name_of(node)}", None)
        if rule is None:
            raise _beyond(node)
        arguments = [self.read(argument) for argument in node.args]
        self._atom = name_of(node)
        return rule(node, *arguments)  # type: ignore[no-any-return]

    def _of_complex(self, node: Any) -> Affine:
        """Return the map of a real atom of one complex argument, from that argument's two parts."""
        name, argument, others = name_of(node), node.args[0], node.args[1:]
        plain = argument.is_affine() and not any(v.is_complex() for v in argument.variables())
        plain &= all(each.is_constant() and each.is_real() for each in others)
        if not (plain and self.takes_complex):
            raise Unreadable(f"has {name} of complex values")
        parts = [self.read(_in_reals(part(argument))) for part in (cp.real, cp.imag)]
        self._atom = name
        if name in ("real", "imag"):
            return parts[name == "imag"]
        if name == "quad_over_lin":
            first, second = (self._atom_quad_over_lin(node, p, self.read(others[0])) for p in parts)
            return first + second
        whole = name == "pnorm" and _power_of(node) == 2
        if not (whole or name in ("abs", "norm1")):
            raise Unreadable(f"has {name} of moduli, which is a norm of norms or the like")
        runs = [self._runs(node, rows)[0] for rows in parts] if whole else parts
        pairs = Affine.stacked(runs)[np.arange(2 * argument.size).reshape(2, -1).ravel("F")]
        norms = self._define(Norm, pairs, node.shape if whole else argument.shape, 2.0)
        return self._sums(node, norms) if name == "norm1" else norms

    def _allocate(self, count: int) -> slice:
        """Add so many entries to z, and return their places."""
        self.width += count
        return slice(self.width - count, self.width)

    def _variable(self, node: Any) -> Affine:
        """Add a variable to z, record any signs or bounds as constraints, and return its map."""
        if others := {name for name, on in node.attributes.items() if on} - _LINEAR_ATTRIBUTES:
            raise Unreadable(f"has a variable with the attribute {min(others)}")
        self.variables.append((columns := self._allocate(node.size), node))
        self._known[id(node)] = node, Affine.of_columns(columns)
        for constraint in node.domain:
            self._constrain(constraint)
        return self.read(node)

    def _constrain(self, constraint: Any) -> None:
        """Read a CVXPY constraint, and add its rows to `limits` and to `claims`."""
        kind = name_of(constraint)
        if kind == "SOC":
            bound, rows = constraint.args
            tree = cp.norm(rows, 2, axis=constraint.axis if rows.ndim > 1 else None) - bound
        elif kind in ("Inequality", "Equality", "NonPos", "NonNeg", "Zero"):
            tree = -constraint.expr if kind == "NonNeg" else constraint.expr
        else:
            raise Unreadable(f"has a constraint of the kind {kind}")
        for part in (cp.real(tree), cp.imag(tree)) if tree.is_complex() else (tree,):
            self.claims.append((part, rows := self.read(part)))
            self.limits.append((rows[self._listing(tree.shape)], kind in ("Equality", "Zero")))

    def _linear(self, node: Any) -> Affine:
        """Return the map of an affine atom, such as a sum, an index or a product with a matrix.

        One rule serves them all. The atom is applied to new variables in place of its arguments,
        and CVXPY's gradient there is the atom's matrix.
        """
        moving = {k: self.read(each) for k, each in enumerate(node.args) if not each.is_constant()}
        arguments = list(node.args)
        for k in moving:
            arguments[k] = cp.Variable(node.args[k].shape, value=np.zeros(node.args[k].shape))
        try:
            with np.errstate(all="ignore"):
                alone = node.copy(arguments)
                constant, gradient = _values(alone), alone.grad
            parts = [gradient[arguments[k]] for k in moving]
            parts = [sp.csr_array(g if sp.issparse(g) else np.atleast_2d(g)) for g in parts]
            found = Affine.stacked(list(moving.values())).mapped(sp.vstack(parts).T)
            return found + Affine.fixed(constant)
        except (NotImplementedError, ValueError, TypeError):
            raise Unreadable(f"uses {name_of(node)}, whose matrix CVXPY doesn't give") from None

    def _listing(self, shape: tuple[int, ...]) -> Array:
        """Return the places of an array's entries, listed in the model's order and not in CVXPY's.

        A face lists its signs in this order, as it does for the built-in terms.
        """
        return _places(shape).ravel(self.order)

    def _define(
        self, kind: type[Symbols], rows: Affine, shape: tuple[int, ...], *settings: Any
    ) -> Affine:
        """Add an array of symbols of this kind and shape to z, and return the map to their values.

        `rows` holds their arguments: an equal group of consecutive rows for each symbol. `settings`
        are the kind's own further fields, such as a norm's p.
        """
        listing = self._listing(shape)
        size, first = len(rows) // len(listing), self._allocate(len(listing)).start
        rows = rows[(listing[:, None] * size + np.arange(size)).ravel()]
        own = kind(self._atom, first, rows, size, rows.unit, *settings)
        self.symbols.append(own)
        self.steps.append((own.columns, lambda z: own.value(rows(z).reshape(-1, size)) / own.unit))
        return Affine.of_columns(own.columns, own.unit)[np.argsort(listing)]

    def _free(self, count: int, unit: float, best: Callable[[Array], Array]) -> Affine:
        """Add so many auxiliary variables to z, and return the map to their values.

        The term is minimized over them. A value is `unit` times its entry of z. `best` computes
        optimal values from the earlier entries, and only the check needs it.
        """
        columns = self._allocate(count)
        self.steps.append((columns, lambda z: best(z) / unit))
        return Affine.of_columns(columns, unit)

    def _runs(self, node: Any, rows: Affine) -> tuple[Affine, int]:
        """Return the argument's rows in groups, and a group's size.

        This is for an atom that reduces along an axis. Each entry of its result then depends on one
        group of consecutive rows.
        """
        places, axis = _places(node.args[0].shape), getattr(node, "axis", None)
        axes = tuple(range(places.ndim)) if axis is None else tuple(np.atleast_1d(axis))
        places = np.moveaxis(places, axes, range(len(axes)))
        return rows[places.ravel("F")], places.size // node.size

    def _sums(self, node: Any, rows: Affine) -> Affine:
        """Return the sums of the rows along the atom's axis, or of them all if it has none."""
        rows, size = self._runs(node, rows)
        return rows.sums(np.arange(len(rows)) // size, node.size)

    def _absolute(self, node: Any, rows: Affine) -> Affine:
        """Return the map of |node|, given the node's own map.

        A nonlinear node of known sign needs no new symbols, since its absolute value is itself or
        its negative.
        """
        if not node.is_affine() and (node.is_nonneg() or node.is_nonpos()):
            return rows if node.is_nonneg() else -rows
        return self._define(Kink, rows, node.shape, True)

    def _atom_abs(self, node: Any, rows: Affine) -> Affine:
        return self._absolute(node.args[0], rows)

    def _atom_norm1(self, node: Any, rows: Affine) -> Affine:
        return self._sums(node, self._absolute(node.args[0], rows))

    def _norm(self, node: Any, rows: Affine, p: float) -> Affine:
        """Return the map of the p-norms along the atom's axis. That of one entry is |t|."""
        if node.size == len(rows):
            return self._atom_norm1(node, rows)
        return self._define(Norm, self._runs(node, rows)[0], node.shape, p)

    def _atom_norm_inf(self, node: Any, rows: Affine) -> Affine:
        return self._norm(node, rows, np.inf)

    def _atom_pnorm(self, node: Any, rows: Affine) -> Affine:
        if not POWERS[0] < _power_of(node) < POWERS[1]:
            raise _beyond(node)
        return self._norm(node, rows, _power_of(node))

    def _atom_max(self, node: Any, rows: Affine) -> Affine:
        return self._define(Largest, self._runs(node, rows)[0], node.shape)

    def _atom_min(self, node: Any, rows: Affine) -> Affine:
        return -self._atom_max(node, -rows)

    def _atom_maximum(self, node: Any, *arguments: Affine) -> Affine:
        """Return the map of an entrywise maximum, with its arguments broadcast to one shape.

        The maximum of one varying argument t and a constant c is read as c + max(t − c, 0). That is
        a kink, which needs no variable for the maximum's level.
        """
        spread = [np.broadcast_to(_places(each.shape), node.shape).ravel("F") for each in node.args]
        parts = [rows[places] for rows, places in zip(arguments, spread, strict=True)]
        floors = [part.constant for part in parts if not part.matrix.nnz]
        parts = [part for part in parts if part.matrix.nnz] or parts
        if floors:
            floor = Affine.fixed(np.max(floors, axis=0))
            if len(parts) == 1:
                return floor + self._define(Kink, parts[0] - floor, node.shape, False)
            parts.append(floor)
        runs = np.arange(len(parts) * node.size).reshape(len(parts), -1).ravel("F")
        return self._define(Largest, Affine.stacked(parts)[runs], node.shape)

    def _atom_minimum(self, node: Any, *arguments: Affine) -> Affine:
        return -self._atom_maximum(node, *(-rows for rows in arguments))

    def _atom_cummax(self, node: Any, rows: Affine) -> Affine:
        """Return the running maximum as variables that are at least the rows and never fall."""
        shape, axis = node.args[0].shape, node.axis
        found = self._free(
            len(rows),
            rows.unit,
            lambda z: np.maximum.accumulate(rows(z).reshape(shape, order="F"), axis).ravel("F"),
        )
        before, after = (np.delete(_places(shape), end, axis).ravel() for end in (-1, 0))
        self.limits += [(rows - found, False), (found[before] - found[after], False)]
        return found

    def _largest(self, rows: Affine, k: Array) -> Affine:
        """Return the map of the sum of the k[j] largest rows in each group j of consecutive rows.

        That sum is the minimum of k τ + Σ max(t − τ, 0) over an auxiliary variable τ.
        """
        count, size = len(k), len(rows) // len(k)
        owner, rank = np.arange(len(rows)) // size, size - np.ceil(k).astype(int)
        level = self._free(
            count, rows.unit, lambda z: np.sort(rows(z).reshape(count, -1))[np.arange(count), rank]
        )
        above = self._define(Kink, rows - level[owner], (len(rows),), False)
        return self._define(Total, level * k + above.sums(owner, count), (count,))

    def _atom_sum_largest(self, node: Any, rows: Affine) -> Affine:
        runs, size = self._runs(node, rows)
        if node.k >= size:
            return self._sums(node, rows)
        return self._largest(runs, np.full(node.size, float(node.k)))

    def _atom_dotsort(self, node: Any, rows: Affine, weights: Affine) -> Affine:
        """Return the map of the dot product of the sorted rows with the sorted weights.

        With the weights w in falling order, it is the last weight times the sum of all the rows,
        plus Σₖ (wₖ − wₖ₊₁) times the sum of the k largest.
        """
        w = -np.sort(-np.pad(weights.constant, (0, len(rows) - len(weights))))
        found, k = rows.mapped(np.full((1, len(rows)), w[-1])), np.flatnonzero(np.diff(w)) + 1
        if not len(k):
            return found
        sums = self._largest(rows[np.tile(np.arange(len(rows)), len(k))], 1.0 * k)
        return found + sums.mapped((w[k - 1] - w[k])[None])

    def _squares(self, node: Any, rows: Affine) -> Affine:
        """Return the map of a node's squared entries, given the node's own map.

        The square of a 2-norm is read as the sum of its argument's squares, which is a quadratic.
        """
        name = name_of(node)
        if name == "pnorm" and _power_of(node) == 2:
            inner = node.args[0]
            own = cp.abs(inner) if inner.is_complex() else inner
            return self._sums(node, self._squares(own, self.read(own)))
        if name == "abs" and node.args[0].is_complex():
            parts = (part(node.args[0]) for part in (cp.real, cp.imag))
            first, second = (self._squares(part, self.read(part)) for part in parts)
            return first + second
        return self._define(Square, rows, node.shape)

    def _atom_power(self, node: Any, rows: Affine) -> Affine:
        if (p := float(node.p.value)) not in (1, 2):
            raise _beyond(node)
        return rows if p == 1 else self._squares(node.args[0], rows)

    def _atom_quad_over_lin(self, node: Any, rows: Affine, divisor: Affine) -> Affine:
        """Return the map of ‖t‖² / c for a constant c > 0, as CVXPY writes `sum_squares`."""
        if divisor.matrix.nnz or not divisor.constant[0] > 0:
            raise _beyond(node)
        self._atom = "sum_squares"
        return self._sums(node, self._squares(node.args[0], rows)) * (1 / divisor.constant[0])

    def _atom_quad_form(self, node: Any, rows: Affine, given: Affine) -> Affine:
        """Return the map of tᵀP t for a constant semidefinite P, leaving out P's rows of zeros."""
        if given.matrix.nnz:
            raise _beyond(node)
        way = 1.0 if node.is_convex() else -1.0
        P = way * given.constant.reshape(len(rows), -1)
        P = (P + P.T) / 2
        if not (kept := P.any(axis=1)).any():
            return Affine.fixed(np.zeros(1))
        if P.diagonal()[kept].min() <= 0:
            raise Unreadable("has a quad_form whose matrix isn't semidefinite")
        return self._define(Form, rows[np.flatnonzero(kept)], (), P[kept][:, kept]) * way

    def _atom_huber(self, node: Any, rows: Affine) -> Affine:
        """Return the map of Huber's function with the knee M.

        It is the minimum of (t − w)² + 2 M |w| over an auxiliary variable w.
        """
        knee = float(node.M.value)
        excess = self._free(len(rows), rows.unit, lambda z: rows(z) - np.clip(rows(z), -knee, knee))
        square = self._define(Square, rows - excess, node.shape)
        return square + self._define(Kink, excess, node.shape, True) * (2 * knee)
