"""Draws from products alone agree with those from matrices, and keep within their bounds."""

import warnings
from collections import Counter
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.sparse.linalg import aslinearoperator

import regcvx as rc
from validation.claims.statistics import equal
from validation.claims.suite import Outcome, Suite

_WANTED = 0.8  # of those that matrices certify: the worst conditioned are beyond products
_KINDS = (
    "ordinary",
    "ill-conditioned",
    "scaled columns",
    "scaled rows",
    "complex",
    "extreme units",
)


def check(suite: Suite) -> None:
    seed, count = int(suite.rng.integers(2**32)), suite.size(204, 1200)
    found = sum(Parallel(suite.jobs)(delayed(judge)(seed, k) for k in range(count)), Counter[str]())
    suite.claim(
        f"Of {found['both']:,} matrix-free draws with random operators that both paths certify, "
        "those on another face than the matrix path's",
        equal(found["other face"], 0),
    )
    suite.claim(
        f"Of {found['bounded']:,} with a bound, those outside it",
        equal(found["outside"], 0),
        {"the bound is taken as 0": equal(found["inexact"], 0)},
    )
    share = found["both"] / found["provable"]
    suite.claim(
        "The share that is certified, of those on a unique face that it can prove",
        Outcome(share >= _WANTED, f"≥ {_WANTED:.0%}", f"{share:.1%}", "none", False),
    )


def random_problem(seed: int, index: int) -> tuple[dict[str, Any], bool]:
    """Return the arguments of a small `Posterior`, and whether products can prove its faces."""
    rng, kind = np.random.default_rng([seed, index]), _KINDS[index % len(_KINDS)]
    shape = [(16,), (4, 8), (8, 8), (4, 4, 2)][rng.integers(4)]
    n = int(np.prod(shape))
    A = rng.normal(size=(m := int(n * rng.uniform(0.6, 2)), n)) / m**0.5
    truth, precision = np.cumsum(rng.normal(size=n) * (rng.random(n) < 0.2)), np.full(m, 400.0)
    if kind == "ill-conditioned":
        left, values, right = np.linalg.svd(A, full_matrices=False)
        A = left * np.geomspace(1, 10 ** -rng.uniform(2, 7), len(values)) @ right
    elif kind == "scaled columns":
        A = A * 10 ** rng.uniform(-2, 2, n)
    elif kind == "scaled rows":
        A, precision = A * (rows := 10 ** rng.uniform(-6, 6, m))[:, None], precision / rows**2
    elif kind == "complex":
        A = A + 1j * rng.normal(size=A.shape) / m**0.5
    unit = 10 ** rng.uniform(-12, 12) if kind == "extreme units" else 1.0
    b = unit * (A @ truth + rng.normal(size=m) / precision**0.5)
    pairs = rng.permuted(np.tile(np.arange(n), (n, 1)), axis=1)[:, :2]
    terms = [
        rc.L1(),
        rc.TV(),
        rc.TV() + rc.L1() + rc.NonNegative(),
        rc.GraphTV(pairs) + rc.Box(-unit, unit),
        rc.TV() + rc.Tikhonov() / unit,
        rc.Wavelet(str(rng.choice(["haar", "db2", "sym4"])), 1),
        rc.TV(isotropic=True) + rc.Ball(3 * unit),
        rc.Wavelet("haar", 1, redundant=True) + rc.Monotone(axis=0),
    ]
    choice = int(rng.integers(len(terms)))
    return {
        "A": A,
        "b": b,
        "noise_precision": precision / unit**2,
        "regularizer": 10 ** rng.uniform(-0.5, 1.5) / unit * terms[choice],
        "prior": rc.GaussianPrior(unit**-2) if choice > 5 or rng.random() < 0.3 else None,
        "shape": shape,
    }, choice <= 5


def judge(seed: int, index: int) -> Counter[str]:
    arguments, provable = random_problem(seed, index)
    settings: dict[str, Any] = {"seed": index, "progress": False}
    with warnings.catch_warnings(action="ignore", category=rc.RegcvxWarning):
        exact = rc.Posterior(**arguments).sample(1, solver="active-set", **settings)
        model = rc.Posterior(**arguments | {"A": aslinearoperator(arguments["A"])})
        own = model.sample(1, solver="matrix-free", **settings)
    both, error = own.certified[0] and exact.certified[0], np.abs(own.x - exact.x).max()
    bounded = np.isfinite(own.error_bound[0] + exact.error_bound[0])
    return Counter(
        {
            "provable": int(provable and exact.certified[0] and exact.unique[0] == 1),
            "both": int(both),
            "other face": int(both and own.face(0) != exact.face(0)),
            "bounded": int(bounded),
            "outside": int(error > own.error_bound[0] + exact.error_bound[0]),
            "inexact": int(bounded and error > exact.error_bound[0]),
        }
    )
