"""Models give back their arguments, and copies with changes are like models built afresh."""

import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import regcvx as rc
from regcvx.inputs import arrays
from regcvx.proof.statement import Statement
from regcvx.solvers.starts.conic.program import Program
from tests.helpers import EXACT, assert_close, assert_same_draws, denoise, normal

A, B = normal(9, 6), normal(9, seed=1)
Y = np.array([5, -4, 0.5, 1.7, -2.5, 0])
COV = la.toeplitz(0.5 ** np.arange(9))


def posterior(A=A, b=B, **more):
    noise = {} if "noise_cov" in more else {"noise_precision": 4}
    return rc.Posterior(A, b, **noise | {"regularizer": rc.TV() + rc.NonNegative()} | more)


def test_arguments_come_back_as_given_and_read_only():
    given, b = A + 1j * A[::-1], np.where(B > 1, np.nan, B)
    model = posterior(given, b, noise_cov=COV, missing="drop", prior=rc.GaussianPrior([2] * 6))
    np.testing.assert_array_equal(model.A, given)
    np.testing.assert_array_equal(model.b, b)
    assert model.noise_precision is None and model.likelihoods[0].missing == "drop"
    for array in (model.A, model.b, model.noise_cov, model.prior.precision):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    for name in ("b", "A", "regularizer", "prior", "shape"):
        with pytest.raises(AttributeError, match="replace"):
            setattr(model, name, B)


def test_nothing_done_to_an_argument_reaches_the_model():
    frame, sparse = pd.DataFrame(A, columns=list("abcdef")), sp.csr_array(np.triu(A))
    expected = posterior(np.triu(A)).solve().x
    named, thin = posterior(frame), posterior(sparse)
    frame.iloc[0, 0] = sparse.data[0] = 99
    handed = named.A
    handed.iloc[0, 0] = 77
    thin.A.data = 2 * thin.A.data
    assert_close(thin.replace(noise_precision=4).solve().x, expected)
    assert named.A["a"][0] == thin.A[0, 0] == A[0, 0] and thin.A.shape == A.shape


def test_a_model_with_a_small_operator_still_pickles():
    operator = LinearOperator(A.shape, lambda x: A @ x, dtype=float)
    model = posterior(operator)
    assert model.A is operator
    assert_close(
        pickle.loads(pickle.dumps(model)).replace(b=-B).solve().x, posterior(b=-B).solve().x
    )


CHANGES = [
    {"b": 3 - B},
    {"b": np.where(B > 1, np.nan, B), "missing": "drop"},
    {"b": B + 1j},
    {"A": A[::-1]},
    {"noise_cov": COV},
    {"regularizer": 7 * rc.TV() + rc.NonNegative()},
    {"regularizer": rc.L1Ball(1) + rc.Tikhonov()},
    {"prior": rc.GaussianPrior(3), "shape": (2, 3), "order": "F"},
]


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("changes", CHANGES, ids=lambda each: " ".join(each))
def test_a_copy_draws_as_a_new_model_does(changes, solver):
    model = posterior()
    before = model.sample(3, seed=0, solver=solver)
    copy, fresh = (
        each.sample(3, seed=0, solver=solver)
        for each in (model.replace(**changes), posterior(**changes))
    )
    assert_same_draws(copy, fresh)
    assert copy.settings == fresh.settings
    assert_same_draws(model.sample(3, seed=0, solver=solver), before)


def test_a_sweep_sets_up_once(monkeypatch):
    built = []
    for kind in (Program, Statement):

        def counted(self, *arguments, own=kind.__init__):
            built.append(type(self))
            own(self, *arguments)

        monkeypatch.setattr(kind, "__init__", counted)
    model = posterior()
    for k in range(1, 10):
        assert model.replace(b=B + k / 100).solve().certified
        assert model.replace(regularizer=k / 3 * rc.TV() + rc.NonNegative()).solve().certified
    assert built.count(Program) == built.count(Statement) == 1


def with_a_parameter(kind):
    """Return a model that soft-thresholds by a parameter, which then goes from 1 to 2."""
    weight = cp.Parameter(nonneg=True, value=1.0)
    f = rc.Custom(lambda x: weight * cp.sum(cp.abs(x)))
    model = (
        denoise(Y, f)
        if kind == "gaussian"
        else posterior(np.eye(6), Y, regularizer=f, noise_precision=1)
    )
    weight.value = 2.0
    return model, f


def assert_thresholds(model, by):
    assert_close(model.solve().x.ravel(model.order), np.sign(Y) * np.maximum(np.abs(Y) - by, 0))


@pytest.mark.parametrize("kind", ["posterior", "gaussian"])
def test_a_parameter_is_read_afresh_only_with_its_regularizer(kind):
    model, f = with_a_parameter(kind)
    assert_thresholds(model.replace(regularizer=f), 2)
    assert_thresholds(model.replace(regularizer=1.5 * f), 3)
    assert_thresholds(model.replace(regularizer=f, shape=(2, 3)), 2)
    assert_thresholds(model._at_strength(1.5), 1.5)
    own = [{"mean": Y}, {"precision": 1}, {"cov": 1}]
    if kind == "posterior":
        own = [{"b": Y}, {"noise_cov": 1}, {"A": np.eye(6)}, {"prior": rc.GaussianPrior(1e-14)}]
    for changes in [{}, {"shape": (2, 3)}, {"order": "F"}, *own]:
        assert_thresholds(model.replace(**changes), 1)
    assert_thresholds(model.replace(shape=(2, 3)).replace(shape=(3, 2), order="F"), 1)
    assert model.regularizer is f is model.replace(shape=(2, 3)).regularizer


def test_another_shape_notices_an_array_that_a_custom_term_cannot_keep():
    weight = np.ones(1)
    model = denoise(Y, f := rc.Custom(lambda x: weight[0] * cp.sum(cp.abs(x))))
    weight[0] = 2
    assert_thresholds(model.replace(cov=1), 1)
    assert_thresholds(model.replace(regularizer=f), 2)
    with pytest.raises(rc.UnsupportedError, match="has changed since the model was built"):
        model.replace(shape=(2, 3))


def test_an_unchanged_custom_term_is_not_read_again(monkeypatch):
    f = rc.Custom(lambda x: cp.sum(cp.huber(sp.eye_array(6) @ x, 0.3)), lambda x: [x <= np.inf])
    model = posterior(regularizer=f)
    monkeypatch.setattr("regcvx.terms.custom.read", None)
    assert model.replace(regularizer=2 * f).replace(b=-B).solve().certified


def changeable():
    matrix = A.copy()
    return matrix, LinearOperator(A.shape, matrix.__matmul__, matrix.T.__matmul__, dtype=float)


KEEPING_A = [{}, {"b": -B}, {"b": B + 1j}, {"noise_precision": 9}, {"noise_cov": COV}]
KEEPING_A += [{"b": np.r_[np.nan, B[1:]], "missing": "drop"}, {"shape": (2, 3)}]


@pytest.mark.parametrize("solver", ["active-set", "matrix-free"])
@pytest.mark.parametrize("change", [1e-8, 1.0])
def test_a_small_operator_stays_as_it_was_until_it_is_given_again(solver, change):
    def assert_solves_as(model, matrix, **changes):
        expected = posterior(matrix, regularizer=None, **changes).solve().x
        assert_close(model.solve(solver=solver).x, expected, 1e-12)

    matrix, operator = changeable()
    model = posterior(operator, regularizer=None)
    assert_solves_as(model, A)
    matrix[2, 3] += change
    assert_solves_as(model, A)
    for changes in KEEPING_A:
        assert_solves_as(model.replace(**changes), A, **changes)
    assert_solves_as(model.replace(b=B + 1j).replace(b=B), A)
    assert_solves_as(model.replace(A=operator), matrix)


@pytest.mark.parametrize("change", [1e-11, 1.0])
def test_a_change_to_a_large_operator_is_noticed(monkeypatch, change):
    monkeypatch.setattr(arrays, "OPERATOR_LIMIT", 0)
    matrix, operator = changeable()
    model = posterior(operator)
    solution = model.solve(solver="matrix-free")
    jacobian = solution.jacobian()
    matrix[2, 3] += change
    uses = [partial(model.replace, **changes) for changes in KEEPING_A]
    uses += [partial(model.solve, solver=name) for name in ("matrix-free", "active-set")]
    uses += [partial(model.sample, 1, solver=rc.ADMM(2)), partial(rc.gibbs, model, 1)]
    uses += [partial(rc.tune, model), partial(rc.Posterior.joint, model.likelihoods)]
    for use in (*uses, solution.jacobian, lambda: jacobian @ B):
        with pytest.raises(rc.UnsupportedError, match="operator A has changed"):
            use()
    assert_close(
        model.replace(A=operator).solve(solver="active-set").x, posterior(matrix).solve().x
    )
    matrix[:] = A
    assert_close(model.replace(b=B + 1j).solve(solver="active-set").x, posterior().solve().x)


def test_a_model_with_a_large_operator_pickles():
    model = rc.testproblems.mri(128).posterior(25 * rc.TV())
    copy, rough = pickle.loads(pickle.dumps(model)), {"seed": 0, "solver": rc.ADMM(3)}
    assert_same_draws(copy.replace(b=model.b).sample(1, **rough), model.sample(1, **rough))
    assert pickle.loads(pickle.dumps(model)).A.shape == model.A.shape  # after a run, too


def test_other_kinds_of_model_are_replaced_too():
    gaussian = denoise([1.0, -2.0], rc.L1())
    assert gaussian.cov == 1 and gaussian.precision is None
    assert_close(gaussian.replace(mean=[5, 0], precision=2).solve().x, [4.5, 0])
    joint = rc.Posterior.joint([rc.Likelihood([[1]], [y], noise_precision=1) for y in (0, 4)])
    first, second = joint.likelihoods
    assert_close(joint.replace(likelihoods=[first.replace(b=[2]), second]).solve().x, [3])
    with pytest.raises(AttributeError, match="likelihoods"):
        _ = joint.b
    with pytest.raises(TypeError, match="replace takes.*got strength"):
        gaussian.replace(strength=2)


def from_arrays(found, b_hat):
    """The minimizer of the problem that the formula states, for the terms below."""
    x, terms, limits = cp.Variable(6), [], []
    terms.append(cp.matrix_frac(found["A"] @ x - b_hat, found["noise_cov"]) / 2)
    rows = {k: found[f"D{k}"] @ x - found[f"d{k}"] for k in (1, 2, 3, 4, 5)}
    terms += [found["w1"] @ cp.abs(rows[1]), cp.sum_squares(rows[2]) / 2]
    terms += [found["w3"] * cp.pnorm(rows[3][found["group3"] == g], found["p3"]) for g in (1, 2)]
    terms.append(found["w4"] * cp.max(rows[4]))
    limits += [rows[5] >= 0, cp.norm1(x - found["d6"]) <= found["r6"]]
    cp.Problem(cp.Minimize(sum(terms)), limits).solve()
    return x.value


def test_the_arrays_state_the_model():
    f = rc.TV() / 4 + 2 * rc.Tikhonov(offset=1) + rc.GroupNorm([[0, 1], [2, 3]], p=3) / 2
    f += rc.MaxAffine(normal(3, 6), 1) + rc.Box(-0.1) + rc.L1Ball(1.5)
    model = posterior(regularizer=f, noise_cov=COV)
    found = model.to_arrays()
    assert_close(from_arrays(found, B), model.solve().x, 1e-4)
    assert sp.issparse(found["D1"]) and found["formula"].isascii()
    assert all(name in found["formula"] for name in found if name != "formula")
    found["A"][:] = 0
    assert model.A.any()
    with pytest.raises(rc.UnsupportedError, match="Custom"):
        posterior(regularizer=rc.Custom(cp.log_sum_exp)).to_arrays()


@pytest.mark.parametrize("solver", ["active-set", rc.ADMM(20)])
def test_solve_each_repeats_sample_on_its_perturbations(solver):
    model = posterior(regularizer=rc.TV(), prior=rc.GaussianPrior(1))
    each = model.solve_each(model.perturbations(21, seed=4), solver=solver, n_jobs=2)
    assert np.array_equal(each.x, model.sample(21, seed=4, solver=solver).x) and each.seed is None


def test_solve_each_takes_any_noise():
    points = np.random.default_rng(0).standard_cauchy((30, 4))
    model = denoise(np.zeros(4), rc.NonNegative())
    assert_close(model.solve_each(points).x, points.clip(0))
    with pytest.raises(ValueError, match=r"b_hats\[0\]"):
        model.solve_each(points.T)


@pytest.mark.parametrize("solver", ["clarabel", "active-set", rc.ADMM(20)])
def test_first_continues_a_run_bit_for_bit(solver, tmp_path):
    model = posterior(regularizer=rc.TV())
    model.sample(13, seed=2, solver=solver).save(tmp_path / "run")
    more = model.sample(24, seed=2, solver=solver, first=13, checkpoint=tmp_path / "log")
    whole = rc.concatenate([rc.load(tmp_path / "run"), more])
    assert_same_draws(whole, model.sample(37, seed=2, solver=solver))
    with pytest.raises(rc.CheckpointError, match="first"):
        model.sample(24, seed=2, solver=solver, checkpoint=tmp_path / "log")
