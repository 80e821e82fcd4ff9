"""Choosing the strength, and the noise level, along a path of certified fits."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from regcvx.choice import checked_name, prepare, uses_products
from regcvx.errors import EndOfPathWarning, UncertifiedWarning, UnsupportedError, warn
from regcvx.inference.counts import has_counts, with_dispersion, with_fitted_variances
from regcvx.inputs.arguments import also_as_posterior
from regcvx.inputs.arrays import Array, as_flag, as_vector
from regcvx.inputs.evidence import warn_of_repeats
from regcvx.inputs.resources import one_thread
from regcvx.matrix_free import derivatives
from regcvx.objective import Objective, objective_of
from regcvx.results.plots import new_axes
from regcvx.results.statistics import Text
from regcvx.sampling.hierarchy import penalty_rows
from regcvx.sampling.pace import watch_pace
from regcvx.sampling.progress import progress_bar
from regcvx.solvers.sensitivity import CAUTION, dimension_is_freedom, freedom
from regcvx.streams import noise

_RATIO = 10 ** (1 / 6)  # between strengths; either criterion is nearly flat over such a step
_DECADES = 16  # the most that the path climbs or falls, past which doubles can't tell fits apart
_PAST = 8  # fits beyond the best, each freer than the last, before the path may stop
_SATURATED = 0.95  # of the data: a fit with this much freedom interpolates
_STILL = 1e-3  # degrees of freedom, or share of the misfit: a fit that changes less has stopped
_TRIAL_DRAWS, _MOST = 20, 0.8  # that share of so few draws still shows that it holds for most
_USUAL_FITS = 40  # on a path that isn't given: enough to judge whether it will be slow
_PASSES, _AGREED = 6, 0.02  # with a prior the path depends on the noise, so both are found in turn


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tuned:
    """What `tune` chose, and the path that it chose from.

    Attributes
    ----------
    posterior
        The model, with its regularizer times `strength`, and with `noise_precision`.
    noise_precision : float or ndarray
        As in `gibbs`: it replaces a precision that was given as one number, and multiplies any
        other. A joint model has one for each likelihood.
    method : {"SURE", "GCV"}
    strengths, criterion, dimension, degrees_of_freedom, certified : ndarray
        Along the path, weakest first. The strengths are for the tuned noise precision.
    """

    posterior: Any
    strength: float
    noise_precision: Any
    method: str
    strengths: Array
    criterion: Array
    dimension: Array
    degrees_of_freedom: Array
    certified: Array
    _best: int = field(default=0)

    def summary(self) -> str:
        precisions = np.atleast_1d(self.noise_precision)
        noise = ", ".join(
            f"{value:.4g} (standard deviation {value**-0.5:.4g})" for value in precisions
        )
        return Text(
            f"strength         {self.strength:.4g}, by {self.method} over {len(self.strengths)} "
            f"fits ({self.certified.sum()} certified)\n"
            f"noise precision  {noise}, {'as given' if self.method == 'SURE' else 'estimated'}\n"
            f"face dimension   {self.dimension[self._best]}, with "
            f"{self.degrees_of_freedom[self._best]:.1f} degrees of freedom"
        )

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, axes: Any = None) -> Any:
        """Two panels: the criterion, and the face's dimension, along the path."""
        top, bottom = np.ravel(axes := new_axes(axes, 2, (6.5, 5)))
        top.plot(self.strengths, self.criterion, ".-")
        bottom.plot(self.strengths, self.dimension, ".-", label="face dimension")
        if np.abs(self.dimension - self.degrees_of_freedom).max() > _STILL:
            bottom.plot(self.strengths, self.degrees_of_freedom, ".-", label="degrees of freedom")
            bottom.legend()
        for ax in (top, bottom):
            ax.axvline(self.strength, color="k", linestyle="--", linewidth=0.8)
            ax.set(xscale="log", xlim=(self.strengths[0] / _RATIO, self.strengths[-1] * _RATIO))
        top.set(title=f"strength {self.strength:.3g}, by {self.method}", ylabel=self.method)
        top.set_yscale("log" if self.criterion.min() > 0 else "symlog")
        bottom.set(xlabel="strength", ylabel="face dimension", ylim=(0, None))
        return axes


@dataclass(frozen=True, eq=False)
class _Fit:
    strength: float
    x: Array
    misfit: float  # the whitened residual's squared norm
    dimension: int
    freedom: float
    certified: bool


class _Path:
    """Fits of the unperturbed data, with the given noise precision times `factor`."""

    def __init__(
        self, objective: Objective, estimate: bool, solver: str, bar: Any, fits: int
    ) -> None:
        self.solver, self.bar = prepare(objective, solver), bar
        self.objective = objective if uses_products(self.solver) else objective.tabulated()
        self.estimate, self.factor = estimate, 1.0
        self.pace = watch_pace(objective, solver, self.solver, fits)

    def fit(self, strength: float, near: _Fit | None) -> _Fit:
        current = self.objective.reweighted(self.factor, 1.0, strength)
        rows = self.objective.targets.data_rows
        claim = self.solver.solve(
            current, current.targets.centre[None], 1, None if near is None else near.x
        )
        x = claim.x[0]
        dimension = int(claim.dimension[0])
        certified = bool(claim.certified[0])
        degrees = float(dimension)
        if (
            not (certified and dimension_is_freedom(current))
            or claim.unique[0] == 0
            or claim.seems_non_unique[0]
        ):
            signs = (
                current.extended.table.patterns.signs_of(claim.pattern[0]) if certified else None
            )
            if claim.from_products[0]:
                degrees = derivatives.freedom(self.solver, current, x)
            else:
                degrees = float(
                    freedom(self.objective.tabulated().reweighted_as(current), x, signs).sum()
                )
        self.bar.update()
        self.pace.update(1, (current, x))
        misfit = float(np.sum((current.design.matrix @ x - current.targets.y)[:rows] ** 2))
        return _Fit(strength, x, misfit, dimension, degrees, certified)

    def score(self, fit: _Fit) -> float:
        """An estimate of the mean squared error: of the fit by SURE, and of a new datum by GCV."""
        count = max(sum(block.evidence for block in self.objective.likelihoods), 1)
        if not self.estimate:
            return (fit.misfit + 2 * fit.freedom) / count - 1
        spare = count - CAUTION * fit.freedom
        return fit.misfit * count / spare**2 if spare > 0 else np.inf

    def best(self, fits: list[_Fit]) -> int:
        """Of equally good fits, the first, which is the strongest."""
        scores = np.array([self.score(fit) for fit in fits])
        return int(np.argmin(np.where(np.isnan(scores), np.inf, scores)))

    def along(self, strengths: Array) -> list[_Fit]:
        fits: list[_Fit] = []
        for strength in np.unique(strengths)[::-1]:
            fits.append(self.fit(float(strength), fits[-1] if fits else None))
        return fits

    def _climb(self) -> _Fit:
        """The weakest fit, to a factor of 10, that a greater strength no longer changes."""
        fit = self.fit(_first_strength(self.objective.reweighted(self.factor, 1.0, 1.0)), None)
        way = None
        for _ in range(_DECADES):
            other = self.fit(fit.strength * (way or 10), fit)
            same = _same(fit, other) and fit.freedom < _SATURATED * min(
                sum(block.evidence for block in self.objective.likelihoods), self.objective.n
            )
            if way is None:
                way, fit = (0.1, fit) if same else (10, other)
            elif same == (way == 10):
                break
            else:
                fit = other
        return fit

    def _descent(self) -> Iterator[_Fit]:
        fit = self._climb()
        for _ in range(round(_DECADES / np.log10(_RATIO))):
            yield fit
            fit = self.fit(fit.strength / _RATIO, fit)

    def whole(self) -> list[_Fit]:
        """From the flattest fit down, until the criterion has clearly turned or the fit is free."""
        fits: list[_Fit] = []
        for fit in self._descent():
            fits.append(fit)
            best = self.best(fits)
            count = sum(block.evidence for block in self.objective.likelihoods)
            freer = np.unique(np.round([f.freedom for f in fits[best:]]))
            # The rank of A caps the freedom, so stop too where not even a perfect fit would win.
            beaten = self.score(replace(fit, misfit=0.0)) > self.score(fits[best])
            turned = len(freer) > _PAST and (beaten or fit.freedom > 1.5 * fits[best].freedom)
            ended = len(fits) > 2 * _PAST and _same(fit, fits[-_PAST]) and not _same(fit, fits[0])
            if turned or ended or fit.freedom >= _SATURATED * count or np.isinf(self.score(fit)):
                break
        return fits

    def holding(self, flattest: _Fit, change: float) -> _Fit:
        """That fit, at a strength at which most draws keep its penalties' rows at zero.

        The noise precision of the draws is `change` times the path's.
        """
        at_noise = self.objective.reweighted(self.factor * change, 1.0, 1.0)
        data = at_noise.targets.perturbed(noise(0, 0, _TRIAL_DRAWS, at_noise.targets.random_rows))
        table = at_noise.extended.table
        own = self.solver.solve(
            replace(at_noise, strength=flattest.strength * change), at_noise.targets.centre[None], 1
        )
        held = penalty_rows(at_noise) & (table.patterns.signs_of(own.pattern[0]) == 0)
        strength = max(_first_strength(at_noise, 1.0), flattest.strength * change)
        for _ in range(round(_DECADES / np.log10(_RATIO**2))):
            current, missed = replace(at_noise, strength=strength), 0
            for row in data:
                pattern = self.solver.solve(current, row[None], 1).pattern[0]
                missed += bool(table.patterns.signs_of(pattern)[held].any())
                if missed > round((1 - _MOST) * _TRIAL_DRAWS):
                    break
            else:
                break
            strength *= _RATIO**2
        return self.fit(strength / change, flattest)


def _same(one: _Fit, other: _Fit) -> bool:
    close = abs(one.misfit - other.misfit) <= _STILL * max(one.misfit, other.misfit)
    return close and abs(one.freedom - other.freedom) <= _STILL * (1 + one.freedom)


def _penalizes(objective: Objective) -> bool:
    objective, table = objective.extended, objective.extended.table
    return bool(
        objective.fixed or table.groups or table.cost.any() or np.any(table.scalar & ~table.hard)
    )


def _first_strength(objective: Objective, variation: float | None = None) -> float:
    """One at which f pulls about as hard as this variation in the whitened data, or their own."""
    table, rows = objective.extended.table, objective.targets.data_rows
    curvature = objective.reweighted(objective.weights[:-1], 0.0, 0.0).design.curvature
    pull = np.sqrt(curvature) * (variation or np.std(objective.targets.y[:rows]) or 1.0)
    slopes = np.concatenate(
        [table.upper[table.scalar & ~table.hard], np.abs(table.cost), table.groups.weights]
    )
    if slopes.any():
        return float(pull / np.median(slopes[slopes > 0]))
    return float(
        curvature / (sum(block.diagonal.mean() for block in objective.extended.fixed) or 1.0)
    )


@also_as_posterior
def tune(
    model: Any,
    estimate_noise: bool = False,
    strengths: Any = None,
    *,
    solver: str = "active-set",
    progress: bool = True,
) -> Tuned:
    """Choose the regularizer's strength, and perhaps the noise level, from the data.

    Each fit along the path is a certified MAP estimate, so its degrees of freedom are exact. With
    the noise known, the strength minimizes SURE. Otherwise it minimizes GCV, with each degree of
    freedom counted 1.4 times, and the noise variance is that fit's misfit over its spare data.

    For a model of `from_counts`, the variances are fitted again at the strength that is chosen, and
    the two are found in turn until they agree. `estimate_noise` then allows for overdispersion.

    Parameters
    ----------
    model : Posterior or RegularizedGaussian
    estimate_noise : bool
        Scale the noise precision as well. The one given then only says how the data compare.
    strengths : sequence, optional
        Multiples of the regularizer to try, at the noise precision given. By default, the path
        runs from where the fit stops changing to well past the best.
    solver : str
        Any name that `sample` takes. From products alone, an uncertified fit's degrees of freedom
        are estimated from a random probe.

    Examples
    --------
    >>> import numpy as np, regcvx as rc
    >>> y = np.repeat([0, 30], 100) + 2 * np.random.default_rng(0).normal(size=200)
    >>> model = rc.Posterior(np.eye(200), y, noise_precision=1, regularizer=rc.TV())
    >>> round(rc.tune(model, estimate_noise=True).noise_precision ** -0.5)
    2
    """
    objective = objective_of(model)
    estimate = as_flag("estimate_noise", estimate_noise)
    given = None if strengths is None else as_vector("strengths", strengths)
    if given is not None and given.min() <= 0:
        raise ValueError(f"strengths must be positive, got {given.min():g}")
    name = checked_name(solver)
    with one_thread(), progress_bar(None, 0, progress, "fit") as bar:
        choice, refitted = _choose_with_counts(objective, estimate, given, name, bar)
    (path, fits, best, change), factor, scale = choice, choice.factor, choice.scale
    _warn(fits, best, given is not None, _penalizes(objective))
    rising, levels = fits[::-1], factor * np.array([block.level for block in objective.likelihoods])
    tuned = model.replace(**model._at_levels(levels) if estimate else {})
    if has_counts(objective):
        pairs = zip(tuned.likelihoods, model.likelihoods, objective.likelihoods, strict=True)
        kept = [given if block.rows.counted else scaled for scaled, given, block in pairs]
        tuned = tuned.replace(likelihoods=kept)._with_data_of(with_dispersion(refitted, 1 / factor))
    if model.regularizer is not None:
        tuned = tuned._at_strength(choice.strength)
    return Tuned(
        posterior=tuned,
        strength=choice.strength,
        noise_precision=levels if objective.joint else float(levels[0]),
        method="GCV" if estimate else "SURE",
        strengths=scale * np.array([fit.strength for fit in rising]),
        criterion=np.array([path.score(fit) for fit in rising]) * (change if estimate else 1.0),
        dimension=np.array([fit.dimension for fit in rising]),
        degrees_of_freedom=np.array([fit.freedom for fit in rising]),
        certified=np.array([fit.certified for fit in rising]),
        _best=len(fits) - 1 - best,
    )


def at_best_strength(objective: Objective, solver: str) -> Objective:
    """Return the objective at the strength that `tune` chooses when the noise is known."""
    with progress_bar(None, 0, False, "fit") as bar:
        choice, refitted = _choose_with_counts(objective, False, None, solver, bar)
    return refitted.reweighted(1.0, 1.0, choice.strength)


class _Choice(NamedTuple):
    """This is a path, its fits, the best one's place, and that fit's change to the precision."""

    path: _Path
    fits: list[_Fit]
    best: int
    change: float

    @property
    def factor(self) -> float:
        """What multiplies the noise precision that was given."""
        return self.path.factor * self.change

    @property
    def scale(self) -> float:
        """What turns the path's strengths into those for the changed precision."""
        return self.change if _penalizes(self.path.objective) else 1.0

    @property
    def strength(self) -> float:
        return self.fits[self.best].strength * self.scale


def _choose_with_counts(
    objective: Objective, estimate: bool, given: Array | None, solver: str, bar: Any
) -> tuple[_Choice, Objective]:
    """Return the choice, and the objective with any counts' variances fitted at that choice.

    The variances depend on the strength, and the path on the variances. So they are found in turn,
    until the strength moves by no more than one step of the path.
    """
    choice = _choose(objective, estimate, given, solver, bar)
    for remaining in range(_PASSES if has_counts(objective) else 0, 0, -1):
        chosen = objective.reweighted(choice.factor, 1.0, choice.strength)
        objective = with_fitted_variances(chosen, solver).reweighted(1.0, 1.0, 1.0)
        if remaining == 1:
            break
        again = _choose(objective, estimate, given, solver, bar)
        ratios = again.strength / choice.strength, again.factor / choice.factor
        if np.abs(np.log(ratios)).max() <= np.log(_RATIO):
            break
        choice = again
    return choice, objective


def _choose(
    objective: Objective, estimate: bool, given: Array | None, solver: str, bar: Any
) -> _Choice:
    """Return the best fit along a path, for the variances that the objective has."""
    if objective.function.opaque:
        raise UnsupportedError(f"tune needs each fit's face, but {objective.function.obstacles}")
    if not _penalizes(objective):
        if not estimate:
            raise UnsupportedError(
                f"tune needs a penalty to scale, got {objective.function.description}"
            )
        given = np.ones(1)
    path = _Path(objective, estimate, solver, bar, _USUAL_FITS if given is None else len(given))
    for block in path.objective.likelihoods if estimate else ():
        warn_of_repeats(block.matrix, block.target)
    fits, best, change = _search(path, given)
    if given is None and _same(fits[best], fits[0]):
        # Any strength gives this fit, so the data set none, and the noise must.
        flattest = path.holding(fits[0], change)
        fits, best = [flattest, *(f for f in fits if f.strength < flattest.strength)], 0
    return _Choice(path, fits, best, change)


def _search(path: _Path, given: Array | None) -> tuple[list[_Fit], int, float]:
    """The last path, its best fit, and the factor by which that fit changes the precision."""
    objective, count = path.objective, sum(block.evidence for block in path.objective.likelihoods)
    if path.estimate and objective.prior:  # start from noise that explains all of the data
        path.factor = 1 / (np.var(objective.targets.y[: objective.targets.data_rows]) or 1.0)
    for remaining in range(_PASSES, 0, -1):
        fits = path.whole() if given is None else path.along(given * path.factor)
        best = path.best(fits)
        if not path.estimate:
            return fits, best, 1.0
        spare, misfit = count - fits[best].freedom, fits[best].misfit
        if not (spare >= 1 and misfit > 0):
            raise UnsupportedError(
                f"tune can't estimate the noise: its best fit matches all {count} data exactly. "
                "Give the noise level, or a stronger regularizer"
            )
        if not objective.prior or abs(np.log(spare / misfit)) < _AGREED or remaining == 1:
            break
        path.factor *= spare / misfit
    return fits, best, spare / misfit


def _warn(fits: list[_Fit], best: int, given: bool, penalized: bool) -> None:
    if failed := sum(not fit.certified for fit in fits):
        warn(
            f"{failed} of {len(fits)} fits along the path could not be certified",
            UncertifiedWarning,
        )
    strongest = best == 0 or (not given and _same(fits[best], fits[0]))
    if penalized and (strongest or best == len(fits) - 1):
        cause = (
            "The data show no structure: nothing that the regularizer's flattest fit lacks. At "
            "the strength returned, most draws lie on that fit's face"
        )
        if given or not strongest:
            cause = (
                "Widen strengths"
                if given
                else "The data want no regularization, or the noise is larger than given"
            )
        warn(
            f"the best strength is at the {'strong' if strongest else 'weak'} end of the path. "
            f"{cause}",
            EndOfPathWarning,
        )
