"""The runs behind the checkpoints in `data`, which the release of each version wrote."""

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import aslinearoperator

import regcvx as rc

A, b = np.array([[2.0, 0, 1, 0], [1, 1, 0, 0], [0, 1, 3, 1], [0, 0, 1, 2]]), [1, 2, -1, 3]


def sampling(f, A=A, b=b, **more):
    model = rc.Posterior(A, b, regularizer=f, **{"noise_precision": 4} | more)
    return lambda draws, **run: model.sample(draws, seed=0, **run)


def gibbs(draws, **run):
    model, vague = rc.Posterior(A, b, noise_precision=4, regularizer=rc.TV()), rc.Gamma(2, 1)
    return rc.gibbs(model, draws, warmup=2, noise_precision=vague, strength=vague, seed=0, **run)


def row_norms(X):
    return [cp.norm(X, 1, axis=1, keepdims=True) <= 1]


def own_variable(x):
    w = cp.Variable(4)
    return cp.norm1(x - w) + cp.sum_squares(w)


RUNS = {
    "sample": sampling(rc.TV() + rc.NonNegative(), [[2, 0], [1, 1]], [1, 2]),
    "gibbs": gibbs,
    "mixed": sampling(
        2 * rc.Tikhonov(offset=1)
        + rc.GroupNorm([[0, 1], [2]])
        + rc.Ball(3)
        + rc.L1(weights=[1, 0, 2, 3]),
        aslinearoperator(A),
        noise_precision=[1, 4, 16, 1],
        prior=rc.GaussianPrior(4, offset=1),
    ),
    "custom-tv": sampling(2 * rc.Custom(cp.tv, lambda x: [x >= 0]) + rc.L1()),
    "custom-huber": sampling(
        rc.Custom(lambda x: cp.sum(cp.huber(x, cp.Parameter(pos=True, value=0.3))))
    ),
    "custom-keepdims": sampling(rc.Custom(constraints=row_norms), shape=(2, 2)),
    "custom-variable": sampling(rc.Custom(own_variable)),
    "custom-smooth": sampling(rc.Custom(cp.log_sum_exp)),
}
