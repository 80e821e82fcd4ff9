"""Matching the hyperparameters that came with some draws to those that the reference samples."""

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.entries import listed
from regcvx.results.comparison import Finding
from regcvx.results.samples import Chains
from regcvx.studies.compare.faces import read_faces
from regcvx.studies.compare.reading import Read
from regcvx.studies.compare.recorded import DIMENSION, Recorded
from regcvx.studies.compare.reference import Reference

_WRITTEN = 1e-4  # relative: how far from itself a fixed value may be, once a file has rounded it


def place_of(name: str) -> int:
    """Return the place of a hyperparameter among the values of a `Hierarchy`."""
    if name.startswith("noise_precision"):
        return int(name.partition("[")[2].rstrip("]") or 0)
    return -2 if name == "prior_precision" else -1


def matched(read: Read, reference: Reference) -> tuple[Recorded, list[Finding], list[str]]:
    """Return the draws with the values that can be tested, any plain faults in those, and notes."""
    draws, exact = Recorded(read.x.reshape(-1, read.x.shape[2]), len(read.x)), reference.samples
    notes = [f"These variables were left out: {listed(read.unknown)}."] if read.unknown else []
    if not isinstance(exact, Chains):
        if varying := [name for name, own in read.hyperparameters.items() if np.ptp(own)]:
            notes.append(
                f"The draws have {' and '.join(varying)} too, but only x was tested, since the "
                "reference isn't hierarchical. For that, pass the Chains of rc.gibbs."
            )
        return draws, [], notes
    given, faults = _by_name(read.hyperparameters, exact), []
    sampled = [name for name in reference.every.values if name != DIMENSION]
    for name, own in given.items():
        if name in sampled and own.min() <= 0:
            faults.append(Finding.of("impossible draw", 0, f"the least {name}", own.min(), np.nan))
        due = None if name in sampled else _fixed_value(exact, name)
        if due is not None and not np.allclose(own, due, rtol=_WRITTEN, atol=0):
            label = f"{name}, which the reference holds fixed"
            faults.append(Finding.of(name, 0, label, own.mean(), due))
    if missing := [name for name in sampled if name not in given]:
        if read.unknown:
            raise ValueError(
                f"draws has {listed(list(map(repr, read.unknown)))}, which the reference doesn't "
                f"know, and lacks {' and '.join(map(repr, missing))}. Rename or remove them"
            )
        notes.append(f"The draws lack {' and '.join(missing)}, which only x could speak for.")
    values = {name: own for name, own in given.items() if name in sampled}
    if reference.objective is not None:
        faces = read_faces(reference.objective, draws.x, reference.pilot.tolerance)
        values[DIMENSION] = faces.dimension
    return draws.with_values(values), faults, notes


def _fixed_value(exact: Chains, name: str) -> float:
    """Return the value at which the reference holds a hyperparameter."""
    values = np.ravel(getattr(exact, name.partition("[")[0])[0, 0])
    return float(values[max(place_of(name), 0)])


def _by_name(hyperparameters: dict[str, Array], exact: Chains) -> dict[str, Array]:
    """Return a vector for each hyperparameter, under the name that the reference's traces have."""
    given, sampled = dict(hyperparameters), exact.settings["sampled"]
    if "prior_precision" in sampled and "strength" in given:  # which is √δ, and nothing of its own
        given.setdefault("prior_precision", given.pop("strength") ** 2)
    found = {}
    for name, own in given.items():
        if (theirs := getattr(exact, name)) is None:
            raise ValueError(f"draws has {name}, but the reference's model has no GaussianPrior")
        if own.shape[2] != (count := theirs[0, 0].size):
            raise ValueError(f"{name} must have {count} values for each draw, got {own.shape[2]}")
        for k in range(count):
            found[f"{name}[{k}]" if theirs.ndim == 3 else name] = own[..., k].ravel()
    return found
