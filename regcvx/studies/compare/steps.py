"""Holding each update of a Gibbs sampler against the exact one.

From each given x, the exact sampler takes one step: it draws the hyperparameters from their
conditionals, and then a new x. If the sampler is right, that changes the distribution of neither.
This holds in any order of updates, and after any thinning. It is sharper than comparing two chains,
since most of their noise cancels, and it shows which update is at fault.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import iqr

from regcvx.choice import prepare
from regcvx.errors import MatrixFreeWarning, SolverError, UnsupportedError, quietly
from regcvx.inputs.arrays import Array
from regcvx.inputs.progress import progress_bar
from regcvx.results.comparison import Finding
from regcvx.sampling.hierarchy import Sums, at
from regcvx.studies.compare.chains import watched
from regcvx.studies.compare.faces import read_faces
from regcvx.studies.compare.hyperparameters import place_of
from regcvx.studies.compare.paired import PairedTest, differences, error_and_freedom, normal_score
from regcvx.studies.compare.permutation import POWER
from regcvx.studies.compare.recorded import DIMENSION, Recorded
from regcvx.studies.compare.reference import MOST_RANKED, Reference
from regcvx.studies.compare.statistics import worst_of_each_kind

_TWINS = 8  # of each hyperparameter's draw; they add an eighth to the variance of a difference
_SOLVES = (200, 2000)  # twins of x: as many as the reference has draws, within these
_RANK_FOR_EACH_DEVIATION = 1 / (2 * np.pi**0.5)  # the change in a Gaussian variable's mean rank


@dataclass
class Steps:
    """What the exact steps found: the findings, the updates at fault, and sentences on them."""

    findings: list[Finding] = field(default_factory=list)
    at_fault: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)


class ExactSteps(NamedTuple):
    """How the exact steps are taken: by which solver, from what stream, and under a bar or not."""

    solver: str
    rng: np.random.Generator
    progress: bool


def check_steps(
    draws: Recorded, reference: Reference, alpha: float, share: float, run: ExactSteps
) -> Steps:
    """Test the updates of the hyperparameters, and that of x, each with this `share` of alpha."""
    draws = draws.take(_last_rows(draws, MOST_RANKED)) if len(draws) > MOST_RANKED else draws
    try:
        twins, factors = _hyperparameter_twins(draws, reference, run.rng)
    except UnsupportedError as error:
        return Steps(lines=[f"No update was tested on its own, since {error}."])
    given = {name: own[:, 0] for name, own in draws.values.items() if name != DIMENSION}
    steps, wrong, missed = Steps(), {}, []
    for name, own in given.items():
        k, part = place_of(name), share / len(given)
        sure = POWER - ndtri(alpha * part / 4)
        finding, least = _conditional(name, own, twins[..., k], factors[..., k], draws.chains, sure)
        steps.findings.append(finding.sharing(part))
        missed.append(f"{least:.1%} in {name}")
        if steps.findings[-1].p_value <= alpha:
            wrong[name] = _in_words(name, own, twins[..., k])
    on_x: list[Finding] = []
    try:
        # Beside a wrong hyperparameter, x is cleared if it suits either that or the right one.
        for values in [_with_given(twins[0], given), twins[0]] if wrong else [twins[0]]:
            on_x = [each.sharing(share) for each in _update_of_x(draws, values, reference, run)]
            if on_x[0].p_value > alpha:
                break
        steps.findings.insert(0, on_x[0]._replace(kind="x given hyperparameters"))
    except (SolverError, UnsupportedError) as error:
        steps.lines.append(f"The update of x wasn't tested on its own, since {error}.")
    all_given = set(reference.every.values) <= set(draws.values)
    _blame(steps, wrong, [each for each in on_x if each.p_value <= alpha], all_given)
    if given and not wrong:
        steps.lines.append(
            "Each hyperparameter that was given follows its conditional given x. That test could "
            f"have missed a bias of {' and '.join(missed)}."
        )
    return steps


def another_hierarchy(names: list[str]) -> Steps:
    """Blame the hyperparameters that the reference holds fixed, and the draws have otherwise."""
    line = (
        f"At fault: the reference holds {' and '.join(names)} fixed, and the draws have other "
        "values. The two sample different hierarchies, so no update was tested on its own."
    )
    return Steps(at_fault=names, lines=[line])


def _blame(steps: Steps, wrong: dict[str, str], on_x: list[Finding], all_given: bool) -> None:
    """Say which updates are at fault, from the hyperparameters and the statistics of x that fail.

    The conditionals of δ and γ depend on the dimension of x's face. If the faces are wrong, there
    is no telling which dimension a sampler with the right conditionals would have counted.
    """
    if on_x:
        worst = on_x[0]
        where = f"{worst.statistic} is {worst.draws:.4g} where {worst.exact:.4g} is due"
        if all_given:
            steps.at_fault.append("x")
        steps.lines.append(
            f"At fault: x doesn't follow its distribution given the hyperparameters; {where}. "
            "rc.audit can say what is wrong with the inner solver."
            if all_given
            else f"One exact step changes the distribution of x; {where}. The fault is in the "
            "update of x, or of a hyperparameter that wasn't given."
        )
    faces_wrong = all_given and any(each.kind in (DIMENSION, "active kinks") for each in on_x)
    for name, words in wrong.items():
        if faces_wrong and place_of(name) < 0:
            steps.lines.append(f"Also, {words} That may come from x's faces, so mend x first.")
        else:
            steps.at_fault.append(name)
            steps.lines.append(f"At fault: {words}")


def _with_given(values: Array, given: dict[str, Array]) -> Array:
    """Return the values with the sampler's own, in place of the exact ones."""
    values = values.copy()
    for name, own in given.items():
        values[:, place_of(name)] = own
    if "prior_precision" in given:
        values[:, -1] = np.sqrt(np.maximum(values[:, -2], 0.0))
    return values


def _last_rows(draws: Recorded, most: int) -> Array:
    """Return the last rows of each chain, `most` in all, with the axes (chains, draws)."""
    rows = np.arange(len(draws)).reshape(draws.chains, -1)[:most]
    return rows[:, -(most // len(rows)) :]


def _hyperparameter_twins(draws: Recorded, reference: Reference, rng: Any) -> tuple[Array, Array]:
    """Return draws of the hyperparameters given each x, with the axes (twins, draws, values).

    Also return the least and the greatest factor on them that the reading of each face allows. A
    face that is read at the tolerance lacks `reference.hidden` dimensions on average, and a right
    sampler may count all of those or none.
    """
    objective, hierarchy, hidden = reference.objective, reference.hierarchy, reference.hidden
    assert objective is not None and hierarchy is not None
    faces = read_faces(objective, draws.x, reference.pilot.tolerance)
    twins, ends = [], []
    for x, dimension, doubt in zip(
        draws.x, faces.dimension[:, 0] + hidden, faces.doubt, strict=True
    ):
        with np.errstate(over="ignore"):
            sums = Sums.at(objective, x)
        if not np.isfinite([*sums.misfits, sums.squared, sums.f]).all():
            raise UnsupportedError("the objective is not finite at some draw")
        twins.append([hierarchy.given(objective, sums, dimension, rng) for _ in range(_TWINS)])
        cases = (sums, 0.0), (sums, -hidden), (sums._replace(f=sums.f - doubt), hidden)
        ends.append(
            [hierarchy.given(objective, own, dimension + more, None) for own, more in cases]
        )
    centre, *others = np.swapaxes(ends, 0, 1)
    return np.swapaxes(twins, 0, 1), np.divide(others, np.where(centre > 0, centre, 1.0))


def _conditional(
    name: str, own: Array, twins: Array, factors: Array, chains: int, sure: float
) -> tuple[Finding, float]:
    """Return the finding on one hyperparameter, and the relative bias that would score `sure`.

    The two statistics are its rank among all the twins, and that rank's distance from the middle.
    """
    ordered = np.sort(twins, axis=None)

    def statistics(values: Array) -> Array:
        ranks = ordered.searchsorted(values) / len(ordered)
        return np.array([ranks, np.abs(2 * ranks - 1)])

    given, exact = statistics(own), statistics(twins).mean(axis=1)
    allowed = np.array([statistics(twins * each).mean(axis=(1, 2)) for each in (1.0, *factors)])
    means = given.mean(axis=1)
    beyond = np.abs(means - np.clip(means, allowed.min(axis=0), allowed.max(axis=0)))
    errors, freedom = error_and_freedom(differences(given, exact, chains))
    scores = normal_score(beyond, errors, freedom)
    p_value, kind = 4 * ndtr(-scores.max()), f"{name} given x"
    if scores[0] >= scores[1]:
        finding = Finding.of(kind, p_value, name, own.mean(), twins.mean())
    else:
        distances = (np.abs(each - np.median(ordered)).mean() for each in (own, twins))
        finding = Finding.of(kind, p_value, f"the distance of {name} from its median", *distances)
    least = sure * errors[0] + np.abs(allowed[:, 0] - allowed[0, 0]).max()
    return finding, float(np.expm1(least / _RANK_FOR_EACH_DEVIATION * np.log(twins).std()))


def _in_words(name: str, own: Array, twins: Array) -> str:
    """Return a sentence on a hyperparameter that is at fault."""
    own, twins = np.log(np.maximum(own, np.finfo(float).tiny)), np.log(twins)
    return (
        f"{name} doesn't follow its conditional given x. It is typically "
        f"{np.exp(own.mean() - twins.mean()):#.3g} times what that would give, with "
        f"{iqr(own) / iqr(twins):#.3g} times the relative spread."
    )


def _update_of_x(
    draws: Recorded, values: Array, reference: Reference, run: ExactSteps
) -> list[Finding]:
    """Return how the draws differ from exact ones at these hyperparameters, the most first."""
    if values[:, :-1].min() <= 0 or values.min() < 0:
        raise UnsupportedError("a hyperparameter is not positive")
    objective, rng = reference.objective, run.rng
    assert objective is not None
    rows = _last_rows(draws, int(np.clip(len(reference.every), *_SOLVES)))
    own, x = draws.take(rows), [reference.first[0]]
    with quietly(MatrixFreeWarning), progress_bar(rows.size, 0, run.progress, "step") as bar:
        solver = prepare(objective, run.solver)
        for levels in values[rows.ravel()]:
            current = at(objective, levels)
            noise = rng.standard_normal((1, objective.targets.random_rows))
            x.append(solver.solve(current, current.targets.perturbed(noise), 1, x[-1]).x[0])
            bar.update()
    twins = Recorded(np.array(x[1:]))
    faces = read_faces(objective, twins.x, reference.pilot.tolerance)
    twins = twins.with_values({DIMENSION: faces.dimension})
    features = reference.features(own.followed_by(twins).x)
    test = PairedTest(own.chains, watched(features, reference.feature_pilot))
    found = worst_of_each_kind(test.add, own, twins, reference)
    return [Finding.of(each.kind, test.p_value(each.score), *each[3:]) for each in found]
