"""Between the table's sign vectors and the patterns that a `Face` shows."""

from dataclasses import dataclass

import numpy as np

from regcvx.geometry.face import UNUSED, Face, Layout
from regcvx.geometry.function import Function
from regcvx.geometry.groups import Groups
from regcvx.geometry.pieces import Kinks, Norms, Sphere
from regcvx.inputs.arrays import Array


@dataclass(frozen=True, eq=False)
class PieceRows:
    """The rows that one piece adds to the table."""

    piece: int
    kinks: Kinks
    live: Array  # those that are kept: a constant row or one of weight zero has no kink


class Patterns:
    """Where each sign goes in a face's pattern, which lists the terms in the user's order."""

    def __init__(self, function: Function, blocks: list[PieceRows], groups: Groups) -> None:
        self._groups = groups
        pieces, names = function.pieces, function.names
        first, row = {}, 0
        for block in blocks:
            first[block.piece], row = (row, block), row + int(block.live.sum())
        none, sizes = np.zeros(0, int), dict[str, int]()
        keys, template, kept, picks = [np.zeros((2, 0))], [none], [none > 0], [none]
        for index, (name, piece) in enumerate(zip(names, pieces, strict=True)):
            if isinstance(piece, Sphere):
                fixed, live, source = np.zeros(1), np.ones(1, bool), np.array([row])
                row += 1
            elif isinstance(piece, Norms):
                source = first[index][0] + piece.starts
                fixed, live = np.zeros(len(source)), np.ones(len(source), bool)
            elif index in first:
                start, block = first[index]
                live, source = block.live, start + np.arange(block.live.sum())
                weighted = block.kinks.lower < block.kinks.upper
                fixed = np.where(weighted, np.sign(-block.kinks.offset), UNUSED)
            else:
                continue
            own, before = getattr(piece, "slots", None), sizes.setdefault(name, 0)
            own = before + np.arange(len(live)) if own is None else own
            keys.append(np.stack([own, np.full(len(own), len(sizes))]))
            template.append(fixed)
            kept.append(live)
            picks.append(source)
            sizes[name] += len(live)
        self.layout: Layout = tuple(sizes.items())
        order = np.lexsort(np.hstack(keys))  # a term's slots have gaps if a piece was left out
        self._template, total = np.concatenate(template)[order].astype(np.int8), len(order)
        self._slots, self._picks = np.argsort(order)[np.concatenate(kept)], np.concatenate(picks)
        self._count, self._blocks, self._function = row, blocks, function
        self._same = total == row and all(
            np.array_equal(v, np.arange(row)) for v in (self._slots, self._picks)
        )

    def of(self, signs: Array) -> Array:
        """Return the pattern of a sign vector: its signs in the order that a `Face` lists."""
        if self._same:
            return signs
        pattern = np.tile(self._template, (*signs.shape[:-1], 1))
        pattern[..., self._slots] = signs[..., self._picks]
        return pattern

    def face(self, signs: Array, dimension: int) -> Face:
        """Return the `Face` of a sign vector."""
        return Face._from_pattern(self.layout, self.of(signs), dimension)

    def signs_of(self, pattern: Array) -> Array:
        """Return the sign vector of a pattern. It is the inverse of `of`."""
        signs = np.zeros(self._count, dtype=np.int8)
        signs[self._picks] = pattern[self._slots]
        return self._groups.join(signs)

    def from_pieces(self, values: dict[int, Array]) -> Array:
        """Return values in the order of a sign vector, from each piece's values for its rows."""
        parts = [values[block.piece][block.live] for block in self._blocks]
        pieces = enumerate(self._function.pieces)
        parts += [values[index] for index, piece in pieces if isinstance(piece, Sphere)]
        return np.concatenate([np.zeros(0), *parts])

    def places(self) -> Array:
        """Return each sign's place in the pattern, or −1 for a group's rows after the first."""
        place = np.full(self._count, -1)
        place[self._picks] = self._slots
        return place
