import ast
from collections import Counter
from pathlib import Path

import regcvx as rc
from regcvx.proof.claim import STORED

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
    {"inference.on_faces"},
    {"results"},
    {"sampling"},
    {"models"},
    {"inference", "theory", "studies", "testproblems", "cuqipy"},
    {"__init__"},
    {"cli", "__main__"},
]
LAYER = {name: k for k, names in enumerate(LAYERS) for name in names}


def place_of(parts):
    """A subpackage may have a row of its own."""
    return ".".join(parts[:2]) if ".".join(parts[:2]) in LAYER else parts[0]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [a.name for a in node.names] if isinstance(node, ast.Import) else []
        for name in [node.module] if isinstance(node, ast.ImportFrom) else names:
            if name.split(".")[0] == "regcvx":
                yield place_of([*name.split("."), "__init__"][1:])


def test_imports_go_one_way():
    for path in (ROOT / "regcvx").rglob("*.py"):
        own = place_of(path.relative_to(ROOT / "regcvx").with_suffix("").parts)
        assert all(LAYER[name] <= LAYER[own] for name in imports(path)), path


def test_the_checker_is_short_and_imports_nothing_of_regcvx():
    files = list((ROOT / "regcvx" / "checker").rglob("*.py"))
    texts = [path.read_text(encoding="utf-8") for path in files]
    assert [name for path in files for name in imports(path)] == []
    nodes = [node for text in texts for node in ast.walk(ast.parse(text))]
    assert all(node.level <= 1 for node in nodes if isinstance(node, ast.ImportFrom))
    assert 0 < sum(len(text.splitlines()) for text in texts) <= 900


def sources():
    for path in (ROOT / "regcvx").rglob("*.py"):
        yield path.relative_to(ROOT / "regcvx"), ast.parse(path.read_text(encoding="utf-8"))


def test_each_class_has_a_name_of_its_own():
    nodes = (node for _, tree in sources() for node in ast.walk(tree))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def forgeries(tree):
    """Each place that builds a claim or its grounds, or that changes what one says."""
    guarded = {*STORED, "certified", "proved", "distance", "_grounds"} - {"x"}
    for node in ast.walk(tree):
        match node:
            case ast.Call(func=ast.Name(id="Claim" | "Grounds")):
                yield node
            case ast.Call(func=ast.Attribute(attr="Claim" | "Grounds" | "untried")):
                yield node
            case ast.Call(func=ast.Name(id="replace")) if guarded & {k.arg for k in node.keywords}:
                yield node
            case ast.Subscript(ctx=ast.Store(), value=ast.Attribute(attr=name)) if name in guarded:
                yield node


def test_only_the_proof_builds_a_claim():
    found = {path.as_posix(): list(map(ast.unparse, forgeries(tree))) for path, tree in sources()}
    assert len(found["proof/claim.py"]) > 3
    # An audit copies the exact `Samples` to count another solver's zeros, and shows it to no one.
    del found["studies/audit/measures.py"][0]
    del found["terms/reading/__init__.py"][0]  # the reason why a term can't be read
    assert {path: own for path, own in found.items() if own and "proof/" not in path} == {}
    assert len(list(forgeries(ast.parse("c.reason[k] = 0; replace(c, unique=1)")))) == 2


def test_validation_uses_the_public_interface():
    for path in (ROOT / "validation").rglob("*.py"):
        assert set(imports(path)) <= {"__init__"}, path


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in rc.__all__ if f"`{name}" not in text] == []
