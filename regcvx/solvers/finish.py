"""Steps 2 to 4 of every exact solver: take a start, cross over, and prove."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from regcvx.errors import SolverError
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.conditions import Conditions, Witness
from regcvx.proof.enclosure import Enclosure
from regcvx.proof.verdict import prove
from regcvx.solvers.crossover import Guess, Proposal, cross_over
from regcvx.solvers.crossover.balance import STATIONARY, Balance, relative_residual
from regcvx.solvers.crossover.multipliers import find_multipliers
from regcvx.solvers.repair.candidate import Candidate
from regcvx.solvers.repair.refinement import TIGHT, refine
from regcvx.solvers.solution import Answers
from regcvx.solvers.uniqueness import has_rival

USABLE = 1e-6  # of max |x|: a bound past this is worth multiprecision
_SMALL = 200  # entries of z for which multiprecision costs less than trying every other start
_SAME = 1e-13  # of z: two starts that end this close have met the same obstacle


def finish(objective: Objective, data: Array, starts: Iterable[Guess | Proposal]) -> Answers:
    """The answer to one problem, from the first of these starts that leads to a proof."""
    small = objective.table.size <= _SMALL and not objective.function.curved
    y, best, repaired = objective.whiten(data), None, False
    for start in starts:
        for proposal in cross_over(objective, y, start):
            found = Candidate.judged(objective, data, proposal.signs, proposal.z, proposal.u)
            again = (
                best is not None and np.abs(found.z - best.z).max() <= _SAME * np.abs(best.z).max()
            )
            if not (found.within(TIGHT) or again):
                found = refine(objective, data, found)
            if small and not (repaired or found.within(USABLE)):
                found, repaired = _in_multiprecision(objective, data, found), True
            best = (
                found
                if best is None or found.proved
                else min(best, found, key=partial(_rank, objective, y))
            )
            if best.proved:
                break
        if best is not None and best.proved:
            break
    if best is None:
        raise SolverError(
            "every solver failed on this problem, and regcvx couldn't decide whether it has a "
            "minimizer; check the constraints, and the scale of the data"
        )
    if not (repaired or best.within(USABLE)):
        best = _in_multiprecision(objective, data, best)
    return _answers(objective, data, y, best)


def finish_batch(objective: Objective, data: Array, count: int, batch: Proposal) -> Answers:
    """The first `count` rows of a batch that are proved as they stand; the rest are left blank."""
    witness, x = (
        Witness(Enclosure.of(batch.z[:count]), Enclosure.of(batch.u[:count])),
        batch.z[:count] + 0.0,
    )
    verdict = prove(objective, data[:count], batch.signs[:count], x, witness)
    answers = Answers.blank(objective, count)
    answers.x[:], answers.pattern[:] = x, objective.table.patterns.of(batch.signs[:count])
    answers.dimension[:], answers.error_bound[:] = verdict.dimension, verdict.error_bound
    answers.certified[:] = verdict.unique & (verdict.error_bound <= TIGHT * np.abs(x).max(axis=1))
    answers.kkt_residual[:] = _residual(
        objective, objective.whiten(data[:count]), x, verdict.conditions
    )
    return answers


def certify(objective: Objective, data: Array, x: Array) -> Answers:
    """Judge any point as it stands: on the face that it shows, and where it is."""
    answers, table = Answers.unproved(objective, x), objective.table
    if table.function.opaque:
        return answers
    balance = Balance.at(objective, objective.whiten(data), x)
    u = find_multipliers(balance).u
    answers.kkt_residual[0] = balance.kkt_residual(u)
    if not np.isfinite(answers.kkt_residual[0]):
        return answers
    found = Candidate.judged(objective, data, balance.signs, balance.z, u)
    if answers.kkt_residual[0] <= STATIONARY:
        found = _escalate(objective, data, found)
    answers.error_bound[0] = found.verdict.bound(x[None])[0]
    close = answers.error_bound[0] <= USABLE * np.abs(x).max() if x.any() else found.within(0.0)
    if (
        close
        and answers.kkt_residual[0] <= STATIONARY
        and np.array_equal(found.signs, balance.signs)
    ):
        answers.prove(table.patterns.of(found.signs), found.verdict.dimension[0])
    return answers


def _in_multiprecision(objective: Objective, data: Array, found: Candidate) -> Candidate:
    from regcvx.solvers.repair import multiprecision, smoothing

    repaired = (smoothing if objective.function.curved else multiprecision).repair(
        objective, data, found
    )
    return repaired if repaired is not None and (repaired.proved or not found.proved) else found


def _escalate(objective: Objective, data: Array, found: Candidate) -> Candidate:
    found = found if found.within(TIGHT) else refine(objective, data, found)
    return found if found.within(USABLE) else _in_multiprecision(objective, data, found)


def _rank(objective: Objective, y: Array, found: Candidate) -> tuple[bool, float]:
    """Of those that aren't proved, a feasible one is best; else that with the lower objective."""
    infeasible = objective.table.forbidden(objective.table.read(found.z)).any()
    return bool(infeasible), float(objective.value(found.z[: objective.n], y))


def _residual(objective: Objective, y: Array, z: Array, found: Conditions) -> Array:
    with np.errstate(all="ignore"):
        return relative_residual(objective, y, z, found.u.parts[:, 0], found.imbalance.middle)


def _answers(objective: Objective, data: Array, y: Array, found: Candidate) -> Answers:
    table, refined = objective.table, found.proved and found.witness.depth > 2
    x = found.shown(table) if refined else found.z[: table.n] + 0.0
    answers, u = Answers.unproved(objective, x), found.witness.u.middle[0]
    if found.proved and not refined:
        answers.kkt_residual[:] = _residual(objective, y, found.z, found.verdict.conditions)
    else:  # the residual of x itself, and not of its longer witness
        own = (
            Balance(objective, y, found.z, found.signs) if refined else Balance.at(objective, y, x)
        )
        with np.errstate(all="ignore"):
            answers.kkt_residual[0] = own.kkt_residual(u)
    if found.proved:
        answers.prove(table.patterns.of(found.signs), found.verdict.dimension[0])
        answers.error_bound[0] = (
            found.verdict.bound(x[None]) if refined else found.verdict.error_bound
        )[0]
        if not found.verdict.unique[0]:
            escalate: Callable[[Candidate], Candidate] = partial(_escalate, objective, data)
            rival = has_rival(objective, data, found, escalate)
            answers.non_unique[0], answers.undecided[0] = rival is True, rival is None
    return answers
