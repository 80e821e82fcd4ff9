"""Cheap ways to get near the minimizer, a file for each structure. Any of them may be wrong.

A start is a class with `suits(objective)`. Its instance maps a batch of data, and perhaps a
nearby minimizer, to a `Guess` for the crossover or a finished `Proposal` for each row.
"""

from regcvx.objective import Objective
from regcvx.solvers.starts.banded import BandedStart
from regcvx.solvers.starts.base import Start
from regcvx.solvers.starts.chain import ChainStart
from regcvx.solvers.starts.diamond import DiamondStart
from regcvx.solvers.starts.image import ImageStart
from regcvx.solvers.starts.proximal import ProximalStart
from regcvx.solvers.starts.smoothed import SmoothedStart
from regcvx.solvers.starts.splitting import SplittingStart
from regcvx.solvers.starts.working_set import WorkingSetStart

# The most special come first.
STARTS: tuple[type[Start], ...] = (
    DiamondStart,
    ChainStart,
    ProximalStart,
    WorkingSetStart,
    ImageStart,
    BandedStart,
    SmoothedStart,
    SplittingStart,
)


def start_for(objective: Objective) -> Start | None:
    kinds = (kind for kind in STARTS if kind.takes_slopes or not objective.table.tilted)
    return next((kind(objective) for kind in kinds if kind.suits(objective)), None)
