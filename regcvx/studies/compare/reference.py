"""The draws that others are held against: exact ones, exact chains, or anyone's stored draws."""

import numpy as np
from scipy.spatial import KDTree

from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import apply
from regcvx.objective import Objective
from regcvx.results.draws import Draws
from regcvx.results.samples import Chains, Samples
from regcvx.sampling.hierarchy import Hierarchy
from regcvx.studies.compare import chains
from regcvx.studies.compare.chunks import CHUNK
from regcvx.studies.compare.faces import read_faces
from regcvx.studies.compare.layouts import SURE
from regcvx.studies.compare.pilot import Pilot
from regcvx.studies.compare.reading import FEWEST
from regcvx.studies.compare.recorded import DIMENSION, Mixing, Recorded
from regcvx.studies.compare.sums import largest_change

PILOT = 200  # further exact draws, or a fifth of the given ones, that choose the statistics
MOST_RANKED = 20_000  # draws of either set, which bounds the memory that the permutations take
_PILOT_STEPS = 10 * PILOT  # of correlated draws: the most from which those are picked
_UNMIXED = 1e-3  # the p-value at which a reference is refused because its chains disagree
_FOLLOWED = 1000  # draws, which are enough to show that two sets move together
_SAME_DRAW, _MATCHES = 1e-7, 5  # in spreads; chance seldom brings so many pairs of draws so near


class Reference:
    """The reference's draws: the `first` few for the pilot, and nearly independent ones to test.

    The statistics are taken of a draw's *features*. They are x itself where minimizers are unique.
    Otherwise only what all minimizers share may be judged, and they are the whitened fit M x.

    Attributes
    ----------
    every, tested
        All of its draws; and those that are left without the pilot's, and after thinning.
    pilot, feature_pilot
        What the first draws say of x, and of the features.
    hierarchy
        The hyperpriors, if the reference is `Chains`.
    hidden
        In a hierarchy with its model: how many dimensions of an exact draw's face are too small to
        be read at the tolerance, on average.
    """

    def __init__(
        self, samples: Draws, objective: Objective | None, tolerance: Array | None
    ) -> None:
        self.samples, self.objective = samples, objective
        exact = samples if isinstance(samples, Samples | Chains) else None
        self.default_tolerance = tolerance is None
        self.shared_only = exact is not None and exact._many_minimizers
        self.every = Recorded(samples._flat, (1, *samples._counts)[-2])
        steps = np.arange(len(self.every)).reshape(self.every.chains, -1)
        steps = steps if steps.shape[1] > 1 else steps.T  # chains of one draw are independent draws
        most = PILOT if isinstance(samples, Samples) else _PILOT_STEPS
        count = min(most, max(len(self.every) // 5, FEWEST // 2))
        early, late = np.split(steps, [-(-count // len(steps))], axis=1)
        self.first = self.every.x[early.ravel()[:: -(-early.size // PILOT)]]
        self.pilot = Pilot(self.first, tolerance, None if exact is None else exact._units)
        self.feature_pilot = self._pilot_of_fits(tolerance) if self.shared_only else self.pilot
        self.hierarchy, self.hidden, self.spacing, self.notes = None, 0.0, 1, list[str]()
        if isinstance(samples, Chains):
            self.hierarchy = Hierarchy.from_settings(samples.settings)
            self._add_values(samples)
        if isinstance(samples, Samples):
            self.tested = self.every.take(slice(count, count + MOST_RANKED))
        else:
            self.tested = self._thinned(self.every.take(late))

    def _pilot_of_fits(self, tolerance: Array | None) -> Pilot:
        """Return the pilot of the whitened fits, whose tolerance follows from that of x."""
        if self.objective is None:
            raise ValueError(
                "reference has minimizers that aren't unique, so only the fit and objective can "
                "be compared, and draws from a file have no A. Pass the model, as the reference "
                "or as model="
            )
        fits, design = self.features(self.first), self.objective.design
        slack = None if tolerance is None else largest_change(design.matrix, tolerance)
        return Pilot(fits, slack, np.ones(fits.shape[1]))

    def _add_values(self, exact: Chains) -> None:
        """Give the draws their hyperparameters; and their dimensions, read as others' are."""
        traces = exact._scalars()
        true = traces.pop("face_dimension").ravel()
        self.every = self.every.with_values({n: own for n, own in traces.items() if np.ptp(own)})
        if self.objective is not None:
            read = read_faces(self.objective, self.every.x, self.pilot.tolerance).dimension
            self.every = self.every.with_values({DIMENSION: read})
            self.hidden = float(np.mean(np.maximum(true - read[:, 0], 0)))

    def _thinned(self, draws: Recorded) -> Recorded:
        """Return nearly independent ones of these draws, or raise if they are too few."""
        mixing = Mixing.of(draws, self.features(draws.x), self.feature_pilot, _UNMIXED)
        if mixing.disagreement.p_value <= _UNMIXED:
            raise ValueError(
                f"reference hasn't mixed, so nothing can be held against it: its "
                f"{mixing.disagreement.statistic}. Run it longer, with a longer warm-up"
            )
        kept, shape = mixing.kept, mixing.places.shape
        if steps := chains.steps_needed(shape, len(kept), mixing.spacing, FEWEST):
            raise ValueError(
                f"reference is too short for how slowly it mixes: its {len(self.every):,} draws "
                f"leave about {len(kept)} independent ones to test against. Run "
                f"{'each chain' if shape[0] > 1 else 'it'} longer, for at least {steps * 5 // 4:,} "
                "steps"
            )
        self.spacing, self.notes = mixing.spacing, [f"Of the reference: {n}" for n in mixing.notes]
        if self.spacing > 1:
            self.notes.append(
                f"The reference's {len(self.every):,} draws are correlated, so they were thinned "
                f"to one in {self.spacing}."
            )
        return draws.take(at_most_ranked(kept))

    def features(self, x: Array) -> Array:
        """Return the features of each row of x."""
        if not (self.shared_only and self.objective):
            return x
        return apply(self.objective.design.matrix, x)

    def label(self, k: int) -> str:
        """Return the name of a feature."""
        exact = self.samples
        if self.shared_only:
            return f"row {k} of the whitened fit"
        k, part = divmod(k, 1 + exact._is_complex)
        index = np.unravel_index(k, exact.shape or (1,), order=exact.order)
        name = str(exact.names[k]) if exact.names else f"x[{', '.join(map(str, index))}]"
        return f"{('Re', 'Im')[part]} {name}" if exact._is_complex else name

    def shares_noise(self, x: Array) -> bool:
        """Return whether the draws follow the reference's row by row, or repeat its pilot's."""
        pilot = self.pilot
        count = min(len(x), len(self.every), _FOLLOWED, max(CHUNK // x.shape[1], PILOT))
        both = chains.watched(np.vstack([x[:count], self.every.x[:count]]), pilot)
        if both.size:
            own, theirs = (chains.standardized(half[None]) for half in np.split(both, 2))
            chance = chains.likeness(theirs) * (self.spacing / count) ** 0.5
            if np.mean(own * theirs) > SURE * chance:
                return True
        axes = np.random.default_rng(0).standard_normal((x.shape[1], 3)) / pilot.spread[:, None]
        first, others, given = (
            each[:MOST_RANKED] @ axes for each in (self.first, self.tested.x, x)
        )
        on_atom = KDTree(others).query(first)[0] < _SAME_DRAW
        repeated = KDTree(given).query(first)[0] < _SAME_DRAW
        return bool(np.sum(repeated & ~on_atom) >= _MATCHES)


def at_most_ranked(rows: Array) -> Array:
    """Return the rows, or as many as are ranked, at even steps."""
    return rows[:: -(-len(rows) // MOST_RANKED)]
