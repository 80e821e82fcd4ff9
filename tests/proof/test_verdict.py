"""The proof itself, handed wrong faces and spoiled proposals, with the rational judge beside it."""

import ast
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import regcvx as rc
from regcvx.objective import objective_of
from regcvx.proof.claim import judge
from regcvx.proof.enclosure import total
from regcvx.proof.proposal import Proposal
from regcvx.solvers.finish import multiprecision
from regcvx.solvers.finish.iterate import on_simple_rows
from regcvx.solvers.solve import ExactSolver
from tests.helpers import blur, denoise
from validation.judges import rational
from validation.judges.problems import hard_case


def best_proposal(model):
    objective = objective_of(model)
    solver, data = ExactSolver(objective), objective.targets.centre
    with np.errstate(all="ignore"):
        start = multiprecision.solve(solver.best_claim(objective, data).grounds, 5e7)
        found = solver.claim_from(objective, data, start)
    assert found.certified[0]
    return objective, found.grounds.proposal


def judged(objective, z, u, signs):
    return judge(objective, objective.targets.centre[None], Proposal.of(z, u, signs))


def neighbours(signs):
    for k, sign in enumerate(signs):
        for other in {-1, 0, 1} - {sign}:
            yield np.where(np.arange(len(signs)) == k, other, signs).astype(np.int8)


@pytest.mark.parametrize("index", range(33))
def test_no_neighbouring_face_or_spoiled_proposal_gives_a_false_claim(index):
    case = hard_case(1, index)
    (objective, best), problem, rng = best_proposal(case.model), case.problem(), case.rng
    z, u, signs = best.z, best.u, best.signs[0]
    offers = [(z, u, each) for each in (signs, *neighbours(signs))]
    for size in 10.0 ** np.arange(-30, 3, 4):
        moved = [
            total(9, (1.0, v), (v.middle, size * rng.normal(size=v.middle.shape))) for v in (z, u)
        ]
        for pair in ((moved[0], u), (z, moved[1]), moved):
            offers += [(*pair, signs), (on_simple_rows(objective, signs, pair[0]), pair[1], signs)]
    for offer in offers:
        claim = judged(objective, *offer)
        if claim.certified[0]:
            pattern = claim.pattern[0].tolist()
            assert rational.holds(problem, pattern, claim.x[0], claim.error_bound[0])
            assert claim.dimension[0] == rational.dimension(problem, pattern)


@pytest.mark.parametrize(
    "f", [20 * rc.TV() + rc.NonNegative(), 5 * rc.L1(np.diff(np.eye(32), 2, 0))]
)
def test_spoiled_proposals_and_neighbouring_faces_are_all_refused(f):
    objective, best = best_proposal(blur(f))
    z, u, signs = best.point, best.u.middle[0], best.signs[0]
    assert judged(objective, z, u, signs).certified[0]
    for spoiled in (0 * u, -u, u[::-1], np.nan * u):
        assert not judged(objective, z, spoiled, signs).certified[0]
    for spoiled in (z + 1, z[::-1], np.inf + z):
        assert not judged(objective, spoiled, u, signs).certified[0]
    for other in neighbours(signs):
        assert not judged(objective, best.z, best.u, other).certified[0]


def test_the_judge_itself_knows_soft_thresholding():
    row = rational.Row(rational.exact([1]), *rational.exact([0, -1, 1]))
    for y, sign in ((3, 1), (1, 0), (0.5, 0), (-1 - 2.0**-52, -1)):
        problem = rational.Problem(rational.exact([[1]]), rational.exact([y]), [row])
        assert [s for s in (-1, 0, 1) if rational.holds(problem, [s])] == [sign]
    problem = rational.Problem(rational.exact([[1]]), rational.exact([3]), [row])
    assert rational.holds(problem, [1], [2.5], 0.5) and not rational.holds(
        problem, [1], [2.5], 0.49
    )


@pytest.mark.parametrize("y", [1e-300, 1e-60, 5e-324])
def test_a_tiny_datum_is_not_taken_for_a_tie(y):
    objective = objective_of(denoise([y, 1.0], rc.NonNegative()))
    assert not judged(objective, [0, 1], [0, 0], [0, 1]).certified[0]


def test_the_proof_imports_no_solver_and_no_cvxpy():
    root, seen, waiting = Path(rc.__file__).parents[1], set(), ["regcvx.proof"]
    while waiting:
        seen.add(name := waiting.pop())
        path = root / name.replace(".", "/")
        for file in path.rglob("*.py") if path.is_dir() else [path.with_suffix(".py")]:
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
                names = [a.name for a in node.names] if isinstance(node, ast.Import) else []
                for other in [node.module] if isinstance(node, ast.ImportFrom) else names:
                    assert not other.startswith(("cvxpy", "regcvx.solvers", "regcvx.terms")), file
                    waiting += [other] * (other.startswith("regcvx.") and other not in seen)
    assert "regcvx.objective" in seen


def test_ordinary_draws_do_not_import_flint():
    code = (
        "import sys, regcvx as rc; p = rc.testproblems.deblurring(32); "
        "[p.posterior(20 * f).sample(20, seed=0) for f in (rc.TV(), rc.GroupNorm([range(32)]))]; "
        "print('flint' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
