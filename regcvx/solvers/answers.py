"""From a proved or unproved candidate to the answer that the user gets."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from regcvx.geometry.points import lift, signs_at
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof import projection
from regcvx.proof.conditions import Conditions, Witness
from regcvx.proof.enclosure import Enclosure
from regcvx.proof.face import hull_of
from regcvx.proof.verdict import prove
from regcvx.solvers.auxiliary.faces import signs_of_x
from regcvx.solvers.claims.uniqueness import has_rival
from regcvx.solvers.finish.candidate import Candidate
from regcvx.solvers.finish.goals import TIGHT
from regcvx.solvers.proposal import Proposal
from regcvx.solvers.residual import kkt_residual, relative_residual
from regcvx.solvers.solution import Answers


def proved_batch(objective: Objective, data: Array, batch: Proposal) -> Answers:
    """Return the answers for a batch that a start has finished by itself.

    A row is certified if the proof accepts it as it stands, as unique and with a tight bound. The
    caller sends the others through the finish.
    """
    assert batch.signs is not None
    x, answers = batch.z + 0.0, Answers.blank(objective, len(data))
    verdict = prove(
        objective, data, batch.signs, x, Witness(Enclosure.of(x), Enclosure.of(batch.u))
    )
    answers.x[:], answers.pattern[:] = x, objective.table.patterns.of(batch.signs)
    answers.dimension[:], answers.error_bound[:] = verdict.dimension, verdict.error_bound
    tight = verdict.error_bound <= TIGHT.bound * np.abs(x).max(axis=1)
    answers.certified[:] = answers.unique[:] = verdict.unique & tight
    answers.kkt_residual[:] = _residual(
        objective, objective.targets.whiten(data), x, verdict.conditions
    )
    return replace(answers, multipliers=verdict.conditions.u.middle[0])


def _residual(objective: Objective, y: Array, z: Array, found: Conditions) -> Array:
    """Return `kkt_residual` from the conditions that the proof has evaluated already."""
    with np.errstate(all="ignore"):
        return relative_residual(objective, y, z, found.u.parts[:, 0], found.residual.middle)


def face_of_x(found: Candidate) -> tuple[Array, int] | None:
    """Return the signs and the dimension of the face of x, or None if they aren't proved.

    With auxiliary variables, that face can have fewer active rows than the candidate's own.
    """
    objective, verdict = found.objective, found.verdict
    if not (verdict and found.proved):
        return None
    signs, dimension = found.signs, int(verdict.dimension[0])
    if not objective.function.auxiliaries:
        return signs, dimension
    opened = signs if verdict.strict[0] else signs_of_x(objective, signs)
    if opened is None:
        return None
    if not np.array_equal(opened, signs):
        if (hull := hull_of(objective, opened == 0, verdict.conditions, precise=True)) is None:
            return None
        dimension = int(hull.labels.max()) + 1 - hull.rank.value
    dimension = projection.dimension(objective, opened == 0, dimension)
    return (opened, dimension) if dimension >= 0 else None


def answers_of(found: Candidate, finish: Callable[[Proposal], Candidate]) -> Answers:
    """Return the answer that a candidate gives: x, its face, its bound and its uniqueness.

    If the proof leaves uniqueness open, `finish` is used to look for a second minimizer.
    """
    objective, table, verdict = found.objective, found.objective.table, found.verdict
    y, refined = objective.targets.whiten(found.data), found.witness.z.limbs > 1
    x = found.rounded_x() if found.proved and refined else found.z[: table.n] + 0.0
    answers = Answers.unproved(objective, x)
    if verdict and found.proved and not refined:
        answers.kkt_residual[:] = _residual(objective, y, found.z, verdict.conditions)
    else:  # the residual of x itself, and not of its longer witness
        z = found.z if found.proved else lift(table, x)
        answers.kkt_residual[0] = kkt_residual(
            objective, y, z, found.signs if found.proved else signs_at(table, z), found.u
        )
    answers.error_bound[0] = found.bound(x[: table.entries])
    if verdict and (face := face_of_x(found)):
        answers.prove(table.patterns.of(face[0]), face[1])
        rival = bool(verdict.many[0]) or (not verdict.unique[0] and has_rival(found, finish))
        answers.non_unique[0], answers.undecided[0] = rival is True, rival is None
    answers.unique[0] = found.unique
    return replace(answers, multipliers=found.u)
