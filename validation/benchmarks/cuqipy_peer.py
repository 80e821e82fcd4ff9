"""A script for CUQIpy's own environment: solve the problems in a folder, and time that."""

import sys
import time
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp


def main(folder: Path, method: str) -> None:
    import cuqi

    A, D = (sp.load_npz(folder / name) for name in ("A.npz", "D.npz"))
    A = A.toarray() if A.nnz > 0.25 * np.prod(A.shape) else A
    work, n = np.load(folder / "work.npz"), A.shape[1]
    precision, strength, nonnegative = work["numbers"]
    root = precision**0.5
    if method == "sampler":
        line = cuqi.geometry.Continuous1D(n)
        x = cuqi.implicitprior.RegularizedUnboundedUniform(
            line, regularization="tv", strength=strength, name="x"
        )
        forward = cuqi.model.LinearModel(A, domain_geometry=line)
        y = cuqi.distribution.Gaussian(forward @ x, prec=precision, name="y")
        posterior = cuqi.distribution.JointDistribution(x, y)(y=work["b"])
        sampler = cuqi.sampler.RegularizedLinearRTO(posterior)
        sampler.initialize()

        def solve(b_hat: Any) -> Any:
            # The sampler draws its own noise; hand it ours, so that its error can be measured.
            noise = np.append(root * (b_hat - work["b"]), np.zeros(n))
            with mock.patch("numpy.random.randn", lambda _: noise):
                sampler.step()
            return np.asarray(sampler.current_point)
    else:
        scaled = root * A
        terms = [(lambda z, step: cuqi.solver.ProximalL1(z, step * strength), D)]
        if nonnegative:
            terms.append((lambda z, _: cuqi.solver.ProjectNonnegative(z), sp.eye(n, format="csr")))

        def product(v: Any, direction: int) -> Any:
            return scaled @ v if direction == 1 else scaled.T @ v

        def solve(b_hat: Any) -> Any:
            settings = {"penalty_parameter": 200, "maxit": 200, "adaptive": False}
            return cuqi.solver.ADMM(product, root * b_hat, terms, np.zeros(n), **settings).solve()[
                0
            ]

    data, began = work["data"], time.perf_counter()
    answers = [solve(b_hat) for b_hat in data]
    np.savez(folder / "answers.npz", x=answers, seconds=time.perf_counter() - began)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]), sys.argv[2])
