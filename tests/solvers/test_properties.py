import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import regcvx as rc
from tests.helpers import assert_close
from tests.random_models import CURVED, POLYHEDRAL, plain_solve, random_model

seeds = st.integers(0, 2**32)
polyhedral = st.lists(st.sampled_from(POLYHEDRAL), min_size=1, max_size=3)


def check(model, solvers):
    solution = model.solve()
    assert solution.certified and model.face_of(solution.x) == solution.face
    value = plain_solve(model)[0]
    # CVXPY's point may break the constraints by its own tolerance, and gain that much.
    assert solution.objective <= value + 1e-6 * (1 + abs(value))
    samples = model.sample(2, seed=0)
    for solver in solvers:
        other = model.sample(2, seed=0, solver=solver)
        assert other.certified.all() and other.face_frequencies() == samples.face_frequencies()
        assert_close(other.x, samples.x, 1e-8)


@given(seeds, polyhedral)
def test_polyhedral_sums(seed, kinds):
    check(random_model(seed, kinds), ["osqp", "active-set"])


@given(seeds, polyhedral, st.sampled_from(CURVED))
def test_sums_with_a_curved_term(seed, kinds, curved):
    check(random_model(seed, [*kinds[1:], curved]), ["active-set"])


@given(seeds, polyhedral, st.sampled_from(["tv", "groups", "ball", "isotropic tv"]))
@settings(max_examples=30)
def test_converged_admm_agrees(seed, kinds, last):
    model = random_model(seed, [*kinds[1:], last])
    admm = model.solve(solver=rc.ADMM(tolerance=1e-10, adaptive=True))
    assert_close(admm.x, model.solve().x, 1e-6)


@given(seeds, polyhedral, st.floats(-6, 0))
def test_no_other_point_is_certified(seed, kinds, exponent):
    """Another draw is feasible and on a face, and so is any point between it and the minimizer."""
    model = random_model(seed, kinds)
    x = model.solve().x
    for other in model.sample(3, seed=seed, solver="active-set").x:
        moved = x + 10**exponent * (other - x)
        assert np.abs(moved - x).max() < 1e-7 or not model.certify(moved).certified
