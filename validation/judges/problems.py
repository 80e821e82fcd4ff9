"""Seeded small problems that are hard in floating point, each also stated in rationals."""

from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import pywt

import regcvx as rc
from validation.judges.rational import Problem, Row, exact, inverse

TERMS = (
    *("L1", "weighted L1", "tall L1", "TV", "MaxAffine", "1-norm groups", "∞-norm groups"),
    *("NonNegative", "Box", "Monotone", "Convex", "Concave", "Simplex", "Polyhedron"),
    *("Trend", "TV on a domain", "GraphTV", "Wavelet", "cp.norm1", "cp.quad_form", "cp.Constraint"),
)
HAZARDS = (
    *("none", "condition", "powers", "offset", "near columns", "near rows"),
    *("extreme λ", "extreme γ", "rank", "ties", "decimals"),
)
# One more hazard has a sweep of its own. Several constraints pass through the constant `centre` on
# paper, and a strong penalty keeps x constant, so that its rows and theirs are nearly dependent.
ONE_POINT = "one point"
_FLATTENING = ("Wavelet", "TV", "Trend", "GraphTV", "contrasts")
_MEETING = ("Polyhedron", "cp.Constraint", "Box")
ONE_POINT_PAIRS = len(_FLATTENING) * len(_MEETING)
_SHAPES = ((2,), (3,), (4,), (6,), (2, 2), (2, 3))


@dataclass
class Case:
    """`problem` states the model for any data. Every constraint admits the constant `centre`."""

    hazard: str
    shape: tuple[int, ...]
    centre: float
    rng: np.random.Generator
    arguments: dict[str, Any] = field(default_factory=dict)
    terms: list[Any] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    weights: list[Fraction] = field(default_factory=list)
    blocks: list[tuple[Any, Any]] = field(default_factory=list)  # each has AᵀP A and AᵀP
    centres: list[Any] = field(default_factory=list)

    def posterior(self, *more: Any) -> rc.Posterior:
        return rc.Posterior(regularizer=sum([*self.terms, *more]), **self.arguments)

    @cached_property
    def model(self) -> rc.Posterior:
        return self.posterior()

    def problem(self, *data: Any) -> Problem:
        """For b̂, and ĉ if there is a prior; by default, unperturbed."""
        data = (*data, *self.centres[len(data) :])
        pull = sum(adjoint @ exact(d) for (_, adjoint), d in zip(self.blocks, data, strict=True))
        return Problem(sum(gram for gram, _ in self.blocks), pull, self.rows, self.weights)

    @property
    def n(self) -> int:
        return int(np.prod(self.shape))

    def numbers(self, *size: int) -> Any:
        if self.hazard in ("ties", "decimals"):
            return self.rng.integers(-2, 3, size) / (1 if self.hazard == "ties" else 10)
        return self.rng.normal(size=size)

    def matrix(self, rows: int) -> Any:
        matrix = self.numbers(rows, self.n)
        if self.hazard == "near rows" and rows > 1:
            gap = 10 ** self.rng.uniform(-17, -6)
            matrix[1] = self.rng.choice([-1, 1]) * matrix[0] + gap * self.numbers(self.n)
        return matrix

    def block(self, matrix: Any, precision: Any, centre: Any) -> None:
        adjoint = exact(matrix).T @ precision
        self.blocks.append((adjoint @ exact(matrix), adjoint))
        self.centres.append(centre)

    def penalize(self, matrix: Any, offset: Any, weights: Any) -> None:
        offset = exact(np.broadcast_to(offset, len(matrix)))
        if not len(matrix):
            return
        for a, d, w in zip(
            exact(matrix), offset, np.broadcast_to(weights, len(matrix)), strict=True
        ):
            self.rows.append(Row(a, d, -w, w))

    def require(self, matrix: Any, offset: Any, equal: bool = False) -> None:
        for a, d in zip(exact(matrix), exact(np.broadcast_to(offset, len(matrix))), strict=True):
            self.rows.append(Row(a, d, None, None if equal else Fraction(0)))

    def maximize(self, matrix: Any, intercepts: Any, weight: Fraction) -> None:
        for a, b in zip(exact(matrix), exact(intercepts), strict=True):
            self.rows.append(Row(-a, b, None, Fraction(0), len(self.weights)))
        self.weights.append(weight)

    def differences(self, order: int, axis: int) -> Any:
        return np.diff(np.eye(self.n).reshape(*self.shape, -1), order, axis).reshape(-1, self.n)


def _term(case: Case, kind: str, weight: Fraction) -> Any:
    """The term, with its rows added to the case in the order of a face's signs."""
    n, rng, eye, centre = case.n, case.rng, np.eye(case.n), case.centre
    match kind:
        case "L1":
            case.penalize(eye, 0, weight)
            return rc.L1()
        case "weighted L1" | "tall L1":
            D = case.matrix(n + 2) if kind == "tall L1" else eye * rng.choice([1, 3, 0.1])
            d = D.sum(axis=1) * centre + case.numbers(len(D)) * rng.integers(2)
            w = abs(case.numbers(len(D)))
            case.penalize(D, d, weight * exact(w))
            return rc.L1(D, d, w)
        case "contrasts":  # each row sums to 0 on paper
            D = case.matrix(n - 1)
            case.penalize(D := D - D.mean(axis=1, keepdims=True), 0, weight)
            return rc.L1(D)
        case "TV":
            case.penalize(
                np.vstack([case.differences(1, k) for k in range(len(case.shape))]), 0, weight
            )
            return rc.TV()
        case "MaxAffine":
            slopes, intercepts = np.vstack([case.matrix(3), np.zeros(n)]), case.numbers(4)
            case.maximize(slopes, intercepts, weight)
            return rc.MaxAffine(slopes, intercepts)
        case "1-norm groups" | "∞-norm groups":
            groups = [
                rng.choice(n, rng.integers(1, min(n, 3) + 1), replace=False) for _ in range(2)
            ]
            for group in groups:
                if kind == "1-norm groups":
                    case.penalize(eye[group], 0, weight)
                else:
                    both = np.vstack([eye[group], -eye[group], np.zeros(n)])
                    case.maximize(both, np.zeros(len(both)), weight)
            return rc.GroupNorm(groups, 1 if kind == "1-norm groups" else np.inf)
        case "NonNegative":
            case.require(eye, 0)
            return rc.NonNegative()
        case "Box":
            lower, upper = centre - abs(case.numbers(n)), centre + abs(case.numbers(n))
            if case.hazard == ONE_POINT:
                lower = centre - np.spacing(centre) * rng.integers(2, size=n)
            case.require(np.vstack([eye, -eye]), np.append(lower, -upper))
            return rc.Box(lower, upper)
        case "Monotone":
            case.require(-case.differences(1, 0), 0)
            return rc.Monotone(decreasing=True, axis=0)
        case "Convex" | "Concave":
            case.require(
                case.differences(2, len(case.shape) - 1) * (1 if kind == "Convex" else -1), 0
            )
            return getattr(rc, kind)(axis=-1)
        case "Simplex":
            case.require(eye, 0)
            case.require(np.ones((1, n)), n * centre, equal=True)
            return rc.Simplex(n * centre)
        case "Trend":
            case.penalize(
                case.differences(min(case.shape[-1] - 1, 2), len(case.shape) - 1), 0, weight
            )
            return rc.Trend(min(case.shape[-1] - 2, 1), axis=-1)
        case "TV on a domain":
            inside, spacing = rng.random(case.shape) < 0.8, rng.uniform(0.5, 2, len(case.shape))
            own = eye.reshape(*case.shape, n)
            for axis, step in enumerate(spacing):
                rows = (np.roll(own, -1, axis) - own)[inside & np.roll(inside, -1, axis)]
                case.penalize(rows / step, 0, weight)
            return rc.TV(periodic=True, mask=inside, spacing=spacing)
        case "GraphTV":
            edges, w = np.array([rng.choice(n, 2, False) for _ in range(n)]), abs(case.numbers(n))
            case.penalize(eye[edges[:, 1]] - eye[edges[:, 0]], 0, weight * exact(w))
            return rc.GraphTV(edges, w)
        case "Wavelet":
            axes = range(1, 1 + len(case.shape))
            bands = pywt.dwtn(eye.reshape(n, *case.shape), "haar", "periodization", axes)
            for name in sorted(bands)[1:]:
                case.penalize(bands[name].reshape(n, -1).T, 0, weight)
            return rc.Wavelet("haar", level=1)
        case "cp.norm1":
            D = case.matrix(n + 1)
            d = D.sum(axis=1) * centre + case.numbers(len(D))
            case.penalize(D, d, weight)
            return rc.Custom(lambda x: cp.norm1(D @ cp.vec(x, "C") - d))
        case "cp.quad_form":  # singular, with eigenvalues far apart, and exactly semidefinite
            root = rng.integers(-2, 3, (n - 1, n)) * 2.0 ** rng.integers(-12, 13, n)
            case.block(eye, 2 * weight * exact(P := root.T @ root), np.zeros(n))
            return rc.Custom(lambda x: cp.quad_form(cp.vec(x, "C"), cp.psd_wrap(P)))
    G, E = case.matrix(n + 1), rng.integers(-2, 3, (1, n))
    G = np.vstack([G, G[0], G[0] + G[1]])
    room = abs(case.numbers(len(G))) * rng.integers(2, size=len(G))
    if case.hazard == ONE_POINT:  # all hold x up from below, so the data can press it onto them
        G, room = -G * np.sign(G.sum(axis=1, keepdims=True)), 0 * room
    least = exact(G).sum(axis=1) * Fraction(centre)
    h = least.astype(float) + room
    h = np.where(exact(h) < least, np.nextafter(h, np.inf), h)
    case.require(-G, -h)
    if kind == "cp.Constraint":
        return rc.Custom(constraints=lambda x: [G @ cp.vec(x, "C") <= h])
    if rng.random() < 0.7:
        return rc.Polyhedron(G, h)
    case.require(E, E.sum() * centre, equal=True)
    return rc.Polyhedron(G, h, E, E.sum() * centre)


def _forward(case: Case) -> Any:
    n, rng, hazard = case.n, case.rng, case.hazard
    m: Any = (
        n + rng.integers(0, 4)
        if hazard in ("condition", "powers")
        else max(1, n + rng.integers(-2, 4))
    )
    A = (
        np.eye(n)
        if hazard not in ("condition", "powers") and rng.random() < 0.25
        else case.matrix(m)
    )
    if hazard == "condition":  # past 1e16, rounding would undo it, so the rest is in the units
        digits, (left, _, right) = rng.uniform(0, 20), np.linalg.svd(A, full_matrices=False)
        A = (
            left
            * np.logspace(0, -min(digits, 15), n)
            @ right
            * np.logspace(0, max(digits - 15, 0), n)
        )
    if hazard == "powers":
        A = np.vander(rng.integers(10, 2000) + np.arange(float(m)), n, increasing=True)
    if hazard == "near columns":
        A[:, 1] = A[:, 0] + 10 ** rng.uniform(-17, -6) * case.numbers(len(A))
    if hazard == "rank":
        A[:, -1] = A[:, 0] * rng.choice([0, 1, -2])
    return A


def _noise(case: Case, rows: int, level: float) -> tuple[dict[str, Any], Any]:
    """The argument that gives it, and the exact precision matrix."""
    rng, whole = case.rng, case.hazard in ("ties", "decimals")
    form, covariance = 0 if whole else rng.integers(3), rng.random() < 0.5
    given: Any = 1 / level if covariance else level
    if form == 1:
        given = given * rng.uniform(0.5, 2, rows)
    matrix = np.eye(rows) * given
    if form == 2:
        given = matrix = given * rng.uniform(0.1, 0.99) ** abs(
            np.subtract.outer(*[np.arange(rows)] * 2)
        )
    name = "noise_cov" if covariance else "noise_precision"
    return {name: given}, inverse(exact(matrix)) if covariance else exact(matrix)


def hard_case(seed: Any, index: int, one_point: bool = False) -> Case:
    """Return a small problem. Consecutive indices go through every first term with every hazard.

    With `one_point`, they go through every penalty with every constraint under that hazard.
    """
    rng = np.random.default_rng([seed, index])
    hazard, kinds = HAZARDS[index % len(HAZARDS)], [TERMS[index % len(TERMS)]]
    kinds += [TERMS[k] for k in rng.integers(len(TERMS), size=rng.integers(3))]
    centre = (
        float(np.round(10 ** rng.uniform(3, 12))) if hazard == "offset" else rng.choice([0.0, 1.0])
    )
    if one_point:
        hazard, centre = ONE_POINT, rng.choice([1.0, 0.3])
        kinds = [_FLATTENING[index % len(_FLATTENING)], _MEETING[index % len(_MEETING)]]
    case = Case(hazard, _SHAPES[rng.integers(len(_SHAPES))], centre, rng)
    whole, A = hazard in ("ties", "decimals"), _forward(case)

    def spread(extreme: str) -> float:
        return float(10 ** (rng.uniform(-1, 1) * (16 if hazard == extreme else 1)))

    level = 1.0 if whole else spread("extreme λ")
    truth = centre + case.numbers(case.n) * (hazard != "powers") - one_point
    b = A @ truth * (hazard != "powers") + case.numbers(len(A)) * rng.integers(
        0 if not whole else 1, 3
    )
    noise, precision = _noise(case, len(A), level)
    case.block(A, precision, b)
    prior = None
    if rng.random() < 0.15:
        delta = 1.0 if whole else rng.uniform(0.01, 1)
        prior = rc.GaussianPrior(delta, offset=centre)
        case.block(np.eye(case.n), exact(delta * np.eye(case.n)), np.full(case.n, centre))
    for kind in kinds:
        weight = float(abs(case.numbers(1)[0]) or 1) if whole else spread("extreme γ")
        weight *= 10 if one_point else 1
        case.terms.append(weight * _term(case, kind, Fraction(weight)))
    if rng.random() < 0.15:
        D, d, weight = case.matrix(2), case.numbers(2), 2.0 if whole else rng.uniform(0.01, 1)
        case.block(D, exact(weight * np.eye(2)), d)
        case.terms.append(weight * rc.Tikhonov(D, d))
    case.arguments = {"A": A, "b": b, "prior": prior, "shape": case.shape, **noise}
    return case


def signs_of(face: rc.Face) -> list[int]:
    return [int(sign) for part in face.signs.values() for sign in part]
