"""Pictures of draws. Each takes Matplotlib axes, or makes them, and returns them."""

from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array, Grid, as_count
from regcvx.results.draws import Draws


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _plane(values: Array) -> Array:
    """A signal or an image; of a volume, the middle slice along the first axis."""
    values = np.atleast_1d(np.squeeze(values))
    while values.ndim > 2:
        values = values[len(values) // 2]
    return values


def _image(ax: Any, image: Array, title: str, **style: Any) -> Any:
    shown = ax.imshow(image, interpolation="nearest", origin="upper", **style)
    ax.figure.colorbar(shown, ax=ax)
    ax.set_title(title)
    return ax


def plot_bias(ax: Any, values: Array, error: Array, title: str) -> Any:
    """Signed values; for a signal, with a band of two standard errors."""
    values, error = _plane(values), _plane(error)
    if values.ndim == 2:
        reach = np.abs(values).max() or 1.0
        return _image(ax, values, title, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ends = (values - 2 * error, values + 2 * error)
    ax.fill_between(range(len(values)), *ends, step="mid", alpha=0.3, lw=0)
    ax.plot(values, drawstyle="steps-mid", linewidth=1)
    ax.axhline(0, color="k", linewidth=0.5)
    ax.set(title=f"{title}, ± 2 standard errors", xlabel="index")
    return ax


def _profile(ax: Any, values: Array, title: str, shift: float = 0.0, top: Any = None) -> Any:
    values = _plane(values)
    if values.ndim == 2:
        return _image(ax, values, title, cmap="magma", vmin=0, vmax=top)
    ax.stairs(values, np.arange(len(values) + 1) - 0.5 + shift, fill=True)
    ax.set(title=title, xlabel="index", ylim=(0, top and 1.03 * top))
    return ax


class Plots(Draws):
    """Images are shown with row 0 at the top; a volume by its middle slice."""

    def _truth(self, ax: Any, truth: Any) -> None:
        if truth is not None:
            grid = Grid(self.shape, self.order)
            values = _plane(grid.unflatten(grid.flatten("truth", truth)))
            ax.plot(values, "k--", linewidth=1, drawstyle="steps-mid", label="truth")

    def plot(
        self, ax: Any = None, *, truth: Any = None, level: float = 0.95, draws: int = 0
    ) -> Any:
        """The median; for a signal, with its credible band, `truth` and the first `draws` draws."""
        lower, upper = (_plane(end) for end in self.credible_interval(level))
        ax, median = _axes(ax), _plane(self.median())
        if median.ndim == 2:
            return _image(ax, median, "median", cmap="gray")
        band = f"{100 * level:g}% band"
        ax.fill_between(range(len(median)), lower, upper, step="mid", alpha=0.3, lw=0, label=band)
        for k, draw in enumerate(self._pooled[: as_count("draws", draws, 0)]):
            style = {"color": "C1", "linewidth": 0.6, "label": None if k else "draws"}
            ax.plot(_plane(draw), drawstyle="steps-mid", **style)
        ax.plot(median, color="C0", drawstyle="steps-mid", label="median")
        self._truth(ax, truth)
        ax.set_xlabel("index")
        ax.legend()
        return ax

    def plot_draws(self, ax: Any = None, *, draws: int = 4, truth: Any = None) -> Any:
        """The first few draws: signals on top of each other, images side by side."""
        planes = [_plane(draw) for draw in self._pooled[: as_count("draws", draws)]]
        ax = _axes(ax)
        if planes[0].ndim == 2:
            across = int(np.ceil(len(planes) ** 0.5))
            planes += [np.nan * planes[0]] * (-len(planes) % across)
            tiles = [np.pad(plane, (0, 1), constant_values=np.nan) for plane in planes]
            rows = [tiles[k : k + across] for k in range(0, len(tiles), across)]
            ax.set_axis_off()
            return _image(ax, np.block(rows)[:-1, :-1], "draws", cmap="gray")
        ax.plot(np.transpose(planes), linewidth=1, drawstyle="steps-mid")
        self._truth(ax, truth)
        ax.set(title="draws", xlabel="index")
        return ax

    def plot_interval_width(self, ax: Any = None, *, level: float = 0.95) -> Any:
        width = self.interval_width(level)
        return _profile(_axes(ax), width, f"width of the {100 * level:g}% interval")

    def plot_zero_probability(self, ax: Any = None) -> Any:
        return _profile(_axes(ax), self.zero_probability(), "probability of exactly zero", top=1)

    def plot_bound_probability(self, ax: Any = None) -> Any:
        return _profile(_axes(ax), self.bound_probability(), "probability of a bound", top=1)

    def plot_jump_probability(self, ax: Any = None, *, axis: int | None = None) -> Any:
        """Without `axis`, an image shows the likelier of the jumps to a pixel's next neighbours."""
        title = "probability of a jump"
        if axis is not None or _plane(self._pooled[0]).ndim == 1:
            return _profile(_axes(ax), self.jump_probability(axis), title, shift=0.5, top=1)
        each = [
            np.insert(self.jump_probability(k), side - 1, 0.0, axis=k)
            for k, side in enumerate(self.shape)
        ]
        return _profile(_axes(ax), np.max(each, axis=0), title, top=1)

    def plot_face_dimension(self, ax: Any = None) -> Any:
        """A histogram, of the draws whose face is known."""
        ax, known = _axes(ax), self.face_dimension[self.face_dimension >= 0]
        if len(known):
            step = 1 + np.ptp(known) // 40
            edges = np.arange(known.min(), known.max() + step + 1, step) - 0.5
            ax.hist(known, edges, weights=np.full(len(known), 1 / self.certified.size), rwidth=0.9)
        ax.xaxis.get_major_locator().set_params(integer=True)
        unknown = self.certified.size - len(known)
        label = f"face dimension (unknown in {unknown} draws)" if unknown else "face dimension"
        ax.set(xlabel=label, ylabel="share of draws")
        return ax


def plot_traces(traces: dict[str, Array], axes: Any) -> Any:
    """One panel for each quantity, and in it a line for each chain."""
    if axes is None:
        import matplotlib.pyplot as plt

        size = (7, 1.8 * len(traces))
        axes = plt.subplots(len(traces), sharex=True, figsize=size, layout="constrained")[1]
    axes = np.ravel(axes)
    if len(axes) != len(traces):
        raise ValueError(f"axes must be {len(traces)}, for {', '.join(traces)}; got {len(axes)}")
    for ax, (name, values) in zip(axes, traces.items(), strict=True):
        ax.plot(values.T, linewidth=0.5, alpha=0.8)
        ax.set_ylabel(name.replace("_", " "))
    axes[-1].set_xlabel("draw")
    return axes
