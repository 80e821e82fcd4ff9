"""One run of the experiments: its sizes, its figures, and its verdicts on the paper's remarks."""

from typing import Any

from validation.report import Report, table


class Study:
    def __init__(self, seed: int, full: bool, jobs: int, report: Report) -> None:
        self.full, self.report = full, report
        self.run: dict[str, Any] = {"seed": seed, "n_jobs": jobs, "progress": False}

    def size(self, quick: Any, full: Any) -> Any:
        return full if self.full else quick

    def observations(self, *rows: tuple[str, Any, str, str]) -> None:
        """Each is (what the paper observes, whether it holds, by which rule, the numbers)."""
        cells = [(text, "yes" if holds else "**no**", *rest) for text, holds, *rest in rows]
        for text, verdict, _, numbers in cells:
            print(f"{verdict.strip('*'):4}{text}: {numbers}", flush=True)
        self.report.add(table(["the paper observes", "reproduced", "rule", "measured"], cells))


def listed(values: Any, form: str = ".3g") -> str:
    return ", ".join(format(value, form) for value in values)
