"""The problems that a faulty solver may be solving in place of the model's."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array, Grid
from regcvx.inputs.forward import Original
from regcvx.inputs.likelihood import DataRows
from regcvx.objective import Objective
from regcvx.studies.compare.reading import other_order
from regcvx.terms.base import Sum, Term, as_written, function_of
from regcvx.terms.variation import TV

PRIOR = "the prior"


class Change(NamedTuple):
    """One mistake other than a wrong factor.

    `kind` says what it does, to the term or the block called `part`; a term gets the `setting`.
    `words` completes "Its answers are exact for ...". The answers' entries are put in the order of
    `places`, if it has any.
    """

    kind: str
    words: str
    part: str = ""
    setting: tuple[str, Any] | None = None
    places: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Alteration:
    """Some changes, and a factor on each of some parts of the objective."""

    changes: tuple[Change, ...] = ()
    factors: dict[str, float] = field(default_factory=dict)

    def has(self, kind: str, part: str = "") -> bool:
        """Return whether it has a change of this kind, to this part."""
        return any((change.kind, change.part) == (kind, part) for change in self.changes)

    def as_meant(self, x: Array) -> Array:
        """Return the solver's answers, with their pixels put back in order if they weren't."""
        for change in self.changes:
            x = x[:, list(change.places)] if change.places else x
        return x


class Alterable:
    """A model's objective in its named parts: the misfits, the prior, and the terms."""

    def __init__(self, objective: Objective, regularizer: Any) -> None:
        self.objective, function = objective, objective.function
        count = len(objective.likelihoods)
        self.misfits = [f"the misfit of likelihood {k}" for k in range(count)]
        self.misfits = self.misfits if count > 1 else ["the misfit"]
        written = as_written(regularizer, function) if regularizer else []
        self.terms: dict[str, tuple[float, Term]] = {
            name: (weight, term._as_read(pieces, objective.grid))
            for name, (weight, term, pieces) in zip(function.notes, written, strict=True)
        }
        named = zip(function.names, function.given, function.weights, strict=True)
        self.penalties = list(dict.fromkeys(n for n, piece, w in named if w and not piece.hard))
        self._built: dict[tuple[Change, ...], Objective] = {}

    def weighted(self, alteration: Alteration) -> list[str]:
        """Return the parts that can have a factor. Only their ratios matter, so the first has 1."""
        parts = [*self.misfits, *[PRIOR] * bool(self.objective.prior), *self.penalties]
        return [part for part in parts if not alteration.has("ignored", part)]

    def changes(self) -> Iterator[Change]:
        """Yield the mistakes that are possible in this model."""
        objective, grid = self.objective, self.objective.grid
        if (order := other_order(grid)) is not None:
            theirs = f"the other order, {grid.in_other_order().order!r} for {grid.order!r}"
            forth, back = tuple(order.tolist()), tuple(np.argsort(order).tolist())
            for places in dict.fromkeys([forth, back]):
                yield Change("returned", f"pixels that are returned in {theirs}", places=places)
            for places in ((), back) if self.terms else ():  # as a vector, or as an image
                yield Change("order", f"pixels that are read in {theirs}", places=places)
        if objective.prior:
            yield Change("unperturbed", "a prior that isn't perturbed, with c for c_hat", PRIOR)
            yield Change("ignored", "a model that ignores the prior", PRIOR)
            yield Change("single", "c_hat rounded to single precision", PRIOR)
        yield Change("unperturbed", "data that aren't perturbed, with b for b_hat")
        for name in dict.fromkeys(objective.function.names):
            yield Change("ignored", f"a model that ignores {name}", name)
            if isinstance(term := self.terms[name][1], TV):
                yield from _changes_of_tv(name, term, grid)
        yield Change("single", "b_hat rounded to single precision")
        yield Change("single", "A rounded to single precision", "A")

    def built(self, alteration: Alteration) -> tuple[Objective, Objective]:
        """Return an objective to prepare a solver for, and its reweighting that has the factors."""
        if alteration.changes not in self._built:
            self._built[alteration.changes] = self._changed(alteration)
        base, factors = self._built[alteration.changes], alteration.factors
        kept = {n: own for n, own in self.terms.items() if not alteration.has("ignored", n)}
        strength, *others = {factors.get(n, 1.0) for n in self.penalties if n in kept} or {1.0}
        if others:
            strengths = [weight * factors.get(name, 1.0) for name, (weight, _) in kept.items()]
            function, prior = base.function.at_strengths(strengths, ""), base.prior
            rows = [block.rows for block in base.likelihoods]
            own = Objective.build(rows, prior.rows if prior else None, function, base.grid, base)
            base, strength = own, 1.0
        data = [factors.get(name, 1.0) for name in self.misfits]
        return base, base.reweighted(np.array(data), factors.get(PRIOR, 1.0), strength)

    def _changed(self, alteration: Alteration) -> Objective:
        """Return the objective with the changes, and with no factors."""
        objective, terms, grid = self.objective, dict(self.terms), self.objective.grid
        for change in alteration.changes:
            if change.part in terms and change.kind == "ignored":
                del terms[change.part]
            elif change.part in terms and change.setting:
                weight, term = terms[change.part]
                terms[change.part] = weight, replace(term, **dict([change.setting]))
        if alteration.has("order"):
            grid = grid.in_other_order()
        rows = [block.rows for block in objective.likelihoods]
        rows = list(map(_with_single_matrix, rows)) if alteration.has("single", "A") else rows
        prior = objective.prior if not alteration.has("ignored", PRIOR) else None
        function = objective.function
        if terms != self.terms or grid != objective.grid:
            function = function_of(Sum(tuple(terms.values())), grid)
        return Objective.build(rows, prior.rows if prior else None, function, grid, objective)

    def data(self, alteration: Alteration, altered: Objective, given: Array) -> Array:
        """Return the altered problems' data, from those that the solver was given, a row each."""
        data, targets = np.tile(altered.targets.centre, (len(given), 1)), altered.targets
        parts = {"": slice(targets.data_rows), PRIOR: slice(targets.data_rows, targets.random_rows)}
        for part, rows in parts.items():
            if not alteration.has("unperturbed", part):
                data[:, rows] = given[:, rows]
            if alteration.has("single", part):
                data[:, rows] = in_single(data[:, rows])
        return data


def _changes_of_tv(name: str, term: TV, grid: Grid) -> Iterator[Change]:
    """Yield total variation with the other ends, and on an image with the other norm."""
    wraps = not np.any(term.periodic)
    ends = "periodic ends" if wraps else "open ends in place of periodic ones"
    yield Change("setting", f"{name} with {ends}", name, ("periodic", wraps))
    if sum(side > 1 for side in grid.shape) > 1:
        own, other = ("isotropic", "anisotropic")[:: 1 if term.isotropic else -1]
        words = f"{other} in place of {own} {name}"
        yield Change("setting", words, name, ("isotropic", not term.isotropic))


def in_single(values: Any) -> Any:
    """Return doubles that have been rounded to single precision; any too large for it stay."""
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32).astype(float)
    return rounded if sp.issparse(values) else np.where(np.isfinite(rounded), rounded, values)


def _with_single_matrix(rows: DataRows) -> DataRows:
    """Return the rows with their matrix rounded; an operator stays as it is."""
    if not hasattr(rows.matrix, "astype"):
        return rows
    return replace(rows, matrix=in_single(rows.matrix), original=Original())
