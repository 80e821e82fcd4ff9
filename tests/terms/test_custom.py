"""Terms written in CVXPY, against closed forms, built-in terms and plain CVXPY."""

import pickle
import warnings

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy.optimize import brentq, isotonic_regression

import regcvx as rc
from regcvx.terms.reading.atoms import Reader
from tests.helpers import EXACT, VAGUE, assert_close, assert_same_draws, blur, denoise, normal

Z = np.array([2, -1, 0.3])


def plain(y, penalty=None, constraints=None):
    x = cp.Variable(np.shape(y))
    cost = cp.sum_squares(x - y) / 2 + (penalty(x) if penalty else 0)
    with warnings.catch_warnings(action="ignore"):
        cp.Problem(cp.Minimize(cost), constraints(x) if constraints else []).solve(cp.CLARABEL)
    return x.value


def jacobian_trace(model, y, h=1e-7):
    steps = np.eye(y.size).reshape(-1, *y.shape)
    return sum(np.sum(e * (model.prox(y + h * e).x - model.prox(y).x)) / h for e in steps)


def onto_l1_ball(y, radius):
    if np.abs(y).sum() <= radius:
        return y
    level = brentq(
        lambda t: np.maximum(np.abs(y) - t, 0).sum() - radius, 0, np.abs(y).max(), xtol=1e-15
    )
    return np.sign(y) * np.maximum(np.abs(y) - level, 0)


def sorted_l1_prox(y, weights):
    order, x = np.argsort(-np.abs(y)), np.zeros(len(y))
    x[order] = isotonic_regression(np.abs(y)[order] - weights, increasing=False).x.clip(0)
    return np.sign(y) * x


def infimal_convolution(x):
    w = cp.Variable(x.shape)
    return cp.norm1(w) + cp.sum_squares(x - w) / 2


WEIGHTS = np.linspace(2.5, 0.3, 12)
CLOSED_FORMS = {
    "huber": (
        rc.Custom(lambda x: cp.sum(cp.huber(x, 0.5))),
        lambda y: np.where(np.abs(y) < 1.5, y / 3, y - np.sign(y)),
    ),
    "infimal convolution": (
        rc.Custom(infimal_convolution),
        lambda y: np.where(np.abs(y) < 2, y / 2, y - np.sign(y)),
    ),
    "sorted L1": (
        rc.Custom(lambda x: cp.dotsort(cp.abs(x), WEIGHTS)),
        lambda y: sorted_l1_prox(y, WEIGHTS),
    ),
    "largest": (
        rc.Custom(lambda x: 2 * cp.sum_largest(cp.abs(x), 4)),
        lambda y: sorted_l1_prox(y, 2.0 * (np.arange(12) < 4)),
    ),
    "max norm": (rc.Custom(lambda x: 5 * cp.max(cp.abs(x))), lambda y: y - onto_l1_ball(y, 5)),
    "dead zone": (
        rc.Custom(lambda x: cp.sum(cp.pos(cp.abs(x) - 1))),
        lambda y: np.sign(y) * np.maximum(np.minimum(np.abs(y), 1), np.abs(y) - 1),
    ),
    "norm constraint": (
        rc.Custom(None, lambda x: [cp.norm1(x) <= 4]),
        lambda y: onto_l1_ball(y, 4),
    ),
    "split norm constraint": (
        rc.Custom(None, lambda x: [cp.norm1(x[:5]) + cp.norm1(x[5:]) <= 4]),
        lambda y: onto_l1_ball(y, 4),
    ),
    "L1Ball": (rc.L1Ball(4, WEIGHTS), lambda y: WEIGHTS + onto_l1_ball(y - WEIGHTS, 4)),
}


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_and_their_exact_ties(name, solver):
    f, prox = CLOSED_FORMS[name]
    model = denoise(2 * normal(12), f)
    samples = model.sample(6, seed=0, solver=solver)
    assert samples.certified.all() and samples.error_bound.max() < 1e-8
    for k, (x, y) in enumerate(zip(samples.x, model.perturbations(6, seed=0).b_hat, strict=True)):
        assert_close(x, expected := prox(y))
        assert np.array_equal(x == 0, np.abs(expected) < 1e-12)
        assert len(set(np.abs(x))) == len(set(np.abs(expected).round(11)))
        assert model.face_of(x) == samples.face(k) and model.certify(x, y).certified


def generalized_tv(x):
    slope = cp.Variable(x.size - 1)
    return cp.norm1(cp.diff(x) - slope) + 2 * cp.norm1(cp.diff(slope))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "f",
    [
        *(CLOSED_FORMS[name][0] for name in ("sorted L1", "largest", "dead zone", "L1Ball")),
        rc.Custom(generalized_tv) + rc.NonNegative(),
        rc.Custom(lambda x: 3 * cp.maximum(cp.norm1(x[:6]), cp.tv(x[4:]), 2 * cp.max(x))),
        rc.Custom(None, lambda x: [cp.tv(x) <= 3]) + 0.3 * rc.L1(),
    ],
)
def test_the_dimension_is_the_trace_of_the_jacobian(f, seed):
    model = denoise(y := 2 * normal(12, seed=seed), f)
    assert model.solve().face.dimension == pytest.approx(jacobian_trace(model, y), abs=1e-4)


@pytest.mark.parametrize("solver", [*EXACT, rc.ADMM(30, feasible=True)])
def test_a_known_sum_is_the_built_in_terms(solver):
    custom = rc.Custom(lambda x: 20 * cp.tv(x) + cp.sum_squares(x), lambda x: [x >= 0])
    own, built_in = (
        blur(f).sample(5, seed=0, solver=solver)
        for f in (custom, 20 * rc.TV() + 2 * rc.Tikhonov() + rc.NonNegative())
    )
    assert_close(own.x, built_in.x)
    for name in ("face_dimension", "certified"):
        assert np.array_equal(getattr(own, name), getattr(built_in, name))
    for name in ("jump_probability", "zero_probability", "bound_probability"):
        assert np.array_equal(getattr(own, name)(), getattr(built_in, name)())


def test_it_has_their_theory_and_their_chains():
    own, built_in = (rc.face_probabilities(denoise(Z, f)) for f in (rc.Custom(cp.tv), rc.TV()))
    assert_close(sorted(own.values()), sorted(built_in.values()), 1e-5)
    own, built_in = (
        rc.gibbs(blur(f), 5, warmup=2, strength=VAGUE, seed=0) for f in (rc.Custom(cp.tv), rc.TV())
    )
    assert_close(own.x, built_in.x)


def test_auxiliary_variables_go_wherever_a_model_goes(tmp_path):
    model = blur(5 * rc.Custom(generalized_tv) + rc.NonNegative())
    samples = model.sample(4, seed=0)
    samples.save(tmp_path / "run")
    assert_same_draws(rc.load(tmp_path / "run"), model.sample(4, seed=0, n_jobs=2))
    assert_same_draws(pickle.loads(cloudpickle.dumps(model)).sample(4, seed=0), samples)
    assert rc.audit(model, samples.x + 1e-9, seed=0).error.max() == pytest.approx(1e-9, rel=1e-3)
    assert rc.in_support(model, samples.x[0]) and not rc.in_support(model, -samples.x[0])
    assert np.array_equal(samples.zero_probability(), (samples.x == 0).mean(axis=0))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("name", ["sorted L1", "largest", "max norm"])
def test_any_units(name, unit):
    (f, prox), y = CLOSED_FORMS[name], 2 * normal(12)
    solution = denoise(unit * y, unit * f).solve()
    assert solution.certified
    assert_close(solution.x / unit, prox(y))


@pytest.mark.parametrize("p", [1, np.inf])
def test_keepdims_keeps_each_rows_bound(p):
    f = rc.Custom(
        None, lambda X: [cp.norm(X, p, axis=1, keepdims=True) <= np.array([[1], [4], [8]])]
    )
    solution = denoise(np.arange(1.0, 10).reshape(3, 3), f).solve()
    assert solution.certified
    assert_close(np.linalg.norm(solution.x, p, axis=1), [1, 4, 8])


def support_function(x):
    y = cp.Variable(3)
    return cp.suppfunc(y, [cp.norm(y) <= 1])(x)


def minimized(x):
    w = cp.Variable(3)
    return partial_optimize(cp.Problem(cp.Minimize(cp.norm1(w)), [w >= x]), opt_vars=[w])


def perspective(x):
    w, s = cp.Variable(3), cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(w), s) + s / 4 + cp.sum_squares(x - w)


@pytest.mark.parametrize(
    ("penalty", "expected"),
    [(lambda x: cp.transforms.indicator([x >= 0, x <= 1]), [1, 0, 0.3]), (minimized, [1, -1, 0])],
)
def test_constraints_inside_an_expression(penalty, expected):
    solution = denoise(Z, rc.Custom(penalty)).solve()
    assert solution.certified
    assert_close(solution.x, expected)


@pytest.mark.parametrize(
    ("penalty", "atom"),
    [
        (lambda x: cp.sum(cp.abs(x) ** 1.5), "power"),
        (lambda x: cp.norm1(x) + cp.log_sum_exp(x), "log_sum_exp"),
        (support_function, "suppfunc"),
        (perspective, "perspective"),
    ],
)
def test_anything_else_solves_and_the_warning_names_the_atom(penalty, atom):
    with pytest.warns(rc.UncertifiedWarning, match=atom):
        solution = denoise(Z, rc.Custom(penalty)).solve()
    assert not solution.certified and solution.face == rc.Face.UNKNOWN
    assert solution.error_bound == np.inf
    assert_close(solution.x, plain(Z, penalty), 1e-3)


def test_a_finite_set_is_not_convex():
    with pytest.raises(ValueError, match="convex"):
        denoise(Z, rc.Custom(None, lambda x: [cp.FiniteSet(x, [0, 1])]))


@pytest.mark.filterwarnings("ignore::regcvx.UncertifiedWarning")
@pytest.mark.parametrize("rest", [cp.sum, cp.log_sum_exp])
def test_parameters_keep_the_values_that_they_were_built_with(rest):
    knee = cp.Parameter(pos=True, value=0.1)

    def penalty(x):
        return cp.sum(cp.huber(x - cp.Variable(3, bounds=[0, knee]), knee)) + rest(x)

    model, expected = denoise(Z, rc.Custom(penalty)), plain(Z, penalty)
    knee.value = 5
    assert_close(model.solve().x, expected, 1e-3)


@pytest.mark.parametrize("p", [1.0001, 1e4])
def test_an_extreme_p_is_refused_with_its_range(p):
    with pytest.raises(ValueError, match=r"p must be .*1\.0005 to 2047"):
        rc.GroupNorm([[0, 1]], p)


@pytest.mark.parametrize("p", [1.0005, 2047])
def test_the_ends_of_that_range_solve(p):
    with warnings.catch_warnings(action="ignore", category=rc.UncertifiedWarning):
        x = denoise(Z, 0.5 * rc.GroupNorm([range(3)], p)).solve().x
    assert_close(x, [1.5, -0.5, 0] if p < 2 else [1.5, -1, 0.3], 1e-2)


def test_a_wrong_reading_is_never_certified(monkeypatch):
    monkeypatch.setattr(Reader, "_atom_max", Reader._atom_norm_inf)
    with pytest.warns(rc.UncertifiedWarning):
        solution = denoise(-Z, rc.Custom(cp.max)).solve()
    assert_close(solution.x, plain(-Z, cp.max), 1e-4)


@pytest.mark.parametrize("solver", ["active-set", rc.ADMM(tolerance=1e-12)])
def test_a_long_l1_ball(solver):
    y = normal(20_000)
    solution = denoise(y, rc.L1Ball(50)).solve(solver=solver)
    assert_close(solution.x, expected := onto_l1_ball(y, 50), 1e-8)
    assert solution.face.dimension == np.count_nonzero(expected) - 1


@pytest.mark.filterwarnings("ignore::regcvx.UncertifiedWarning")
def test_a_perspective_whose_scale_vanishes():
    assert_close(denoise(Z / 9, rc.Custom(perspective)).solve().x, Z / 27, 1e-4)


@pytest.mark.parametrize("apart", [False, True])
def test_auxiliary_values_are_found_beside_a_far_stronger_term(apart):
    def sorted_weights(x):
        return cp.dotsort(cp.abs(x), np.array([3.0, 2, 1]))

    f = (
        rc.Custom(sorted_weights) + 1e6 * rc.Custom(lambda x: cp.sum(cp.huber(cp.diff(x), 0.001)))
        if apart
        else rc.Custom(lambda x: sorted_weights(x) + 1e6 * cp.norm1(cp.diff(x, 3)))
    )
    y = np.sin(np.arange(300) / 75) + normal(300) / 10
    model = rc.RegularizedGaussian(y, 0.01, regularizer=f)
    found = model.solve(solver="active-set")
    judged = model.certify(found.x)
    assert judged.certified and judged.face == found.face
    assert judged.objective == pytest.approx(found.objective)


@pytest.mark.parametrize("weight", [0, 1])
def test_one_term_with_auxiliary_variables_may_be_used_twice(weight):
    term = rc.Custom(lambda x: cp.sum(cp.huber(cp.diff(x), 0.3)))
    twice, once = (
        rc.RegularizedGaussian(normal(9), 1, regularizer=f)
        for f in (term + weight * term, (1 + weight) * term)
    )
    judged = twice.certify(twice.solve().x)
    assert judged.certified and judged.objective == pytest.approx(once.solve().objective)
