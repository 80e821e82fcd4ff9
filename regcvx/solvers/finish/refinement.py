"""Iterative refinement with pivots: exact residuals, and corrections in doubles.

Each round on the right face gains up to a double of accuracy, and z and u grow to hold it.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

from regcvx.proof.claim import Claim
from regcvx.proof.proposal import Proposal
from regcvx.solvers.finish.goals import is_ready_for_proof
from regcvx.solvers.finish.iterate import Iterate
from regcvx.solvers.finish.pivots import Corrector, Pivots
from regcvx.solvers.giving_up import Rounds, face_is_settled

Factorize: TypeAlias = Callable[[Iterate], Corrector]  # prepares the linear algebra on one face


def finish(first: Iterate, factorize: Factorize, ask: Callable[[Proposal], Claim]) -> Claim:
    """Refine until the judge proves a face with a tight bound; or else offer the best iterate.

    `ask` puts a proposal to the judge, who has the problem and its data from elsewhere.
    """
    proved, closest = None, first
    for at in iterates(first, factorize):
        closest = at if at.gap < closest.gap else closest
        if is_ready_for_proof(at):
            found = ask(at.proposal)
            proved = found if found.grounds.proved[0] else proved
            if face_is_settled(found.grounds, at):
                break
    return proved or ask(closest.last_offer())


def iterates(at: Iterate, factorize: Factorize) -> Iterator[Iterate]:
    """Yield the first iterate and each later one: factorize, correct and pivot, while it gains."""
    pivots, rounds = Pivots(), Rounds(at)
    corrector: Corrector | None = None
    while True:
        yield at
        if rounds.is_idle(at):
            return
        corrector = corrector if corrector and corrector.suits(at) else factorize(at)
        move = pivots.take(corrector, at, corrector.step(at))
        if not rounds.allows(at, move):
            return
        at = at.after(move, rounds.depth)
