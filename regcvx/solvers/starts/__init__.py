"""Ways to get near the minimizer, with multipliers. Any of them may be wrong.

`conic` and `interior` take any problem. Each of the others suits one structure, on which the
benchmarks show it to be at least three times as fast.
"""

from collections.abc import Callable

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.starts.base import Start
from regcvx.solvers.starts.chain import ChainStart
from regcvx.solvers.starts.image import ImageStart
from regcvx.solvers.starts.orthogonal import OrthogonalStart
from regcvx.solvers.starts.pivoting import PivotingStart
from regcvx.solvers.starts.proximal import ProximalStart
from regcvx.solvers.starts.splitting import SplittingStart
from regcvx.solvers.starts.working_set import WorkingSetStart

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


def special_start(objective: Objective, estimate: Callable[[], Array]) -> Start | None:
    """`estimate` gives the MAP estimate."""
    kind = suitable_start(objective)
    return kind(objective, estimate) if kind else None
