"""Derivatives of whole filters, where square roots and divisions by zero lie in wait.

Compiling dominates, so the cases differ in values alone and share one compiled function, which
also gives the values for the finite differences. KALMANJAX_ALL_GRADIENTS=1 adds the other updates
and filters, and every preset on both back ends, with and without a delay.
"""

import functools
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmanjax as kj
from kalmanjax.linalg import LARGEST_SMALL
from tests.problems import random_linear

# Each method is a function of a number near one, which scales those of its own that can be tuned.
PRESETS = {
    "ekf": lambda scale: kj.ekf(),
    "ukf": lambda scale: kj.ukf(alpha=0.8 * scale, beta=0.1 * scale, kappa=0.5 * scale),
    "ckf": lambda scale: kj.ckf(),
    "ghkf": lambda scale: kj.ghkf(),
    "hhckf": lambda scale: kj.hhckf(1.345 * scale),
    "stsckf": lambda scale: kj.stsckf(0.95 * scale),
    "mstsckf": lambda scale: kj.mstsckf(0.95 * scale),
    "rstcf": lambda scale: kj.rstcf(5 * scale),
    "rstscf": lambda scale: kj.rstscf(5 * scale, samples=2),
    "gghkf": lambda scale: kj.gghkf(),
    "robust": lambda scale: kj.robust(),
    "gate": lambda scale: updating(kj.Gate(3 * scale)),
}
OTHERS = {
    "iterated": lambda scale: kj.ckf(iterations=2),
    "huber": lambda scale: updating(kj.Huber(1.345 * scale)),
    "correntropy": lambda scale: updating(kj.Correntropy(8 * scale)),
    "variational": lambda scale: updating(
        kj.VariationalStudentT(5 * scale, 0.9 * scale, 7 * scale)
    ),
    "adaptive": lambda scale: updating(kj.AdaptiveNoise(0.9 * scale, 7 * scale)),
    "hyperbolic": lambda scale: updating(
        kj.Hyperbolic(
            (-0.7 * scale, 2 * scale, scale),
            0.5 * scale,
            9 * scale,
            skew=0.1 * scale,
            noise_forgetting=0.9 * scale,
            nominal_forgetting=0.8 * scale,
        )
    ),
    "mixture": lambda scale: updating(
        kj.ScaleMixture(0.5 * scale, (-scale, scale, 0.1 * scale), skew=0.1 * scale)
    ),
    "imm": lambda scale: kj.IMM([kj.ekf(), kj.ckf()], 0.9 * scale),
    "ensemble": lambda scale: kj.EnsembleFilter(10, inflation=1.1 * scale),
}
METHODS = PRESETS | OTHERS

# A method, whether its model has a delay, and the back end. XLA compiles several times slower.
FILTERS = [
    *((name, name in ("rstcf", "rstscf"), "native") for name in PRESETS),
    *((name, False, "xla") for name in ("ekf", "ckf", "hhckf", "robust")),
    ("ekf", True, "native"),
]
if os.environ.get("KALMANJAX_ALL_GRADIENTS"):
    PAIRS = [(name, False) for name in METHODS] + [(name, True) for name in PRESETS]
    FILTERS = [(*pair, backend) for pair in PAIRS for backend in ("native", "xla")]

# Optimising the machine code takes far longer than running it on five rows.
quickly_compiled = functools.partial(
    jax.jit, compiler_options={"xla_backend_optimization_level": 0}
)

ROWS = np.array([[0.9, 0.1], [0.4, 1.4], [1.9, 0.6], [-0.3, -0.8], [0.7, 0.2]])
POINT = {
    "mean": [0.6, -0.3],
    "prior": [0.5, 0.2, 0.3],
    "process": [0.3, 0.5, 0.2],
    "sensor": [0.3, 0.1, 0.4],
    "gravity": 0.9,
    "gain": 0.4,
    "scale": 1.0,
    "delay": 0.3,
}


def updating(update):
    return kj.GaussianFilter(rule=kj.Taylor(), update=update)


def changed(array, index, value):
    array = np.array(array)
    array[index] = value
    return array


class Case(NamedTuple):
    ys: np.ndarray = ROWS
    dt: np.ndarray = np.array([0.3, 0.5, 0.2, 0.4, 0.3])
    prior_rank: int = 2
    process_rank: int = 2


CASES = {
    "ordinary": Case(),
    "P0 of rank one": Case(prior_rank=1),
    "P0 = 0, Q of rank one": Case(prior_rank=0, process_rank=1),
    "Q = 0": Case(process_rank=0),
    "P0 = Q = 0": Case(prior_rank=0, process_rank=0),
    "missing components": Case(ys=changed(ROWS, ([0, 2, 2, 3], [0, 0, 1, 1]), np.nan)),
    "all missing": Case(ys=np.nan * ROWS),
    "zero innovation": Case(ys=changed(ROWS, slice(2), 0)),
    "dt = 0": Case(dt=np.array([0, 0.5, 0, 0, 0.3])),
    "dt = 0, P0 of rank one": Case(dt=np.array([0, 0, 0.2, 0, 0.3]), prior_rank=1),
    "closed gate": Case(ys=changed(ROWS, ([1, 3, 3], [0, 0, 1]), [9, -7, 8])),
}


def covariance(entries, rank):
    """Whatever the entries, the rank stays."""
    factor = jnp.array([[entries[0], 0], [entries[1], entries[2]]])
    factor = jnp.where(np.arange(2)[None, :] < rank, factor, 0)
    return factor @ factor.T


def odd_model(point, case, late):
    """Both functions are odd, so from a mean of zero, a row of zeros is exactly as predicted."""
    return kj.Model(
        kj.Gaussian(point["mean"], covariance(point["prior"], case.prior_rank)),
        lambda x, dt: x + dt * jnp.array([x[1], -point["gravity"] * jnp.sin(x[0])]),
        lambda dt: dt * covariance(point["process"], case.process_rank),
        lambda x, dt: x + point["gain"] * jnp.sin(x[::-1]),
        covariance(point["sensor"], 2),
        delay=point["delay"] if late else None,
    )


def summary(out):
    """One number that every part of a result changes."""
    spread = jnp.sum(out.cov) + jnp.sum(out.cov**2)
    return out.log_likelihood + jnp.sum(jnp.sin(out.mean + 1)) + spread + 0.1 * jnp.sum(out.nis)


def unflatten(vector):
    ends = np.cumsum([np.size(value) for value in POINT.values()])
    return {
        name: vector[end - np.size(value) : end].reshape(np.shape(value))
        for (name, value), end in zip(POINT.items(), ends, strict=True)
    }


def flatten(**changes):
    return np.hstack(list((POINT | changes).values()))


def compiled_gradient(name, late, backend):
    def value(vector, case):
        point = unflatten(vector)
        model, method = odd_model(point, case, late), METHODS[name](point["scale"])
        return summary(kj.filter(model, method, case.ys, case.dt, jax.random.key(0), backend))

    return quickly_compiled(jax.value_and_grad(value))


def central_differences(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array(
        [(np.asarray(function(point + d)) - np.asarray(function(point - d))) for d in steps]
    ) / (2 * step)


def assert_gradient(function, point, label=""):
    value, gradient = function(point)
    assert np.isfinite(value) and np.isfinite(gradient).all(), label
    expected = central_differences(lambda moved: function(moved)[0], point)
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-6, err_msg=label)


@pytest.mark.parametrize(("name", "late", "backend"), FILTERS)
def test_gradient_equals_finite_differences(name, late, backend, subtests):
    gradient = compiled_gradient(name, late, backend)
    for label, case in CASES.items():
        point = flatten(mean=[0.0, 0.0]) if label == "zero innovation" else flatten()
        with subtests.test(label):
            assert_gradient(lambda moved, case=case: gradient(moved, case), point)
    if not late:
        return
    # If every row but the first is late, the second must repeat it.
    ends = [(1, -1e-7, Case(ys=0.3 * changed(ROWS, 1, ROWS[0]))), (0, 1e-7, Case(ys=0.3 * ROWS))]
    for delay, step, case in ends:
        with subtests.test(f"a delay of {delay}"):
            results = [gradient(flatten(delay=delay + i * step), case) for i in range(3)]
            one_sided = np.dot([-1.5, 2, -0.5], [float(value) for value, _ in results]) / step
            found = np.asarray(results[0][1])
            assert np.isfinite(found).all()
            if (name, delay) != ("rstcf", 0):  # It takes fewer points there, and so jumps.
                assert found[-1] == pytest.approx(one_sided, rel=1e-6, abs=1e-6)


def covariance_form(ys, m0, P0, F, Q, H, R):
    """The textbook filter's log likelihood, which takes no square root of P."""

    def step(belief, y):
        m, P = F @ belief[0], F @ belief[1] @ F.T + Q
        e, S = y - H @ m, H @ P @ H.T + R
        K = jnp.linalg.solve(S, H @ P).T
        return (m + K @ e, P - K @ S @ K.T), jax.scipy.stats.multivariate_normal.logpdf(e, 0 * e, S)

    return jnp.sum(jax.lax.scan(step, (m0, P0), ys)[1])


def square_root_form(backend):
    def log_likelihood(ys, m0, P0, F, Q, H, R):
        model = kj.Model(kj.Gaussian(m0, P0), F, Q, H, R)
        return kj.filter(model, kj.ckf(), ys, backend=backend).log_likelihood

    return log_likelihood


def pushed(log_likelihood):
    """A cart at a known start, with one random force: P0 = 0, and Q has rank one."""

    def function(theta):
        F, Q = jnp.array([[1, 0.5], [0, theta[2]]]), jnp.outer(theta[:2], theta[:2])
        R = theta[3] * np.eye(1)
        return log_likelihood(ROWS[:, :1], np.ones(2), np.zeros((2, 2)), F, Q, np.eye(1, 2), R)

    return function


def gradient_and_hessian(function):
    gradient = jax.grad(function)
    return quickly_compiled(jax.jacfwd(lambda theta: (gradient(theta),) * 2, has_aux=True))(
        np.array([0.25, 0.5, 0.9, 0.3])
    )[::-1]


@functools.cache
def plain_derivatives():
    with jax.numpy_rank_promotion("allow"):
        return gradient_and_hessian(pushed(covariance_form))


def test_hessian_at_deficient_rank_equals_covariance_form(backend):
    ours = gradient_and_hessian(pushed(square_root_form(backend)))
    for derivative, expected in zip(ours, plain_derivatives(), strict=True):
        np.testing.assert_allclose(derivative, expected, rtol=1e-9, atol=1e-11)


def test_large_state_at_any_rank():
    size, rng = LARGEST_SMALL + 2, np.random.default_rng(0)
    parts, ys = random_linear(rng, size, 3), rng.normal(size=(4, 3))
    roots = rng.normal(size=(2, 2, size, size)) / np.sqrt(size)

    @quickly_compiled
    @jax.value_and_grad
    def function(theta, ys, ranks):
        factors = roots[0] + theta[:2, None, None] * roots[1]
        factors = jnp.where(np.arange(size)[None, None, :] < ranks[:, None, None], factors, 0)
        P0, Q = factors @ factors.mT
        F, H, R = theta[2] * parts["F"], theta[3] * parts["H"], theta[4] * parts["R"]
        model = kj.Model(kj.Gaussian(parts["m0"], P0), F, Q, H, R)
        return summary(kj.filter(model, kj.ckf(), ys))

    ys = changed(ys, ([1, 2, 2, 2], [0, 0, 1, 2]), np.nan)
    for ranks in [(size, size), (3, size), (3, 2), (0, 1), (size, 0)]:
        at_rank = functools.partial(function, ys=ys, ranks=np.array(ranks))
        assert_gradient(at_rank, np.array([0.3, 0.4, 0.9, 1.1, 0.8]), f"ranks {ranks}")
