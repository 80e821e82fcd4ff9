"""The results that users hold."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from regcvx.digest import Digest
from regcvx.errors import import_extra
from regcvx.geometry.entries import links_of
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.results import diagnostics, files
from regcvx.results.draws import Source
from regcvx.results.plots import Plots, plot_traces
from regcvx.solvers.solution import Answers


class Text(str):
    """A string that shows as its text at the prompt, too."""

    def __repr__(self) -> str:
        return str(self)


class _Result(Plots):
    @classmethod
    def _from_answers(
        cls,
        objective: Objective,
        answers: Answers,
        seed: int,
        settings: dict[str, Any],
        **more: Any,
    ) -> Self:
        """The answers' rows are the draws, chain after chain."""
        lead = (settings["chains"], -1) if len(cls._LEAD) == 2 else (-1,)
        dimension = answers.dimension.reshape(lead)
        about = {"regularizer": objective.function.description} | Digest.of(objective).settings
        return cls(
            x=objective.grid.unflatten(answers.x.reshape(*dimension.shape, objective.n)),
            face_dimension=dimension,
            certified=answers.certified.reshape(lead),
            kkt_residual=answers.kkt_residual.reshape(lead),
            error_bound=answers.error_bound.reshape(lead),
            order=objective.grid.order,
            seed=seed,
            names=objective.names,
            settings=settings | about,
            versions=dict(files.library_versions()),
            _pattern=answers.pattern.reshape(*dimension.shape, answers.pattern.shape[1]),
            _layout=objective.layout,
            _notes=objective.function.notes,
            _labels=objective.grid.labels,
            _source=Source(objective),
            _links=links_of(objective.extended.table),
            **more,
        )

    def save(self, path: Any) -> None:
        """Write everything to an .npz file at exactly `path`, atomically. `rc.load` reads it."""
        files.save(self, path)

    def save_mat(self, path: Any) -> None:
        """Export the draws, their certificates and a few statistics to a MATLAB file."""
        files.save_mat(self, path)

    def _traces(self) -> dict[str, Array]:
        return {"face_dimension": self.face_dimension}

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas DataFrame of each entry's mean, median, interval and probability of zero."""
        pd = import_extra("pandas", "to_frame needs pandas", "pandas")
        index: Any = self.names
        if index is None and len(self.shape) > 1:
            index = pd.MultiIndex.from_arrays(
                [axis.ravel(self.order) for axis in np.indices(self.shape)]
            )
        return pd.DataFrame(
            self._statistics(level), index=index if self.names is None else list(index)
        )

    def to_cuqi(self) -> Any:
        """CUQIpy's `Samples`, in the geometry of a model that came from `from_cuqi`."""
        cuqi = import_extra("cuqi", "to_cuqi needs CUQIpy", "cuqi")
        objective = self._source.objective
        geometry = objective and objective.grid.geometry
        if geometry is None and len(self.shape) == 2:
            geometry = cuqi.geometry.Image2D(self.shape, order=self.order)
        elif geometry is None and self.names:
            geometry = cuqi.geometry.Discrete(list(map(str, self.names)))
        return cuqi.samples.Samples(self._flat.T.copy(), geometry=geometry)

    def to_arviz(self) -> Any:
        """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
        chained = np.s_[...] if len(self._LEAD) == 2 else np.s_[None]
        posterior = {"x": self.x, **self._traces()}
        stats = {name: getattr(self, name) for name in ("certified", "kkt_residual", "error_bound")}
        draws, checks = (
            {name: array[chained] for name, array in group.items()} for group in (posterior, stats)
        )
        labels: dict[str, tuple[str, Any]] = (
            {"x": ("name", list(self.names))} if self.names and len(self.shape) == 1 else {}
        )
        if np.ndim(noise := posterior.get("noise_precision", 0)) == 3:
            labels["noise_precision"] = ("likelihood", np.arange(np.shape(noise)[-1]))
        return diagnostics.to_arviz(draws, checks, labels=labels)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Samples(_Result):
    """Draws from one distribution.

    Attributes
    ----------
    x : ndarray, (draws, *shape)
    face_dimension, certified, kkt_residual, error_bound : ndarray, (draws,)
        As in `Solution`. An unknown face has dimension −1. A draw from a version 1 file has
        `error_bound` NaN.
    seed : int
        The one that was used, also where none was given.
    names : tuple or None
        Of the entries of x, if A's columns had any.
    settings, versions : dict
        How the draws were made, and with which libraries.
    """

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"Samples({len(self)} draws of shape {self.shape}, {self.certified.sum()} certified)"

    def summary(self) -> str:
        """A few lines: the solver, the certificates, the face dimensions and the spread."""
        return Text(
            "\n".join(
                [
                    f"{len(self)} draws of shape {self.shape}",
                    *self._summary_lines(),
                    *self._named_lines(),
                ]
            )
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Chains(_Result):
    """The draws of `gibbs`. Statistics and plots are those of `Samples`, over all chains.

    Attributes
    ----------
    x : ndarray, (chains, draws, *shape)
    face_dimension, certified, kkt_residual, error_bound : ndarray, (chains, draws)
    noise_precision, prior_precision, strength : ndarray, (chains, draws)
        Constant where they were fixed. `prior_precision` is None without a Gaussian prior.
        `strength` is what multiplies the regularizer: √δ in the (λ, δ) model. A joint model's
        `noise_precision` has a third axis, for its likelihoods.
    """

    noise_precision: Array
    strength: Array
    prior_precision: Array | None = None

    _LEAD: ClassVar[tuple[int, ...]] = (0, 1)

    def __repr__(self) -> str:
        chains, draws = self.certified.shape
        return (
            f"Chains({chains} × {draws} draws of shape {self.shape}, "
            f"{self.certified.sum()} certified)"
        )

    def _traces(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in [*self.settings["sampled"], "face_dimension"]}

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
        chains, draws = self.certified.shape
        lines = [f"{chains} × {draws} draws of shape {self.shape}", *self._summary_lines(), ""]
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

    def plot_trace(self, axes: Any = None) -> Any:
        """Each sampled hyperparameter and the face dimension, in an array of axes."""
        return plot_traces(self._scalars(), axes)


def load(path: Any) -> Any:
    """The `Samples` or `Chains` that `save` wrote. Nothing in the file is unpickled."""
    return files.read(path, {"Samples": Samples, "Chains": Chains})
