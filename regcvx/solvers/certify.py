"""Judging a point that the user supplies."""

from dataclasses import replace

import numpy as np

from regcvx.geometry.points import signs_at
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.answers import face_of_x
from regcvx.solvers.auxiliary.faces import signs_of_x
from regcvx.solvers.finish.candidate import USABLE
from regcvx.solvers.proposal import Proposal
from regcvx.solvers.residual import STATIONARY, kkt_residual
from regcvx.solvers.solution import Answers
from regcvx.solvers.solve import ExactSolver


def certify(solver: ExactSolver, objective: Objective, data: Array, z: Array) -> Answers:
    """Return the answer for the point z as it stands, which is certified only on the face it shows.

    The multipliers come from solving the problem, since the same ones serve every minimizer.
    """
    table, y = objective.table, objective.targets.whiten(data)
    answers = Answers.unproved(objective, z[: table.n])
    x = z[: table.entries]
    signs = signs_at(table, z)
    if table.function.opaque or table.forbidden(signs).any():
        answers.kkt_residual[0] = np.nan if table.function.opaque else np.inf
        return answers
    with np.errstate(all="ignore"):
        found = solver.best_candidate(objective, data)
        answers.kkt_residual[0] = kkt_residual(objective, y, z, signs, found.u)
        stationary = answers.kkt_residual[0] <= STATIONARY
        if stationary and not (found.verdict and found.verdict.unique[0]):  # x may be another one
            own = solver.candidate_from(objective, data, Proposal(z, found.u, signs))
            found = own if own.proved else found
    answers.error_bound[0] = found.bound(x)
    close = (
        answers.error_bound[0] <= USABLE * np.abs(x).max()
        if x.any()
        else found.within(0.0) and not found.rounded_x()[: len(x)].any()
    )
    if close and stationary and (face := face_of_x(found)):
        shown = signs_of_x(objective, signs)
        if shown is not None and np.array_equal(face[0], shown):
            answers.prove(table.patterns.of(shown), face[1])
    answers.unique[0] = found.unique
    answers.non_unique[0] = bool(found.verdict and found.verdict.many[0])
    return replace(answers, multipliers=found.u)
