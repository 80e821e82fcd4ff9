"""Every example in the README and the manual runs, and every link leads somewhere."""

import re
from pathlib import Path

import pytest
from scipy.io import savemat

import regcvx as rc
from regcvx.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    exec(compile(code, str(page), "exec"), {"__name__": "__main__"})
    ours = [found for found in recwarn if issubclass(found.category, rc.RegcvxWarning)]
    assert len(ours) == code.count("# warns")


def test_command_line_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = rc.testproblems.tomography(32, angles=range(0, 180, 30))
    savemat("problem.mat", {"A": problem.A, "b": problem.b})
    (block,) = blocks(ROOT / "docs" / "command-line.md", "sh")
    assert [main(line.split()[1:]) for line in block.splitlines()] == [0, 0]
    assert rc.load("draws.npz").certified.all()


def test_ci_runs_the_readmes_test_command():
    assert blocks(PAGES[0], "sh")[0].splitlines()[1] in (ROOT / ".ci" / "run").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
