"""Arrays as people have them, and input that is wrong."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import regcvx as rc
from tests.helpers import assert_close, assert_same_draws, denoise

A = np.array([[2, 0, 1], [0, 0, 0], [1, 3, 0], [0, 1, 1]], dtype=float)
b = np.array([3.0, 0, -1, 2])


def posterior(A=A, b=b, **more):
    return rc.Posterior(A, b, **{"noise_precision": 2, "regularizer": rc.TV()} | more)


def read_only(array):
    return np.broadcast_to(array, array.shape)


FORMS = [
    np.ndarray.tolist,
    np.int8,
    np.float32,
    np.asfortranarray,
    read_only,
    np.ma.array,
    pd.DataFrame,
]
FORMS += [lambda v: v.view(np.matrix), lambda v: pd.DataFrame(v).convert_dtypes()]
SPARSE = [
    getattr(sp, f"{form}_{kind}")
    for form in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    for kind in ("array", "matrix")
]


@pytest.fixture(scope="module")
def clean():
    return posterior().sample(2, seed=0)


@pytest.mark.parametrize("form", [*FORMS, *SPARSE, aslinearoperator, pylops.MatrixMult])
def test_forms_of_A(clean, form):
    assert_same_draws(posterior(A=form(A)).sample(2, seed=0), clean)


@pytest.mark.parametrize("form", [*FORMS, pd.Series, tuple, lambda v: v[:, None], np.atleast_2d])
def test_forms_of_b(clean, form):
    assert_same_draws(posterior(b=form(b)).sample(2, seed=0), clean)


def test_an_empty_column_is_decided_by_the_regularizer():
    solution = posterior(A=np.pad(A, ((0, 0), (0, 1)))).solve()
    assert solution.certified
    assert_close(solution.x, posterior().solve().x[[0, 1, 2, 2]])


def test_a_sinogram_is_read_in_the_models_order_unless_that_is_implausible():
    problem = rc.testproblems.tomography(12)
    layout = {"shape": (12, 12), "order": "F"}
    expected = posterior(problem.A, problem.b, **layout).solve().x
    by_angle = problem.b.reshape(20, -1)
    assert_close(posterior(problem.A, by_angle.T, **layout).solve().x, expected)
    assert_close(posterior(problem.A, by_angle, data_order="C", **layout).solve().x, expected)
    with pytest.raises(ValueError, match="ambiguous"):
        posterior(problem.A, by_angle, **layout)


def test_the_callers_arrays_are_neither_changed_nor_kept():
    given = [sp.csr_array(A), b.copy(), np.ones(4), np.eye(3), np.ones(3), -np.ones(3), np.ones(3)]
    matrix, data, precision, operator, offset, lower, centre = given
    f = rc.L1(operator, offset) + rc.Box(lower, 5) + rc.Custom(lambda x: cp.norm(x - centre))
    prior = rc.GaussianPrior(1, operator=operator, offset=offset)
    model = posterior(matrix, data, noise_precision=precision, regularizer=f, prior=prior)
    before = pickle.dumps(given)
    expected = model.solve().x
    assert pickle.dumps(given) == before
    for array in (matrix.data, *given[1:]):
        array *= 3
    assert_close(model.solve(solver="active-set").x, expected)


def spoiled(array, value):
    array = array.astype(type(value))
    array.flat[0] = value
    return array


BAD = [
    ("A .*NaN", lambda: posterior(A=spoiled(A, np.nan))),
    ("A .*infinity", lambda: posterior(A=sp.csr_array(spoiled(A, np.inf)))),
    ("L1's arguments .*complex", lambda: posterior(regularizer=rc.L1(aslinearoperator(1j * A)))),
    ("A .*2-D", lambda: posterior(A=b)),
    ("A .*rectangular", lambda: posterior(A=[[1, 2], [3]])),
    ("b_hat .*complex", lambda: posterior().solve(spoiled(b, 1j))),
    ("b .*masked", lambda: posterior(b=np.ma.masked_less(b, 0))),
    ("b .*(missing|NaN)", lambda: posterior(b=pd.Series([1, None, 2, 3], dtype="Int64"))),
    ("b .*real numbers", lambda: posterior(b="data")),
    (r"b .*4 entries.*\(3,\)", lambda: posterior(b=b[:3])),
    ("noise_precision .*positive, got 0", lambda: posterior(noise_precision=0)),
    ("noise_precision .*positive, got -1", lambda: posterior(noise_precision=[1, 1, -1, 1])),
    ("noise_precision .*4", lambda: posterior(noise_precision=[1, 1])),
    ("exactly one", lambda: posterior(noise_cov=1)),
    ("exactly one", lambda: rc.Posterior(A, b)),
    ("cov .*symmetric", lambda: rc.RegularizedGaussian([0, 0], [[1, 0.5], [0, 1]])),
    ("cov .*definite", lambda: rc.RegularizedGaussian([0, 0], [[1, 2], [2, 1]])),
    ("cov .*definite", lambda: rc.RegularizedGaussian([0, 0], [[1, 1], [1, 1]])),
    ("prior's precision", lambda: rc.GaussianPrior(-1)),
    ("prior's operator", lambda: posterior(prior=rc.GaussianPrior(1, operator=np.eye(2)))),
    ("shape", lambda: posterior(shape=(2, 2))),
    ("order", lambda: posterior(order="K")),
    ("regularizer", lambda: posterior(regularizer=rc.TV)),
    ("strength .*negative", lambda: -1 * rc.TV()),
    ("strength .*NaN", lambda: np.nan * rc.TV()),
    ("isotropic", lambda: rc.TV(20)),
    ("lower .*above", lambda: rc.Box(1, 0)),
    ("weights", lambda: rc.L1(weights=[-1, 1])),
    ("operator .*3 columns", lambda: posterior(regularizer=rc.L1(np.eye(2)))),
    ("index 3", lambda: posterior(regularizer=rc.GroupNorm([[3]]))),
    ("p must", lambda: rc.GroupNorm([[0]], p=0.5)),
    ("radius", lambda: rc.Ball(-1)),
    ("decreasing", lambda: rc.Monotone("increasing")),
    ("Custom.*convex", lambda: posterior(regularizer=rc.Custom(lambda x: -cp.norm(x)))),
    ("Custom.*convex", lambda: denoise(b, rc.Custom(constraints=lambda x: [cp.norm(x) >= 1]))),
    ("solver .*'gurobi'", lambda: posterior().sample(1, solver="gurobi")),
    ("draws .*0", lambda: posterior().sample(0)),
    ("draws .*-3", lambda: posterior().sample(-3)),
    ("draws .*2.5", lambda: posterior().sample(2.5)),
    ("seed", lambda: posterior().sample(1, seed=-1)),
    ("n_jobs", lambda: posterior().sample(1, n_jobs=0)),
    ("GB", lambda: posterior().sample(10**13)),
    ("b_hat", lambda: posterior().solve(b[:2])),
    ("prior_offset", lambda: posterior().solve(prior_offset=0)),
    ("rho", lambda: rc.ADMM(rho=0)),
    ("iterations", lambda: rc.ADMM(0)),
    ("rate", lambda: rc.Gamma(1, 0)),
]


@pytest.mark.parametrize(("message", "call"), BAD, ids=[message for message, _ in BAD])
def test_bad_input_names_its_cause(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_import_leaves_the_heavy_libraries_alone():
    code = "import regcvx, sys; print({'numba', 'matplotlib', 'arviz', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
