import ast
from pathlib import Path

import regcvx as rc

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"errors", "checker"},
    {"inputs"},
    {"linalg", "streams"},
    {"geometry"},
    {"terms"},
    {"objective"},
    {"digest"},
    {"proof"},
    {"solvers"},
    {"accelerators"},
    {"matrix_free"},
    {"choice"},
    {"certificates"},
    {"results"},
    {"sampling"},
    {"models"},
    {"theory", "studies", "testproblems", "cuqipy"},
    {"__init__"},
    {"cli", "__main__"},
]
LAYER = {name: k for k, names in enumerate(LAYERS) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [a.name for a in node.names] if isinstance(node, ast.Import) else []
        for name in [node.module] if isinstance(node, ast.ImportFrom) else names:
            if name.split(".")[0] == "regcvx":
                yield [*name.split("."), "__init__"][1]


def test_imports_go_one_way():
    for path in (ROOT / "regcvx").rglob("*.py"):
        own = path.relative_to(ROOT / "regcvx").parts[0].removesuffix(".py")
        assert all(LAYER[name] <= LAYER[own] for name in imports(path)), path


def test_the_checker_is_short_and_imports_nothing_of_regcvx():
    files = list((ROOT / "regcvx" / "checker").rglob("*.py"))
    texts = [path.read_text(encoding="utf-8") for path in files]
    assert [name for path in files for name in imports(path)] == []
    nodes = [node for text in texts for node in ast.walk(ast.parse(text))]
    assert all(node.level <= 1 for node in nodes if isinstance(node, ast.ImportFrom))
    assert 0 < sum(len(text.splitlines()) for text in texts) <= 900


def test_validation_uses_the_public_interface():
    for path in (ROOT / "validation").rglob("*.py"):
        assert set(imports(path)) <= {"__init__"}, path


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in rc.__all__ if f"`{name}" not in text] == []
