"""The proof itself, handed wrong faces and spoiled witnesses, with the rational judge beside it."""

import ast
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import regcvx as rc
from regcvx.objective import objective_of
from regcvx.proof.conditions import Witness
from regcvx.proof.enclosure import Enclosure, total
from regcvx.proof.verdict import prove
from regcvx.solvers.finish import multiprecision
from regcvx.solvers.finish.iterate import on_simple_rows
from regcvx.solvers.solve import ExactSolver
from tests.helpers import blur, denoise
from validation.judges import rational
from validation.judges.problems import hard_case


def best_witness(model):
    objective = objective_of(model)
    solver = ExactSolver(objective)
    with np.errstate(all="ignore"):
        first = solver.best_candidate(objective, objective.targets.centre)
        start = multiprecision.solve(first, 5e7)
        return objective, solver.candidate_from(objective, objective.targets.centre, start)


def judged(objective, signs, witness):
    x = witness.z.middle[:, : objective.n]
    return prove(objective, objective.targets.centre[None], signs[None], x, witness), x[0]


@pytest.mark.parametrize("index", range(33))
def test_no_neighbouring_face_or_spoiled_witness_gives_a_false_claim(index):
    case = hard_case(1, index)
    (objective, best), problem, rng = best_witness(case.model), case.problem(), case.rng
    assert best.proved
    offers = [
        (np.where(np.arange(len(best.signs)) == k, sign, best.signs).astype(np.int8), best.witness)
        for k in range(len(best.signs))
        for sign in (-1, 0, 1)
    ]
    z, u = best.witness.z, best.witness.u
    for size in 10.0 ** np.arange(-30, 3, 4):
        moved = [
            total(9, (1.0, v), (v.middle, size * rng.normal(size=v.middle.shape))) for v in (z, u)
        ]
        for pair in ((moved[0], u), (z, moved[1]), moved):
            offers.append(
                (best.signs, Witness(on_simple_rows(objective, best.signs, pair[0]), pair[1]))
            )
    for signs, witness in offers:
        verdict, x = judged(objective, signs, witness)
        if verdict.proved[0]:
            pattern = objective.table.patterns.of(signs).tolist()
            assert rational.holds(problem, pattern, x, verdict.error_bound[0])
            assert verdict.dimension[0] == rational.dimension(problem, pattern)


@pytest.mark.parametrize(
    "f", [20 * rc.TV() + rc.NonNegative(), 5 * rc.L1(np.diff(np.eye(32), 2, 0))]
)
def test_spoiled_witnesses_and_neighbouring_faces_are_all_refused(f):
    objective, best = best_witness(blur(f))
    z, u = (Enclosure.of(v.middle) for v in (best.witness.z, best.witness.u))
    assert judged(objective, best.signs, Witness(z, u))[0].proved
    for spoiled in (0 * u.middle, -u.middle, u.middle[:, ::-1], np.nan * u.middle):
        assert not judged(objective, best.signs, Witness(z, Enclosure.of(spoiled)))[0].proved
    for spoiled in (z.middle + 1, z.middle[:, ::-1], np.inf + z.middle):
        assert not judged(objective, best.signs, Witness(Enclosure.of(spoiled), u))[0].proved
    for k, sign in enumerate(best.signs):
        for other in {-1, 0, 1} - {sign}:
            signs = np.where(np.arange(len(best.signs)) == k, other, best.signs).astype(np.int8)
            assert not judged(objective, signs, best.witness)[0].proved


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
    witness = Witness(Enclosure.of([0.0, 1.0]), Enclosure.of([0.0, 0.0]))
    assert not judged(objective, np.array([0, 1], dtype=np.int8), witness)[0].proved


def test_the_proof_imports_no_solver_and_no_cvxpy():
    root, seen, waiting = Path(rc.__file__).parents[1], set(), ["regcvx.proof"]
    while waiting:
        seen.add(name := waiting.pop())
        path = root / name.replace(".", "/")
        for file in path.glob("*.py") if path.is_dir() else [path.with_suffix(".py")]:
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
