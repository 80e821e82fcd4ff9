"""What the proof needs to know of a face: its dimension, and two bounds on eigenvalues.

Active simple rows leave free regions. The other active rows, the *general* ones, act on those.
"""

from dataclasses import dataclass, replace

import numpy as np

from regcvx.geometry.hulls import Hull
from regcvx.inputs.arrays import Array, Matrix, compact
from regcvx.inputs.matrices import identity, stack
from regcvx.objective import Objective
from regcvx.proof.accumulate import INFLATION
from regcvx.proof.conditions import Conditions
from regcvx.proof.enclosure import norm
from regcvx.proof.evidence.batched.curvatures import curvatures_of
from regcvx.proof.evidence.batched.ranks import ranks_of
from regcvx.proof.evidence.flats import Flats, flats_of
from regcvx.proof.evidence.rank import SHARED, GeneralRows, Rank, rank_of
from regcvx.proof.evidence.spectrum import AMPLE, Spectrum
from regcvx.proof.regions import fixed_values, indicators, masses, regions
from regcvx.proof.statement import UP, Statement

PRECISE_FROM = 4  # a proposal this deep has had its chance without multiprecision
_TURNED = 1e-20  # a smaller μ would not outlast the rounding of the groups' directions

Part = tuple[Matrix, Array]  # rows, and the weights of their squares in a Hessian


@dataclass(frozen=True, eq=False)
class ProvedHull:
    """The set on which some rows vanish, for rows that are proved to be able to do so together.

    Attributes
    ----------
    rank
        Of the `general` rows, which include a ball only if its normal is independent of the rest.
    constraints
        Under the rule for dependent rows, τ of those among them that are linear constraints.
    lengths
        The norms that make each a unit row.
    """

    labels: Array
    general: Array
    rank: Rank
    constraints: float
    lengths: Array


def hull_of(
    objective: Objective, active: Array, found: Conditions, precise: bool, name: str = "face"
) -> ProvedHull | None:
    """Return the hull of the active rows and balls, or None if it isn't proved to exist.

    `precise` allows multiprecision. `name` says under which name the last result is remembered.
    """
    statement, table = Statement.of(objective), objective.table
    key = active[: table.rows].tobytes()
    linear = statement.remembered(name, key, lambda: _linear_hull(statement, active, False))
    if linear is None and precise:
        linear = statement.remembered(
            f"precise {name}", key, lambda: _linear_hull(statement, active, True)
        )
    if linear is None or not (found.curved and active[table.rows :].any()):
        return linear and linear[0]
    (hull, rows), balls = linear, np.flatnonzero(active[table.rows :])
    normals = [found.curved.normals[k] for k in balls]
    middles = np.vstack([normal.middle for normal in normals])
    lengths = hull.lengths.copy()
    lengths[table.rows + balls] = own = statement.lengths_of(middles)
    errors = norm(np.vstack([normal.radius for normal in normals]), statement.scale)
    wanted = hull.rank.value + len(balls)
    perturbation = float(np.sum(errors / own)) + hull.rank.truncated
    if wanted <= rows.count:
        spectrum = rows.spectrum(len(rows.chosen) + len(balls) <= rows.count, middles, perturbation)
        for count, bound in (
            each for doubled in (False, True) for each in spectrum.counts(doubled)
        ):
            if count >= wanted:
                rank = replace(hull.rank, value=wanted, least=bound**0.5 / INFLATION)
                return replace(hull, general=active & ~table.simple, rank=rank, lengths=lengths)
    return hull


def _linear_hull(
    statement: Statement, active: Array, precise: bool
) -> tuple[ProvedHull, GeneralRows] | None:
    """Return the hull of the active rows without any balls, and its general rows."""
    table = statement.table
    on, general = active[: table.rows] & table.edges.simple, active & ~table.simple
    general[table.rows :] = False
    if (fixed := fixed_values(table, on)) is None:
        return None
    labels = Hull.of_simple_rows(table, on).regions
    rows = GeneralRows(statement, np.flatnonzero(general), labels, fixed)
    if (rank := rank_of(rows, rule=True, precise=precise)) is None:
        return None
    held = rank_of(rows.only(table.hard[rows.chosen]), False, precise) if rank.truncated else rank
    assert held is not None
    lengths = np.append(statement.lengths, np.ones(len(table.balls)))
    return ProvedHull(labels, general, rank, held.least, lengths), rows


@dataclass(frozen=True, eq=False)
class Curvature:
    """A bound μ below the Hessian's eigenvalues on a hull, apart from any flat directions.

    Attributes
    ----------
    many
        Whether x moves along those; None if that is left open.
    bend
        μ holds only while no group turns by more than this angle.
    """

    bound: float
    flats: Flats | None = None
    many: bool | None = False
    bend: float = np.inf


def spectrum_on(
    statement: Statement, parts: list[Part], labels: Array, perturbation: float = 0.0
) -> Spectrum:
    """Return the spectrum of Σ rowsᵀ diag(weights) rows over the parts, on the regions."""
    (matrices, weights), members, free = zip(*parts, strict=True), indicators(labels), labels >= 0
    left = matrices[0]
    if len(parts) > 1:  # a wide matrix is costly to stack whole
        left = compact(stack([each if free.all() else each[:, free] for each in matrices]))
        members = members[free]
    return Spectrum(
        left,
        compact(members),
        np.concatenate(weights),
        masses(labels, statement.scale),
        perturbation,
    )


def ball_part(statement: Statement, found: Conditions, unit: float = 1.0) -> list[Part]:
    """Return the curvature that the active balls add, over `unit`, but no more than the data's."""
    table, pressure = statement.table, found.curved.pressure(found.u)[0] if found.curved else 0.0
    weights = np.minimum(pressure / unit, statement.scale[: table.entries] ** 2)
    return [(identity(table.size)[: table.entries], weights)] if pressure > 0 else []


def curvature_of(
    objective: Objective,
    signs: Array,
    labels: Array,
    constant: Array,
    parts: list[Part],
    perturbation: float,
    precise: bool,
) -> Curvature:
    """Return μ for the Hessian that these parts sum to, on the regions that `labels` numbers.

    It tries a factorization in doubles, then looks for flat directions, and then uses more digits.
    The rows in the mask `constant` must not change along a flat direction.
    """
    statement, table = Statement.of(objective), objective.table
    spectrum = spectrum_on(statement, parts, labels, perturbation)
    if (bound := spectrum.least()) > 0:
        return Curvature(bound)
    if flats := flats_of(objective, signs, labels, constant, spectrum):
        many: bool | None = bool(flats.labels[: table.entries].max() >= 0)
        if many and table.size > table.entries:  # x moves if holding it leaves fewer of them
            rest = np.maximum(labels - labels[: table.entries].max() - 1, -1)
            counts = (
                spectrum_on(statement, parts, rest, perturbation).counts()
                if rest.max() >= 0
                else ()
            )
            many = (
                rest.max() + 1 - max((each.count for each in counts), default=0) < flats.count
                or None
            )
        return Curvature(flats.bound, flats, many)
    bound = spectrum.least(doubled=True)
    return Curvature(bound if bound > 0 or not precise else spectrum.least_in_multiprecision())


def face_curvature(
    objective: Objective, signs: Array, hull: ProvedHull, found: Conditions, precise: bool
) -> Curvature:
    """Return μ on the face's hull.

    The active rows vanish there, so their squares may be added to the Hessian. If the data alone
    give no positive μ, the curvature of the nonzero groups is added too.
    """
    statement, table, curved = Statement.of(objective), objective.table, found.curved
    if hull.labels.max() + 1 == hull.rank.value:  # the face is a point
        return Curvature(np.inf)
    if statement.eigenvalue_bound >= AMPLE:
        return Curvature(statement.eigenvalue_bound)
    general = np.flatnonzero(hull.general[: table.rows])
    parts = [(statement.matrix, statement.least), *ball_part(statement, found)]
    parts += [(statement.rows[general], statement.lengths[general] ** -2.0 / UP)] * bool(
        len(general)
    )
    constant, perturbation = (signs == 0) & ~table.simple | ~table.scalar, hull.rank.truncated

    def find(precise: bool) -> Curvature:
        return curvature_of(objective, signs, hull.labels, constant, parts, perturbation, precise)

    def from_data() -> float:
        return spectrum_on(statement, parts, hull.labels, perturbation).least()

    key = signs.tobytes(), hull.rank
    if not curved:
        own = statement.remembered("curvature", key, lambda: find(False))
        again = precise and not own.bound > 0
        return statement.remembered("precise curvature", key, lambda: find(True)) if again else own
    if len(curved.moving.rows):
        bound = from_data() if table.balls else statement.remembered("data", key, from_data)
        if bound > 0:
            return Curvature(bound)
        rows, size = curved.curvature()
        more = [*parts, (rows, np.ones(rows.shape[0]))]
        own = curvature_of(
            objective, signs, hull.labels, constant, more, perturbation, precise=False
        )
        if own.bound > _TURNED:  # √μ loses at most half to the groups' turning
            return replace(own, bound=own.bound / 4, bend=np.sqrt(own.bound / 4) / size)
    return find(precise)


@dataclass(eq=False)
class Faces:
    """Each face's hull and curvature, a row for each problem. A μ or τ of 0 means unknown."""

    labels: Array
    free_regions: Array
    curvature: Array
    many: Array  # 1 if x is proved to move along a flat direction, −1 if it may, and else 0
    rank: Array
    independence: Array  # τ
    truncated: Array
    constraints: Array
    general: Array
    lengths: Array
    bend: Array
    # For each simple row, at least the share of ‖D‖ that the region which it lies in has. Only that
    # region's residual flows through the row.
    reach: Array | float = 1.0
    radius: float = np.inf  # the distance from the proposal within which μ holds
    accurate: bool = True  # whether an operator's products are good enough to bound anything


def faces_of(objective: Objective, signs: Array, found: Conditions, precise: bool) -> Faces:
    """Return the dimension, μ and τ of each problem's face.

    Faces whose simple rows the proposals meet exactly are first tried in one compiled pass.
    """
    statement, table, active = Statement.of(objective), objective.table, signs == 0
    on = np.ascontiguousarray(active[:, : table.rows] & table.edges.simple)
    free, labels = regions(table.size, table.edges.head, table.edges.tail, on)
    zeros, endless = np.zeros(len(signs)), np.full(len(signs), np.inf)
    lengths = np.tile(np.append(statement.lengths, np.ones(len(table.balls))), (len(signs), 1))
    faces = Faces(
        labels=labels,
        free_regions=free,
        curvature=zeros.copy(),
        many=zeros.astype(int),
        rank=zeros.astype(int),
        independence=endless.copy(),
        truncated=zeros,
        constraints=endless.copy(),
        general=active & ~table.simple,
        lengths=lengths,
        bend=endless,
    )
    known = ~np.any(active & table.simple & (found.values.magnitude != 0), axis=1)
    if len(own := np.flatnonzero(known & faces.general.any(axis=1))):
        _find_ranks(objective, active, found, faces, own)
        known &= faces.independence > 0
    faces.curvature[known & (free == faces.rank)] = np.inf  # such a face is a point
    if len(own := np.flatnonzero(known & (faces.curvature == 0))):
        faces.curvature[own] = statement.eigenvalue_bound
    if len(own) and statement.eigenvalue_bound < AMPLE:
        pressures = found.curved.pressure(found.u) if found.curved else zeros
        faces.curvature[own], faces.many[own] = curvatures_of(
            objective, signs[own], labels[own], pressures[own]
        )
    for k in np.flatnonzero(faces.curvature == 0).tolist():
        alone, rank = found.problem(k), Rank(faces.rank[k], faces.independence[k])
        hull = ProvedHull(labels[k], faces.general[k], rank, np.inf, lengths[k])
        if (proved := hull if known[k] else hull_of(objective, active[k], alone, precise)) is None:
            faces.independence[k], faces.rank[k], faces.general[k] = 0.0, 0, False
            continue
        curvature = face_curvature(objective, signs[k], proved, alone, precise)
        faces.curvature[k], endless[k] = curvature.bound, curvature.bend
        faces.many[k] = -1 if curvature.many is None else curvature.many
        faces.rank[k], faces.independence[k] = proved.rank.value, proved.rank.least
        faces.truncated[k], faces.constraints[k] = proved.rank.truncated, proved.constraints
        faces.general[k], lengths[k] = proved.general, proved.lengths
    return faces


def _find_ranks(
    objective: Objective, active: Array, found: Conditions, faces: Faces, chosen: Array
) -> None:
    """Fill in the rank and τ of the chosen faces, and their balls' lengths; τ is 0 if undecided."""
    statement, table = Statement.of(objective), objective.table
    apart = (faces.free_regions == table.size) & ~active[:, table.rows :].any(axis=1)
    if (shared := chosen[apart[chosen]]).size and statement.independence >= SHARED:
        faces.rank[shared] = faces.general[shared].sum(axis=1)
        faces.independence[shared], chosen = statement.independence, chosen[~apart[chosen]]
    normals, errors = np.zeros((len(chosen), len(table.balls), table.size)), np.zeros(len(chosen))
    for k, normal in enumerate(found.curved.normals if found.curved else ()):
        on, middle = active[chosen, table.rows + k], normal.middle[chosen]
        lengths = np.where(on & middle.any(axis=1), norm(np.abs(middle), statement.scale), 1.0)
        faces.lengths[chosen, table.rows + k], normals[:, k] = lengths, middle / lengths[:, None]
        errors += np.where(on, norm(normal.radius[chosen], statement.scale) / lengths, 0.0)
    if len(chosen):
        faces.rank[chosen], least = ranks_of(
            objective, active[chosen], faces.labels[chosen], normals
        )
        faces.independence[chosen] = np.fmax(least - errors * UP, 0.0)
