"""Against CUQIpy itself, which pins NumPy. `.ci/run` gives these an environment of their own.

Where its sampler must pass, another seed fails with a chance of 0.001.
"""

import sys

import numpy as np
import pytest

import regcvx as rc
from tests.helpers import assert_close, normal

cuqi = pytest.importorskip("cuqi")
Gaussian, GMRF, implicit = cuqi.distribution.Gaussian, cuqi.distribution.GMRF, cuqi.implicitprior
LINE, IMAGE = cuqi.geometry.Continuous1D(6), cuqi.geometry.Image2D((3, 3), order="F")
ZERO = np.zeros(6)


def posterior(x, geometry=LINE, noise=None):
    size = geometry.par_dim
    A = np.vstack([np.eye(size), normal(2, size) / 2]) + 0.1
    flat = {"forward": lambda v: A @ np.ravel(v, "F"), "adjoint": lambda v: A.T @ v}
    if geometry is IMAGE:
        flat["adjoint"] = lambda v: (A.T @ v).reshape(3, 3, order="F")
    model = cuqi.model.LinearModel(
        **(flat if geometry is IMAGE else {"forward": A}),
        domain_geometry=geometry,
        range_geometry=len(A),
    )
    y = Gaussian(model @ x, **noise or {"cov": 0.25}, name="y")
    return cuqi.distribution.JointDistribution(x, y)(y=A @ np.sin(np.arange(size)))


def stable_step(target):
    """Return a step at which CUQIpy's FISTA converges.

    CUQIpy's own step rests on a random estimate of the norm that no seed fixes. About once in a
    hundred runs the estimate is so low that FISTA diverges.
    """
    probe = cuqi.sampler.RegularizedLinearRTO(target, maxit=1)
    probe.initialize()
    return 0.99 / np.linalg.norm([probe.M(each, 1) for each in np.eye(target.dim)], 2) ** 2


def converged(target, count=100):
    np.random.seed(0)  # noqa: NPY002
    if not hasattr(target.prior, "proximal"):
        sampler = cuqi.sampler.LinearRTO(target, maxit=200, tol=1e-12)
    else:
        sampler = cuqi.sampler.RegularizedLinearRTO(
            target, maxit=100, inner_max_it=4, adaptive=callable(target.prior.proximal), abstol=1e-9
        )
        sampler.stepsize = stable_step(target)
    return sampler.sample(count).get_samples()


def regularized(geometry=LINE, **more):
    mean = np.full(geometry.par_dim, 0.3)
    return implicit.RegularizedGaussian(mean, cov=0.5, geometry=geometry, name="x", **more)


PRIORS = {
    "Gaussian": lambda: Gaussian(ZERO + 1, np.eye(6) + 0.5, name="x"),
    "GMRF": lambda: GMRF(ZERO + np.arange(6), 9, name="x"),
    "GMRF of order 2": lambda: GMRF(ZERO, 9, bc_type="zero", order=2, name="x"),
    "L1": lambda: regularized(regularization="l1", strength=3),
    "TV": lambda: regularized(regularization="tv", strength=3),
    "increasing": lambda: regularized(constraint="increasing"),
    "nonnegative": lambda: implicit.NonnegativeGaussian(ZERO, prec=2, name="x"),
    "nonnegative GMRF": lambda: implicit.NonnegativeGMRF(ZERO, 4, name="x"),
    "uniform": lambda: implicit.RegularizedUnboundedUniform(
        LINE, regularization="l1", strength=2, name="x"
    ),
}


@pytest.mark.parametrize("prior", PRIORS)
def test_its_converged_sampler_is_consistent_with_ours(prior):
    target = posterior(PRIORS[prior]())
    rc.assert_consistent(rc.from_cuqi(target), converged(target))


def test_an_image_keeps_its_geometry_and_its_order():
    target = posterior(regularized(IMAGE, regularization="tv", strength=2), IMAGE)
    model = rc.from_cuqi(target)
    assert (model.shape, model.order) == ((3, 3), "F")
    rc.assert_consistent(model, converged(target))
    samples = model.sample(30, seed=0)
    theirs = samples.to_cuqi()
    assert theirs.geometry == IMAGE and theirs.Ns == 30
    assert_close(theirs.funvals.mean(), samples.mean())
    theirs.plot_ci()


@pytest.mark.parametrize("boundary", ["zero", "periodic", "neumann"])
@pytest.mark.parametrize("geometry", [LINE, IMAGE])
def test_the_objective_is_its_log_density(boundary, geometry):
    x = GMRF(np.arange(geometry.par_dim) / 3, 2, bc_type=boundary, geometry=geometry, name="x")
    target = posterior(x, geometry, {"cov": np.eye(geometry.par_dim + 2) + 0.3})
    model, points = rc.from_cuqi(target), normal(2, geometry.par_dim)
    ours = [model.certify(point.reshape(model.shape, order="F")).objective for point in points]
    assert_close(np.diff(ours), -np.diff(np.ravel([target.logd(point) for point in points])), 1e-6)


def test_a_box_and_a_pair_of_terms():
    box = regularized(constraint="box", lower_bound=ZERO, upper_bound=ZERO + 0.4)
    x = rc.from_cuqi(model=posterior(box)).sample(50, seed=0).x
    assert (x.min(), x.max()) == (0, 0.4)
    both = regularized(constraint="nonnegativity", regularization="tv", strength=3)
    assert list(rc.from_cuqi(posterior(both)).solve().face.signs) == ["TV", "NonNegative"]


@pytest.mark.parametrize(
    ("constraint", "order", "way"), [("decreasing", 1, -1), ("convex", 2, 1), ("concave", 2, -1)]
)
def test_a_shape_constraint_holds_and_binds(constraint, order, way):
    x = rc.from_cuqi(posterior(regularized(constraint=constraint))).sample(50, seed=0).x
    differences = way * np.diff(x, order)
    assert abs(differences.min()) < 1e-12 and differences.max() > 0.1


def test_several_likelihoods_with_an_affine_model_have_its_log_density():
    x = Gaussian(ZERO, 2, name="x")
    y = Gaussian(cuqi.model.AffineModel(normal(4, 6), np.arange(4.0))(x), 0.5, name="y")
    w = Gaussian(cuqi.model.LinearModel(normal(3, 6, seed=1)) @ x, 0.1, name="w")
    target = cuqi.distribution.JointDistribution(x, y, w)(y=np.ones(4), w=normal(3))
    points = normal(2, 6, seed=2)
    ours = [rc.from_cuqi(target).certify(point).objective for point in points]
    assert_close(np.diff(ours), -np.diff(np.ravel([target.logd(point) for point in points])), 1e-9)


def test_its_own_test_problem():
    problem = cuqi.testproblem.Deconvolution1D(dim=16, PSF_param=1)
    assert_close(rc.from_cuqi(problem).solve().x, problem.MAP(disp=False), 1e-6)


def nonlinear():
    x = Gaussian(ZERO, 1, name="x")
    y = Gaussian(cuqi.model.Model(lambda x: x**2, 6, 6)(x), 1, name="y")
    return cuqi.distribution.JointDistribution(x, y)(y=ZERO)


@pytest.mark.parametrize(
    ("target", "name"),
    [
        (nonlinear, "nonlinear"),
        (lambda: posterior(regularized(proximal=lambda z, _: z)), "proximal map"),
        (lambda: posterior(cuqi.distribution.LMRF(0, 1, geometry=6, name="x")), "LMRF"),
    ],
)
def test_what_has_no_conversion_is_refused_by_name(target, name):
    with pytest.raises(rc.UnsupportedError, match=name):
        rc.from_cuqi(target())


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cuqi", None)
    with pytest.raises(ImportError, match=r"regcvx\[cuqi\]"):
        rc.from_cuqi(None)


def test_an_integer_root_does_not_wrap_around():
    x = cuqi.distribution.Gaussian(np.zeros(2), 1, name="x")
    root = np.uint8([[20, 10], [0, 20]])
    y = cuqi.distribution.Gaussian(cuqi.model.LinearModel(np.eye(2)) @ x, sqrtprec=root, name="y")
    model = rc.from_cuqi(cuqi.distribution.JointDistribution(x, y)(y=np.ones(2)))
    np.testing.assert_array_equal(model.noise_precision, [[400, 200], [200, 500]])


def test_tv_is_the_operator_that_cuqipy_holds():
    x = cuqi.implicitprior.RegularizedGaussian(
        np.zeros(16), 1, regularization="TV", strength=2, name="x"
    )
    x.geometry = cuqi.geometry.Image2D((4, 4))
    A = cuqi.model.LinearModel(np.ravel, lambda y: y.reshape(4, 4), 16, x.geometry)
    y = cuqi.distribution.Gaussian(A @ x, 1, name="y")
    posterior = cuqi.distribution.JointDistribution(x, y)(y=np.ones(16))
    held = posterior.prior._regularization_oper.get_matrix()
    rows = rc.from_cuqi(posterior).to_arrays()["D1"]
    np.testing.assert_array_equal(abs(rows.T @ rows - held.T @ held).max(), 0)
