"""Small random models with a complex x, each also written in CVXPY with a complex variable."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pywt

import regcvx as rc

Stated = tuple[Any, Callable[[Any], Any]]  # a term, and its value at a CVXPY image of that shape
Shape = tuple[int, int]


def normal(rng: np.random.Generator, *shape: int) -> Any:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def _l1(rng: np.random.Generator, shape: Shape, order: Any) -> Stated:
    weights, offset = rng.choice([0, 0.3, 1, 1.7], shape), normal(rng, *shape) * rng.integers(2)
    return rc.L1(offset=offset, weights=weights), lambda x: cp.sum(
        cp.multiply(weights, cp.abs(x - offset))
    )


def _analysis(rng: np.random.Generator, shape: Shape, order: Any) -> Stated:
    D = normal(rng, 6, shape[0] * shape[1]) / 3
    return rc.L1(D), lambda x: cp.norm1(D @ cp.vec(x, order))


def _tv(rng: np.random.Generator, shape: Shape, order: Any) -> Stated:
    return rc.TV(), lambda x: cp.sum(cp.abs(x[1:] - x[:-1])) + cp.sum(cp.abs(x[:, 1:] - x[:, :-1]))


def _isotropic(rng: np.random.Generator, shape: Shape, order: Any) -> Stated:
    def value(x: Any) -> Any:
        steps = (
            [
                x[k, m] - x[i, j]
                for k, m in ((i + 1, j), (i, j + 1))
                if k < shape[0] and m < shape[1]
            ]
            for i, j in np.ndindex(shape)
        )
        return sum(cp.norm(cp.hstack(own), 2) for own in steps if own)

    return rc.TV(isotropic=True), value


def _graph(rng: np.random.Generator, shape: Shape, order: Any) -> Stated:
    edges, weights = rng.integers(shape[0] * shape[1], size=(12, 2)), rng.uniform(0.2, 2, 12)
    return rc.GraphTV(
        edges, weights
    ), lambda x: weights @ cp.abs(cp.vec(x, order)[edges[:, 0]] - cp.vec(x, order)[edges[:, 1]])


def _trend(rng: np.random.Generator, shape: Shape, order: Any) -> Stated:
    return rc.Trend(), lambda x: cp.sum(cp.abs(x[2:] - 2 * x[1:-1] + x[:-2]))


def _groups(rng: np.random.Generator, shape: Shape, order: Any) -> Stated:
    groups = np.array_split(rng.permutation(shape[0] * shape[1]), 7)
    return rc.GroupNorm(groups), lambda x: sum(cp.norm(cp.vec(x, order)[g], 2) for g in groups)


def _wavelet(rng: np.random.Generator, shape: Shape, order: Any) -> Stated:
    name, spikes = str(rng.choice(["haar", "db2"])), np.eye(shape[0] * shape[1])
    W = np.transpose(
        [np.ravel(pywt.dwt2(e.reshape(shape), name, "periodization")[1]) for e in spikes]
    )
    return rc.Wavelet(name, 1), lambda x: cp.norm1(W @ cp.vec(x, "C"))


TERMS = {
    "L1": _l1,
    "Wavelet": _wavelet,
    "GroupNorm": _groups,
    "L1 of a matrix": _analysis,
    "TV": _tv,
    "isotropic TV": _isotropic,
    "GraphTV": _graph,
    "Trend": _trend,
}
FROM_PRODUCTS = ("L1", "Wavelet", "GroupNorm")  # whose faces the matrix-free solver can prove


@dataclass(frozen=True)
class ComplexCase:
    """A model, and the `problem` of its MAP estimate in the complex CVXPY variable `x`."""

    term: str
    model: Any
    problem: Any
    x: Any

    def by_cvxpy(self) -> Any:
        self.problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        return self.x.value.copy()

    def objective(self, x: Any) -> float:
        self.x.value = x
        return float(self.problem.objective.value)


def complex_case(seed: int, number: int) -> ComplexCase:
    """Return a random model. The terms take turns, and A, the noise and any prior vary."""
    rng, term = np.random.default_rng([seed, number]), list(TERMS)[number % len(TERMS)]
    shape: Shape = (4, int(rng.choice([4, 6])))
    n, order = shape[0] * shape[1], str(rng.choice(["C", "F"]))
    rows, unit = int(n * rng.uniform(0.8, 2)), 10 ** rng.uniform(-1, 1)
    A = unit * (normal(rng, rows, n) if rng.random() < 0.7 else rng.normal(size=(rows, n)))
    b = A @ (normal(rng, n) * (rng.random(n) < 0.4)) + unit * normal(rng, rows)
    precision, strength = rng.uniform(0.5, 2, rows) / unit**2, 10 ** rng.uniform(0.3, 1.3)
    f, value = TERMS[term](rng, shape, order)
    f, x, prior = strength * f, cp.Variable(shape, complex=True), None
    flat = cp.vec(x, order)
    cost = cp.sum_squares(cp.multiply(precision**0.5, A @ flat - b)) / 2 + strength * value(x)
    if rows < n or rng.random() < 0.3:
        prior = rc.GaussianPrior(0.5, offset=(c := normal(rng, n)))
        cost += cp.sum_squares(flat - c) / 4
    if rng.random() < 0.2:
        f += rc.Tikhonov(D := normal(rng, 3, n), d := normal(rng, 3))
        cost += cp.sum_squares(D @ flat - d) / 2
    layout: dict[str, Any] = {"shape": shape, "order": order, "dtype": complex}
    model = rc.Posterior(A, b, noise_precision=precision, regularizer=f, prior=prior, **layout)
    return ComplexCase(term, model, cp.Problem(cp.Minimize(cost)), x)
