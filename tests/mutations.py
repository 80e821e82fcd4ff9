"""Remove each term and each condition of the proof and of the checker, and see a test fail.

Each change is made in a forked process, to one function at a time, so this needs a POSIX system.
It lists the changes that no test notices, and exits with 1 if there are any.
"""

import argparse
import ast
import copy
import importlib
import inspect
import os
import sys
import textwrap
from collections.abc import Iterator
from functools import reduce
from typing import Any

import pytest

_PROOF, _CHECKER = ["tests/proof/test_terms.py"], ["tests/checker/test_terms.py"]
_JUDGE = ["tests/proof/test_claim.py"]
_PRODUCTS = ["tests/proof/test_products.py", "tests/proof/test_probes.py"]
# For each module, the tests that guard it and the functions that hold its inequalities.
GUARDED = {
    "proof.claim": (
        _JUDGE,
        "Claim.with_rival _claim _points_and_bounds _is_strictly_convex _claim_about _to_feasible",
    ),
    "proof.verdict": (
        _PROOF + _JUDGE,
        "error_bound _decide _may_change_sign _radii _row_changes _degenerate",
    ),
    "proof.gap": (
        _PROOF,
        "radius _clear_of_balls _highest _to_feasible _gap _groups_gap _curvature",
    ),
    "proof.curved": (_PROOF, "Curved.largest_rotation"),
    "proof.statement": (_PROOF, "Statement.convexity"),
    "proof.evidence.spectrum": (_PROOF, "least_eigenvalue Spectrum.__init__ Spectrum._true"),
    "proof.evidence.orthogonal": (_PROOF, "least_singular_value"),
    "proof.evidence.rank": (_PROOF, "_product_norm"),
    "proof.evidence.operators": (
        _PRODUCTS,
        "OperatorStatement.misfit_gradient _curvature_on distance_off_face distance_in_x",
    ),
    "proof.evidence.calibration": (
        _PRODUCTS,
        "Calibration.__init__ Calibration._product_error Calibration.gradient "
        "Calibration._other_errors",
    ),
    "proof.evidence.probes": (_PRODUCTS, "_probe"),
    "proof.evidence.duality": (_PRODUCTS, "error_bound is_plainly_feasible"),
    "checker": (
        _CHECKER,
        "arithmetic.root_above arithmetic.Matrix.norm eigenvalues.least_eigenvalue "
        "problem.FileProblem.__init__ problem.FileProblem._read_terms "
        "problem.FileProblem._read_data problem.FileProblem._require_gaps "
        "problem.FileProblem._count_maxima lagrangian.Lagrangian.__init__ "
        "lagrangian.Lagrangian._add_data lagrangian.Lagrangian.curvature "
        "lagrangian.Lagrangian.keeps_sign lagrangian.Lagrangian.require_flat face.check_face "
        "face._inverse_singular_value gap.check_bound gap._duality_gap gap._require_stiffness "
        "verdict.check_claim verdict.check",
    ),
}
# Removals that can't make a claim false, by the start of the expression that they change.
_HARMLESS = {
    "z.limbs + 1": "a depth only sharpens an enclosure",
    "depth + 1": "likewise",
    "max(own.proposal.depth": "likewise",
    "z.middle[0] + 0.0": "it only turns −0 into 0",
    "apart.radius + other": "the factor of 2 on the distances covers that rounding",
    "not grounds.unique.all() and _is_strictly_convex(objective)  →  _is": "it only saves work",
    "objective.function.opaque or not table.forbidden(signs).any()  →  not": "it is uncertified",
    "residual / unit + np.sqrt": "any trial radius is valid, since it is checked afterwards",
    "degenerate[k] & table.scalar": "the bound with no face holds for any signs",
    "(reason == 0) & (~strict": "it only skips the problems that need no more work",
    "face.general & table.hard": "more rows can only lengthen the move",
    "face.general & ~hard": "likewise",
    "(signs == 0) & table.simple": "more rows to check can only refuse more",
    "simple & ~(found.slack": "likewise",
    "face.general & ~(found.slack": "likewise",
    "(signs[:table.rows] != 0) &": "likewise",
    "table.hard & (face == 0)": "likewise",
    "point + change": "an infinite change passes no multiplier",
}


def _removals(node: ast.AST, branches: bool) -> Iterator[ast.AST]:
    """Yield what the node becomes without one of its terms or conditions.

    The judge keeps its conditions in `branches`, so there each is also skipped, and each operand of
    an `and` or an `or` left out.
    """
    match node:
        case ast.If() if branches:
            yield ast.If(ast.Constant(False), node.body, node.orelse)
        case ast.BoolOp() if branches:
            for left_out in node.values:
                kept = [each for each in node.values if each is not left_out]
                yield ast.BoolOp(node.op, kept) if len(kept) > 1 else kept[0]
        case ast.BinOp(op=ast.Add() | ast.BitAnd()):
            yield from (node.left, node.right)
        case ast.BinOp(op=ast.Sub()):
            yield node.left
        case ast.AugAssign(op=ast.Add() | ast.Sub() | ast.BitAnd()):
            yield ast.Pass()
        case ast.Expr(
            value=ast.Call(func=ast.Name(id="require") | ast.Attribute(attr="require_flat"))
        ):
            yield ast.Pass()


def _counts_places(node: ast.AST) -> bool:
    """Return whether it is an index, a size or a type, which is no term of an inequality."""
    return isinstance(node, ast.Slice | ast.arguments) or (
        isinstance(node, ast.Call) and ast.unparse(node.func).startswith(("file.", "self.file."))
    )


def _places(node: ast.AST, branches: bool) -> Iterator[tuple[ast.AST, ast.AST]]:
    for child in ast.iter_child_nodes(node):
        if not _counts_places(child):
            yield from ((child, other) for other in _removals(child, branches))
            yield from _places(child, branches)


class _Swap(ast.NodeTransformer):
    def __init__(self, old: ast.AST, new: ast.AST) -> None:
        self.old, self.new = old, new

    def visit(self, node: ast.AST) -> Any:
        return self.new if node is self.old else self.generic_visit(node)


def _line(node: ast.AST) -> str:
    return ast.unparse(node).splitlines()[0]


def _is_noticed(function: Any, tree: ast.AST, tests: list[str]) -> bool:
    if child := os.fork():
        return os.waitpid(child, 0)[1] != 0
    scope: dict[str, Any] = {}
    exec(compile(ast.fix_missing_locations(tree), "mutant", "exec"), function.__globals__, scope)
    function.__code__ = scope[function.__name__].__code__
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    os._exit(pytest.main(["-xq", "--tb=no", "-p", "no:cacheprovider", *tests]))


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.mutations", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GUARDED, default=list(GUARDED))
    if pytest.main(
        ["-q", *_PROOF, *_JUDGE, *_PRODUCTS, *_CHECKER]
    ):  # the forks inherit its kernels
        return 1
    tried = missed = 0
    for name in parser.parse_args(arguments).only:
        (tests, functions), module = GUARDED[name], importlib.import_module(f"regcvx.{name}")
        for path in functions.split():
            function: Any = reduce(getattr, path.split("."), module)
            whole = ast.parse(textwrap.dedent(inspect.getsource(function)))
            for k in range(len(list(_places(whole, name == "proof.claim")))):
                old, new = list(_places(tree := copy.deepcopy(whole), name == "proof.claim"))[k]
                change, tried = f"{_line(old):.90}  →  {_line(new):.60}", tried + 1
                if change.startswith(tuple(_HARMLESS)):
                    tried -= 1
                elif not _is_noticed(function, _Swap(old, new).visit(tree), tests):
                    print(f"{name}.{path}: {change}", flush=True)
                    missed += 1
    print(f"{tried - missed} of {tried} removals fail a test")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
