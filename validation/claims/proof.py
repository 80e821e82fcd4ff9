"""`certified` is true: hard problems, against judges that share no code with regcvx."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from decimal import Decimal, localcontext
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import regcvx as rc
from validation.breadth.checking import verdict_on
from validation.claims.statistics import equal
from validation.claims.suite import Outcome, Suite
from validation.judges import decimals, rational
from validation.judges.problems import HAZARDS, ONE_POINT_PAIRS, TERMS, Case, hard_case, signs_of

_SOLVERS = ("clarabel", "osqp", "active-set")
_DRAWS = 3  # for each model and solver, beside its unperturbed problem
_RULE = "the rule for dependent rows"
_MOST_OPENED = 3  # rows that rounding opens, where that rule is used: one for each dependence
_WANTED, _CHECKED = 0.98, 0.9  # these problems are far harder for the checker than breadth's are
_DECIMAL_ERROR, _DECIMAL_ZERO = Decimal("1e-30"), Decimal("1e-35")  # smoothing leaves about 1e-44
_NEGLIGIBLE = Decimal("1e-12")  # rows that are dependent to rounding are left at about 1e-16


def check(suite: Suite) -> None:
    seed, pairs = int(suite.rng.integers(2**32)), len(TERMS) * len(HAZARDS)
    found = _tally(suite, judge_polyhedral, seed, suite.size(pairs, 11 * pairs))
    meeting = partial(judge_polyhedral, one_point=True)
    found += _tally(suite, meeting, seed, suite.size(ONE_POINT_PAIRS, 15 * ONE_POINT_PAIRS))
    draws, wrong = found["draws"], found["wrong face"] + found["wrong dimension"]
    share = found["certified"] / draws
    suite.claim(
        f"Of {draws:,} hard polyhedral draws, those falsely certified, in exact rationals",
        equal(wrong, 0),
        {"the judge is handed neighbouring faces": equal(found["judge refused"], 0)},
    )
    suite.claim(
        f"Of the {found['ruled']:,} that say they assume {_RULE}, those for which the exact face "
        "differs in a constraint or in an inactive row",
        equal(found["rule misused"], 0),
    )
    suite.claim(
        "Those outside their `error_bound`",
        equal(found["outside"], 0),
        {"the bound is taken as 0": equal(found["inexact"], 0)},
    )
    suite.claim("Those with a bound above 1e-6 of max |x|", equal(found["loose"], 0))
    suite.claim(
        "The share of them that is certified",
        Outcome(share >= _WANTED, f"≥ {_WANTED:.0%}", f"{share:.2%}", "none", False),
    )
    suite.claim(
        f"Of {found['rivals']:,} minimizers of neighbouring faces and {found['spoiled']:,} spoiled "
        "points, those that `certify` accepts or bounds falsely",
        equal(found["fooled"], 0),
    )
    accepted = found["face and bound"] + found["bound alone"]
    offered = accepted + found["refused"] + found["contradicts the proof"]
    suite.claim(
        f"Of {offered:,} certified ones, those on which the checker contradicts the proof",
        equal(found["contradicts the proof"], 0),
    )
    share = accepted / offered
    suite.claim(
        "The share of those that it accepts",
        Outcome(share >= _CHECKED, f"≥ {_CHECKED:.0%}", f"{share:.2%}", "none", False),
    )
    found = _tally(suite, judge_curved, seed, suite.size(16, 400))
    suite.claim(
        f"Of {found['draws']:,} draws with group norms or a ball, those uncertified, on a wrong "
        "face or outside their bound, against a solve in 120 digits",
        equal(found["draws"] - found["right"], 0),
        {"the bound is taken as 0": equal(found["inexact"], 0)},
    )
    # Over 40% of the frames use the rule, so 18 of them keep the control within its level.
    found = _tally(suite, judge_dependent, seed, suite.size(27, 150))
    suite.claim(
        f"Of {found['draws']:,} draws with isotropic TV or with rows that are dependent to "
        "rounding, those outside their bound, or certified on a wrong face, against that solve",
        equal(found["wrong"], 0),
        {"the rule for dependent rows is left out": equal(found["ruled"], 0)},
    )
    suite.claim("Those with no bound under 1e-5 of the data", equal(found["loose"], 0))


def _tally(suite: Suite, judge: Callable[[int, int], Counter[str]], seed: int, count: int) -> Any:
    return sum(Parallel(suite.jobs)(delayed(judge)(seed, k) for k in range(count)), Counter())


def judge_polyhedral(seed: int, index: int, one_point: bool = False) -> Counter[str]:
    case, found = hard_case(seed, index, one_point), Counter[str]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rc.RegcvxWarning)
        for number, solver in enumerate(_SOLVERS):
            best = case.model.solve(solver=solver)
            found += _judged_solution(case.problem(), best)
            samples = case.model.sample(_DRAWS, seed=number, solver=solver, progress=False)
            data = case.model.perturbations(_DRAWS, seed=number)
            for k in range(_DRAWS):
                problem = case.problem(*(d[k] for d in (data.b_hat, data.c_hat) if d is not None))
                claim = samples.certified[k], samples.face(k), samples.x[k], samples.error_bound[k]
                found += _judged(problem, *claim, samples.assumes[k])
        found += _checked(samples)
        if best.certified and _RULE not in best.assumes:
            found += _controls(case, best, samples)
    return found


def _checked(samples: rc.Samples) -> Counter[str]:
    """Count the checker's verdict on the first draw, if it is certified."""
    return Counter([verdict_on(samples, 0).outcome] if samples.certified[0] else [])


def _judged_solution(problem: rational.Problem, own: rc.Solution) -> Counter[str]:
    return _judged(problem, own.certified, own.face, own.x, own.error_bound, own.assumes)


def _exact_faces(problem: rational.Problem, signs: list[int]) -> Iterator[list[int]]:
    """Yield the faces that the model as given may have, where the rule for dependent rows is used.

    Rounding may open a few active rows of penalties, and no constraint.
    """
    rows = [k for k, row in enumerate(problem.rows) if signs[k] == 0 and row.lower is not None]
    for count in range(_MOST_OPENED + 1):
        for chosen, ways in product(combinations(rows, count), product((1, -1), repeat=count)):
            opened = dict(zip(chosen, ways, strict=True))
            yield [opened.get(k, sign) for k, sign in enumerate(signs)]


def _judged(
    problem: rational.Problem, certified: bool, face: rc.Face, x: Any, bound: float, assumes: str
) -> Counter[str]:
    found = Counter(draws=1, certified=int(certified))
    if certified:
        signs, x = signs_of(face), x.ravel()
        if _RULE in assumes:
            exact = next(
                (s for s in _exact_faces(problem, signs) if rational.holds(problem, s)), None
            )
            found.update({"ruled": 1, "rule misused": int(exact is None)})
            found["outside"] += exact is not None and not rational.holds(problem, exact, x, bound)
        else:
            if not rational.holds(problem, signs, x, bound):
                found["outside" if rational.holds(problem, signs) else "wrong face"] += 1
            found["wrong dimension"] += face.dimension != rational.dimension(problem, signs)
        found["loose"] += not bound <= 1e-6 * (np.abs(x).max() or 1e-30)
    return found


def _controls(case: Case, best: rc.Solution, others: rc.Samples) -> Counter[str]:
    """Offer the proof points that aren't the minimizer. It may accept one only if it is right."""
    problem, signs, found = case.problem(), signs_of(best.face), Counter[str]()
    found["inexact"] += not rational.holds(problem, signs, best.x.ravel(), 0.0)
    rivals = []
    for k in case.rng.permutation(len(signs))[:2]:
        flipped = [*signs[:k], int(signs[k] == 0), *signs[k + 1 :]]
        found["judge refused"] += not rational.holds(problem, flipped)
    for row in [
        row for row, sign in zip(case.rows, signs, strict=True) if sign and row.level is None
    ][:2]:
        closed = rc.Polyhedron(E=[row.slopes.astype(float)], e=float(row.offset))
        try:
            rivals.append(case.posterior(closed).solve(solver="active-set").x)
        except (rc.InfeasibleError, rc.SolverError):
            continue
    spoiled = [
        best.x + share * (x - best.x) for x, share in zip(others.x, (1, 1e-3, 1e-9), strict=True)
    ]
    found.update(rivals=len(rivals), spoiled=len(spoiled))
    for x in rivals + spoiled:
        verdict = case.model.certify(x)
        if verdict.certified:
            claim = _judged_solution(problem, verdict)
            found["fooled"] += claim.total() - claim["ruled"] > 2
        elif np.isfinite(verdict.error_bound):
            own = signs_of(case.model.face_of(x))  # another minimizer may lie on that face
            bounded = (
                rational.holds(problem, s, x.ravel(), verdict.error_bound) for s in (signs, own)
            )
            found["fooled"] += not any(bounded)
    return found


def judge_curved(seed: int, index: int) -> Counter[str]:
    rng, found = np.random.default_rng([seed, index]), Counter[str]()
    p, eye = (2, 2, 1.5, 3)[index % 4], np.eye(4)
    A = rng.normal(size=(rng.integers(3, 7), 4)) * 10 ** rng.uniform(-2, 2, 4)
    groups = [eye[:2], eye[2:], np.diff(eye, axis=0)[1:]][: rng.integers(2, 4)]
    weight, ball = 10 ** rng.uniform(-1, 1), None
    f = weight * rc.GroupNorm([(D, 0) for D in groups], p)
    if rng.random() < 0.5:
        ball = (0.1 * rng.normal(size=4), rng.uniform(0.3, 2))
        f = f + rc.Ball(ball[1], ball[0])
    model = rc.Posterior(A, 3 * rng.normal(size=len(A)), noise_precision=1, regularizer=f)
    first = index // 4 % 2  # draw 0 is solved alone, and draw 1 in a batch
    b_hat = model.perturbations(1, seed=index, first=first).b_hat[0]
    truth = decimals.minimizer(A, b_hat, groups, weight, p, ball)
    signs = [int(max(abs(decimals.decimals(D) @ truth)) > _DECIMAL_ZERO) for D in groups]
    if ball is not None:
        gap = (truth - decimals.decimals(ball[0])).astype(float)
        signs.append(int(np.linalg.norm(gap) < ball[1] * (1 - 1e-14)))
    for solver in ("clarabel", "active-set"):
        samples = model.sample(1, seed=index, solver=solver, progress=False, first=first)
        error = max(abs(decimals.decimals(samples.x[0]) - truth))
        within = error <= Decimal(samples.error_bound[0]) + _DECIMAL_ERROR
        right = samples.certified[0] and signs_of(samples.face(0)) == signs and within
        found.update(draws=1, right=int(right), inexact=int(error > _DECIMAL_ERROR))
    return found


def judge_dependent(seed: int, index: int) -> Counter[str]:
    """A frame's rows are rounded combinations of fewer, so those of the same few are dependent."""
    rng, found = np.random.default_rng([seed, index, 1]), Counter[str]()
    A, weight = rng.normal(size=(rng.integers(6, 10), 6)), 10 ** rng.uniform(-0.7, 0.3)
    f: Any
    if isotropic := index % 3 == 2:
        eye, f = np.eye(6).reshape(2, 3, 6), rc.TV(isotropic=True)
        groups = []
        for i, j in np.ndindex(2, 3):
            beside = [(i + 1, j)] * (i < 1) + [(i, j + 1)] * (j < 2)
            groups += [np.array([eye[k] - eye[i, j] for k in beside])] * bool(beside)
    else:
        rows = np.vstack([rng.normal(size=(4, 2)) @ two for two in rng.normal(size=(3, 2, 6))])
        groups, f = list(rows[:, None]), rc.L1(rows)
    b = 3 * rng.normal(size=len(A))
    model = rc.Posterior(A, b, noise_precision=1, regularizer=weight * f, shape=(2, 3), order="C")
    truth = decimals.minimizer(A, b, groups, weight, 2, None)
    with localcontext(prec=120):
        sizes = np.array([max(abs(decimals.decimals(D) @ truth)) for D in groups])
    # The face may be that of the model as given, or that of the rule if the result says so.
    exact = sizes < _DECIMAL_ZERO
    for solver in ("clarabel", "active-set"):
        with warnings.catch_warnings(action="ignore", category=rc.UncertifiedWarning):
            best = model.solve(solver=solver)
        error = max(abs(decimals.decimals(best.x.ravel()) - truth))
        wrong = error > Decimal(best.error_bound) + _DECIMAL_ERROR
        if best.certified:
            shown = np.array(signs_of(best.face)) == 0
            faces = [exact, sizes < _NEGLIGIBLE] if _RULE in best.assumes else [exact]
            order = np.sort if isotropic else np.asarray  # TV lists its groups in its own order
            zero = next((on for on in faces if np.array_equal(order(on), order(shown))), None)
            if zero is not None:
                held = np.vstack([np.zeros(6), *(groups[k] for k in np.flatnonzero(zero))])
                wrong |= best.face.dimension != 6 - np.linalg.matrix_rank(held, 1e-8)
            wrong |= zero is None
            found["ruled"] += zero is not None and zero is not exact
        found.update(draws=1, wrong=int(wrong), certified=int(best.certified))
        found["loose"] += not best.error_bound <= 1e-5 * np.abs(b).max()
    return found
