"""A script for CUQIpy's own environment: run its sampler on an exported problem, with our noise."""

import json
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np


def main(folder: Path, terms: dict[str, object]) -> None:
    import cuqi

    problem, noise = np.load(folder / "problem.npz"), np.load(folder / "inputs.npz")["noise"]
    A, shape, n = problem["A"], tuple(problem["shape"]), problem["A"].shape[1]
    geometry = cuqi.geometry.Continuous1D(n)
    if len(shape) == 2:
        geometry = cuqi.geometry.Image2D(shape, order="F")
    if "prior_precision" in problem:
        precision = float(problem["prior_precision"])
        x = cuqi.implicitprior.RegularizedGaussian(problem["c"], prec=precision, name="x", **terms)
    else:
        x = cuqi.implicitprior.RegularizedUnboundedUniform(geometry, name="x", **terms)
    forward = cuqi.model.LinearModel(
        lambda v: A @ np.ravel(v, "F"),
        lambda v: (v @ A).reshape(shape, order="F"),
        domain_geometry=geometry,
        range_geometry=len(A),
    )
    y = cuqi.distribution.Gaussian(forward @ x, prec=float(problem["noise_precision"]), name="y")
    posterior = cuqi.distribution.JointDistribution(x, y)(y=problem["b"])
    sampler, draws = cuqi.sampler.RegularizedLinearRTO(posterior), []
    began = time.perf_counter()
    sampler.initialize()
    for row in np.pad(noise, ((0, 0), (0, len(A) + n - noise.shape[1]))):
        with mock.patch("numpy.random.randn", lambda _, row=row: row):
            sampler.step()
        draws.append(np.asarray(sampler.current_point))
    np.savez(folder / "answers.npz", x=draws, seconds=time.perf_counter() - began)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]), json.loads(sys.argv[2]))
