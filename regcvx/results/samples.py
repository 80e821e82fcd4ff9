"""The results that users hold."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, ClassVar, Self

import numpy as np

from regcvx.certificates.certificate import Certificate, make_certificate
from regcvx.choice import NAMES
from regcvx.digest import Digest
from regcvx.errors import UnsupportedError
from regcvx.geometry.entries import bounds_of, links_of, tied_entries, units_of
from regcvx.inputs.arrays import Array, as_count
from regcvx.objective import Objective, Source
from regcvx.proof.claim import Claim
from regcvx.proof.reasons import OPERATOR_TESTS_IN_FULL, Reason
from regcvx.results import diagnostics, files, misfit, refitting
from regcvx.results.certifying import source_of, step_certificate
from regcvx.results.draws import Draws
from regcvx.results.face_plots import FacePlots
from regcvx.results.plots import new_axes, plot_residuals, plot_traces
from regcvx.results.provenance import solvers_of, with_used
from regcvx.results.solution import bound_on_entries
from regcvx.results.statistics import Text
from regcvx.results.summary import summary_lines
from regcvx.streams import GIBBS, noise, stream

# The fields that have a value for each draw, where they aren't None.
PER_DRAW = (
    *("x", "face_dimension", "certified", "kkt_residual", "error_bound", "unique", "index"),
    *("_reason", "_assumes", "_solver", "_squares", "_pattern", "_run", "_step", "_data"),
    *("noise_precision", "prior_precision", "strength", "_chain", "_solved_at"),
)


class _Result(FacePlots):
    @classmethod
    def _from_claim(
        cls,
        objective: Objective,
        claim: Claim,
        origin: int | str,
        settings: dict[str, Any],
        first: int = 0,
        **more: Any,
    ) -> Self:
        """Return the result whose draws are the claim's rows, chain after chain.

        `origin` is the seed, or a digest of the perturbations that were given in its place.
        """
        lead = (settings["chains"], -1) if len(cls._LEAD) == 2 else (-1,)
        dimension, table = claim.dimension.reshape(lead), objective.extended.table
        about = {"regularizer": objective.function.description} | Digest.of(objective).settings
        if len(cls._LEAD) == 1:
            about["noise"] = "; ".join(block.noise.description for block in objective.likelihoods)
        about |= misfit.small_count_settings(objective)
        if claim.from_products.any():
            about["assumes"] = OPERATOR_TESTS_IN_FULL
        if claim.seems_non_unique.any():
            about["seems_non_unique"] = True
        index = first + np.arange(dimension.shape[-1]) + 0 * dimension
        used = solvers_of(objective, settings["solver"], claim).reshape(lead)
        squares = misfit.squared_residuals(objective, claim.x).reshape(*dimension.shape, -1)
        if "noise_precision" in more:
            squares *= _precision_factors(objective, more["noise_precision"])
        return cls(
            x=objective.grid.unflatten(claim.x.reshape(*dimension.shape, objective.n)),
            face_dimension=dimension,
            certified=claim.certified.reshape(lead),
            kkt_residual=claim.kkt_residual.reshape(lead),
            error_bound=bound_on_entries(objective, claim).reshape(lead),
            unique=claim.unique.reshape(lead),
            index=index,
            order=objective.grid.order,
            seed=origin if isinstance(origin, int) else None,
            names=objective.names,
            settings=with_used(settings | about, used),
            versions=dict(files.library_versions()),
            _reason=claim.reason.reshape(lead),
            _assumes=claim.assumes.reshape(lead),
            _solver=used,
            _squares=squares,
            _data_counts=misfit.data_counts(objective),
            _pattern=claim.pattern.reshape(*dimension.shape, claim.pattern.shape[1]),
            _layout=objective.layout,
            _links=links_of(table),
            _runs=(origin,),
            _run=np.zeros_like(dimension),
            _step=files.steps_of(index, settings),
            _limits=np.array(bounds_of(table))[:, : objective.n],
            _units=units_of(table),
            _tied=tied_entries(table),
            _notes=objective.function.notes,
            _labels=objective.grid.labels,
            _source=Source(objective),
            **more,
        )

    def __getitem__(self, key: Any) -> Self:
        """Return some of the draws, with their faces, their certificates and their identities.

        The key is a slice, a mask or a list of positions. `Chains` take one for the chains and one
        for the draws, so ``chains[:, 100:]`` drops a warm-up and ``chains[:, ::5]`` thins.
        """
        places = self._positions(key)
        at = np.unravel_index(places, self._counts)
        arrays = {name: array[at] for name, array in self._per_draw().items()}
        return self._with_draws(arrays, self._runs, self.settings)

    def _per_draw(self) -> dict[str, Array]:
        return {name: own for name in PER_DRAW if (own := getattr(self, name, None)) is not None}

    def _with_draws(self, arrays: dict[str, Any], runs: Sequence[Any], settings: Any) -> Self:
        """Return a result like this one with other draws, whose `_run` counts among `runs`."""
        used, run = np.unique(arrays["_run"], return_inverse=True)
        runs, counts = tuple(runs[k] for k in used), arrays["_run"].shape
        arrays["_run"] = run.reshape(counts)
        settings = with_used(settings, arrays["_solver"])
        return replace(
            self,
            **arrays,
            _runs=runs,
            seed=runs[0] if len(runs) == 1 and isinstance(runs[0], int) else None,
            settings=settings | dict(zip(("draws", "chains"), counts[::-1], strict=False)),
        )

    @property
    def seeds(self) -> Array:
        """Each draw's seed. With an independent draw's `index`, it gives the perturbation."""
        own = [run if isinstance(run, int) else None for run in self._runs]
        return np.asarray(np.array(own, dtype=object)[self._run])

    @property
    def _exact(self) -> bool:
        """Whether only the solvers that aim at exact draws were asked for."""
        return set(self.settings["solver"].split(" and ")) <= set(NAMES)

    @property
    def _approximate(self) -> bool:
        """Whether the matrix-free solver made all the draws by an iteration that isn't exact."""
        reasons = Reason.APPROXIMATE_METHOD, Reason.TOO_MANY_PRODUCTS
        return bool(np.isin(self._reason, reasons).all())

    @property
    def _quality(self) -> str:
        """The word for these draws, where they are the reference that others are held against."""
        return "approximate" if self._approximate else "exact"

    @property
    def _caveat(self) -> list[str]:
        """A line for a report that has these draws as its reference, if they aren't exact."""
        return [
            "The reference is not exact: it is the matrix-free solver's unfinished or approximate "
            "iteration.\nDifferences under its own error, of about 1% of the spread, mean nothing, "
            "and an objective gap can be negative."
        ] * self._approximate

    @property
    def _many_minimizers(self) -> bool:
        """Whether some draw is proved, or seems, to be one of many minimizers."""
        return bool(self._doubted.any())

    def _named_lines(self) -> list[str]:
        return [] if self.names is None else self._table_lines(self.names)

    def _place(self, **indices: Any) -> tuple[int, ...]:
        """Return the indices of one draw, checked against the number of chains and of draws."""
        for (name, value), count in zip(indices.items(), self._counts, strict=True):
            if as_count(name, value, -count) >= count:
                what = "chains" if name == "chain" else "draws"
                raise IndexError(f"{name} must be below {count}, the number of {what}, got {value}")
        return tuple(map(int, indices.values()))

    def _to_certify(self, place: tuple[int, ...], model: Any) -> tuple[Objective, Array, float]:
        """Return the model's objective, and one draw's flattened x and its error bound."""
        if self.settings["sampler"] == "continuous":
            raise UnsupportedError(
                "certificate needs a minimizer, and the draws of sample_continuous minimize nothing"
            )
        if not self._exact:
            raise UnsupportedError(
                f"certificate needs an exact solver, got {self.settings['solver']}"
            )
        bound = float(np.nan_to_num(self.error_bound[place], nan=np.inf, posinf=np.inf))
        x = self._grid.flatten_all(self.x[place][None])[0].copy()
        return source_of(self, model, "certificate"), x, bound

    def refit(self, seed: Any = None, model: Any = None) -> Draws:
        """Return each draw refitted on its face, without the penalty, to a second perturbation.

        The penalty shrinks every draw the same way, so a plain band misses large entries and jumps.
        A refit keeps its draw's zeros, flat regions and active constraints. Its other values are
        the least-squares fit to new perturbed data, under the model's constraints, `Tikhonov` terms
        and Gaussian prior. If many fits are best, it is the one nearest the draw.

        The bands of the refits are wider, and usually hold the truth about as often as they say.
        That is no guarantee, and the refits are not certified. docs/bands.md says where it fails.
        A draw with no face is left out, with a warning. `Chains` are refitted at the precisions at
        which each step was solved; if any step is left out, the chains are joined end to end.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            Of the second perturbations. By default it is the draws' own. Either way they are
            independent of the first ones, and a draw's refit doesn't depend on the other draws.
        model : optional
            The model that the draws came from, which is needed if they were loaded from a file.

        Examples
        --------
        >>> import regcvx as rc
        >>> model = rc.RegularizedGaussian([50, 0], 1, regularizer=9 * rc.L1())
        >>> samples = model.sample(400, seed=0, solver="auto")
        >>> samples.mean().round(), samples.refit().mean().round()
        (array([41.,  0.]), array([50.,  0.]))
        """
        objective = source_of(self, model, "refit")
        known = self if model is None else replace(self, _source=Source(objective))
        return refitting.refit(known, objective, self._objectives(objective), seed)

    def _objectives(self, objective: Objective) -> Iterator[Objective]:
        """Yield the objective at which each of the pooled draws was solved."""
        return repeat(objective)

    def plot_residuals(self, ax: Any = None, *, model: Any = None) -> Any:
        """Plot b − A x at the draws' mean, in standard deviations of the stated noise.

        If the model is right, they look like standard normal noise, and few lie beyond ± 2. Data
        that were given as an image are shown as one. Otherwise the likelihoods lie end to end, and
        complex data have their real parts first. Draws that were loaded need their `model`.
        """
        objective = source_of(self, model, "plot_residuals")
        objective.require_unchanged()
        parts = misfit.residuals(objective, self._flat.mean(axis=0))
        if isinstance(self, Chains):
            factors = _precision_factors(objective, self.noise_precision).mean(axis=(0, 1))
            parts = [part * factor**0.5 for part, factor in zip(parts, factors, strict=True)]
        layouts = [block.rows.layout for block in objective.likelihoods]
        return plot_residuals(new_axes(ax), parts, layouts)

    def _traces(self) -> dict[str, Array]:
        return {"face_dimension": self.face_dimension}

    @property
    def _geometry(self) -> Any:
        return self._source.objective and self._source.objective.grid.geometry

    def _arviz_groups(self) -> tuple[dict[str, Array], dict[str, Array]]:
        names = ("certified", "kkt_residual", "error_bound", "unique")
        return {"x": self.x, **self._traces()}, {name: getattr(self, name) for name in names}


def _precision_factors(objective: Objective, noise_precision: Array) -> Array:
    """Return a chain's noise precisions over the model's own, with a last axis of likelihoods."""
    given = np.array([block.level for block in objective.likelihoods])
    return np.asarray(noise_precision.reshape(*noise_precision.shape[:2], -1) / given)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Samples(_Result):
    """Draws from one distribution.

    Attributes
    ----------
    x : ndarray, (draws, *shape)
    face_dimension, certified, kkt_residual, error_bound : ndarray, (draws,)
        As in `Solution`. An unknown face has dimension −1. A draw from a version 1 file has
        `error_bound` NaN.
    reason, assumes : ndarray of str, (draws,)
        As in `Solution`: why each draw isn't certified, and what its proof rests on.
    solver : ndarray of str, (draws,)
        The solver that made each draw, as `solver="auto"` chose it. It is empty for ADMM.
    misfit : ndarray, (draws,)
        As in `Solution`: χ² over the number of data, which is about 1 if the model is right.
    unique : ndarray, (draws,)
        1 where the minimizer is proved to be unique, 0 where it is proved not to be, and else −1.
    index : ndarray, (draws,)
        Each draw's number within its run, which slicing and joining keep.
    seed : int or None
        The one that was used, also where none was given. It is None for draws from `solve_each`,
        and for draws of several seeds, which `seeds` lists.
    names : tuple or None
        Of the entries of x, if A's columns had any.
    settings, versions : dict
        How the draws were made, and with which libraries.
    """

    def __repr__(self) -> str:
        return f"Samples({self._heading}, {self.certified.sum()} certified)"

    def summary(self) -> str:
        """Return a few lines: the solver, the certificates, the fit, the faces and the spread."""
        return Text("\n".join([self._heading, *summary_lines(self), *self._named_lines()]))

    def certificate(self, i: int, *, model: Any = None) -> Certificate:
        """Return a certificate of draw i, which `rc.check` can confirm on its own.

        A file doesn't keep the model, so draws that were loaded need it as `model`. A draw that was
        altered, and so isn't within its `error_bound` of a minimizer, raises `ValueError`.
        """
        objective, x, bound = self._to_certify(self._place(i=i), model)
        return make_certificate(objective, self[i]._perturbed(objective)[0], x, bound)

    def _perturbed(self, objective: Objective) -> Array:
        """Return the data that each draw solves, a row each."""
        targets = objective.targets
        if self._data is not None:
            fixed = np.tile(targets.centre[targets.random_rows :], (len(self), 1))
            return np.hstack([self._data, fixed])
        places = zip(self.seeds, self.index.tolist(), strict=True)
        rows = [noise(seed, k, k + 1, targets.random_rows)[0] for seed, k in places]
        return targets.perturbed(np.array(rows))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Chains(_Result):
    """The draws of `gibbs`. Statistics and plots are those of `Samples`, over all chains.

    They are indexed as their arrays are: ``chains[:, 100:]`` drops 100 more draws of warm-up from
    each chain, ``chains[:, ::5]`` thins them, and ``chains[[0, 2]]`` picks two chains.

    Attributes
    ----------
    x : ndarray, (chains, draws, *shape)
    face_dimension, certified, kkt_residual, error_bound, unique, index : ndarray, (chains, draws)
    reason, assumes, solver : ndarray of str, (chains, draws)
    misfit : ndarray, (chains, draws)
        At the `noise_precision` that is listed beside the draw.
    noise_precision, prior_precision, strength : ndarray, (chains, draws)
        Constant where they were fixed. `prior_precision` is None without a Gaussian prior.
        `strength` is what multiplies the regularizer: √δ in the (λ, δ) model. A joint model's
        `noise_precision` has a third axis, for its likelihoods.
    """

    noise_precision: Array
    strength: Array
    prior_precision: Array | None = None
    _chain: Array  # each draw's chain among those of its seed; −1 where a file doesn't say
    _solved_at: Array  # each λ, δ and the strength at which x was solved; NaN if not recorded

    _LEAD: ClassVar[tuple[int, ...]] = (0, 1)

    def __repr__(self) -> str:
        return f"Chains({self._heading}, {self.certified.sum()} certified)"

    def _traces(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in [*self.settings["sampled"], "face_dimension"]}

    def _objectives(self, objective: Objective) -> Iterator[Objective]:
        """Yield the objective at the precisions and the strength at which each draw was solved.

        Where an older file doesn't say, the values that the step itself drew stand in.
        """
        prior = np.ones(self._counts) if self.prior_precision is None else self.prior_precision
        drawn = np.dstack([self.noise_precision, prior, self.strength])
        values = np.where(np.isnan(self._solved_at), drawn, self._solved_at)
        return (objective.at_levels(own[:-1], own[-1]) for own in np.concatenate(values))

    def _scalars(self) -> dict[str, Array]:
        """The traces, with one for each likelihood's λ."""
        scalars: dict[str, Array] = {}
        for name, trace in self._traces().items():
            several = (f"{name}[{k}]" for k in range(trace.shape[-1]))
            scalars |= (
                {name: trace}
                if trace.ndim == 2
                else dict(zip(several, np.moveaxis(trace, -1, 0), strict=True))
            )
        return scalars

    def diagnostics(self) -> dict[str, dict[str, float]]:
        """ArviZ's "r_hat" and "ess", for each sampled hyperparameter and the face dimension."""
        return {name: diagnostics.convergence(trace) for name, trace in self._scalars().items()}

    def summary(self) -> str:
        """As for `Samples`, with a table of the hyperparameters and their convergence."""
        chains, lines = len(self.x), [self._heading, *summary_lines(self), ""]
        try:
            checks, note = self.diagnostics(), []
        except ImportError:
            checks, note = {}, ["R-hat and ESS need ArviZ: install the extra 'regcvx[arviz]'"]
        width = max(16, *map(len, self._scalars()))
        lines.append(
            f"{'':{width}}{'mean':>11}{'std':>11}" + f"{'R-hat':>8}{'ESS':>8}" * bool(checks)
        )
        for name, trace in self._scalars().items():
            line = f"{name:{width}}{trace.mean():11.4g}{trace.std():11.3g}"
            lines.append(line + ("{r_hat:8.3f}{ess:8.0f}".format(**checks[name]) if checks else ""))
        if count := self.settings.get("interpolating"):
            note.append(
                f"WARNING: {count} of {chains} chains interpolate their data, so these values mean "
                "little. Use rc.tune, or fix noise_precision"
            )
        return Text("\n".join(lines + note + self._named_lines()))

    def certificate(self, chain: int, i: int, *, model: Any = None) -> Certificate:
        """Return a certificate of draw i of a chain, which `rc.check` can confirm on its own.

        A step solves for x and then draws the hyperparameters. So the certificate states the
        problem at the precisions and the strength of the step before, and not at those that are
        listed beside the draw. A file doesn't keep the model, so draws that were loaded need the
        one that `gibbs` was given as `model`.
        """
        place = self._place(chain=chain, i=i)
        objective, x, bound = self._to_certify(place, model)
        values = self._solved_at[place]
        if np.isnan(values).any():
            raise UnsupportedError(
                f"certificate needs the hyperparameters at which draw {i} of chain {chain} was "
                "solved, and the older file or checkpoint that it came from doesn't record them. "
                f"Run gibbs again with seed={self.seeds[place]}, without that checkpoint"
            )
        step = objective.at_levels(values[:-1], values[-1])
        rng = stream(self.seeds[place], GIBBS, int(self._chain[place]), int(self._steps[place]))
        data = step.targets.perturbed(rng.standard_normal((1, step.targets.random_rows)))
        return step_certificate(step, data[0], x, bound)

    def plot_trace(self, axes: Any = None) -> Any:
        """Each sampled hyperparameter and the face dimension, in an array of axes."""
        return plot_traces(self._scalars(), axes)


def load(path: Any) -> Any:
    """Return the `Samples`, `Chains` or `Draws` that `save` wrote. Nothing is unpickled."""
    return files.read(path, {"Samples": Samples, "Chains": Chains, "Draws": Draws})
