"""This package reads a user's CVXPY expression as the same pieces that built-in terms have.

Each nonlinear atom is replaced with *symbols*, new unknowns that stand for its values, which leaves
the cost and the constraints affine. Each symbol then becomes a penalty, or an auxiliary variable
with linear constraints. For example, ``cp.norm1(D @ x)`` becomes the piece of ``L1(D)``. The proof
trusts the result, so it is first tested against CVXPY's own values.

| file | job |
|---|---|
| `trees` | a private copy of the user's trees, which CVXPY can still evaluate and solve |
| `affine` | affine maps of x and of the symbols that stand for atoms |
| `symbols` | what a symbol means: a kink, a maximum, a norm, a square or a sum |
| `atoms` | each of CVXPY's atoms, in symbols |
| `assembly` | symbols to pieces: a penalty where that is enough, and else an auxiliary variable |
| `check` | the pieces' values against CVXPY's |
"""

from dataclasses import replace

from regcvx.geometry.pieces import Piece
from regcvx.inputs.arrays import Grid
from regcvx.terms.reading.assembly import Assembly
from regcvx.terms.reading.atoms import Reader
from regcvx.terms.reading.check import check
from regcvx.terms.reading.symbols import Unreadable
from regcvx.terms.reading.trees import Trees


def read(trees: Trees, grid: Grid) -> list[Piece]:
    """Return pieces whose sum is the function that the trees state.

    If the trees can't be read, they are themselves the one piece, which only CVXPY can solve. It
    then carries the reason, for messages.
    """
    try:
        reader = Reader(trees, grid)
        assembly = Assembly(reader)
        check(reader, assembly.pieces)
    except Unreadable as obstacle:
        return [replace(trees, reason=str(obstacle))]
    return assembly.finished(trees)
