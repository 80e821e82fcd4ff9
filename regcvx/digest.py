"""What identifies a model in a checkpoint or a result: all that the user gave for it."""

import hashlib
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from regcvx.errors import TooLargeError
from regcvx.geometry.pieces import Opaque, Piece, Quadratic
from regcvx.geometry.transform import Moduli, is_unformed
from regcvx.inputs.arrays import Matrix, compact
from regcvx.objective import Objective

_FROM_CVXPY = ("precision", "factor", "squared")  # only a CVXPY term sets these; it has its trees
_PROBES = 4  # of an operator, each with other signs, so that no one change can hide from them all
_WHOLE_FROM = 4  # the version of checkpoints from which a complex constant is hashed whole
_SAME = 1e-10  # of a product's size: far above rounding on any machine, and below a real change


@dataclass(frozen=True)
class Digest:
    """A hash of the given numbers, none of which a BLAS has touched.

    An operator is known only by its products, whose rounding depends on the processor. So it is
    left out of the hash, and has a few `probes` that are compared with a tolerance.
    """

    model: str
    probes: list[list[float]]

    @classmethod
    def of(cls, objective: Objective) -> "Digest":
        return objective.shared(_digest)

    @property
    def settings(self) -> dict[str, Any]:
        return {"model": self.model} | ({"probes": self.probes} if self.probes else {})


def same_model(objective: Objective, settings: dict[str, Any]) -> bool:
    """Whether a result or a checkpoint with these settings, of any version, is from this model."""
    if settings.get("model") == (own := Digest.of(objective)).model:
        return same_digest(own.settings, settings)
    if objective.grid.is_complex or settings.get("version", 0) >= _WHOLE_FROM:
        return False
    try:  # earlier versions hashed only real parts, and the earliest every wavelet's matrix too
        return settings.get("model") == _first_version(objective) or any(
            same_digest(_digest(objective, formed, imaginary=False).settings, settings)
            for formed in (False, True)
        )
    except TooLargeError:
        return False


def same_digest(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Return whether two results' settings have the same hash, and probes that agree."""
    try:
        pairs = zip(one.get("probes", []), other.get("probes", []), strict=True)
        close = all(np.abs(np.subtract(a, b)).max() <= _SAME * a[0] for a, b in pairs)
    except (TypeError, ValueError):
        return False
    return close and one.get("model") == other.get("model")


def _digest(objective: Objective, formed: bool = False, imaginary: bool = True) -> Digest:
    probes: list[list[float]] = []

    def given(matrix: Matrix, probed: bool) -> Any:
        probes.extend([_probed(matrix)] if probed else [])
        return matrix.shape if probed else matrix

    items: list[Any] = [objective.grid.shape, objective.grid.order, len(objective.likelihoods)]
    for rows in (block.rows for block in (*objective.likelihoods, objective.prior) if block):
        items += [given(rows.matrix, rows.probed), rows.centre, rows.noise.covariance]
        items.append(given(rows.noise.given, rows.noise.whole is not None))
    for name, piece, weight, probed in objective.function.written:
        if is_unformed(piece) and not formed:
            steps = [
                part for step in piece.transform.steps for each in step.items() for part in each
            ]
            items += [name, weight, *steps]
            items += [piece.kept, piece.weights] if isinstance(piece, Moduli) else [piece.upper]
        else:
            items += [name, weight, given(piece.matrix, probed), *_items(piece, skip="matrix")]
    return Digest(_hashed(items, imaginary), probes)


def _probed(matrix: Matrix) -> list[float]:
    """The size of a product, and then numbers that are about as large."""
    count = max(matrix.shape)
    weights = [
        (np.arange(1, count + 1) ** 2 * (2 * k + 7919) % 1009 - 504) / 504
        for k in range(2 * _PROBES)
    ]
    products = [matrix @ x[: matrix.shape[1]] for x in weights[:_PROBES]]
    sums = [float(w[: len(y)] @ y) for w, y in zip(weights[_PROBES:], products, strict=True)]
    return [float(np.linalg.norm(products)), *sums]


def _items(piece: Piece, skip: str = "") -> list[Any]:
    if isinstance(piece, Opaque):
        return piece.description()
    piece = piece.formed()
    named = {f.name: getattr(piece, f.name) for f in fields(piece)}
    left_out = (skip, *_FROM_CVXPY, *["shares"] * (named.get("shares") is None))
    return [type(piece).__name__, *(own for name, own in named.items() if name not in left_out)]


def _first_version(objective: Objective) -> str | None:
    """The digest in version 1 files, which hashed whitened values and an operator's product."""
    if len(objective.likelihoods) > 1:
        return None
    written = objective.function.written
    items: list[Any] = [objective.grid.shape, objective.grid.order, tuple(w.name for w in written)]
    for block in filter(None, (*objective.likelihoods, objective.prior)):
        matrix = block.matrix
        if isinstance(matrix, LinearOperator):
            matrix = matrix @ np.random.default_rng(0).choice([-1.0, 1.0], matrix.shape[1])
        items += [matrix, block.target, block.level]
    pieces = [w.piece.scaled(w.weight) for w in written]
    for piece in pieces:
        items += [compact(piece.matrix), piece.offset, 1.0] if isinstance(piece, Quadratic) else []
    for piece in pieces:
        items += (
            piece.description(first_version=True) if isinstance(piece, Opaque) else _items(piece)
        )
    return _hashed(items, imaginary=False)


def _hashed(items: list[Any], imaginary: bool) -> str:
    digest = hashlib.sha256()
    for item in items:
        if not (isinstance(item, np.ndarray) or sp.issparse(item)):
            digest.update(_as_bytes(item))
            continue
        for part in (item.real, item.imag) if imaginary and np.iscomplexobj(item) else [item.real]:
            digest.update(_as_bytes(part))
    return digest.hexdigest()


def _as_bytes(item: Any) -> bytes:
    if sp.issparse(item):
        item = sp.csr_array(item).sorted_indices()
        return b"".join(_as_bytes(part) for part in (item.indptr, item.indices, item.data))
    if isinstance(item, np.ndarray):
        return repr(item.shape).encode() + (item + 0.0).astype("<f8").tobytes()
    return repr(item).encode()
