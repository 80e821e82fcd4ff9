"""The catalogue of reference posteriors. None of them may ever change.

Their numbers come from formulas and from SHA-256, and not from a library's random generator. They
are rounded to multiples of a power of two, so that a last bit of exp or sin doesn't show, and so
that A x is summed exactly in any order.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.special import ndtri

from regcvx.inputs.arrays import Array, Matrix
from regcvx.models import GaussianPrior, Posterior
from regcvx.sampling.conditionals import Gamma
from regcvx.terms.constraints import Ball, Box, Monotone, NonNegative, Simplex
from regcvx.terms.penalties import L1, GroupNorm, Trend
from regcvx.terms.variation import TV, GraphTV
from regcvx.terms.wavelets import Wavelet
from regcvx.testproblems.blur import deblurring
from regcvx.testproblems.ct import tomography


def _rounded(values: Any, bits: int = 20) -> Any:
    if sp.issparse(values):
        return sp.csr_array((_rounded(values.data), values.indices, values.indptr), values.shape)
    return np.round(np.asarray(values, dtype=float) * 2**bits) / 2**bits + 0.0


def _normal(key: str, *shape: int) -> Array:
    """Standard normal numbers, from the first four bytes of the hash of "key k"."""
    words = (hashlib.sha256(f"{key} {k}".encode()).digest()[:4] for k in range(np.prod(shape)))
    uniform = (np.array([int.from_bytes(word, "big") for word in words]) + 0.5) / 2**32
    return np.asarray(_rounded(ndtri(uniform), 12).reshape(shape))


def _observed(
    key: str, A: Matrix, truth: Array, precision: float, f: Any, **more: Any
) -> Posterior:
    """Images are in column-major order, as MATLAB and Julia hold them."""
    A = _rounded(A)
    noise = _rounded(_normal(key, A.shape[0]) / np.sqrt(precision))
    b = A @ _rounded(truth, 10).ravel("F") + noise
    return Posterior(
        A, b, noise_precision=precision, regularizer=f, shape=truth.shape, order="F", **more
    )


def _blurred(key: str, n: int, f: Any, **more: Any) -> Posterior:
    problem = deblurring(n)
    return _observed(key, problem.A, problem.truth, 1000, f, **more)


def _design(key: str, rows: int, columns: int) -> Array:
    """Each column shares half of its variance with the next."""
    white = _normal(key, rows, columns + 1)
    return np.asarray(white[:, 1:] + white[:, :-1]) / 2


def _sparse(n: int, places: Any) -> Array:
    truth = np.zeros(n)
    truth[places] = (1 + np.arange(len(truth[places])) % 3) * (-1.0) ** np.arange(len(places)) / 2
    return truth


def _curve(key: str, truth: Array, f: Any) -> Posterior:
    return _observed(key, sp.eye_array(len(truth), format="csr"), truth, 64, f)


def _mixture() -> Posterior:
    A = np.exp(-(((np.arange(30)[:, None] / 2 - np.arange(15)) / 1.5) ** 2))
    return _observed(
        "mixture", A, np.repeat([0, 0.25, 0, 0.5, 0], [3, 2, 5, 1, 4]), 1024, Simplex()
    )


def _tomography() -> Posterior:
    problem = tomography(12, angles=range(0, 180, 18))
    return _observed("tomography", problem.A, problem.truth, 64, 4 * TV() + NonNegative())


def _image() -> Posterior:
    line = la.toeplitz([0.5, 0.25, *[0] * 6])
    truth = 1.0 * (np.hypot(*(np.indices((8, 8)) - 3.25)) < 2.5)
    return _observed("image", sp.kron(line, line, "csr"), truth, 400, 4 * TV(isotropic=True))


def _graph() -> Posterior:
    nodes = np.arange(60)
    edges = np.transpose([np.tile(nodes, 2), np.append(nodes + 1, nodes + 7) % 60])
    return _curve("graph", 1.0 * (nodes // 20 == 1), 3 * GraphTV(edges) + Box(0, 1))


_TIMES = (np.arange(64) + 0.5) / 64
_ENTRIES: dict[str, tuple[str, Callable[[], Posterior]]] = {
    "two-entries": (
        "Two strongly correlated entries under L1, with mass on both axes and at the origin.",
        lambda: Posterior(
            [[1, 0.75], [0.75, 1]], [1, 0.5], noise_precision=1, regularizer=L1() / 2
        ),
    ),
    "quarter-disc": (
        "The paper's constraint with corners and a curved side, each of which holds mass.",
        lambda: Posterior(
            np.eye(2), [0.5, 0.25], noise_precision=4, regularizer=NonNegative() + Ball(1)
        ),
    ),
    "deblurring-tv": (
        "The paper's deblurring under TV. The blur is singular to rounding, so solvers are slow.",
        lambda: _blurred("deblurring", 128, 20 * TV()),
    ),
    "deblurring-nonnegative": (
        "A blur with x ≥ 0 and a weak Gaussian prior, whose offset must be perturbed too.",
        lambda: _blurred("nonnegative", 64, NonNegative(), prior=GaussianPrior(1)),
    ),
    "lasso": (
        "Twice as many correlated columns as data, so the support changes from draw to draw.",
        lambda: _observed(
            "lasso", _design("A", 30, 60), _sparse(60, range(3, 60, 11)), 4, 6 * L1()
        ),
    ),
    "group-lasso": (
        "Groups of four that vanish together, on faces that are curved.",
        lambda: _observed(
            "groups",
            _design("G", 40, 32),
            _sparse(32, [4, 5, 6, 7, 20, 21, 22, 23]),
            4,
            16 * GroupNorm(np.arange(32).reshape(8, 4)),
        ),
    ),
    "monotone": (
        "Isotonic regression over a plateau, where long runs of entries are exactly equal.",
        lambda: _curve("monotone", np.clip(4 * _TIMES - 2, 0, 1), Monotone()),
    ),
    "trend": (
        "Trend filtering, whose second differences are badly conditioned over long stretches.",
        lambda: _curve("trend", np.abs(2 * _TIMES - 0.75), 256 * Trend(1)),
    ),
    "simplex": ("Overlapping spectra whose shares sum to 1, so no draw has a density.", _mixture),
    "wavelet": (
        "A blur with sparse Haar coefficients, whose zeros don't show in x itself.",
        lambda: _blurred("wavelet", 64, 10 * Wavelet("haar", level=3)),
    ),
    "graph": ("TV on a graph full of cycles, within a box: many dependent kinks.", _graph),
    "tomography": (
        "The paper's CT at 12 × 12 from ten angles, under TV with x ≥ 0.",
        _tomography,
    ),
    "isotropic-image": (
        "A blurred 8 × 8 disc under isotropic TV, whose gradients can be tiny and not zero.",
        _image,
    ),
    "hierarchical-tv": (
        "A blur under TV, whose noise precision and strength are sampled too. Small jumps count.",
        lambda: _blurred("hierarchical", 64, TV()),
    ),
    "hierarchical-lasso": (
        "A lasso with a Gaussian prior, whose sampled precision has no Gamma as its conditional.",
        lambda: _observed(
            "elastic",
            _design("E", 60, 50),
            _sparse(50, range(2, 50, 5)) / 4,
            64,
            2 * L1(),
            prior=GaussianPrior(1),
        ),
    ),
}
_VAGUE = Gamma(1, 1e-4)  # the paper's hyperprior
_HYPERPRIORS = {
    "hierarchical-tv": {"noise_precision": _VAGUE, "strength": _VAGUE},
    "hierarchical-lasso": {"noise_precision": _VAGUE, "prior_precision": _VAGUE},
}


class Catalogue(Mapping[str, Posterior]):
    """Names and their models, each of which is built when it is asked for."""

    def __getitem__(self, name: str) -> Posterior:
        return self._entry(name)[1]()

    def __iter__(self) -> Iterator[str]:
        return iter(_ENTRIES)

    def __len__(self) -> int:
        return len(_ENTRIES)

    def __contains__(self, name: object) -> bool:
        return name in _ENTRIES

    def __repr__(self) -> str:
        return "\n".join(f"{name:24}{self.about(name)}" for name in self)

    def about(self, name: str) -> str:
        """One line on what makes it hard."""
        return self._entry(name)[0]

    def hyperpriors(self, name: str) -> dict[str, Any]:
        """Return the arguments of `gibbs` that state a hierarchical problem; for others, none."""
        self._entry(name)
        return dict(_HYPERPRIORS.get(name, {}))

    def _entry(self, name: str) -> tuple[str, Callable[[], Posterior]]:
        if name not in _ENTRIES:
            raise KeyError(f"the catalogue has no {name!r}; it has {', '.join(_ENTRIES)}")
        return _ENTRIES[name]


def catalogue() -> Catalogue:
    """Reference posteriors by name, the same on every machine and in every release.

    Printing it lists them, and ``.about(name)`` says what makes one hard. The hierarchical ones
    are sampled by ``rc.gibbs(catalogue[name], draws, **catalogue.hyperpriors(name))``.

    >>> catalogue()["two-entries"].shape
    (2,)
    """
    return Catalogue()
