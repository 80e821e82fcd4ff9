"""The evidence for a batch is held against dense algebra, and its claims against single ones."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as la
from flint import fmpq, fmpq_mat

import regcvx as rc
from regcvx.linalg import envelope
from regcvx.proof.claim import judge
from regcvx.proof.conditions import conditions
from regcvx.proof.evidence.batched import curvatures, ranks
from regcvx.proof.evidence.batched.curvatures import curvatures_of
from regcvx.proof.evidence.batched.nullities import nullities_of
from regcvx.proof.evidence.batched.ranks import ranks_of
from regcvx.proof.proposal import Proposal
from regcvx.proof.regions import fixed_values, regions
from regcvx.proof.statement import Statement
from regcvx.solvers.batch.proposer import Proposer, analysed
from regcvx.solvers.system import System
from tests.helpers import denoise, normal
from tests.solvers.test_batch import TERMS, model_with


def labels_of(objective, active):
    table = objective.table
    on = np.ascontiguousarray(active[:, : table.rows] & table.edges.simple)
    return regions(table.size, table.edges.head, table.edges.tail, on)[1]


def rational(matrix):
    entries = [fmpq(*Fraction(value).as_integer_ratio()) for value in matrix.ravel()]
    return fmpq_mat(*matrix.shape, entries)


def exact_rank(matrix):
    return rational(matrix).rank()


@pytest.mark.parametrize("seed", range(12))
def test_ranks_and_bounds_on_random_faces(seed):
    """Rows of small integers and of any doubles, with offsets and bounds, on badly scaled data."""
    rng, n = np.random.default_rng(seed), 14
    rows = rng.integers(-2, 3, (10, n)) * (rng.random((10, n)) < 0.3) * 0.1
    rows = np.vstack([rows, normal(2, n, seed=seed)])
    f = (
        rc.L1(rows, 0.1 * (rng.random(12) < 0.2))
        + rc.Trend()
        + rc.TV()
        + rc.Box(0.5 * (seed % 2), 9)
    )
    A = normal(6, n, seed=seed) * 10 ** rng.uniform(-1, 1, n)
    objective = rc.Posterior(A, normal(6), noise_precision=3, regularizer=f)._objective
    table, statement = objective.table, Statement.of(objective)
    active = rng.random((40, table.rows)) < rng.uniform(0.1, 0.5, (40, 1))
    active[:, table.edges.unary & (table.offset < 0)] = False  # upper bounds would conflict
    labels, K, decided = labels_of(objective, active), statement.rows.toarray(), 0
    counts, taus = ranks_of(objective, active, labels, np.zeros((40, 0, n)))
    mus = curvatures_of(objective, (~active).astype(np.int8), labels, np.zeros(40))[0]
    for on, own, rank, tau, mu in zip(active, labels, counts, taus, mus, strict=True):
        if rank < 0 or fixed_values(table, on & table.edges.simple) is None:
            continue
        dimension = own.max() + 1 - rank
        whole = np.column_stack([K[on], table.offset[on]])
        assert n - dimension == exact_rank(K[on]) == exact_rank(whole)
        members = (own[:, None] == np.arange(own.max() + 1)) * statement.scale[:, None]
        basis = members / np.linalg.norm(members, axis=0) / statement.scale[:, None]
        general = (K / statement.lengths[:, None])[on & ~table.edges.simple] @ basis
        assert rank == 0 or tau <= la.svdvals(general)[rank - 1]
        if dimension:
            hull = basis @ la.svd(general)[2][rank:].T if rank else basis
            least = np.linalg.eigvalsh(3 * hull.T @ A.T @ A @ hull)[0]
            assert mu <= max(least, 0) and (mu > 0 or least < 1e-5)
        decided += 1
    assert decided >= 10


def test_a_bound_on_eigenvalues_allows_for_the_matrix_s_error_and_its_own():
    """The first shift, 1/8, is just under the least eigenvalue, so that nothing is to spare."""
    first = np.arange(2)
    origins, _, work = envelope.laid_out(first)
    matrix = np.array([1, 1 / 8 + 1e-9])
    exact, loose = (envelope.bound_below(matrix, first, origins, work, 2, e) for e in (0.0, 0.05))
    assert 0.12 < exact < 1 / 8 and 0.07 < loose < 1 / 8 - 0.05


@pytest.mark.parametrize(
    ("module", "kernel", "place", "huge"),
    [
        (curvatures, "_curvature", 2, 1e-6),  # the error of the data's Gram matrix
        (curvatures, "_curvature", 7, 1e5),  # the norm of the general rows, for their rounding
        (ranks, "_rank", 5, 1e8),  # likewise
    ],
)
def test_each_source_of_rounding_lowers_the_evidence(monkeypatch, module, kernel, place, huge):
    objective = denoise(normal(6), rc.Trend())._objective
    active = np.array([[True, False, True, False]])
    labels, sound = labels_of(objective, active), getattr(module, kernel)

    def evidence():
        if module is ranks:
            return ranks_of(objective, active, labels, None)[1][0] ** 2
        return curvatures_of(objective, (~active).astype(np.int8), labels, np.zeros(1))[0][0]

    usual = evidence()
    monkeypatch.setattr(module, kernel, lambda *a: sound(*a[:place], huge, *a[place + 1 :]))
    assert 0 < evidence() < usual - 1e-7


@pytest.mark.parametrize("apart", [0, 1e-12, 1e-9, 1e-7, 1e-5, 1e-3])
def test_the_curvature_of_nearly_dependent_columns_holds_in_exact_rationals(apart):
    for seed in range(10):
        A = normal(300, 3, seed=seed)
        A[:, 2] = A[:, 0] / 3 + A[:, 1] + apart * A[:, 2]
        objective = rc.Posterior(A, normal(300), noise_precision=1, regularizer=rc.L1())._objective
        signs = np.ones((1, 3), np.int8)
        mu = curvatures_of(objective, signs, labels_of(objective, signs == 0), np.zeros(1))[0][0]
        M, scale = rational(A), rational(np.diag(Statement.of(objective).scale))
        rest = (M.transpose() * M - rational(mu * np.eye(3)) * scale * scale).tolist()
        assert all(fmpq_mat([row[:k] for row in rest[:k]]).det() > 0 for k in (1, 2, 3))
        assert mu > 0 or apart < 1e-5


def flats(model, signs):
    objective, signs = model._objective.extended, np.int8([signs])
    found = nullities_of(objective, signs, labels_of(objective, signs == 0))
    return found[0][0], found[1][0]


def gappy(f):
    return rc.Posterior(np.eye(3)[[0, 2]], [0, 9], noise_precision=1, regularizer=f)


def test_an_unseen_entry_is_flat_only_if_its_slopes_cancel_exactly():
    assert flats(gappy(0.1 * rc.TV()), [1, 1]) == (1, True)
    assert flats(gappy(0.1 * rc.TV()), [1, -1]) == (0, False)
    assert flats(gappy(0.1 * rc.TV()), [0, 1]) == (0, False)  # it joins an entry that is seen
    steps = np.diff(np.eye(3), axis=0)
    assert flats(gappy(rc.L1(steps, weights=[1, 1 + 2**-52])), [1, 1]) == (0, False)


def test_active_rows_groups_and_balls_leave_no_flat_direction():
    assert flats(gappy(rc.Convex()), [1]) == (1, True)
    assert flats(gappy(rc.Convex()), [0]) == (0, False)
    assert flats(gappy(rc.Ball(5)), [1]) == (1, True)
    assert flats(gappy(rc.Ball(5)), [0]) == (0, False)
    assert flats(gappy(rc.GroupNorm([[0, 1]])), [1, 1]) == (0, False)


def test_slopes_that_are_no_multiples_of_each_other_prove_nothing():
    """With two unseen entries, rounding 1 : (2 + ε) to 1 : 2 would make the active row flat."""
    for ratio, expected in ((2, 1), (2 + 2**-51, 0)):
        f = rc.L1([[0, 1, 0], [0, 0, 1]], weights=[1, ratio]) + rc.L1([[0, 1, 2]])
        model = rc.Posterior([[1, 0, 0]], [1], noise_precision=1, regularizer=0.1 * f)
        assert flats(model, [1, 1, 0])[0] == expected


def test_free_auxiliaries_leave_x_unique():
    model = denoise(3 * normal(9), rc.Custom(lambda x: cp.sum_largest(x, 3)) + rc.L1Ball(99))
    samples = model.sample(8, seed=0, solver="active-set")
    assert samples.certified.all() and np.all(samples.unique == 1)


@pytest.mark.parametrize("name", TERMS)
def test_a_row_s_claim_doesn_t_depend_on_the_others(name):
    """Every other row is spoiled, in its point, its multipliers or its face."""
    objective = model_with(name)._objective.extended
    data = objective.targets.perturbed(normal(8, objective.targets.random_rows))
    with np.errstate(all="ignore"):
        system, rows = System(objective), np.arange(8)
        own = Proposer(objective, system, analysed(objective, system))
        proposal = own(data, rows, [None] * 8)[0]
        for _ in range(2):
            proposal = own.sharpened(judge(objective, data, proposal).grounds, rows)
    proposal.z.parts[0] *= 1.01
    proposal.z.parts[2] = 0
    proposal.u.parts[4] = normal(*proposal.u.parts[4].shape)
    proposal.signs[6] = proposal.signs[6] == 0
    whole = judge(objective, data, proposal)
    assert whole.certified[1::2].all() and not whole.certified[[2, 6]].any()
    for k in (0, 1, 3, 4, 5, 7):  # the others have NaN for the gradients of their vanished groups
        for field, own in judge(objective, data[k : k + 1], proposal[k]).arrays().items():
            np.testing.assert_array_equal(getattr(whole, field)[k], own[0], err_msg=field)


@pytest.mark.parametrize("change", [1e-9, 1e-3, 0.3])
def test_a_group_s_gradient_varies_by_no_more_than_its_bound(change):
    objective = denoise(np.zeros(3), 2 * rc.GroupNorm([[0, 1, 2]]))._objective
    z, changes = np.array([3, -0.4, 0.0]), change * np.array([1, 2, 0.5])
    found = conditions(objective, np.zeros((1, 3)), Proposal.of(z, z, np.ones(3, np.int8)))
    moved = z + changes * np.sign(normal(200, 3))
    turns = moved / np.linalg.norm(moved, axis=1, keepdims=True) - z / np.linalg.norm(z)
    worst = 2 * np.linalg.norm(turns, axis=1).max()
    assert worst <= found.curved.variation(changes[None])[0] <= 3 * worst
    with np.errstate(all="ignore"):
        assert not found.curved.variation(np.full((1, 3), 2.0))[0] < np.inf  # it may vanish
