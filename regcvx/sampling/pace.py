"""The `SlowWarning`: whether a run will take over a minute, and "auto" would be far faster.

Where a single draw takes seconds, estimates decide before the first. Otherwise the clock times the
first draws, and if they promise a long run, a few more are solved with "auto" to time that too.
Those are solved on a copy of the model and thrown away, so no result depends on any of this.
"""

import copy
import time
from contextlib import suppress

import numpy as np

from regcvx.choice import EXACT, prepare, uses_products
from regcvx.choice.outlook import Outlook, may_need_products
from regcvx.errors import RegcvxError, SlowWarning, quietly, warn
from regcvx.inputs.arrays import Array
from regcvx.inputs.resources import one_thread, within_memory
from regcvx.objective import Objective
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.base import Solver
from regcvx.streams import noise

_LONG = 60.0  # seconds of a whole run, from which it is worth starting again with another solver
_FASTER = 5.0  # how many times as fast "auto" must be
_SLOW_DRAW = 2.0  # estimated seconds, from which a draw is too slow to wait for the clock
_WINDOW = 2.0  # seconds over which a rate is taken: long enough to hold several workers' results
# Draws for each worker, below which a trial would add much to the run, so the estimate serves.
_FEWEST_LEFT = 20
_TRIAL_SECONDS = 2.0  # after its set-up; enough for "auto" to reach a whole batch of small draws
_MOST_PROMISED = 100.0  # times as fast: the estimates are too rough to say more
_clock = time.monotonic


def watch_pace(
    objective: Objective, choice: str | ADMM, solver: Solver, draws: int, workers: int = 1
) -> "Pace":
    """Warn at once if estimates show that a run is slow, and return what will time its draws.

    `solver` is the one that was prepared for `choice`. A run with ADMM is never judged, since
    "auto" doesn't give its draws.
    """
    used = "matrix-free" if uses_products(solver) else str(choice)
    pace = Pace(objective, used, draws, max(min(workers, draws), 1))
    the_same = objective.function.opaque or (
        used == "active-set" and not may_need_products(objective)
    )
    pace.watching = choice in EXACT and not the_same
    if pace.watching and (own := pace.outlook.seconds(used)) >= _SLOW_DRAW and pace.is_long(own):
        pace.judge(own, pace.estimate())
    return pace


class Pace:
    """Judges one run of so many draws with the solver `used`, and warns at most once."""

    def __init__(self, objective: Objective, used: str, draws: int, workers: int) -> None:
        self.objective, self.used, self.draws, self.workers = objective, used, draws, workers
        self.outlook, self.watching = objective.shared(Outlook), False
        self._done, self._last = 0, 0.0  # draws so far, and the last window's seconds for each
        self._mark: tuple[float, int] | None = None  # the time and the count as this window began

    def update(self, draws: int, step: tuple[Objective, Array] | None = None) -> None:
        """Count draws that have arrived. `step` has a Gibbs chain's next problem, and its last x.

        The wait for the first result holds the set-up, and any one window may hold a compilation.
        So the rate is the better of the last two windows.
        """
        self._done += draws
        if not self.watching:
            return
        now = _clock()
        began, before = self._mark = self._mark or (now, self._done)
        if now - began < _WINDOW or self._done - before < self.workers:
            return
        latest = (now - began) * self.workers / (self._done - before)
        own, self._last, self._mark = min(latest, self._last), latest, (now, self._done)
        if self.is_long(own):
            if (estimate := self.estimate()) < own:
                few = self.draws - self._done < _FEWEST_LEFT * self.workers
                self.judge(own, estimate if few else self._trial(step))
            self.watching = False

    def is_long(self, each: float) -> bool:
        """Return whether the run is long, at so many seconds for each draw on one worker."""
        return each * self.draws / self.workers > _LONG

    def estimate(self) -> float:
        """Return the estimated seconds of a draw with "auto"; ∞ if it takes this run's solver."""
        first = self.outlook.verdict[0]
        return np.inf if first == self.used else self.outlook.seconds(first)

    def _trial(self, step: tuple[Objective, Array] | None) -> float:
        """Return the seconds that "auto" takes for a draw after its first; ∞ if it fails.

        Independent draws are solved in batches that double, as a run's are.
        """
        base = copy.copy(self.objective)  # it shares no set-up with the run
        current, near = (base.reweighted_as(step[0]), step[1]) if step else (base, None)
        targets, done, times = current.targets, 0, list[tuple[float, int]]()
        with suppress(RegcvxError), quietly(), one_thread(), within_memory():
            solver = prepare(base, "auto")
            while done < self.draws and sum(spent for spent, _ in times[1:]) < _TRIAL_SECONDS:
                count, began = 1 if step else min(max(done, 1), solver.batch), _clock()
                data = targets.perturbed(noise(0, done, done + count, targets.random_rows))
                solver.solve(current, data, count, near)
                times.append((_clock() - began, count))
                done += count
            late = np.sum(times[len(times) // 2 :], axis=0)  # the early ones compile
            return float(late[0] / late[1])
        return np.inf

    def judge(self, own: float, auto: float) -> None:
        """Warn, and stop watching, if a draw's `own` seconds are many times those with "auto"."""
        if own < _FASTER * auto:
            return
        self.watching = False
        minutes, gain = own * self.draws / self.workers / 60, own / max(auto, own / _MOST_PROMISED)
        length = f"{minutes / 60:,.0f} hours" if minutes > 120 else f"{minutes:.0f} min"
        warn(
            f"this will take roughly {length} with solver={self.used!r}. Use solver='auto', "
            f"which takes {self.outlook.verdict[0]!r} here and should be some "
            f"{float(f'{gain:.1g}'):,.0f} times as fast; model.explain() says why",
            SlowWarning,
        )
