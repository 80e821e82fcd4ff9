"""A script for CUQIpy's own environment: run its Gibbs sampler on an exported problem."""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np


def main(folder: Path) -> None:
    """Write one chain, with every update at its defaults."""
    import cuqi
    from cuqi.distribution import Gamma, Gaussian, JointDistribution, ModifiedHalfNormal
    from cuqi.implicitprior import RegularizedGaussian, RegularizedUnboundedUniform
    from cuqi.sampler import Conjugate, HybridGibbs, RegularizedLinearRTO

    class WithIdentity(RegularizedGaussian):  # type: ignore[misc]
        """Under L1, version 1.5.1's update of √δ raises for want of an operator, so this has one.

        The choice of the inner solver must not see it, or ADMM would take the place of FISTA.
        """

        def _merge_predefined_option(self) -> None:
            self._regularization_oper: Any = None
            super()._merge_predefined_option()
            self._regularization_oper = np.eye(n)

    with np.load(folder / "problem.npz") as file:
        problem = {name: own if own.ndim else own.item() for name, own in file.items()}
    inputs = np.load(folder / "inputs.npz")
    A, w, n = problem["A"], problem["w1"][0], problem["A"].shape[1]
    np.random.seed(int(inputs["seed"]))  # noqa: NPY002, since CUQIpy draws from the global stream
    if with_strength := "strength_shape" in problem:
        t = Gamma(problem["strength_shape"], problem["strength_rate"], name="t")
        line = cuqi.geometry.Continuous1D(n)
        x = RegularizedUnboundedUniform(
            line, regularization="tv", strength=lambda t: w * t, name="x"
        )
    else:  # it samples t = √δ, whose hyperprior is then a modified half-normal
        shape, rate = problem["prior_precision_shape"], problem["prior_precision_rate"]
        t = ModifiedHalfNormal(2 * shape, rate, 0.0, name="t")
        terms = {"regularization": "l1", "strength": lambda t: w * t}
        x = WithIdentity(np.zeros(n), prec=lambda t: t**2, name="x", **terms)
    lam = Gamma(problem["noise_precision_shape"], problem["noise_precision_rate"], name="lam")
    y = Gaussian(cuqi.model.LinearModel(A) @ x, prec=lambda lam: lam, name="y")
    updates = {
        "x": RegularizedLinearRTO(initial_point=inputs["start"]),
        "lam": Conjugate(initial_point=np.atleast_1d(problem["noise_precision"])),
        "t": Conjugate(initial_point=np.ones(1)),
    }
    sampler = HybridGibbs(JointDistribution(x, lam, t, y)(y=problem["b"]), updates)
    warmup = int(inputs["warmup"])
    drawn = sampler.sample(warmup + int(inputs["steps"])).get_samples()
    x, lam, t = (np.squeeze(drawn[name].samples).T[warmup:] for name in ("x", "lam", "t"))
    second = {"strength": t} if with_strength else {"prior_precision": t**2}
    np.savez(folder / "answers.npz", x=x, noise_precision=lam, **second)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
