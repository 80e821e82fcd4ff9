"""From a CVXPY expression to pieces. The reading is trusted, so it is checked against CVXPY.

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
from regcvx.inputs.arrays import Order
from regcvx.terms.reading.assembly import Assembly
from regcvx.terms.reading.atoms import Reader
from regcvx.terms.reading.check import check
from regcvx.terms.reading.symbols import Unreadable
from regcvx.terms.reading.trees import Trees


def read(trees: Trees, order: Order) -> list[Piece]:
    """If they can't be read, the trees themselves are the piece, with the reason."""
    try:
        reader = Reader(trees, order)
        assembly = Assembly(reader)
        check(reader, assembly.pieces)
    except Unreadable as obstacle:
        return [replace(trees, reason=str(obstacle))]
    return assembly.finished(trees)
