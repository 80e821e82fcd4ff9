"""Pictures of the faces that draws lie on."""

from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array, as_array
from regcvx.results.faces import DrawsOnFaces
from regcvx.results.plots import new_axes, plane_of
from regcvx.terms.base import Regularizer


def _plot_bands(ax: Any, shares: Array, bands: Any, shape: tuple[int, ...], title: str) -> Any:
    """A row for each level, coarsest first; for an image, a column for each direction."""
    levels, kinds = (list(dict.fromkeys(band[k] for band in bands)) for k in (0, 1))
    ends = np.cumsum([np.prod(own) for *_, own in bands])
    for (level, kind, own), part in zip(bands, np.split(shares, ends[:-1]), strict=True):
        row, column = levels.index(level), kinds.index(kind)
        across = (column - 0.48, column + 0.48) if len(shape) == 2 else (-0.5, shape[0] - 0.5)
        part = part.reshape(own)
        shown = ax.imshow(
            np.atleast_2d(part[len(part) // 2] if part.ndim == 3 else plane_of(part)),
            extent=(*across, row + 0.48, row - 0.48),
            aspect=shape[0] / shape[1] if len(shape) == 2 else "auto",
            **{"interpolation": "nearest", "cmap": "magma", "vmin": 0, "vmax": 1},
        )
    ax.figure.colorbar(shown, ax=ax)
    ax.set_yticks(range(len(levels)), levels)
    ax.set(title=title, ylabel="level (1 is the finest)", ylim=(len(levels) - 0.5, -0.5))
    ax.set_xlabel("band" if len(shape) == 2 else "index")
    if len(shape) == 2:
        ax.set_xticks(range(len(kinds)), kinds)
        ax.set_xlim(-0.5, len(kinds) - 0.5)
    return ax


def _over_channels(shares: Array, bands: Any, axis: int) -> tuple[Array, Any]:
    """Return each band's largest shares over this axis, and the bands without it."""
    parts = np.split(shares, np.cumsum([np.prod(own) for *_, own in bands])[:-1])
    parts = [part.reshape(band[-1]).max(axis) for part, band in zip(parts, bands, strict=True)]
    bands = [[*band[:-1], part.shape] for part, band in zip(parts, bands, strict=True)]
    return np.concatenate([part.ravel() for part in parts]), bands


class FacePlots(DrawsOnFaces):
    """Each plot takes Matplotlib axes, or makes them, and returns them."""

    def plot_bound_probability(self, ax: Any = None) -> Any:
        return self._profile(ax, self.bound_probability(), "probability of a bound", top=1)

    def plot_jump_probability(
        self, ax: Any = None, *, axis: int | None = None, points: Any = None
    ) -> Any:
        """Without `axis`, an image shows the likelier of the jumps to a pixel's next neighbours.

        Pairs outside a `TV`'s mask are left blank, and channels show their largest value. A
        `GraphTV` is drawn edge by edge, or in the plane if `points` has a row (x, y) for each node.
        """
        title, rank = "probability of a jump", len(self.shape)
        if axis is None and self._noted("edges"):
            return self._plot_edges(new_axes(ax), points, title)
        channels = tuple(self._noted("channel_axis")[:1])
        along = [k for k in range(rank) if self.shape[k] > 1 and k not in channels] or [0]
        each = []
        for k in along if axis is None else [axis]:
            values = self.jump_probability(k)
            if any(self._noted("masked")):
                values[~np.isin(*self._link_keys(k)[:2])] = np.nan
            if axis is None and len(along) > 1 and values.shape != self.shape:
                values = np.insert(values, values.shape[k], np.nan, axis=k)
            each.append(values)
        return self._profile(ax, np.fmax.reduce(each), title, shift=0.5, top=1)

    def _plot_edges(self, ax: Any, points: Any, title: str) -> Any:
        shares = self.jump_probability()
        if points is None:
            ax.stairs(shares, np.arange(len(shares) + 1) - 0.5, fill=True)
            ax.set(title=title, xlabel="edge", ylim=(0, 1.03))
            return ax
        from matplotlib.collections import LineCollection

        if (points := as_array("points", points)).shape != (due := (np.prod(self.shape), 2)):
            raise ValueError(f"points must have shape ({due[0]}, 2), got {points.shape}")
        ends = np.stack([points[side] for side in self._pairs(None)], axis=1)
        lines = ax.add_collection(LineCollection(ends, array=shares, cmap="viridis", clim=(0, 1)))
        ax.figure.colorbar(lines, ax=ax)
        ax.set(title=title, aspect="equal")
        ax.autoscale_view()
        return ax

    def plot_active_probability(self, term: Any = None, ax: Any = None) -> Any:
        """How often each of a term's rows is nonzero; for a `Wavelet`, by scale and position.

        That is 1 − `active_probability`. `term` is a term of the model or its name there. It may
        be left out if the model has one term, or one `Wavelet`.
        """
        name = self._name_of(term)
        shares, ax = 1 - self.active_probability()[name], new_axes(ax)
        title = f"{name}: probability of being nonzero"
        if bands := self._notes.get(name, {}).get("bands"):
            draw = self._pooled[0]
            if (channels := self._notes[name].get("channel_axis")) is not None:
                axis = sum(side > 1 for side in self.shape[:channels])
                shares, bands = _over_channels(shares, bands, axis)
                draw = draw.take(0, channels)
            return _plot_bands(ax, shares, bands, plane_of(draw).shape, title)
        ax.stairs(shares, np.arange(len(shares) + 1) - 0.5, fill=True)
        ax.set(title=title, xlabel="row", ylim=(0, 1.03))
        return ax

    def _name_of(self, term: Any) -> str:
        names = [name for name, _ in self._layout]
        if term is None:
            found = [name for name in names if "bands" in self._notes.get(name, {})] or names
        elif isinstance(term, Regularizer):
            shown = [repr(each) for _, each in term._terms()]
            found = [name for name in names if self._notes.get(name, {}).get("term") in shown]
        else:
            found = [name for name in names if name == term]
        if len(found) != 1:
            raise ValueError(
                f"term must name one of {', '.join(names) or 'none'}, got {term!r:.60}"
            )
        return found[0]

    def plot_face_dimension(self, ax: Any = None) -> Any:
        """A histogram, of the draws whose face is known."""
        ax, known = new_axes(ax), self.face_dimension[self.face_dimension >= 0]
        if len(known):
            step = 1 + np.ptp(known) // 40
            edges = np.arange(known.min(), known.max() + step + 1, step) - 0.5
            ax.hist(known, edges, weights=np.full(len(known), 1 / self.certified.size), rwidth=0.9)
        ax.xaxis.get_major_locator().set_params(integer=True)
        unknown = self.certified.size - len(known)
        label = f"face dimension (unknown in {unknown} draws)" if unknown else "face dimension"
        ax.set(xlabel=label, ylabel="share of draws")
        return ax
