"""The results that users hold."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.results import diagnostics, files
from regcvx.results.plots import Plots, plot_traces
from regcvx.solvers.solution import Answers

HYPERPARAMETERS = ("noise_precision", "prior_precision", "strength")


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
        about = {"regularizer": objective.function.description, "model": objective.fingerprint}
        return cls(
            x=objective.grid.unflatten(answers.x.reshape(*dimension.shape, objective.n)),
            face_dimension=dimension,
            certified=answers.certified.reshape(lead),
            kkt_residual=answers.kkt_residual.reshape(lead),
            error_bound=answers.error_bound.reshape(lead),
            order=objective.grid.order,
            seed=seed,
            settings=settings | about,
            versions=dict(files.library_versions()),
            _pattern=answers.pattern.reshape(*dimension.shape, answers.pattern.shape[1]),
            _layout=objective.table.patterns.layout,
            _links=objective.table.links(),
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

    def to_arviz(self) -> Any:
        """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
        chained = np.s_[...] if len(self._LEAD) == 2 else np.s_[None]
        posterior = {"x": self.x, **self._traces()}
        stats = {name: getattr(self, name) for name in ("certified", "kkt_residual", "error_bound")}
        return diagnostics.to_arviz(
            *(
                {name: array[chained] for name, array in group.items()}
                for group in (posterior, stats)
            )
        )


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
    settings, versions : dict
        How the draws were made, and with which libraries.
    """

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"Samples({len(self)} draws of shape {self.shape}, {self.certified.sum()} certified)"

    def summary(self) -> str:
        """A few lines: the solver, the certificates, the face dimensions and the spread."""
        return Text("\n".join([f"{len(self)} draws of shape {self.shape}", *self._summary_lines()]))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Chains(_Result):
    """The draws of `gibbs`. Statistics and plots are those of `Samples`, over all chains.

    Attributes
    ----------
    x : ndarray, (chains, draws, *shape)
    face_dimension, certified, kkt_residual, error_bound : ndarray, (chains, draws)
    noise_precision, prior_precision, strength : ndarray, (chains, draws)
        Constant where they were fixed. `prior_precision` is None without a Gaussian prior.
        `strength` is what multiplies the regularizer: √δ in the (λ, δ) model.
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

    def diagnostics(self) -> dict[str, dict[str, float]]:
        """ArviZ's "r_hat" and "ess", for each sampled hyperparameter and the face dimension."""
        return {name: diagnostics.convergence(trace) for name, trace in self._traces().items()}

    def summary(self) -> str:
        """As for `Samples`, with a table of the hyperparameters and their convergence."""
        chains, draws = self.certified.shape
        lines = [f"{chains} × {draws} draws of shape {self.shape}", *self._summary_lines(), ""]
        try:
            checks, note = self.diagnostics(), []
        except ImportError:
            checks, note = {}, ["R-hat and ESS need ArviZ: install the extra 'regcvx[arviz]'"]
        lines.append(f"{'':16}{'mean':>11}{'std':>11}" + f"{'R-hat':>8}{'ESS':>8}" * bool(checks))
        for name, trace in self._traces().items():
            line = f"{name:16}{trace.mean():11.4g}{trace.std():11.3g}"
            lines.append(line + ("{r_hat:8.3f}{ess:8.0f}".format(**checks[name]) if checks else ""))
        return Text("\n".join(lines + note))

    def plot_trace(self, axes: Any = None) -> Any:
        """Each sampled hyperparameter and the face dimension, in an array of axes."""
        return plot_traces(self._traces(), axes)


def load(path: Any) -> Any:
    """The `Samples` or `Chains` that `save` wrote. Nothing in the file is unpickled."""
    return files.read(path, {"Samples": Samples, "Chains": Chains})
