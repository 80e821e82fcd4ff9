"""The probabilities of faces, by integration."""

from typing import Any, NamedTuple

import numpy as np

from regcvx.errors import TooLargeError, UnresolvedWarning, UnsupportedError, warn
from regcvx.geometry.face import Face
from regcvx.geometry.pieces import Lifted, Norms, Opaque, Sphere
from regcvx.inputs.arrays import Array, as_flag
from regcvx.inputs.resources import one_thread, require_memory
from regcvx.objective import Objective, objective_of, require_matrix
from regcvx.solvers.searches.wellposed import check_well_posed
from regcvx.streams import as_seed
from regcvx.theory.events import Event, Reduced
from regcvx.theory.faces import is_face, list_faces, too_many
from regcvx.theory.polyhedra import log_probability

_LISTED_ENTRIES = 200
_ENTRIES = 2000
_TRIALS = 4000
_ABSOLUTE, _RELATIVE = 3e-7, 1e-3  # asked of an integral: about what half a second of points gives
_UNEXPLAINED = 1e-5  # of the total, beyond the integrals' errors: a face is then missing
_LEAST_SHARE = 1e-20  # so that the total can be mended even where every integral claims to be exact


class FaceProbability(NamedTuple):
    """An estimate, or its logarithm, and the standard error of that."""

    probability: float
    error: float


def face_probabilities(model: Any) -> dict[Face, float]:
    """Every face of a small polyhedral model, with the probability that a draw lies on it.

    Nothing is sampled or solved: each value is a Gaussian integral, good to about 1e-6. Their sum
    is checked against 1, and what it lacks is shared out in proportion to their squared errors. A
    face outside the support is listed with probability 0.

    Parameters
    ----------
    model : RegularizedGaussian or Posterior
        With polyhedral and `Tikhonov` terms; at most 2,500 faces, 60 kinks and 200 entries.

    Examples
    --------
    >>> import regcvx as rc
    >>> gaussian = rc.RegularizedGaussian([0], 1, regularizer=rc.NonNegative())
    >>> rc.face_probabilities(gaussian)
    {Face(dimension=0, NonNegative='0'): 0.5, Face(dimension=1, NonNegative='+'): 0.5}
    """
    objective = _polyhedral(model, "face_probabilities")
    table = objective.table
    if objective.n > _LISTED_ENTRIES:
        raise too_many(f"x has {objective.n:,} entries (the limit is {_LISTED_ENTRIES})")
    faces, estimates = list[Face](), []
    with one_thread():
        listed, reduced = list_faces(table), Reduced(objective)
        for signs in listed:  # those with the most active rows, which may be refused, come first
            event = Event(reduced, signs)
            estimate = _integrate(event, relative=np.inf, seed=0)
            if estimate is None:
                raise too_many(f"one face has {event.active.sum()} dependent active rows")
            faces.append(table.patterns.face(signs, event.dimension))
            estimates.append(estimate)
    logs, shares = np.transpose(estimates)
    values = np.exp(logs)
    errors = values * np.where(values > 0, shares, 0.0)
    if lost := int(np.sum((values == 0) & ((logs > -np.inf) | (shares > 0)))):
        warn(
            f"{lost} of {len(faces)} faces are listed with probability 0 because it underflows, or "
            "because no integration point met them. face_probability(model, face, log=True) "
            "resolves an underflow",
            UnresolvedWarning,
        )
    gap = 1 - values.sum()
    if abs(gap) > _UNEXPLAINED + 5 * errors.sum():
        raise UnsupportedError(
            f"the faces' probabilities sum to {values.sum():.6f}: the minimizer is not unique with "
            "positive probability (repeated columns, or a direction that nothing sees), or the "
            "model is too ill-conditioned. A GaussianPrior mends both"
        )
    shares = errors**2 + _LEAST_SHARE * values
    values = np.clip(values + gap * shares / shares.sum(), 0.5 * values, 1.0)
    return {faces[k]: float(values[k]) for k in np.argsort(-values, kind="stable")}


def face_probability(model: Any, face: Any, *, log: bool = False, seed: Any = 0) -> FaceProbability:
    """The probability of one face, and its standard error, for x of up to 2,000 entries.

    Where many active rows are dependent, the subgradient's part comes from 4,000 random trials
    and not from an integral, and the error is larger. Where several minimizers exist, this is the
    probability that one of them is an isolated minimizer on the face.

    Parameters
    ----------
    face : Face or array
        A face of this model's regularizer, or a point on it.
    log : bool
        Return the natural logarithm and its standard error. In many dimensions every face is so
        rare that its probability underflows, and a plain 0 then comes with an `UnresolvedWarning`.
    seed : int or numpy.random.Generator
        For the integration points.
    """
    log = as_flag("log", log)
    objective, seed = _polyhedral(model, "face_probability"), as_seed(seed)
    table = objective.table
    if objective.n > _ENTRIES:
        raise TooLargeError(
            f"face_probability takes x of up to {_ENTRIES:,} entries, got {objective.n:,}"
        )
    face = face if isinstance(face, Face) else model.face_of(face)
    foreign = ValueError(f"face must be a face of this model's regularizer, got {face!r}")
    if not face.known or face._layout != table.patterns.layout:
        raise foreign
    signs = table.patterns.signs_of(np.frombuffer(face._pattern, dtype=np.int8))
    with one_thread():
        event = Event(Reduced(objective), signs)
        if not is_face(table, signs) or table.patterns.face(signs, event.dimension) != face:
            raise foreign
        estimate = _integrate(event, _RELATIVE, seed)
        value, share, unseen = (*estimate, np.inf) if estimate else _by_trials(event, seed)
    probability, nothing = float(np.exp(value)), value == -np.inf and share > 0
    if nothing:
        warn(
            "no trial met this face, so its probability is given as 0, though it may be positive",
            UnresolvedWarning,
        )
    elif probability < np.finfo(float).tiny and value > -np.inf and not log:
        warn(
            f"this face's probability is exp({value:.6g}), which underflows; pass log=True",
            UnresolvedWarning,
        )
    if log:
        return FaceProbability(float(value), share)
    return FaceProbability(probability, min(unseen, 1.0) if nothing else probability * share)


def _polyhedral(model: Any, caller: str) -> Objective:
    objective = objective_of(model)
    require_matrix(objective, caller)
    if names := objective.function.terms_with(Norms, Sphere, Opaque):
        raise UnsupportedError(
            f"{caller} needs a polyhedral regularizer, and {' + '.join(names)} is not polyhedral; "
            "use sample(...).face_frequencies()"
        )
    if names := objective.function.terms_with(Lifted):
        raise UnsupportedError(
            f"{caller} can't integrate over the auxiliary variables of {' + '.join(names)}; "
            "use sample(...).face_frequencies()"
        )
    if objective.n <= _ENTRIES:
        entries = float(len(objective.targets.y) + objective.table.rows) * objective.n
        require_memory(32 * entries, caller, "use a smaller model")
        check_well_posed(objective)
    return objective


def _integrate(event: Event, relative: float, seed: int) -> tuple[float, float] | None:
    """Return `log_probability` of the event; None if its inequalities are too many to list."""
    if not event.possible:
        return -np.inf, 0.0
    position, subgradient = event.position(), event.subgradient()
    if not event.possible:
        return -np.inf, 0.0
    if subgradient is None:
        return None
    return log_probability(position + subgradient, _ABSOLUTE, relative, seed)


def _by_trials(event: Event, seed: int) -> tuple[float, float, float]:
    """Return the logarithm, its error, and the probability's own error in case no trial hits.

    By Lemma 2.9 the position is independent of the subgradient, unless Tikhonov ties them.
    """
    position, tied = event.position(), bool(event.model.objective.fixed)
    factor, error = (0.0, 0.0) if tied else log_probability(position, _ABSOLUTE, _RELATIVE, seed)

    def hit(noise: Array) -> bool:
        return (not tied or position.contain(noise)) and event.balanced(noise)

    trials = np.random.default_rng(seed).standard_normal((_TRIALS, event.model.size))
    hits = sum(map(hit, trials))
    cautious = (hits + 1) / (_TRIALS + 2)  # no hit is no proof of probability zero
    spread = (cautious * (1 - cautious) / _TRIALS) ** 0.5
    if not hits:
        return -np.inf, np.inf, float(np.exp(factor) * spread)
    share = hits / _TRIALS
    return factor + float(np.log(share)), float(np.hypot(spread / share, error)), np.inf
