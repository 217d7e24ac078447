"""Inputs on which filters are known to go wrong, put to every preset on both back ends."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmanjax as kj
from tests import problems

PLAIN = {
    "ekf": kj.ekf(),
    "ukf": kj.ukf(),
    "ckf": kj.ckf(),
    "ghkf": kj.ghkf(),
    "iterated": kj.GaussianFilter(rule=kj.SimplexCubature(5), iterations=3),
}
ROBUST = {"robust": kj.robust(), "huber": kj.GaussianFilter(update=kj.Huber()), "gghkf": kj.gghkf()}
OTHERS = {"hhckf": kj.hhckf(), "stsckf": kj.stsckf(), "mstsckf": kj.mstsckf(), "rstcf": kj.rstcf()}
METHODS = PLAIN | ROBUST | OTHERS
STEPS, EYE = 6, np.eye(2)
WALK = {"m0": np.zeros(2), "P0": EYE, "F": EYE, "Q": EYE, "H": EYE, "R": EYE}


def disguised(x):
    """The identity, written so that the filters cannot tell and have to use their rule."""
    return jnp.maximum(x, -1e30)


@functools.cache
def compile_once(name, backend):
    @jax.jit
    def run(ys, m0, P0, F, Q, H, R):
        f, h = (lambda x, u: disguised(F @ x)), (lambda x, u: disguised(H @ x))
        model = kj.Model(kj.Gaussian(m0, P0), f, Q, h, R, angles=(1,), state_angles=(1,))
        out = kj.filter(model, METHODS[name], ys, backend=backend)
        return out.mean, out.cov, out.log_likelihood, out.status

    def filtered(rows, **changes):
        ys = np.full((STEPS, 2), np.nan)
        ys[: len(rows)] = rows
        system = {key: np.asarray(value, float) for key, value in (WALK | changes).items()}
        *results, status = map(np.asarray, run(ys, **system))
        assert status == kj.Status.OK
        return results

    return filtered


def assert_same(found, expected, atol=1e-10):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=atol, rtol=0)


def check_headings_average_across_the_cut(filtered):
    sharp = {"P0": 0.01 * EYE, "Q": 0 * EYE, "R": 0.01 * EYE}
    across = filtered([[0, -3.13]], m0=[0, 3.13], **sharp)
    turned = filtered([[0, np.pi - 3.13]], m0=[0, 3.13 - np.pi], **sharp)
    assert abs(across[0][0, 1]) > 3.13
    assert np.cos(across[0][0, 1] - turned[0][0, 1]) == pytest.approx(-1, abs=1e-12)
    assert_same(across[1:], turned[1:], atol=1e-8)


def check_a_missing_sensor_leaves_no_trace(filtered):
    rows, quiet = [[1, np.nan], [0.5, np.nan]], {"P0": 0.1 * EYE, "Q": 0.01 * EYE}
    correlated = filtered(rows, R=[[1, 0.8], [0.8, 1]], **quiet)
    assert_same(correlated, filtered(rows, R=[[1, 0], [0, 7]], H=[[1, 0], [0, 0]], **quiet))


def check_singular_covariances_stay_singular(filtered):
    noise = 0.04 * np.array([[0.25, 0.5], [0.5, 1]])
    means, covs, _ = filtered(
        [[0.1, 0.3], [0.2, np.nan], [0, 0.1]], P0=0 * EYE, Q=noise, R=0.1 * EYE
    )
    np.testing.assert_allclose(means @ [2, -1], 0, atol=1e-12)
    np.testing.assert_allclose(covs @ [2, -1], 0, atol=1e-12)
    assert (covs[:, 0, 0] > 0).all()


def check_is_the_kalman_filter(filtered):
    means, covs, _ = filtered([[1, np.nan]], P0=np.diag([1, 0]), Q=np.diag([1, 0]))
    np.testing.assert_allclose([means[0, 0], covs[0, 0, 0]], 2 / 3, atol=1e-12)
    sharp = {"P0": 0.01 * EYE, "Q": 0 * EYE, "R": 0.01 * EYE}
    assert abs(filtered([[0, -3.13]], m0=[0, 3.13], **sharp)[0][0, 1]) == pytest.approx(np.pi)
    ys = np.array([[1, np.nan], [np.nan] * 2, [1, 0.2], [0, 0], [np.nan, 0.1], [0.3, 0.1]])
    for system in [
        {"P0": np.array([[4, 1.9], [1.9, 1]]) / 9, "Q": 0.01 * EYE, "R": 0.2 * EYE + 0.8},
        {"P0": 0 * EYE, "Q": 0.04 * np.array([[0.25, 0.5], [0.5, 1]]), "F": np.tri(2).T},
        {"P0": 0.1 * EYE, "Q": 0.1 * EYE, "R": np.diag([0.0, 1.0])},
    ]:
        assert_same(filtered(ys, **system), problems.kalman_filter(ys, **(WALK | system)))


def check_keeps_the_track(filtered):
    quiet = {"P0": np.diag([1, 0.01]), "Q": np.diag([0.1, 0.001])}
    for wrong in (1e4, 1e8, -1e30):
        means, covs, log_likelihood = filtered([[0, 0], [wrong, 0], [0, 0]], **quiet)
        assert np.abs(means).max() < 1 and covs.max() < 10 and np.isfinite(log_likelihood)


@pytest.mark.parametrize("name", METHODS)
def test_hard_cases(name, backend):
    """One test for each method, since its compilation is nearly all of the cost."""
    filtered = compile_once(name, backend)
    check_headings_average_across_the_cut(filtered)
    check_a_missing_sensor_leaves_no_trace(filtered)
    check_singular_covariances_stay_singular(filtered)
    if name in PLAIN:
        check_is_the_kalman_filter(filtered)
    if name in ROBUST:
        check_keeps_the_track(filtered)


@pytest.mark.parametrize(
    "method",
    [kj.ckf(5), kj.ukf(), kj.GaussianFilter(update=kj.Huber())],
    ids=["ckf5", "ukf", "huber"],
)
def test_float32_with_a_vague_prior_and_a_sharp_sensor(method, backend):
    F, H = np.kron([[1.0, 1], [0, 1]], np.eye(3)), np.eye(3, 6)
    system = {"m0": np.zeros(6), "P0": 1e6 * np.eye(6), "F": F, "Q": 1e-4 * np.eye(6)}
    system |= {"H": H, "R": 1e-6 * np.eye(3)}
    ys = 0.1 * np.arange(1, 9)[:, None] * np.array([1, 2, -1])
    f, h = (lambda x, u: disguised(F.astype(x.dtype) @ x)), (lambda x, u: disguised(x[:3]))
    prior = kj.Gaussian(np.zeros(6, np.float32), system["P0"])
    model = kj.Model(prior, f, system["Q"], h, system["R"])
    out = kj.filter(model, method, ys.astype(np.float32), backend=backend)
    means, covs, _ = problems.kalman_filter(ys, **system)
    chols = np.asarray(out.chol, float)
    assert out.mean.dtype == np.float32 and out.status == kj.Status.OK
    np.testing.assert_allclose(out.mean, means, atol=1e-3)
    np.testing.assert_allclose(np.sum(chols**2, axis=2), np.diagonal(covs, 0, 1, 2), rtol=0.05)


def test_debug_nans_stays_quiet_on_gaps_and_singular_covariances(backend):
    model = problems.pendulum(prior=kj.Gaussian([1.0, 0.5], 0), process_noise=[0, 0.01])
    ys = np.array([[1.2, np.nan], [np.nan, np.nan], [1.1, 0.4]])
    with jax.debug_nans(True):
        out = kj.filter(model, kj.robust(), ys, backend=backend)
        assert np.isfinite(out.cov).all()


@pytest.mark.parametrize("method", [kj.ckf(), kj.robust()], ids=["ckf", "robust"])
def test_an_exact_sensor_beside_a_nonlinear_one_is_the_limit_of_a_sharp_one(method):
    def h(x, u):
        return jnp.array([0.3 * x[0] + 0.7 * x[1], x[0] * x[1]])

    def filtered(variance):
        model = problems.pendulum(measurement=h, measurement_noise=[variance, 0.01])
        out = kj.filter(model, method, [[0.7, 0.4], [0.6, 0.6], [0.65, 0.3]])
        return out.mean, out.cov

    assert_same(filtered(0.0), filtered(1e-20), atol=1e-8)
