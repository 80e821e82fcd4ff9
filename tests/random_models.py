"""Random small models: random sums of terms, with ties, rank loss and odd scales."""

import warnings

import cvxpy as cp
import numpy as np

import regcvx as rc

POLYHEDRAL = [
    "l1",
    "weighted l1",
    "tall l1",
    "tv",
    "max",
    "max norm",
    "tikhonov",
    "nonnegative",
    "box",
    "monotone",
    "convex",
    "concave",
    "simplex",
    "polyhedron",
]
CURVED = ["groups", "p groups", "general groups", "ball"]


def random_term(kind, rng, shape, whole):
    """Every constraint admits the constant 1/n, so any sum is feasible."""
    n = int(np.prod(shape))

    def numbers(*size):
        return rng.integers(-2, 3, size).astype(float) if whole else rng.normal(size=size)

    def groups():
        return [rng.choice(n, rng.integers(1, min(n, 4) + 1), replace=False) for _ in range(3)]

    def polyhedron():
        G, E = numbers(n + 2, n), numbers(1, n)
        G = np.vstack([G, G[0], G[0] + G[1]])
        h = G.mean(axis=1) + np.abs(numbers(len(G)))
        return rc.Polyhedron(G, h, E, E.mean(axis=1)) if rng.random() < 0.3 else rc.Polyhedron(G, h)

    makers = {
        "l1": rc.L1,
        "weighted l1": lambda: rc.L1(offset=numbers(n), weights=np.abs(numbers(n))),
        "tall l1": lambda: rc.L1(numbers(n + 3, n), numbers(n + 3) * rng.integers(2)),
        "tv": rc.TV,
        "isotropic tv": lambda: rc.TV(isotropic=True),
        "max": lambda: rc.MaxAffine(np.vstack([numbers(3, n), np.zeros(n)]), numbers(4)),
        "max norm": lambda: rc.GroupNorm(groups(), p=np.inf),
        "tikhonov": lambda: rc.Tikhonov(numbers(2, n), numbers(2)),
        "nonnegative": rc.NonNegative,
        "box": lambda: rc.Box(-np.abs(numbers(n)), 1 + np.abs(numbers(n))),
        "monotone": lambda: rc.Monotone(decreasing=bool(rng.integers(2)), axis=0),
        "convex": lambda: rc.Convex(axis=-1),
        "concave": lambda: rc.Concave(axis=0),
        "simplex": rc.Simplex,
        "polyhedron": polyhedron,
        "groups": lambda: rc.GroupNorm(groups()),
        "p groups": lambda: rc.GroupNorm(groups(), p=rng.choice([1.5, 3.0])),
        "general groups": lambda: rc.GroupNorm([(numbers(2, n), numbers(2)) for _ in range(2)]),
        "ball": lambda: rc.Ball(1.1 + rng.random(), rng.choice([0.0, 1 / n])),
    }
    return (rng.integers(1, 4) if whole else 10 ** rng.uniform(-1.5, 1)) * makers[kind]()


def random_model(seed, kinds):
    """A posterior whose minimizer is unique. One in three has whole-number data, so ties."""
    rng = np.random.default_rng(seed)
    whole = rng.random() < 1 / 3
    shape = [(1,), (2,), (3,), (6,), (12,), (2, 2), (3, 4), (2, 2, 2)][rng.integers(8)]
    n = int(np.prod(shape))
    rows = max(1, n + rng.integers(-3, 4))
    A = rng.integers(-2, 3, (rows, n)) if whole else rng.normal(size=(rows, n))
    A = np.eye(n) if rng.random() < 0.25 else A
    b = rng.integers(-4, 5, len(A)) if whole else 3 * rng.normal(size=len(A))
    blind = np.linalg.matrix_rank(A) < n
    return rc.Posterior(
        A,
        b,
        noise_precision=1 if whole else 10 ** rng.uniform(-1, 2),
        regularizer=sum(random_term(kind, rng, shape, whole) for kind in kinds),
        prior=rc.GaussianPrior(0.5) if blind or rng.random() < 0.2 else None,
        shape=shape,
        order="CF"[rng.integers(2)],
    )


def plain_solve(model, *arguments, **more):
    """CVXPY's own answer: (objective, flat x)."""
    problem = model.to_cvxpy(*arguments, **more)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.CLARABEL)
    return problem.value, problem.var_dict["x"].value
