"""Steps 2 to 4 of every exact solver: take a start, cross over, and prove."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from regcvx.errors import SolverError
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.conditions import Conditions, Witness
from regcvx.proof.enclosure import Enclosure
from regcvx.proof.gap import faceless_bound
from regcvx.proof.verdict import prove
from regcvx.solvers.auxiliary.faces import dimension_of, signs_of_x
from regcvx.solvers.crossover import Guess, Proposal, cross_over
from regcvx.solvers.crossover.balance import STATIONARY, Balance, relative_residual
from regcvx.solvers.crossover.centring import centred
from regcvx.solvers.crossover.multipliers import find_multipliers
from regcvx.solvers.repair.candidate import USABLE, Candidate
from regcvx.solvers.repair.refinement import TIGHT, goal, refine
from regcvx.solvers.solution import Answers
from regcvx.solvers.uniqueness import has_rival

_SMALL = 200  # entries of z for which multiprecision costs less than trying every other start
_COSTLY = 1000  # curved rows: past this, a fair bound is kept rather than spend minutes on the face
_FAIR = 1e-4  # of max |x|: better than the crossover's bound, where it can't settle the face
_SAME = 1e-13  # of z: two starts that end this close have met the same obstacle


def finish(objective: Objective, data: Array, starts: Iterable[Guess | Proposal]) -> Answers:
    """The answer to one problem, from the first of these starts that leads to a proof."""
    small = objective.table.size <= _SMALL and not objective.function.curved
    costly = objective.table.rows > _COSTLY and objective.function.curved
    y, best, repaired = objective.whiten(data), None, False
    rank = partial(_rank, objective, y)
    for proposal in (each for start in starts for each in cross_over(objective, y, start)):
        found = Candidate.judged(objective, data, proposal.signs, proposal.z, proposal.u)
        again = best is not None and np.abs(found.z - best.z).max() <= _SAME * np.abs(best.z).max()
        if not (found.within(goal(objective)) or again):
            found = refine(objective, data, found)
        if small and not (repaired or found.within(USABLE)):
            found, repaired = _in_multiprecision(objective, data, found), True
        if not found.proved and objective.table.groups:  # merging entries turns the smallest groups
            witness = Witness(Enclosure.of(proposal.z), Enclosure.of(proposal.u))
            found = min(
                found, Candidate.as_it_is(objective, data, proposal.signs, witness), key=rank
            )
        best = found if best is None or found.proved else min(best, found, key=rank)
        if best.proved or (costly and _bound(objective, best) <= _FAIR * np.abs(best.z).max()):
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
    witness = Witness(Enclosure.of(batch.z[:count]), Enclosure.of(batch.u[:count]))
    x = batch.z[:count] + 0.0
    verdict = prove(objective, data[:count], batch.signs[:count], x, witness)
    answers = Answers.blank(objective, count)
    answers.x[:], answers.pattern[:] = x, objective.table.patterns.of(batch.signs[:count])
    answers.dimension[:], answers.error_bound[:] = verdict.dimension, verdict.error_bound
    answers.certified[:] = verdict.unique & (verdict.error_bound <= TIGHT * np.abs(x).max(axis=1))
    answers.kkt_residual[:] = _residual(
        objective, objective.whiten(data[:count]), x, verdict.conditions
    )
    return answers


def certify(objective: Objective, data: Array, z: Array) -> Answers:
    """Judge any point of the table as it stands: on the face that it shows, and where it is."""
    table = objective.table
    answers, x = Answers.unproved(objective, z[: table.n]), z[: table.entries]
    if table.function.opaque:
        return answers
    balance = Balance(objective, objective.whiten(data), z, table.read(z))
    u = find_multipliers(balance).u
    answers.kkt_residual[0] = balance.kkt_residual(u)
    if not np.isfinite(answers.kkt_residual[0]):
        return answers
    u = u if table.edges.only else centred(balance, u)
    found = Candidate.judged(objective, data, balance.signs, z, u)
    stationary = answers.kkt_residual[0] <= STATIONARY
    found = _escalate(objective, data, found) if stationary else found
    answers.error_bound[0] = _bound(objective, found, x)
    close = answers.error_bound[0] <= USABLE * np.abs(x).max() if x.any() else found.within(0.0)
    if close and stationary and (face := _face(objective, found)):
        shown = signs_of_x(objective, balance.signs)
        if shown is not None and np.array_equal(face[0], shown):
            answers.prove(table.patterns.of(shown), face[1])
    return answers


def _bound(objective: Objective, found: Candidate, x: Array | None = None) -> float:
    x = found.verdict.x[0] if x is None else x
    if found.proved:
        return float(found.verdict.bound(x[None])[0])
    return faceless_bound(objective, found.signs, found.witness, found.verdict.conditions, x)


def _face(objective: Objective, found: Candidate) -> tuple[Array, int] | None:
    """The signs and the dimension of the face of x, if they are proved."""
    if not found.proved:
        return None
    if not objective.function.auxiliaries:
        return found.signs, int(found.verdict.dimension[0])
    signs = found.signs if found.verdict.unique[0] else signs_of_x(objective, found.signs)
    if signs is None or (dimension := dimension_of(objective, signs == 0, found.z)) < 0:
        return None
    return signs, dimension


def _in_multiprecision(objective: Objective, data: Array, found: Candidate) -> Candidate:
    from regcvx.solvers.repair import multiprecision, smoothing

    repaired = (smoothing if objective.function.curved else multiprecision).repair(
        objective, data, found
    )
    return repaired if repaired is not None and (repaired.proved or not found.proved) else found


def _escalate(objective: Objective, data: Array, found: Candidate) -> Candidate:
    found = found if found.within(TIGHT) else refine(objective, data, found)
    return found if found.within(USABLE) else _in_multiprecision(objective, data, found)


def _rank(objective: Objective, y: Array, found: Candidate) -> tuple[float, bool, float]:
    """Of those that aren't proved, the best has the lowest bound, is feasible, or is lowest."""
    infeasible = objective.table.forbidden(objective.table.read(found.z)).any()
    value = float(objective.value(found.z[: objective.n], y))
    return _bound(objective, found), bool(infeasible), value


def _residual(objective: Objective, y: Array, z: Array, found: Conditions) -> Array:
    with np.errstate(all="ignore"):
        return relative_residual(objective, y, z, found.u.parts[:, 0], found.imbalance.middle)


def _answers(objective: Objective, data: Array, y: Array, found: Candidate) -> Answers:
    table, refined = objective.table, found.proved and found.witness.depth > 2
    x = found.shown() if refined else found.z[: table.n] + 0.0
    answers, u = Answers.unproved(objective, x), found.witness.u.middle[0]
    if found.proved and not refined:
        answers.kkt_residual[:] = _residual(objective, y, found.z, found.verdict.conditions)
    else:  # the residual of x itself, and not of its longer witness
        own = (
            Balance(objective, y, found.z, found.signs) if refined else Balance.at(objective, y, x)
        )
        with np.errstate(all="ignore"):
            answers.kkt_residual[0] = own.kkt_residual(u)
    answers.error_bound[0] = _bound(objective, found, x[: table.entries])
    if face := _face(objective, found):
        answers.prove(table.patterns.of(face[0]), face[1])
        if not found.verdict.unique[0]:
            escalate: Callable[[Candidate], Candidate] = partial(_escalate, objective, data)
            rival = has_rival(objective, data, found, escalate)
            answers.non_unique[0], answers.undecided[0] = rival is True, rival is None
    return answers
