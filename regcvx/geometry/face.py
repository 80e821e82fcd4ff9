"""Faces: the sets of the partition in Definition 2.8."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from regcvx.inputs.arrays import Array

UNUSED = 2  # the sign of a row of weight zero, which has no kink
ZERO, BOUND, FLAT = 0, 1, 2  # what an active row can say of one entry of x, or of two
Layout = tuple[tuple[str, int], ...]  # each term's name and number of signs


@dataclass(frozen=True, repr=False)
class Face:
    """The face that a point lies on. Get one from `face_of` or from a result.

    Faces are hashable, and equal when they are the same face of the same regularizer.

    Attributes
    ----------
    dimension : int or None
        None if the face is unknown.
    """

    dimension: int | None
    _layout: Layout = ()
    _pattern: bytes = b""

    UNKNOWN: ClassVar["Face"]

    @classmethod
    def _from_pattern(cls, layout: Layout, pattern: Array, dimension: int) -> "Face":
        if dimension < 0:
            return cls.UNKNOWN
        return cls(int(dimension), layout, pattern.astype(np.int8).tobytes())

    @property
    def known(self) -> bool:
        """Whether the face is known."""
        return self.dimension is not None

    @property
    def signs(self) -> dict[str, Array]:
        """For each term, a sign for each row or group.

        0 means that a row or group vanishes, or that a constraint or affine function is active.
        Otherwise a penalized row has its sign, a row of weight zero has 2, and the rest have 1.
        """
        return split_pattern(self._layout, np.frombuffer(self._pattern, dtype=np.int8))

    @property
    def active(self) -> dict[str, Array]:
        """For each term, the indices at which `signs` is 0."""
        return {name: np.flatnonzero(signs == 0) for name, signs in self.signs.items()}

    def __repr__(self) -> str:
        if not self.known:
            return "Face(unknown)"
        parts = [f"dimension={self.dimension}"]
        for name, signs in self.signs.items():
            if len(signs) <= 40:
                parts.append(f"{name}='{''.join('0+.-'[sign] for sign in signs)}'")
            else:
                parts.append(f"{name}: {np.sum(signs == 0)} of {len(signs)} active")
        return f"Face({', '.join(parts)})"


Face.UNKNOWN = Face(None)


def split_pattern(layout: Layout, pattern: Array) -> dict[str, Array]:
    """Return the last axis of a pattern, cut into the terms' parts."""
    ends = np.cumsum([size for _, size in layout], dtype=int)
    return {
        name: pattern[..., end - size : end] for (name, size), end in zip(layout, ends, strict=True)
    }
