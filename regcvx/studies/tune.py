"""Choosing the strength, and the noise level, along a path of certified fits."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from regcvx.choice import checked_name
from regcvx.errors import EndOfPathWarning, UncertifiedWarning, UnsupportedError, warn
from regcvx.inference.counts import has_counts, with_dispersion, with_fitted_variances
from regcvx.inputs.arguments import also_as_posterior
from regcvx.inputs.arrays import Array, as_flag, as_vector
from regcvx.inputs.evidence import warn_of_repeats
from regcvx.inputs.progress import progress_bar
from regcvx.inputs.resources import one_thread
from regcvx.objective import Objective, objective_of
from regcvx.results.plots import new_axes
from regcvx.results.real_fit import warn_if_complex_fits_better
from regcvx.results.statistics import Text
from regcvx.studies.path import RATIO, STILL, Fit, StrengthPath, penalizes, same_fit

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
    _counts: bool = False  # whether all the data are counts, whose precisions are only factors

    def summary(self) -> str:
        precisions = np.atleast_1d(self.noise_precision)
        noise = ", ".join(
            f"{value:.4g} (standard deviation {value**-0.5:.4g})" for value in precisions
        )
        if self._counts:
            noise = f"{precisions[0]:.4g} times that of the fitted means"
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
        if np.abs(self.dimension - self.degrees_of_freedom).max() > STILL:
            bottom.plot(self.strengths, self.degrees_of_freedom, ".-", label="degrees of freedom")
            bottom.legend()
        for ax in (top, bottom):
            ax.axvline(self.strength, color="k", linestyle="--", linewidth=0.8)
            ax.set(xscale="log", xlim=(self.strengths[0] / RATIO, self.strengths[-1] * RATIO))
        top.set(title=f"strength {self.strength:.3g}, by {self.method}", ylabel=self.method)
        top.set_yscale("log" if self.criterion.min() > 0 else "symlog")
        bottom.set(xlabel="strength", ylabel="face dimension", ylim=(0, None))
        return axes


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

    For a model of `from_counts`, each fit has its own variances, and the model that is returned has
    those of the best. SURE then counts each degree of freedom 1.4 times too, and
    `estimate_noise` allows for counts that vary more than Poisson's.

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
    objective = objective_of(model, name := checked_name(solver), progress)
    estimate = as_flag("estimate_noise", estimate_noise)
    given = None if strengths is None else as_vector("strengths", strengths)
    if given is not None and given.min() <= 0:
        raise ValueError(f"strengths must be positive, got {given.min():g}")
    with one_thread(), progress_bar(None, 0, progress, "fit") as bar:
        path, fits, best, change = _choose(objective, estimate, given, name, bar)
    _warn(fits, best, given is not None, penalizes(objective))
    warn_if_complex_fits_better(objective)
    rising, factor = fits[::-1], path.factor * change
    scale = change if penalizes(objective) else 1.0
    levels = factor * np.array([block.level for block in objective.likelihoods])
    strength = fits[best].strength * scale
    tuned = model.replace(**model._at_levels(levels) if estimate else {})
    if has_counts(objective):
        with one_thread():
            fitted = with_fitted_variances(objective.reweighted(factor, 1.0, strength), name)
        pairs = zip(tuned.likelihoods, model.likelihoods, strict=True)
        kept = [own if own._counted else scaled for scaled, own in pairs]
        tuned = tuned.replace(likelihoods=kept)._with_data_of(with_dispersion(fitted, 1 / factor))
    if model.regularizer is not None:
        tuned = tuned._at_strength(strength)
    return Tuned(
        posterior=tuned,
        strength=strength,
        noise_precision=levels if objective.joint else float(levels[0]),
        method="GCV" if estimate else "SURE",
        strengths=scale * np.array([fit.strength for fit in rising]),
        criterion=np.array([path.score(fit) for fit in rising]) * (change if estimate else 1.0),
        dimension=np.array([fit.dimension for fit in rising]),
        degrees_of_freedom=np.array([fit.freedom for fit in rising]),
        certified=np.array([fit.certified for fit in rising]),
        _best=len(fits) - 1 - best,
        _counts=all(block.rows.counted for block in objective.likelihoods),
    )


def at_best_strength(objective: Objective, solver: str) -> Objective:
    """Return the objective at the strength that `tune` chooses when the noise is known."""
    with progress_bar(None, 0, False, "fit") as bar:
        _, fits, best, _ = _choose(objective, False, None, solver, bar)
    tuned = objective.reweighted(1.0, 1.0, fits[best].strength)
    return with_fitted_variances(tuned, solver) if has_counts(objective) else tuned


def _choose(
    objective: Objective, estimate: bool, given: Array | None, solver: str, bar: Any
) -> tuple[StrengthPath, list[Fit], int, float]:
    """Return the path, its fits, the best one's place, and the factor for the noise precision."""
    if objective.function.opaque:
        raise UnsupportedError(f"tune needs each fit's face, but {objective.function.obstacles}")
    if not penalizes(objective):
        if not estimate:
            raise UnsupportedError(
                f"tune needs a penalty to scale, got {objective.function.description}"
            )
        given = np.ones(1)
    path = StrengthPath(
        objective, estimate, solver, bar, _USUAL_FITS if given is None else len(given)
    )
    for block in path.objective.likelihoods if estimate else ():
        warn_of_repeats(block.matrix, block.target)
    fits, best, change = _search(path, given)
    if given is None and same_fit(fits[best], fits[0]):
        # Any strength gives this fit, so the data set none, and the noise must.
        flattest = path.holding(fits[0], change)
        fits, best = [flattest, *(f for f in fits if f.strength < flattest.strength)], 0
    return path, fits, best, change


def _search(path: StrengthPath, given: Array | None) -> tuple[list[Fit], int, float]:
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


def _warn(fits: list[Fit], best: int, given: bool, penalized: bool) -> None:
    if failed := sum(not fit.certified for fit in fits):
        warn(
            f"{failed} of {len(fits)} fits along the path could not be certified",
            UncertifiedWarning,
        )
    strongest = best == 0 or (not given and same_fit(fits[best], fits[0]))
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
