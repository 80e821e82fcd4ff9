import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import regcvx as rc
from regcvx.choice import outlook, prepare
from regcvx.inputs import arrays, probing
from regcvx.matrix_free.solver import MatrixFreeSolver
from regcvx.proof.claim import unjudged
from regcvx.proof.reasons import Reason
from regcvx.solvers import giving_up
from regcvx.solvers.solve import ExactSolver
from tests.helpers import VAGUE, assert_close, assert_same_draws, blur, denoise, normal

AUTO = {"solver": "auto", "seed": 0, "progress": False}
TV, ISOTROPIC, HAAR, DB4 = 25 * rc.TV(), 25 * rc.TV(True), rc.Wavelet("haar"), rc.Wavelet("db4")


def mri(f, side=8):
    return rc.testproblems.mri(side, share=0.6).posterior(f)


def ct(f, side, form=aslinearoperator):
    problem = rc.testproblems.tomography(side)
    model = problem.posterior(f)
    return model.replace(A=form(problem.A))


def blurred(f, side, width=1, dtype=float, adjoint=lambda y: y):
    def product(x):
        return gaussian_filter(x.reshape(side, side).astype(dtype), width).ravel()

    A = LinearOperator((side**2, side**2), product, lambda y: adjoint(product(y)), dtype=dtype)
    b = normal(side**2)
    return rc.Posterior(A, b, noise_precision=1, regularizer=f, shape=(side, side))


@pytest.fixture
def products_first(monkeypatch):
    """Even a small operator goes to the matrix-free solver."""
    monkeypatch.setattr(outlook, "_STEP", -1e9)


@pytest.mark.parametrize(
    ("make", "first", "retried"),
    [
        (lambda: blur(rc.TV()), "active-set", True),
        (lambda: mri(TV, 16), "active-set", True),
        (lambda: mri(DB4, 32), "matrix-free", True),
        (lambda: mri(TV, 48), "matrix-free", True),
        (lambda: mri(ISOTROPIC, 48), "active-set", False),
        (lambda: mri(ISOTROPIC, 512), "matrix-free", False),
        (lambda: ct(TV, 64), "active-set", True),
        (lambda: ct(ISOTROPIC, 64, sp.csr_array), "active-set", False),
        (lambda: blurred(TV, 128), "active-set", True),
        (lambda: blurred(TV, 96, 3), "matrix-free", True),
        (lambda: blurred(DB4, 32), "matrix-free", True),
        (lambda: blurred(DB4, 32, dtype=np.float32), "active-set", False),
        (lambda: blurred(TV, 128, dtype=np.float32), "matrix-free", False),
        (lambda: blurred(DB4, 32, adjoint=lambda y: 1.01 * y), "active-set", False),
        (lambda: blurred(DB4, 32, adjoint=lambda y: 1 / 0), "active-set", False),
        (lambda: denoise(normal(32, 32), DB4), "active-set", True),
        (lambda: denoise(normal(64, 64), HAAR), "active-set", True),
        (lambda: denoise(normal(64, 64), DB4), "matrix-free", True),
        (lambda: denoise(normal(3), rc.Custom(cp.log_sum_exp)), "clarabel", False),
    ],
)
def test_the_choice_is_explained_without_solving(monkeypatch, make, first, retried):
    for kind in (ExactSolver, MatrixFreeSolver):
        monkeypatch.delattr(kind, "__init__")
    opening, table = make().explain().split("\n\n")
    assert opening.startswith(f'solver="auto" takes "{first}": ')
    assert ("tried again" in " ".join(opening.split())) == retried
    names = [line.split()[0] for line in table.splitlines() if line[0] != " "]
    assert names == ["clarabel", "osqp", "active-set", "matrix-free", "ADMM"]


@pytest.mark.filterwarnings("ignore::regcvx.UncertifiedWarning")
@pytest.mark.parametrize(
    "f",
    [rc.TV(), rc.Ball(1), rc.Custom(cp.log_sum_exp), rc.Custom(lambda x: cp.sum_largest(x, 2))],
)
def test_each_solver_does_what_the_explanation_says(f):
    model = denoise(normal(4), f)
    said = {line[:13].strip(): line[13:] for line in model.explain().splitlines()}
    for name in ("clarabel", "osqp", "active-set", "matrix-free", "ADMM"):
        solver = rc.ADMM() if name == "ADMM" else name
        if said[name].startswith("refuses"):
            with pytest.raises(rc.UnsupportedError):
                model.solve(solver=solver)
        else:
            assert model.solve(solver=solver).certified == said[name].startswith("certifies")
    assert f'takes "{model.solve(solver="auto").solver}"' in model.explain()


def test_auto_gives_the_draws_of_the_solver_that_it_takes(products_first):
    for model, name in ((blur(rc.TV()), "active-set"), (mri(TV), "matrix-free")):
        own, named = model.sample(3, **AUTO), model.sample(3, **AUTO | {"solver": name})
        assert_same_draws(own, named)
        assert own.settings["used"] == name and "used" not in named.settings
        assert list(own.solver) == list(named.solver) == [name] * 3
        assert f"used            {name} (3 draws)" in own.summary()
    assert not blur(rc.TV()).sample(1, solver=rc.ADMM(2)).solver[0]


@pytest.fixture
def mixed(monkeypatch, products_first):
    """The matrix-free solver comes first, and gives up on about half of the draws."""
    solve = MatrixFreeSolver.solve

    def sometimes(self, objective, data, count, start=None):
        fails = data[0, 0] > objective.targets.centre[0]
        with monkeypatch.context() as patch:
            patch.setattr(giving_up, "MOST_PRODUCTS", 3 if fails else giving_up.MOST_PRODUCTS)
            patch.setattr(self, "_cvxpy_may_do_better", lambda _: False)
            return solve(self, objective, data, count, np.zeros(objective.n))

    monkeypatch.setattr(MatrixFreeSolver, "solve", sometimes)
    return mri(TV)


def test_an_unproved_draw_is_retried_whatever_came_before(mixed, tmp_path):
    whole = mixed.sample(8, **AUTO)
    assert whole.certified.all() and whole.settings["used"] == "active-set and matrix-free"
    assert np.array_equal(whole.solver == "matrix-free", whole.assumes != "")
    assert_close(whole.x, mixed.sample(8, seed=0).x, 1e-8)
    assert_same_draws(mri(TV).sample(3, first=5, **AUTO), whole[5:])
    mri(TV).sample(3, checkpoint=tmp_path / "run", **AUTO)
    resumed = mri(TV).sample(8, checkpoint=tmp_path / "run", **AUTO)
    assert_same_draws(resumed, whole)
    assert np.array_equal(resumed.solver, whole.solver)
    assert whole[whole.solver == "active-set"].settings["used"] == "active-set"


def test_results_of_auto_count_as_exact(mixed, tmp_path):
    mixed.sample(6, **AUTO).save(tmp_path / "run")
    loaded = rc.load(tmp_path / "run")
    joined = rc.concatenate([loaded, mixed.sample(2, seed=0, first=6)])
    assert set(joined.solver[:6]) == {"active-set", "matrix-free"}
    assert joined.settings["solver"] == "auto and clarabel" and joined.solver[7] == "clarabel"
    assert rc.check(loaded.certificate(1, model=mixed)).accepted
    assert rc.audit(mixed, loaded.x, exact=loaded, progress=False).error.max() == 0


@pytest.mark.filterwarnings("ignore::regcvx.EndOfPathWarning")
def test_the_studies_retry_too(mixed):
    assert rc.gibbs(mixed, 4, warmup=0, noise_precision=VAGUE, **AUTO).certified.all()
    assert rc.coverage(mixed, np.zeros((8, 8)), 2, 4, **AUTO).certified == 1
    assert rc.tune(mixed, strengths=[1, 2], solver="auto", progress=False).certified.all()


def test_a_point_is_judged_on_matrices_if_products_give_up(products_first, monkeypatch):
    model = mri(TV)
    x = model.solve().x
    assert model.certify(x, solver="auto").solver == "matrix-free"
    assert not model.certify(x + 0.01, solver="auto").certified
    monkeypatch.setattr(giving_up, "MOST_PRODUCTS", 0)
    monkeypatch.setattr(MatrixFreeSolver, "_as_given", lambda *_: ())
    found = model.certify(x, solver="auto")
    assert found.certified and found.solver == "active-set"


@pytest.mark.filterwarnings("ignore::regcvx.UncertifiedWarning")
@pytest.mark.parametrize(
    ("reason", "used"),
    [(Reason.NOT_CONVERGED, "matrix-free"), (Reason.SINGULAR_FACE, "active-set")],
)
def test_products_retry_a_row_of_a_batch_unless_it_needs_more_digits(monkeypatch, reason, used):
    solve = ExactSolver.solve

    def last_of_seven_fails(self, objective, data, count, start=None):
        claim = solve(self, objective, data, count, start)
        if count == 7:
            claim = claim.rows(slice(None))
            claim.fill(6, unjudged(objective, np.zeros((1, objective.n)), reason))
        return claim

    monkeypatch.setattr(ExactSolver, "solve", last_of_seven_fails)
    samples = blur(20 * rc.TV()).sample(8, **AUTO)
    assert list(samples.solver) == ["active-set"] * 7 + [used]
    assert samples.certified[7] == (used == "matrix-free")


def test_products_stop_early_only_where_the_active_set_is_then_cheaper():
    def worth(model):
        return prepare(model._objective, "auto").inner.worth

    assert worth(mri(DB4, 32)) < giving_up.MOST_PRODUCTS < worth(mri(TV, 48))


def test_a_matrix_that_cannot_fit_is_never_formed_and_nothing_warns(monkeypatch):
    monkeypatch.setattr(arrays, "OPERATOR_LIMIT", 0)
    monkeypatch.setattr(probing, "_BYTES", 1e30)
    assert mri(TV).solve(solver="auto").solver == "matrix-free"
    monkeypatch.setattr(outlook, "require_room_to_probe", lambda *_: None)  # a wrong estimate
    model = mri(TV)
    assert 'takes "active-set"' in model.explain()
    found = model.solve(solver="auto")
    assert found.certified and model.certify(found.x, solver="auto").solver == "matrix-free"


def test_running_out_of_memory_in_one_draw_changes_no_other(monkeypatch):
    model, solve, calls = mri(TV), ExactSolver.solve, []

    def fails_once(*arguments):
        calls.append(1)
        if len(calls) == 1:
            raise MemoryError
        return solve(*arguments)

    monkeypatch.setattr(ExactSolver, "solve", fails_once)
    assert list(model.sample(2, **AUTO).solver) == ["matrix-free", "active-set"]


def test_a_draw_without_room_leaves_the_earlier_ones_of_its_batch_alone(monkeypatch):
    model, solve = blur(20 * rc.TV()), ExactSolver.solve

    def no_room_for_the_fourth(self, objective, data, count, start=None):
        if count >= 4:
            raise MemoryError
        return solve(self, objective, data, count, start)

    monkeypatch.setattr(ExactSolver, "solve", no_room_for_the_fourth)
    samples = model.sample(8, **AUTO)  # its second batch begins at draw 1
    assert list(samples.solver) == ["active-set"] * 4 + ["matrix-free"] * 4
    for count in (3, 6):
        assert np.array_equal(model.sample(count, **AUTO).x, samples.x[:count])


def test_workers_make_the_same_choice():
    model = mri(50 * DB4, 32)
    assert_same_draws(model.sample(2, n_jobs=2, **AUTO), model.sample(2, **AUTO))


def test_an_operator_in_single_precision_is_not_said_to_rule_out_a_face():
    A = normal(8, 6).astype(np.float32)
    products = (lambda x: A @ x.astype(np.float32)), (lambda y: A.T @ y.astype(np.float32))
    operator = LinearOperator(A.shape, *products, dtype=np.float32)
    with warnings.catch_warnings(action="ignore"):  # of the precision
        model = rc.Posterior(operator, normal(8), noise_precision=1, regularizer=rc.TV())
    assert "matrix-free  seldom proves a face" in model.explain()
