"""Random signals, and the forward models that observe them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import regcvx as rc

Shape = tuple[int, ...]
_DENSE_ENTRIES = 200_000  # of a dense A, past which plain CVXPY takes minutes over a sweep


def signal(rng: Any, shape: Shape) -> Any:
    """Boxes and one smooth bump on a background of zero, with values from 0 to 1."""
    points = np.meshgrid(*((np.arange(side) + 0.5) / side for side in shape), indexing="ij")

    def distance() -> Any:
        return np.abs([each - rng.uniform(0.15, 0.85) for each in points])

    x = np.maximum(1 - np.sum(distance() ** 2, axis=0) / 0.04, 0)
    for _ in range(4):
        x += rng.uniform(0.3, 1) * (distance().max(axis=0) < rng.uniform(0.04, 0.1) * len(shape))
    return x / x.max()


def _identity(rng: Any, shape: Shape) -> Any:
    return sp.eye_array(np.prod(shape), format="csr")


def _blur(rng: Any, shape: Shape) -> Any:
    reach = int(rng.integers(1, (10, 4, 2)[len(shape) - 1]))
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (0.45 * reach + 0.2)) ** 2)
    offsets = range(-reach, reach + 1)
    lines = [sp.diags_array(kernel / kernel.sum(), offsets=offsets, shape=(k, k)) for k in shape]
    return sp.csr_array(reduce(sp.kron, lines))


def _mask(rng: Any, shape: Shape) -> Any:
    return _identity(rng, shape)[rng.random(np.prod(shape)) < rng.uniform(0.3, 0.8)]


def _design(rng: Any, rows: int, columns: int) -> Any:
    """Neighbouring columns correlate, as in an autoregression."""
    A, correlation = rng.normal(size=(rows, columns)), rng.uniform(0.2, 0.9)
    for k in range(1, columns):
        A[:, k] = correlation * A[:, k - 1] + (1 - correlation**2) ** 0.5 * A[:, k]
    return A


def _few(shape: Shape, share: float) -> int:
    return int(min(share * np.prod(shape), _DENSE_ENTRIES / np.prod(shape)))


def _wide(rng: Any, shape: Shape) -> Any:
    return _design(rng, _few(shape, rng.uniform(0.2, 0.6)), int(np.prod(shape)))


def _tall(rng: Any, shape: Shape) -> Any:
    return _design(rng, int(rng.uniform(1.5, 3) * np.prod(shape)), int(np.prod(shape)))


def _tomography(rng: Any, shape: Shape) -> Any:
    angles = np.linspace(0, 180, rng.integers(4, 13), endpoint=False) + rng.uniform(0, 10)
    return rc.testproblems.tomography(shape[0], angles=angles).A


def _fourier(rng: Any, shape: Shape) -> Any:
    """The mean, and some frequencies from half of the spectrum, as cosines and sines."""
    places = np.indices(shape).reshape(len(shape), -1).T
    signed = (places + np.array(shape) // 2) % shape - np.array(shape) // 2
    half = signed[signed[:, 0] > 0]
    chances = 1 / np.sum(half**2, axis=1) ** (len(shape) / 2)
    count = _few(shape, rng.uniform(0.2, 0.5)) // 2
    chosen = half[rng.choice(len(half), count, replace=False, p=chances / chances.sum())]
    phases = 2 * np.pi * (chosen / shape) @ places.T
    return np.vstack([np.ones(len(places)), np.cos(phases), np.sin(phases)]) / len(places) ** 0.5


def _exponential(rng: Any, shape: Shape) -> Any:
    times = np.geomspace(1e-2, 1e2, min(_few(shape, 1), 80))
    rates = np.geomspace(0.03, 30, shape[0])
    return np.exp(-np.outer(times, rates)) / len(rates)


@dataclass(frozen=True)
class Forward:
    build: Callable[[Any, Shape], Any]
    dimensions: tuple[int, ...] = (1, 2, 3)
    most: int = 5000  # entries of x
    sparse: bool = False


FORWARD = {
    "identity": Forward(_identity, sparse=True),
    "blur": Forward(_blur, sparse=True),
    "mask": Forward(_mask, sparse=True),
    "wide design": Forward(_wide),
    "tall design": Forward(_tall, most=350),
    "few-angle CT": Forward(_tomography, dimensions=(2,)),
    "partial Fourier": Forward(_fourier),
    "exponential kernel": Forward(_exponential, dimensions=(1,)),
}


def noise(rng: Any, count: int, size: float, correlated: bool) -> tuple[Any, Any]:
    """A draw of noise, and its precision: a number, or an autoregression's tridiagonal matrix."""
    white = rng.normal(size=count)
    if not correlated:
        return size * white, sp.eye_array(count) / size**2
    correlation = rng.uniform(0.3, 0.9)
    bands = np.outer([1, -correlation], np.ones(count)) / (size * (1 - correlation**2) ** 0.5)
    root = sp.diags_array([bands[0], bands[1, 1:]], offsets=[0, -1])
    return la.solve_banded((1, 0), bands, white), sp.csr_array(root.T @ root)
