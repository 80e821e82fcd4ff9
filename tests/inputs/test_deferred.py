"""An operator's matrix is found only when a solver needs it, and is that of the model as built."""

import pickle
import threading

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import regcvx as rc
from regcvx.inputs import progress
from tests.helpers import normal

N = 1100
B, SHARED = 3 * normal(N), np.ones(N)


class Counting(LinearOperator):
    """A diagonal matrix, plus a small multiple of a shift."""

    def __init__(self, n=N):
        super().__init__(float, (n, n))
        self.gains, self.calls = 1 + np.arange(n) % 3, 0

    def _matvec(self, x):
        self.calls += 1
        return self.gains * x + 0.1 * np.roll(x, 1)

    def _rmatvec(self, y):
        return self.gains * y + 0.1 * np.roll(y, -1)


class NoAdjoint(Counting):
    def _rmatvec(self, y):
        raise NotImplementedError


def lasso(A, **more):
    return rc.Posterior(A, B[: A.shape[0]], noise_precision=1, regularizer=rc.L1(), **more)


def matrix(n=N):
    return np.diag(1.0 + np.arange(n) % 3) + 0.1 * np.roll(np.eye(n), 1, axis=0)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", [Counting, NoAdjoint])
def test_building_and_changing_a_model_takes_a_few_products(kind, dtype):
    model = lasso(A := kind(), dtype=dtype)
    model = model.replace(b=2 * B, regularizer=2 * rc.L1())
    assert model.shape == (N,) and "L1" in repr(model) and model.A is A
    assert len(model.perturbations(2).b_hat) == 2 and A.calls < 50


def test_the_matrix_free_solver_never_tabulates_and_others_do_so_once():
    model = lasso(A := Counting())
    free = model.sample(1, seed=0, solver="matrix-free")
    assert free.certified.all() and free.refit().x.any() and A.calls < N
    A.calls = 0
    exact = model.sample(1, seed=0, solver="active-set")
    assert N <= A.calls < N + 100 and exact.face(0) == free.face(0) and not exact.assumes[0]
    assert np.array_equal(exact.x, lasso(matrix()).sample(1, seed=0, solver="active-set").x)
    model.replace(b=2 * B).solve(solver="active-set")
    assert A.calls < N + 200
    assert np.array_equal(model.sample(1, seed=0, solver="matrix-free").x, free.x)
    assert len(rc.concatenate([free, model.sample(1, seed=0, first=1, solver="active-set")])) == 2


def test_auto_needs_no_matrix_where_it_takes_products():
    model = rc.testproblems.mri(40).posterior(50 * rc.Wavelet("db2"))
    text = model.explain()
    assert 'takes "matrix-free"' in text and "refuses" not in text
    assert model.solve(solver="auto").certified and model._full is None


def test_without_an_adjoint_the_matrix_serves_the_matrix_free_solver():
    assert lasso(NoAdjoint()).solve(solver="matrix-free").certified


def test_the_tabulation_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0)
    lasso(Counting(200)).sample(1, solver="active-set", progress=False)
    assert not capsys.readouterr().err
    lasso(Counting(200)).sample(1, solver="active-set")
    assert "finding the matrix of A" in capsys.readouterr().err


@pytest.mark.parametrize("solver", ["active-set", "matrix-free"])
@pytest.mark.parametrize("picklable", [True, False])
def test_a_later_change_to_the_operator_does_not_reach_the_model(solver, picklable):
    A = Counting()
    A.lock = None if picklable else threading.Lock()
    model = lasso(A)
    A.gains[:] = 7
    due = lasso(matrix()).solve(solver="active-set").x
    for own in (model.replace(b=B), model, pickle.loads(pickle.dumps(model))):
        assert np.allclose(own.solve(solver=solver).x, due, atol=1e-9, rtol=0)


def by_shared(x):
    return SHARED * x


def test_a_change_that_no_copy_could_guard_against_is_refused():
    model = lasso(LinearOperator((N, N), by_shared, by_shared, dtype=float))
    SHARED[0] = 2
    try:
        with pytest.raises(rc.UnsupportedError, match="has changed"):
            model.solve(solver="active-set")
    finally:
        SHARED[0] = 1
    assert model.solve(solver="active-set").certified


def times_shared(x):
    return SHARED * x


def test_workers_whose_operator_differs_hand_their_draws_back(monkeypatch):
    monkeypatch.setitem(globals(), "SHARED", np.full(N, 2.0))  # a worker's is still 1
    A = LinearOperator((N, N), times_shared, times_shared, dtype=float)
    model = rc.Posterior(A, B, noise_precision=1, regularizer=rc.L1())
    with pytest.warns(rc.InputWarning, match="workers don't have the operator"):
        found = model.sample(3, seed=0, solver="matrix-free", n_jobs=2)
    assert np.array_equal(found.x, model.sample(3, seed=0, solver="matrix-free").x)


@pytest.mark.parametrize("dims", [None, 2, ("y", "x"), (4, 4)])
def test_dims_that_are_no_shape_of_x_are_ignored(dims):
    A = Counting(4)
    A.dims = dims
    assert rc.Posterior(A, B[:4], noise_precision=1, shape=(2, 2)).solve().certified
