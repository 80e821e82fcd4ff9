"""Random terms, each with about the strength at which it flattens the fit.

Every constraint admits one constant signal, so any three of them are feasible together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
import pywt
import scipy.sparse as sp
from scipy.sparse.linalg import cg
from scipy.spatial import Delaunay

import regcvx as rc


@dataclass(frozen=True)
class Setting:
    """`force(basis)` is the misfit's gradient at the best fit among those columns, as an array."""

    rng: Any
    truth: Any
    force: Callable[[Any], Any]
    curvature: float

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.truth.shape)

    @property
    def n(self) -> int:
        return int(self.truth.size)

    @property
    def level(self) -> float:
        """Of the constant signal that is always feasible."""
        return float(0.8 * self.truth.mean())

    def axis(self) -> int:
        return int(self.rng.integers(len(self.shape)))

    def differences(self, order: int = 1) -> Any:
        """Along every axis."""
        parts = []
        for axis, side in enumerate(self.shape):
            line = sp.eye_array(side, format="csr")
            for _ in range(order):
                line = line[1:] - line[:-1]
            factors = [line if k == axis else sp.eye_array(m) for k, m in enumerate(self.shape)]
            parts.append(reduce(sp.kron, factors))
        return sp.vstack(parts, format="csr")

    def at_zero(self) -> Any:
        return self.force(np.zeros((self.n, 1))).ravel()

    def flattening(self, rows: Any) -> float:
        """The largest of the least-squares multipliers that hold these rows at zero."""
        force = self.force(np.ones((self.n, 1))).ravel()
        gram = sp.csr_array(rows.T @ rows) + 1e-9 * sp.eye_array(self.n)
        return float(np.abs(rows @ cg(gram, force, rtol=1e-3, maxiter=5000)[0]).max())

    def flattening_along(self, axis: int, degree: int) -> float:
        """The same for differences along one axis, whose multipliers are repeated sums."""
        along = np.indices(self.shape)[axis].ravel() / self.shape[axis]
        sums = self.force(np.vander(along, degree + 1))
        for _ in range(degree + 1):
            sums = np.cumsum(sums, axis=axis)
        return float(np.abs(sums).max())


Drawn = tuple[Any, float]  # a term, and the strength that flattens the fit; 0 for a constraint


def _l1(s: Setting) -> Drawn:
    weights = s.rng.uniform(0.5, 2, s.shape) if s.rng.random() < 0.3 else None
    return rc.L1(weights=weights), np.abs(s.at_zero()).max()


def _tv(s: Setting, isotropic: bool = False) -> Drawn:
    return rc.TV(isotropic), s.flattening(s.differences())


def _tv_on_a_domain(s: Setting) -> Drawn:
    centred = [(k + 0.5) / side - 0.5 for k, side in zip(np.indices(s.shape), s.shape, strict=True)]
    options = {
        "periodic": True,
        "mask": np.sum(np.square(centred), axis=0) < 0.23,
        "spacing": s.rng.uniform(0.5, 2, len(s.shape)),
    } | ({"channel_axis": -1} if len(s.shape) == 3 else {})
    name = s.rng.choice(list(options))
    return rc.TV(bool(s.rng.random() < 0.4), **{name: options[name]}), _tv(s)[1]


def _trend(s: Setting) -> Drawn:
    degree, axis = int(s.rng.integers(1, 3)), s.axis()
    return rc.Trend(degree, axis=axis), s.flattening_along(axis, degree)


def _second_differences(s: Setting) -> Drawn:
    return rc.L1(s.differences(2)), s.flattening_along(0, 1)


def _mesh(s: Setting) -> tuple[Any, Any]:
    """The edges of a triangulation of scattered points, which are numbered row by row."""
    side = s.shape[-1] if len(s.shape) == 2 else int(s.n**0.5)
    points = np.transpose(np.divmod(np.arange(s.n), side)) + s.rng.uniform(-0.4, 0.4, (s.n, 2))
    corners = Delaunay(points).simplices
    edges = np.unique(np.sort(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]])), axis=0)
    eye = sp.eye_array(s.n, format="csr")
    return edges, eye[edges[:, 0]] - eye[edges[:, 1]]


def _mesh_differences(s: Setting) -> Drawn:
    rows = _mesh(s)[1]
    return rc.L1(rows), s.flattening(rows)


def _graph(s: Setting) -> Drawn:
    edges, rows = _mesh(s)
    return rc.GraphTV(edges, s.rng.uniform(0.5, 2, len(edges))), s.flattening(rows)


def _wavelet(s: Setting, redundant: bool = False) -> Drawn:
    """Longer filters and more levels where there are fewer dimensions to multiply their size."""
    rank = len(s.shape) + redundant
    name = s.rng.choice(["haar", "db2", "db4"][: max(4 - rank, 1)])
    most = min(pywt.dwtn_max_level(s.shape, name), max(5 - rank - redundant, 1))
    most = min(most, *map(pywt.swt_max_level, s.shape)) if redundant else most
    level = int(s.rng.integers(1, most + 1))
    details = pywt.wavedecn(s.force(np.ones((s.n, 1))), name, "periodization", level)[1:]
    largest = max(np.abs(band).max() for bands in details for band in bands.values())
    return rc.Wavelet(name, level=level, redundant=redundant), largest


def _groups(s: Setting, overlap: bool = False) -> Drawn:
    size = int(s.rng.integers(3, 9))
    starts = np.arange(0, s.n - size + 1, size // 2 if overlap else size)
    groups = starts[:, None] + np.arange(size)
    p = np.inf if not overlap and s.rng.random() < 0.3 else 2
    dual = np.linalg.norm(s.at_zero()[groups], 2 if p == 2 else 1, axis=1)
    return rc.GroupNorm(groups, p), dual.max() / (1 + overlap)


def _sparse_rows(s: Setting, count: int) -> Any:
    return sp.random_array((count, s.n), density=12 / s.n, rng=s.rng, format="csr")


def _max_affine(s: Setting) -> Drawn:
    rows = _sparse_rows(s, 15)
    return rc.MaxAffine(sp.vstack([rows, -rows]), 0), np.abs(s.at_zero()).max()


def _polyhedron(s: Setting) -> Drawn:
    rows = _sparse_rows(s, s.n // 10)
    return rc.Polyhedron(rows, rows.sum(axis=1) * s.level * s.rng.uniform(1.05, 1.4, s.n // 10)), 0


def _flat(x: Any) -> Any:
    return cp.vec(x, order="C")


def _huber(s: Setting) -> Drawn:
    rows = s.differences()
    return rc.Custom(lambda x: 10 * cp.sum(cp.huber(rows @ _flat(x), 0.05))), s.flattening(rows)


def _dotsort(s: Setting) -> Drawn:
    term = rc.Custom(lambda x: cp.dotsort(cp.abs(_flat(x)), np.array([3.0, 2, 1])))
    return term, np.abs(s.at_zero()).sum() / 20


def _hinge(s: Setting) -> Drawn:
    term = rc.Custom(lambda x: cp.sum(cp.pos(x - 0.5)) + 0.3 * cp.norm1(_flat(x)))
    return term, np.abs(s.at_zero()).max()


def _two_parts(s: Setting) -> Drawn:
    """x is a piecewise constant part plus a sparse one."""
    rows = s.differences()
    strength = s.flattening(rows)
    share = min(np.abs(s.at_zero()).max() * 30 / strength, 2)

    def penalty(x: Any) -> Any:
        spikes = cp.Variable(s.n)
        return cp.norm1(rows @ (_flat(x) - spikes)) + share * cp.norm1(spikes)

    return rc.Custom(penalty), strength


TERMS: dict[str, Callable[[Setting], Drawn]] = {
    "L1": _l1,
    "TV": _tv,
    "isotropic TV": lambda s: _tv(s, isotropic=True),
    "TV on a domain": _tv_on_a_domain,
    "GraphTV": _graph,
    "Trend": _trend,
    "second differences": _second_differences,
    "mesh differences": _mesh_differences,
    "Wavelet": _wavelet,
    "redundant Wavelet": lambda s: _wavelet(s, redundant=True),
    "GroupNorm": _groups,
    "overlapping groups": lambda s: _groups(s, overlap=True),
    "MaxAffine": _max_affine,
    "Tikhonov": lambda s: (rc.Tikhonov(), 10 * s.curvature),
    "NonNegative": lambda s: (rc.NonNegative(), 0),
    "Box": lambda s: (rc.Box(0, 0.8), 0),
    "Monotone": lambda s: (rc.Monotone(axis=s.axis()), 0),
    "Convex": lambda s: (rc.Convex(axis=s.axis()), 0),
    "Concave": lambda s: (rc.Concave(axis=s.axis()), 0),
    "Simplex": lambda s: (rc.Simplex(s.n * s.level), 0),
    "Polyhedron": _polyhedron,
    "Ball": lambda s: (rc.Ball(0.85 * np.linalg.norm(s.truth)), 0),
    "L1Ball": lambda s: (rc.L1Ball(1.1 * s.n * s.level), 0),
    "Huber TV": _huber,
    "dotsort": _dotsort,
    "hinge": _hinge,
    "two parts": _two_parts,
}
