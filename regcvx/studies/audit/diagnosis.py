"""Finding which problem a solver does solve, by solving altered ones for the same data.

The search uses the few draws with the largest errors. It adds whichever mistake brings the altered
minimizers nearest to the answers, for as long as one helps, and then drops any that isn't needed.
That is a heuristic. What it finds is named only if it reproduces the other draws too.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from regcvx.choice import prepare
from regcvx.errors import RegcvxError
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.base import Solver
from regcvx.studies.audit.altered import PRIOR, Alterable, Alteration, Change
from regcvx.studies.audit.answers import Bench
from regcvx.studies.audit.distance import departures

# An altered model is named if it leaves at most this share of the error, and of the answers' own
# spread. A right solver after a step or two is near zero, or near a fit that ignores the terms. On
# the catalogue, such a model leaves a little more than this of its error or of its spread.
_FAR_BETTER = 0.03
# On its way, a right solver can pass nearer still to a model whose terms are far weaker, as ADMM
# does with a small ρ. So such a model, with a factor below the second figure, must leave less.
_FAR_BETTER_IF_WEAK, _WEAK = 1e-4, 0.1
_NOTHING_LEFT = 1e-9  # of the error, at which the search can stop
_HELPS = 0.8  # of the error: the most that a step of the search may leave
_NO_WORSE = 1.5  # times the error: a simpler explanation that leaves no more than this is preferred
_ROUNDS = 4  # of the search; two mistakes and a factor, which is fitted again after them
_VALUES, _MOST_SEARCHED = 200, 8  # the search takes draws until it has so many values, or draws
_CONFIRMED = 100  # draws, at most, on which an explanation is tried
_STEP = 1e-5  # in the logarithm of a factor, for a derivative: above a solve's noise, below a kink
_LONGEST_STEP, _MOST_STEPS = 1.5, 12  # of Gauss and Newton's method, in those logarithms
_STRETCHES = (1, 2, 4, 8)  # of a step, which are tried for as long as they gain only a little
_NEAR_ONE = 1e-4  # a factor that is nearer than this to 1 is more likely a tolerance than a mistake


@dataclass(frozen=True, eq=False)
class Attempted:
    """An alteration, with the answers' `departures` from its minimizers and from the true ones."""

    alteration: Alteration
    left: Array
    before: Array

    @cached_property
    def share(self) -> float:
        """Return the share of the error that the alteration leaves."""
        share = np.linalg.norm(self.left) / (np.linalg.norm(self.before) or np.nan)
        return float(share) if np.isfinite(share) else np.inf


class Diagnosis:
    """The search for one solver's mistakes. `x` has its answers, and `errors` their sizes."""

    def __init__(self, bench: Bench, x: Array, errors: Array) -> None:
        self.bench, self.x = bench, x
        self.parts = Alterable(bench.objective, bench.model.regularizer)
        self.worst = np.argsort(-errors)[:_CONFIRMED]
        self.searched = self.worst[: int(np.clip(_VALUES // x.shape[1], 1, _MOST_SEARCHED))]
        self._prepared: tuple[Objective, Solver] | None = None

    def explanation(self) -> Attempted | None:
        """Return the alteration that reproduces the answers, with its errors on many draws."""
        best = self._search()
        if best.share > _FAR_BETTER:
            return None
        found = self.attempt(self._simplest(best).alteration, self.worst)
        spread = np.linalg.norm((self.x - self.x[0])[self.worst] / self.bench.units) / 2**0.5
        if found.alteration.has("unperturbed") and spread <= _NOTHING_LEFT:
            spread = np.inf  # only that cause is shown by answers that are all the same
        most = _FAR_BETTER_IF_WEAK if self.is_weak(found.alteration) else _FAR_BETTER
        return found if found.share <= most and np.linalg.norm(found.left) < most * spread else None

    def is_weak(self, alteration: Alteration) -> bool:
        """Return whether the alteration drops every term, or leaves little of it."""
        return bool(self.parts.terms) and all(
            alteration.has("ignored", name) or alteration.factors.get(name, 1.0) < _WEAK
            for name in self.parts.terms
        )

    def attempt(self, alteration: Alteration, rows: Array | None = None) -> Attempted:
        """Solve the altered problems of these draws. One that can't be solved explains nothing."""
        bench, rows = self.bench, self.searched if rows is None else rows
        x, truth, many = self.x[rows], bench.exact._flat[rows], bench.many[rows]
        try:
            base, altered = self.parts.built(alteration)
            if not (self._prepared and self._prepared[0] is base):
                self._prepared = base, prepare(base, "auto")
            data = self.parts.data(alteration, altered, bench.data[rows])
            claims = [self._prepared[1].solve(altered, row[None], 1) for row in data]
        except (RegcvxError, ValueError):
            return Attempted(alteration, np.array(np.inf), np.array(1.0))
        # Both models are held to the same measure, or a model that fixes less would always win.
        many = many | [c.unique[0] == 0 or c.seems_non_unique[0] for c in claims]
        minimizers, meant = np.vstack([c.x for c in claims]), alteration.as_meant(x)
        left = departures(altered, meant, minimizers, many, bench.units)
        return Attempted(alteration, left, departures(bench.objective, x, truth, many, bench.units))

    def _search(self) -> Attempted:
        """Return the alteration that the greedy search ends at."""
        best = Attempted(Alteration(), np.ones(1), np.ones(1))
        for _ in range(_ROUNDS):
            start, tried = best, best.alteration
            for candidate in self._candidates(tried):
                best = min(best, self.attempt(candidate), key=lambda each: each.share)
                if best.share <= _NOTHING_LEFT:
                    return best
            free = [[part] for part in self.parts.weighted(tried)[1:]]
            fitted = self._fitted(tried, free) if free else best
            best = fitted if fitted.share < _HELPS * best.share else best
            if best.share > _HELPS * start.share:
                return start
            if best.share <= _NOTHING_LEFT:
                break
        return best

    def _candidates(self, start: Alteration) -> Iterator[Alteration]:
        """Yield the alteration with one more change; and with the factors that would suit that."""
        for change in (each for each in self.parts.changes() if each not in start.changes):
            found = [candidate := replace(start, changes=(*start.changes, change))]
            if change.kind == "setting":  # it changes the size of a term, and so hides a factor
                groups = [[part] for part in self.parts.weighted(candidate)[1:]]
                guesses = self._from_optimality(candidate, groups)
                found += [_with_factors(candidate, groups, logs) for logs in guesses]
            yield from (each for each in found if self._is_plausible(each, change))

    def _is_plausible(self, candidate: Alteration, change: Change) -> bool:
        """Return whether an alteration with this newest change is worth a solve.

        With other terms a problem can be far harder. So it is solved only if the answers have a
        lower objective in it than the true minimizers have. Rounding explains only small errors.
        """
        x, truth = self.x[self.searched], self.bench.exact._flat[self.searched]
        if change.kind == "single":
            return bool(np.abs((x - truth) / self.bench.units).max() < 1)
        if change.kind not in ("ignored", "setting"):
            return True
        altered = self.parts.built(candidate)[1]
        data = self.parts.data(candidate, altered, self.bench.data[self.searched])
        y, meant = altered.targets.whiten(data), candidate.as_meant(x)
        return bool(np.sum(altered.value(meant, y)) < np.sum(altered.value(truth, y)))

    def _fitted(self, start: Alteration, groups: list[list[str]]) -> Attempted:
        """Return the best factors, one for each group of parts, by Gauss and Newton's method."""

        def at(logs: Array) -> Attempted:
            return self.attempt(_with_factors(start, groups, logs))

        starts = [np.log([start.factors.get(group[0], 1.0) for group in groups])]
        starts += self._from_optimality(start, groups)
        logs, best = min(((own, at(own)) for own in starts), key=lambda pair: pair[1].share)
        for _ in range(_MOST_STEPS):
            if best.share <= _NOTHING_LEFT * _STEP:
                break
            nearby = [at(logs + _STEP * way) for way in np.eye(len(groups))]
            if not all(np.isfinite(each.share) for each in (best, *nearby)):
                break
            slopes = np.transpose([np.ravel(each.left - best.left) / _STEP for each in nearby])
            step = -np.linalg.lstsq(slopes, best.left.ravel(), rcond=_STEP)[0]
            step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
            last, origin = best, logs
            for stretch in _STRETCHES:
                if (moved := at(origin + stretch * step)).share >= best.share:
                    break
                logs, best = origin + stretch * step, moved
                if best.share < _HELPS**4 * last.share:
                    break
            if best.share > (1 + _HELPS) / 2 * last.share:
                break
        return best

    def _from_optimality(self, start: Alteration, groups: list[list[str]]) -> list[Array]:
        """Return the logarithms of the factors that the optimality conditions suggest, if any.

        Where faces are cones, x stays on its face when it is scaled. So at a minimizer the parts'
        derivatives along x, each times its factor, sum to zero. Each draw gives one such equation.
        """
        unweighted = replace(start, factors={})
        altered, rows = self.parts.built(unweighted)[0], self.worst
        x = start.as_meant(self.x[rows])
        y = altered.targets.whiten(self.parts.data(start, altered, self.bench.data[rows]))
        along = {}
        names = [*self.parts.misfits, *[PRIOR] * bool(altered.prior)]
        blocks = zip(names, altered.design.blocks, altered.targets.split(y), strict=False)
        for name, (_, block), target in blocks:
            fit = (block.matrix @ x.T).T
            along[name] = np.sum(fit * (fit - target), axis=1)
        function = self.bench.objective.function if not start.changes else altered.function
        kept = [name for name in self.parts.terms if not start.has("ignored", name)]
        for name, own in zip(kept, function.notes, strict=True):
            term = function.only([k for k, each in enumerate(function.names) if each == own])
            along[name] = (
                (term.penalty(x * (1 + _STEP)) - term.penalty(x * (1 - _STEP))) / 2 / _STEP
            )
        free = np.transpose([sum(along[part] for part in group) for group in groups])
        total = sum(along.values())
        if not (np.isfinite(free).all() and np.isfinite(total).all()):
            return []
        factors = 1 - np.linalg.lstsq(free, total)[0]
        return [np.log(factors)] if factors.min() > 0 else []

    def _simplest(self, best: Attempted) -> Attempted:
        """Return an alteration with as few changes and factors as will do nearly as well."""
        enough = max(_NO_WORSE * best.share, _NOTHING_LEFT)
        for change in best.alteration.changes if len(_mistakes(best)) > 1 else ():
            others = tuple(each for each in best.alteration.changes if each != change)
            if (without := self.attempt(replace(best.alteration, changes=others))).share <= enough:
                best = without
        if not best.alteration.factors:
            return best
        plain, parts = replace(best.alteration, factors={}), self.parts.weighted(best.alteration)
        if plain.changes and (without := self.attempt(plain)).share <= enough:
            return without
        penalties = [part for part in parts if part in self.parts.penalties]
        groups = [penalties] * (len(penalties) > 1) + [[part] for part in parts[::-1]]
        for group in groups if len(parts) > 2 else ():
            if (single := self._fitted(plain, [group])).share <= enough:
                return single
        return best

    def in_words(self, found: Attempted) -> list[str]:
        """Return each mistake in words that complete "Its answers are exact for ..."."""
        alteration, parts = found.alteration, self.parts
        wrong = {p: c for p, c in alteration.factors.items() if abs(np.log(c)) > _NEAR_ONE}
        words = [change.words for change in alteration.changes]
        if not wrong:
            return words
        weighted, factor = parts.weighted(alteration), next(iter(wrong.values()))
        penalties = {part for part in weighted if part in parts.penalties}
        if set(wrong) != penalties or len(set(wrong.values())) > 1:
            names = {
                p: f"a strength of {p}" if p in penalties else f"a weight on {p}" for p in wrong
            }
            return words + [f"{names[p]} {c:.4g} times the model's" for p, c in wrong.items()]
        # Past some strength a minimizer is zero or constant, and shows no more of it.
        doubled = replace(alteration, factors=dict.fromkeys(wrong, 2 * factor))
        here, there = (max(self.attempt(a).share, _NOTHING_LEFT) for a in (alteration, doubled))
        large = " so high that a higher one changes nothing, such as"
        large = large if there <= here < np.inf else ""
        return [*words, f"a strength{large} {factor:.4g} times the model's"]


def _with_factors(start: Alteration, groups: list[list[str]], logs: Array) -> Alteration:
    """Return the alteration with a factor on each group of parts, from its logarithm."""
    pairs = zip(groups, np.exp(logs).tolist(), strict=True)
    return replace(start, factors={part: factor for group, factor in pairs for part in group})


def _mistakes(found: Attempted) -> list[Any]:
    return [*found.alteration.changes, *found.alteration.factors]
