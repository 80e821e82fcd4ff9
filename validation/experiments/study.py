"""One run of the experiments: its sizes, its figures, and its verdicts on the paper's remarks."""

from argparse import Namespace
from typing import Any

from validation.report import Report, table


class Study:
    def __init__(self, options: Namespace, report: Report) -> None:
        self.full, self.tiny, self.report = options.full, options.tiny, report
        self.run: dict[str, Any] = {"seed": options.seed, "n_jobs": options.jobs, "progress": False}

    def size(self, tiny: int, quick: int, full: int) -> int:
        return tiny if self.tiny else full if self.full else quick

    def observations(self, *rows: tuple[str, Any, str, str]) -> None:
        """Each is (what the paper observes, whether it holds, by which rule, the numbers)."""
        cells = [(text, "yes" if holds else "**no**", *rest) for text, holds, *rest in rows]
        for text, verdict, _, numbers in cells:
            print(f"{verdict.strip('*'):4}{text}: {numbers}", flush=True)
        self.report.add(table(["the paper observes", "reproduced", "rule", "measured"], cells))


def listed(values: Any, form: str = ".3g") -> str:
    return ", ".join(format(value, form) for value in values)
