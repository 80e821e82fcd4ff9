"""A Markdown report and its figures, in one folder."""

import io
import os
import platform
import subprocess
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from PIL import Image  # Matplotlib depends on it


def new_figure(rows: int, columns: int, size: tuple[float, float], **layout: Any) -> Any:
    """The axes of a new figure, as a 2-D array."""
    figure = Figure(figsize=size, layout="constrained")
    return figure.subplots(rows, columns, squeeze=False, **layout)


def machine() -> str:
    name, info = platform.machine(), Path("/proc/cpuinfo")
    if info.exists():
        lines = (line.partition(":") for line in info.read_text().splitlines())
        name = next((value.strip() for key, _, value in lines if "model name" in key), name)
    libraries = ("cvxpy", "clarabel", "osqp", "numpy", "scipy", "numba")
    versions = ", ".join(f"{each} {metadata.version(each)}" for each in libraries)
    return f"{os.cpu_count()} cores ({name}), with Python {platform.python_version()}, {versions}"


def commit() -> str:
    """Return the commit that the code is at, in words that say if it has changed since."""

    def git(*arguments: str) -> str:
        root = Path(__file__).parents[1]
        return subprocess.check_output(["git", *arguments], cwd=root, text=True).strip()

    try:
        name = git("rev-parse", "--short=7", "HEAD")
        changed = git("status", "--porcelain", "regcvx", "validation")
    except (OSError, subprocess.CalledProcessError):
        return "an unknown commit"
    return f"commit {name}, with changes" if changed else f"commit {name}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ((str(cell).replace("|", r"\|") for cell in line) for line in lines)
    return "\n".join("| " + " | ".join(line) + " |" for line in cells)


class Report:
    def __init__(self, folder: Path, name: str) -> None:
        self.path, self.parts = folder / f"{name}.md", list[str]()
        self.commit = commit()
        (folder / "figures").mkdir(parents=True, exist_ok=True)

    def add(self, *paragraphs: str) -> None:
        self.parts += paragraphs

    def figure(self, axes: Any, name: str, caption: str, palette: bool = True) -> None:
        """A palette keeps the file small, but would tint an image's greys."""
        buffer = io.BytesIO()
        axes.flat[0].figure.savefig(buffer, format="png", dpi=90)
        image = Image.open(buffer).convert("RGB")
        if palette:
            image = image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        image.save(self.path.parent / "figures" / f"{name}.png", optimize=True)
        self.add(f"![{caption}](figures/{name}.png)")

    def write(self, *opening: str) -> None:
        parts = [*opening, *self.parts, f"This page was generated at {self.commit}."]
        self.path.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
        print(f"wrote {self.path}")
