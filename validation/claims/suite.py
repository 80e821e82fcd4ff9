"""One run of the claims: its seeds, its sizes and its verdicts."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

import regcvx as rc
from validation.report import Report

FALSE_ALARM = 0.01
MOST_TESTS = 50
LEVEL = FALSE_ALARM / 2 / MOST_TESTS


@dataclass(frozen=True)
class Outcome:
    """What one test found."""

    holds: bool
    expected: str
    observed: str
    uncertainty: str
    statistical: bool = True


@dataclass(frozen=True)
class Line:
    claim: str
    outcome: Outcome
    control: bool

    @property
    def passed(self) -> bool:
        return bool(self.outcome.holds) != self.control

    @property
    def cells(self) -> list[str]:
        good, bad = ("pass (rejected)", "FAIL (accepted)") if self.control else ("pass", "FAIL")
        found = self.outcome
        verdict = good if self.passed else bad
        return [self.claim, found.expected, found.observed, found.uncertainty, verdict]


class Suite:
    def __init__(self, seed: int, full: bool, jobs: int, report: Report) -> None:
        self.seed, self.full, self.jobs, self.report = seed, full, jobs, report
        self.lines: list[Line] = []
        self.tests = 0
        self.begin("")

    def begin(self, name: str) -> None:
        """Give a module its own stream, so that it draws the same when run alone."""
        self.rng = np.random.default_rng([self.seed, zlib.crc32(name.encode())])

    def size(self, default: int, full: int) -> int:
        return full if self.full else default

    def sample(self, model: Any, draws: int, *, slow: bool = False) -> rc.Samples:
        """Exact draws, all of them certified. `slow` ones are worth sending to workers."""
        samples: rc.Samples = model.sample(
            draws,
            seed=self.rng,
            solver="active-set",
            n_jobs=self.jobs if slow else 1,
            progress=False,
        )
        if not samples.certified.all():
            found = Outcome(False, f"{draws}", f"{samples.certified.sum()}", "none", False)
            self.claim(f"Every draw of {model!r} is certified", found)
        return samples

    def claim(
        self, text: str, outcome: Outcome, controls: dict[str, Outcome] | None = None
    ) -> None:
        """Record a claim, and the same test's outcome on each fault that it must reject."""
        self.tests += outcome.statistical
        if outcome.statistical and (not controls or self.tests > MOST_TESTS):
            raise ValueError(f"{text}: a statistical claim needs a control, and room in the budget")
        lines = [Line(text, outcome, False)]
        lines += [
            Line(f"↳ control: {name}", found, True) for name, found in (controls or {}).items()
        ]
        for line in lines:
            print("{4:15} {0} | expected {1} | observed {2} | {3}".format(*line.cells), flush=True)
        self.lines += lines
