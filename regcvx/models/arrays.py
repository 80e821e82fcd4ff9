"""A model as plain matrices with its formula, for the author of another sampler."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.errors import UnsupportedError
from regcvx.geometry.pieces import Diamond, Kinks, Maxima, Norms, Piece, Quadratic, Slope, Sphere
from regcvx.objective import Objective
from regcvx.objective.blocks import Block


def to_arrays(objective: Objective) -> dict[str, Any]:
    """Return copies of the model's arrays, and the formula in ASCII, in MATLAB's notation."""
    several = len(objective.likelihoods) > 1
    blocks: list[Any] = [
        (block, *(f"{name}{k}" if several else name for name in ("A", "b", "noise")))
        for k, block in enumerate(objective.likelihoods, 1)
    ]
    if objective.prior:
        blocks.append((objective.prior, "L", "c", "prior"))
    found: dict[str, Any] = {}
    terms, limits, random = list[str](), list[str](), list[str]()
    for block, matrix, centre, noise in blocks:
        term, perturbation, spread = _least_squares(block, matrix, centre, noise)
        found |= {matrix: block.source, centre: block.centre} | spread
        terms.append(term)
        random.append(f"{centre}_hat = {centre} + {perturbation}")
    function = objective.function
    for k, (name, piece) in enumerate(zip(function.names, function.pieces, strict=True), 1):
        text, arrays = _stated(name, piece)
        (limits if piece.hard else terms).append(text.replace("#", str(k)))
        found |= {f"{key}{k}": value for key, value in arrays.items()}
    subject = f", subject to {' and '.join(limits)}" * bool(limits)
    order, image = objective.grid.order, "x"
    if objective.grid.is_complex:
        image = "x(1:2:end) + 1i*x(2:2:end)"
    formula = (
        f"A draw is the x that minimizes {' + '.join(terms)}{subject}, for {' and '.join(random)}. "
        f"x is a vector; an image is {image} reshaped to shape in "
        f"{'column' if order == 'F' else 'row'}-major order."
    )
    found = {name: own.copy() if hasattr(own, "copy") else own for name, own in found.items()}
    return found | {"shape": np.array(objective.grid.shape), "order": order, "formula": formula}


def _least_squares(block: Block, A: str, b: str, noise: str) -> tuple[str, str, dict[str, Any]]:
    """Return a block's term, its perturbation, and its precision or covariance by name."""
    given, residual, normal = block.noise.given, f"{A}*x - {b}_hat", f"randn(size({b}))"
    precision, cov = f"{noise}_precision", f"{noise}_cov"
    if given.ndim == 2 and block.noise.covariance:
        term = f"1/2 * ({residual})' * inv({cov}) * ({residual})"
        return term, f"chol({cov})' * {normal}", {cov: given}
    if given.ndim == 2:
        term = f"1/2 * ({residual})' * {precision} * ({residual})"
        return term, f"chol({precision}) \\ {normal}", {precision: given}
    if given.size == 1:
        term = f"{precision}/2 * ||{residual}||^2"
        return term, f"{normal} / sqrt({precision})", {precision: block.level}
    values = 1 / given if block.noise.covariance else given
    term = f"1/2 * sum({precision} .* ({residual}).^2)"
    return term, f"{normal} ./ sqrt({precision})", {precision: values}


def _stated(name: str, piece: Piece) -> tuple[str, dict[str, Any]]:
    """Return a piece's part of the formula, with # for its number, and the arrays in that."""
    matrix = sp.csr_array(piece.matrix) if sp.issparse(piece.matrix) else piece.matrix
    rows = {"D": matrix, "d": piece.offset + 0.0}
    match piece:
        case Sphere():
            return "||x - d#|| <= r#", {"d": rows["d"], "r": piece.radius}
        case Diamond():
            return "sum(abs(x - d#)) <= r#", {"d": rows["d"], "r": piece.radius}
        case Norms() | Maxima():
            rows |= {"w": piece.weight, "group": piece.spread(np.arange(len(piece.starts)) + 1)}
            kind = "largest"
            entries = "the entries of D#*x - d# where group# == g"
            if isinstance(piece, Norms):
                kind = "2-norm" if piece.p == 2 else "p#-norm"
                rows |= {} if piece.p == 2 else {"p": piece.p}
                if piece.shares is not None:
                    text = f"(the sum over g of w#(g) times the {kind} of {entries})"
                    return text, rows | {"w": piece.weights}
            return f"w# * (the sum over g of the {kind} of {entries})", rows
        case Quadratic():
            return "1/2 * ||D#*x - d#||^2", rows
        case Slope():
            return "sum(w# .* (D#*x - d#))", rows | {"w": piece.weights}
        case Kinks() if piece.hard:
            return f"D#*x {'==' if piece.symmetric else '>='} d#", rows
        case Kinks() if piece.symmetric:
            return "sum(w# .* abs(D#*x - d#))", rows | {"w": piece.upper}
        case Kinks():
            text = "sum(max(w# .* (D#*x - d#), v# .* (D#*x - d#)))"
            return text, rows | {"w": piece.upper, "v": piece.lower}
    raise UnsupportedError(
        f"to_arrays can't state {name} as plain matrices in x alone; use to_cvxpy for this model"
    )
