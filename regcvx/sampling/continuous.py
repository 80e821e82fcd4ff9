"""The ordinary posterior ∝ exp(−objective), which Section 5.1 compares with."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from regcvx.errors import UnsupportedError
from regcvx.geometry.pieces import Kinks, Quadratic
from regcvx.geometry.points import signs_at
from regcvx.inputs.arguments import also_as_posterior
from regcvx.inputs.arrays import Array, as_count, as_number, dense
from regcvx.inputs.matrices import gram_entries, scale_rows, symmetric_lu
from regcvx.inputs.progress import progress_bar
from regcvx.inputs.resources import one_thread, require_memory
from regcvx.objective import Objective, objective_of, require_matrix
from regcvx.proof.claim import unjudged
from regcvx.proof.reasons import Reason
from regcvx.results.samples import Samples
from regcvx.sampling.independent import require_room
from regcvx.streams import CONTINUOUS, as_seed, stream

_SINGULAR = 1e-14  # of its diagonal entry: a pivot at the level of rounding
_LEAST_ROW = 1e-12  # of the prior's own scale: a row that vanishes is taken to be this large
_NEAR = (1e-6, 1e6)  # times the data's curvature: precisions that keep a first solve well posed


@also_as_posterior
def sample_continuous(
    model: Any,
    draws: int,
    *,
    method: str = "scale-mixture",
    warmup: int | None = None,
    thin: int = 1,
    step: float | None = None,
    seed: Any = None,
    progress: bool = True,
) -> Samples:
    """One Markov chain on the density ∝ exp(−objective): a Laplace prior in place of f.

    Its draws are correlated, never sparse, and minimize nothing, so none is certified.

    Parameters
    ----------
    model : Posterior or RegularizedGaussian
        With a regularizer made of `L1`, anisotropic `TV` and `Tikhonov`.
    method : {"scale-mixture", "metropolis"}
        The first writes each Laplace factor as a Gaussian of random variance, and alternates exact
        draws of x and the variances. The second is the paper's random walk, which mixes very
        slowly past a few variables.
    warmup : int, optional
        Steps to discard: by default 500, or 5,000 for Metropolis.
    thin : int
        Keep one step in this many.
    step : float, optional
        The standard deviation of Metropolis's proposal. By default, warm-up tunes it.
    """
    objective, draws = objective_of(model), as_count("draws", draws)
    if method not in ("scale-mixture", "metropolis"):
        raise ValueError(f"method must be 'scale-mixture' or 'metropolis', got {method!r}")
    walks = method == "metropolis"
    if step is not None and not walks:
        raise ValueError("step applies to method='metropolis' only")
    warmup = as_count("warmup", (5000 if walks else 500) if warmup is None else warmup, 0)
    thin, seed = as_count("thin", thin), as_seed(seed)
    require_room(objective, draws)
    settings = {"sampler": "continuous", "solver": method, "draws": draws}
    settings |= {"warmup": warmup, "thin": thin}
    kept, rng = np.zeros((draws, objective.n)), stream(seed, CONTINUOUS)
    with one_thread(), progress_bar(warmup + draws * thin, 0, progress, "step") as bar:
        density = _Laplace(objective)
        size = None if step is None else as_number("step", step)
        states = density.walk(rng, size, warmup, settings) if walks else density.mix(rng)
        for k, x in zip(range(-warmup, draws * thin), states, strict=False):
            if k >= 0:
                kept[k // thin] = x
            bar.update()
    face = signs_at(objective.table, kept), objective.n
    claim = unjudged(objective, kept, Reason.NOT_A_MINIMIZER, face)
    return Samples._from_claim(objective, claim, seed, settings)


class _Laplace:
    """exp(−½‖M x − y‖² − Σ wᵢ |D x − d|ᵢ)."""

    def __init__(self, objective: Objective) -> None:
        require_matrix(objective, "sample_continuous")
        function, table = objective.function, objective.table
        for name, piece in zip(function.names, function.pieces, strict=True):
            if not (
                isinstance(piece, Quadratic)
                or (isinstance(piece, Kinks) and piece.symmetric and not piece.hard)
            ):
                raise UnsupportedError(
                    f"sample_continuous covers L1, anisotropic TV and Tikhonov, and not {name}"
                )
        self.M, self.y = objective.design.matrix, objective.targets.y
        self.D, self.d, self.w = sp.csr_array(table.matrix), table.offset, table.upper
        self.sparse = sp.issparse(self.M) and objective.n > 500
        entries = gram_entries(self.M) if self.sparse else float(objective.n) ** 2
        require_memory(32 * entries, "the posterior's precision matrix", "use a smaller problem")
        self.gram = self.M.T @ self.M if self.sparse else objective.design.gram
        self.rows = self.D if objective.n > 200 else dense(self.D)
        self.curvature = objective.design.curvature

    def _gaussian(self, precisions: Array, rng: np.random.Generator | None) -> Array:
        """x given the Laplace factors' precisions, as the solution of a perturbed system."""
        y, pull = self.y, precisions * self.d
        if rng is not None:
            y = y + rng.standard_normal(len(y))
            pull = pull + np.sqrt(precisions) * rng.standard_normal(len(pull))
        right = self.M.T @ y + self.rows.T @ pull
        penalty = self.rows.T @ scale_rows(precisions, self.rows)
        system = self.gram + (penalty if self.sparse else dense(penalty))
        try:
            if self.sparse:
                factor = symmetric_lu(system)
                pivots, x = factor.U.diagonal()[factor.perm_c], factor.solve(right)
            else:
                root = la.cholesky(system, lower=True, check_finite=False)
                pivots = np.diag(root) ** 2
                x = la.cho_solve((root, True), right, check_finite=False)
            if rng is not None or np.min(pivots / system.diagonal()) > _SINGULAR:
                return np.asarray(x)
        except (la.LinAlgError, RuntimeError):
            pass
        raise UnsupportedError(
            "the continuous posterior is improper, to working precision: some direction is seen by "
            "neither A, the prior nor the regularizer. Add a GaussianPrior"
        )

    def _precisions(self, x: Array) -> Array:
        """Their means given x, kept finite where a row vanishes."""
        return self.w / np.maximum(np.abs(self.rows @ x - self.d), _LEAST_ROW / self.w)

    def _start(self) -> Array:
        """Near the mode, by reweighted least squares from the prior's own variances."""
        x = self._gaussian(np.clip(self.w**2 / 2, *np.multiply(_NEAR, self.curvature)), None)
        for _ in range(10):
            precisions = np.minimum(self._precisions(x), 10 * self.w**2)
            x = self._gaussian(np.clip(precisions, *np.multiply(_NEAR, self.curvature)), None)
        return x

    def mix(self, rng: np.random.Generator) -> Iterator[Array]:
        x = self._start()
        while True:
            x = self._gaussian(_inverse_gaussian(rng, self._precisions(x), self.w**2), rng)
            yield x

    def _energy(self, x: Array) -> float:
        misfit = self.M @ x - self.y
        return float(0.5 * misfit @ misfit + self.w @ np.abs(self.rows @ x - self.d))

    def walk(
        self, rng: np.random.Generator, step: float | None, warmup: int, report: dict[str, Any]
    ) -> Iterator[Array]:
        """`report` gets the step and the acceptance rate after warm-up."""
        x = self._start()
        size = step or (len(x) * (self.curvature + np.sum(self.w**2) / len(x))) ** -0.5
        energy, accepted, count = self._energy(x), 0, -warmup
        while True:
            proposal = x + size * rng.standard_normal(len(x))
            proposed = self._energy(proposal)
            accept = rng.exponential() >= proposed - energy
            if accept:
                x, energy = proposal, proposed
            count += 1
            if count > 0:
                accepted += accept
                report.update(step=float(size), acceptance_rate=accepted / count)
            elif step is None:
                size *= np.exp((accept - 0.25) / (count + warmup) ** 0.5)
            yield x


def _inverse_gaussian(rng: np.random.Generator, mean: Array, shape: Array) -> Array:
    """NumPy's `wald` cancels to zero or below when mean / shape is large, as it is near a kink."""
    ratio = mean * rng.standard_normal(len(mean)) ** 2 / (2 * shape)
    factor = 1 + ratio + np.sqrt(ratio * (ratio + 2))
    return np.where(rng.random(len(mean)) * (1 + factor) <= factor, mean / factor, mean * factor)
