"""The bound that needs no face, and the face of x beside auxiliary variables, on wrong offers."""

import cvxpy as cp
import numpy as np
import pytest

import regcvx as rc
from regcvx.objective import objective_of
from regcvx.proof import projection
from regcvx.proof.gap import radius
from regcvx.proof.proposal import Proposal
from regcvx.solvers.auxiliary.completion import locate
from regcvx.solvers.solve import ExactSolver
from tests.helpers import denoise, normal

Y = 2 * normal(6)
LENGTHS = np.linalg.norm(Y.reshape(3, 2), axis=1).repeat(2)


@pytest.mark.parametrize(
    ("f", "exact"),
    [
        (rc.L1(), np.sign(Y) * np.maximum(np.abs(Y) - 1, 0)),
        (rc.L1() + rc.NonNegative(), np.maximum(Y - 1, 0)),
        (rc.GroupNorm([[0, 1], [2, 3], [4, 5]]), Y * np.maximum(1 - 1 / LENGTHS, 0)),
        (rc.Ball(1), Y / np.linalg.norm(Y)),
    ],
)
def test_no_witness_gives_a_bound_below_its_error(f, exact):
    objective, rng, tight = objective_of(denoise(Y, f)), np.random.default_rng(0), 0
    with np.errstate(all="ignore"):
        best = ExactSolver(objective).best_claim(objective, objective.targets.centre)
    best = best.grounds.proposal
    exact_pair = best.point, best.u.middle[0]
    for _ in range(300):
        z, u = (v + 10 ** rng.uniform(-14, 0) * rng.normal(size=len(v)) for v in exact_pair)
        z = np.abs(z) if "NonNegative" in repr(f) else z
        signs = np.where(rng.random(len(u)) < 0.2, rng.integers(-1, 2, len(u)), best.signs[0])
        proposal = Proposal.of(z, u, signs := signs.astype(np.int8))
        with np.errstate(all="ignore"):
            bound = radius(objective, objective.targets.centre, proposal, signs).value
        assert bound >= np.linalg.norm(z - exact) - 1e-15
        tight += bound < 1e-3
    assert tight > 10


def test_a_row_that_other_auxiliary_values_open_is_not_part_of_the_face():
    """Any level between the second and the third entry is optimal, so neither is on its kink."""
    objective = objective_of(denoise(np.zeros(4), rc.Custom(lambda x: cp.sum_largest(x, 2))))
    right, extended = locate(objective, np.array([4.0, 3, 2, 1])).signs, objective.extended
    assert right.all() and projection.stay_active(extended, right, np.zeros(0))
    for row in (1, 2):
        wrong = np.where(np.arange(4) == row, 0, right).astype(np.int8)
        for u in np.linspace(-2, 2, 17):
            assert not projection.stay_active(extended, wrong, np.array([u]))
