"""From a stored draw back to the problem that it solved, and to its certificate."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from regcvx.certificates.certificate import Certificate, make_certificate
from regcvx.choice import prepare
from regcvx.digest import same_model
from regcvx.geometry.function import matters
from regcvx.inputs.arrays import Array
from regcvx.inputs.likelihood import DataRows
from regcvx.inputs.noise import whitener
from regcvx.inputs.resources import one_thread
from regcvx.objective import Objective, objective_of
from regcvx.objective.blocks import Block
from regcvx.results.faces import DrawsOnFaces


def source_of(result: DrawsOnFaces, model: Any, caller: str) -> Objective:
    """Return the objective that the draws came from: the `model`'s, or the one that they kept."""
    if model is None:
        if result._source.objective is None:
            raise ValueError(
                f"{caller} needs model=, the model that these draws came from, since a file or "
                "a pickle doesn't keep it"
            )
        return result._source.objective
    objective = objective_of(model, "matrix-free" if "matrix-free" in result.solver else None)
    if same_model(objective, result.settings):
        return objective
    noise = "; ".join(block.noise.description for block in objective.likelihoods)
    compared = {
        "shape": (objective.grid.shape, result.shape),
        "order": (objective.grid.order, result.order),
        "dtype": (model.dtype, result.x.dtype),
        "regularizer": (objective.function.description, result.settings["regularizer"]),
        "noise precision": (noise, result.settings.get("noise", noise)),
    }
    causes = (
        f"its {name} is {own}, and theirs is {theirs}"
        for name, (own, theirs) in compared.items()
        if own != theirs
    )
    cause = next(causes, "the numbers in its A, b, noise, prior or terms are different")
    raise ValueError(f"model is not the model that these draws came from: {cause}")


def step_certificate(step: Objective, data: Array, x: Array, bound: float) -> Certificate:
    """Return the certificate of a Gibbs step, whose objective `step` is a reweighted one.

    A certificate states a plain model, so the step's weights are multiplied into the precisions
    and the strengths, as `Posterior.replace` would. Where a product is rounded, the minimizer may
    move by more than `bound`, which was proved for the exact products. So both problems are solved,
    and the distance between their minimizers is added to the claim.
    """
    blocks = zip((*step.likelihoods, step.prior), step.weights, step.levels, strict=True)
    weighted = [(block, weight, level) for block, weight, level in blocks if block]
    rows = [_rows_at(*each) for each in weighted]
    prior = rows.pop() if step.prior else None
    given = step.function
    function = replace(given, weights=tuple(step.strength * weight for weight in given.weights))
    rounded = any(
        Fraction(step.strength) * Fraction(weight) != product
        for weight, product in zip(given.weights, function.weights, strict=True)
    ) or any(weight != 1 and block.noise.given.shape != (1,) for block, weight, _ in weighted)
    kept = list(map(matters, function.given, function.weights))  # a strength may be fixed at 0
    plain = Objective.build(rows, prior, function.only(np.flatnonzero(kept)), step.grid)
    if rounded:
        with one_thread():
            one, other = (
                prepare(own, "active-set").solve(own, data[None], 1) for own in (step, plain)
            )
        bound += np.abs(one.x - other.x).max() + one.error_bound[0] + other.error_bound[0]
    return make_certificate(plain, data, x, bound)


def _rows_at(block: Block, weight: float, level: float) -> DataRows:
    """Return the rows with the precision `level` if theirs is one number, else times `weight`."""
    noise = block.noise
    if noise.given.shape == (1,):
        return replace(block.rows, noise=whitener("a precision", level, len(block.centre)))
    given = noise.given / weight if noise.covariance else noise.given * weight
    whole = None if noise.whole is None else noise.whole * weight
    root = noise.root * weight**0.5
    return replace(block.rows, noise=replace(noise, root=root, given=given, whole=whole))
