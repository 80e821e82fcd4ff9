"""Faster ways for problems of special structure. The solvers are complete without them.

Each start suits one structure, on which the benchmarks show it to be at least three times as fast
as the general way. `merged` is a cheaper correction for faces of zeros, bounds and differences. Any
of them may be wrong, which costs time and never a false certificate.
"""

from functools import partial

from regcvx.accelerators.base import Start
from regcvx.accelerators.chain import ChainStart
from regcvx.accelerators.image import ImageStart
from regcvx.accelerators.merged import merged_corrector
from regcvx.accelerators.orthogonal import OrthogonalStart
from regcvx.accelerators.pivoting import PivotingStart
from regcvx.accelerators.proximal import ProximalStart
from regcvx.accelerators.splitting import SplittingStart
from regcvx.accelerators.working_set import WorkingSetStart
from regcvx.objective import Objective
from regcvx.solvers.solve import Shortcuts

# The most special come first.
STARTS: tuple[type[Start], ...] = (
    PivotingStart,
    ChainStart,
    ProximalStart,
    OrthogonalStart,
    WorkingSetStart,
    ImageStart,
    SplittingStart,
)


def suitable_start(objective: Objective) -> type[Start] | None:
    """Return the first kind of start that suits the problem's structure, if any does."""
    if objective.table.function.tilted or objective.function.auxiliaries:
        return None
    return next((kind for kind in STARTS if kind.suits(objective)), None)


def shortcuts_for(objective: Objective, with_start: bool) -> Shortcuts:
    """Return what can speed up this problem. A solver that begins with CVXPY takes no start."""
    kind = suitable_start(objective) if with_start else None
    return Shortcuts(partial(kind, objective) if kind else None, merged_corrector)
