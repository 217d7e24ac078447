"""Small experiments that the tests share, so that they share compilations too."""

import jax
import jax.numpy as jnp
import numpy as np

import kalmanjax as kj
from tests.problems import level

STEPS = 12


def mean_absolute_error(run):
    return jnp.mean(jnp.abs(run.error[4:, 0]))


def squared_errors(run):
    return run.error[:, 0] ** 2


def strays(run):
    return run.mse[0] > 1.2


def time_averaged_rmse(mse):
    return np.sqrt(mse).mean()


def walk(runs=200, seed=0, sensor=1.0, steps=STEPS, names=("right", "wrong"), **changes):
    """A random walk, filtered with the right model and with one that distrusts the sensor."""
    methods = dict(zip(names, [kj.ekf(), (level(sensor=9.0), kj.ekf())], strict=True))
    options = {
        "scores": {
            "mae": mean_absolute_error,
            "phase": kj.Score(squared_errors, time_averaged_rmse),
        },
        "lost": strays,
        "chunk_size": 40,
    }
    scenario = kj.Scenario(level(sensor=sensor), steps)
    key = jax.random.key(seed)
    return kj.monte_carlo(scenario, methods, runs=runs, key=key, **(options | changes))


def assert_same(report, expected, rtol=1e-11):
    import xarray

    xarray.testing.assert_allclose(report.to_xarray(), expected.to_xarray(), rtol=rtol, atol=0)
    for name in expected:
        np.testing.assert_array_equal(report[name].lost_runs, expected[name].lost_runs)
