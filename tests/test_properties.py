"""What must hold on any model, tried on random ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kalmanjax as kj
from tests import problems

STATES, SENSORS, RUNS, STEPS = 3, 2, 5, 7
METHODS = {
    "ekf": kj.ekf(),
    "robust": kj.robust(),
    "unscented huber": kj.GaussianFilter(rule=kj.Unscented(kappa=-1.0), update=kj.Huber()),
}


def build(s):
    """`mix` takes the state to common coordinates, and `unmix` brings it back."""

    def f(x, u):
        common = s["mix"] @ x
        return s["unmix"] @ (s["F"] @ common + 0.2 * jnp.sin(common))

    def h(x, u):
        seen = s["H"] @ s["mix"] @ x
        return s["sensor_units"] * (seen + 0.1 * jnp.cos(seen))

    return kj.Model(kj.Gaussian(s["m0"], s["P0"]), f, s["Q"], h, s["R"])


@functools.cache
def runners(name):
    def whole(system, ys, backend):
        out = kj.filter(build(system), METHODS[name], ys, backend=backend)
        return out.mean, out.cov, out.log_likelihood

    def stepwise(system, ys):
        def step(state, y):
            state, estimate = kj.step(model, METHODS[name], state, y)
            return state, (estimate.mean, estimate.cov)

        model = build(system)
        last, rows = jax.lax.scan(step, kj.init(model, METHODS[name]), ys)
        return *rows, last.log_likelihood

    return jax.jit(whole, static_argnames="backend"), jax.jit(stepwise)


def in_other_coordinates(system, unmix, sensor_units):
    return system | {
        "mix": np.linalg.inv(unmix),
        "unmix": unmix,
        "sensor_units": sensor_units,
        "m0": unmix @ system["m0"],
        "P0": unmix @ system["P0"] @ unmix.T,
        "Q": unmix @ system["Q"] @ unmix.T,
        "R": system["R"] * np.outer(sensor_units, sensor_units),
    }


@pytest.mark.parametrize("name", METHODS)
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32 - 1),
    ranks=st.tuples(*[st.integers(0, STATES)] * 2),
    gaps=st.sampled_from([0.0, 0.3, 1.0]),
    exponents=st.lists(st.integers(-12, 12), min_size=5, max_size=5),
    order=st.permutations(range(STATES)),
)
def test_random_models(name, seed, ranks, gaps, exponents, order):
    rng = np.random.default_rng(seed)
    system = problems.random_linear(rng, STATES, SENSORS)
    system["P0"], system["Q"] = (problems.random_covariance(rng, STATES, rank) for rank in ranks)
    system = in_other_coordinates(system, np.eye(STATES), np.ones(SENSORS))
    ys = rng.standard_t(2, size=(RUNS, STEPS, SENSORS))
    ys[rng.random(ys.shape) < gaps] = np.nan
    whole, stepwise = runners(name)
    means, covs, log_likelihoods = batched = jax.device_get(whole(system, ys, "native"))

    def assert_same(found, expected=batched):
        for one, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(one, other, atol=1e-8, rtol=1e-8, equal_nan=False)

    assert np.linalg.eigvalsh(covs).min() >= -1e-12 * covs.max()
    for run in range(RUNS):
        alone = means[run], covs[run], log_likelihoods[run]
        assert_same(whole(system, ys[run], "xla"), alone)
        assert_same(stepwise(system, ys[run]), alone)

    # Sigma points follow the order of the states, so only the Jacobian is free of it.
    units = 10.0 ** np.array(exponents)
    unmix = np.diag(units[:STATES])[order if name == "ekf" else slice(None)]
    changed = in_other_coordinates(system, unmix, units[STATES:])
    mean, cov, log_likelihood = jax.device_get(whole(changed, ys * units[STATES:], "native"))
    mix, volume = changed["mix"], (~np.isnan(ys) @ np.log(units[STATES:])).sum(axis=1)
    assert_same((mean @ mix.T, mix @ cov @ mix.T, log_likelihood + volume))
