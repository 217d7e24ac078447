"""One model for many cases, so that each update is compiled once for each back end.

It has two states and two sensors. Its inputs choose the noises, and whether the sensors are
linear or measure the ranges to (0, 0) and (10, 0).
"""

import jax
import jax.numpy as jnp
import numpy as np

import kalmanjax as kj

NAN = np.nan
RUNS, ROWS = 400, 3
CORRELATED = np.array([[1.0, 0.8], [0.8, 2.0]])
SLOPES = np.array([[1.0, 0.5], [-0.3, 1.0]])
EVERY_OPTION = {"skew": [0.1, 0.1], "noise_forgetting": 0.98, "nominal_forgetting": 0.98}


def _measure(x, u):
    ranges = jnp.sqrt((x[0] - np.array([0, 10], x.dtype)) ** 2 + x[1] ** 2 + 1 - u["ranges"])
    return u["ranges"] * ranges + jnp.sum(u["H"] * x[None, :], axis=1)


def _stay(x, u):
    return x


def _process_noise(u):
    return u["Q"]


def _measurement_noise(u):
    return u["R"]


def run(update, ys, backend, *, m0=(0.0, 0.0), P0=1.0, Q=0.1, R=CORRELATED, H=SLOPES):
    """Filters three rows, or RUNS runs of them. `H=None` measures ranges."""
    ys = np.asarray(ys, float)
    inputs = {
        "Q": np.full(ROWS, Q, float),
        "R": np.broadcast_to(R, (ROWS, 2, 2)).astype(float),
        "H": np.broadcast_to(0 if H is None else H, (ROWS, 2, 2)).astype(float),
        "ranges": np.full(ROWS, float(H is None)),
    }
    # A zero in a NumPy matrix would be compiled in.
    prior = kj.Gaussian(m0, 1.0)
    prior = jax.tree.unflatten(
        jax.tree.structure(prior), [prior.mean, jax.device_put(P0 * np.eye(2))]
    )
    model = kj.Model(prior, _stay, _process_noise, _measure, _measurement_noise)
    method = kj.GaussianFilter(update=update)
    out = kj.filter(model, method, np.broadcast_to(ys, (RUNS, ROWS, 2)), inputs, backend=backend)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0 if ys.ndim == 2 else ...], out)


def covs(out):
    return out.chol @ np.swapaxes(out.chol, -1, -2)


def scalar(update, ys, backend, sensor=1, **settings):
    """A random walk seen with unit variance by one sensor, while a correlated one is absent."""
    rows = np.full((*np.shape(ys), 2), NAN)
    rows[..., sensor] = ys
    R = np.array([[1.0, 0.8], [0.8, 1.0]]) * settings.pop("R", 1.0)
    return run(update, rows, backend, R=R, H=[[1.0, 0], [1, 0]], **settings)


def ranges(update, backend):
    """The mean and the covariance's trace after two rows of ranges."""
    ys = [[6.5, 7.5], [15, 7.9], [NAN, NAN]]
    out = run(update, ys, backend, m0=(4.0, 5.0), R=np.diag([1.0, 2.0]), H=None)
    return [*out.mean[1], np.trace(covs(out)[1])]


def first_row_density(update, backend, **settings):
    """Values of one row, their densities, and weights that integrate over them."""
    grid = np.linspace(-11, 11, RUNS)
    ys = np.sinh(grid)
    out = scalar(update, np.c_[ys, np.full((RUNS, 2), NAN)], backend, **settings)
    return ys, np.exp(out.log_likelihood), np.cosh(grid) * (grid[1] - grid[0])


def reference(absorb, ys, R=CORRELATED):
    """The rig's linear model in covariance form, with `absorb(m, P, y, H, R, seen)` for a row."""
    m, P, means, spreads, total = np.zeros(2), np.eye(2), [], [], 0.0
    for y, noise in zip(np.asarray(ys), np.broadcast_to(R, (ROWS, 2, 2)), strict=True):
        P, seen = P + 0.1 * np.eye(2), ~np.isnan(y)
        if seen.any():
            m, P, score = absorb(m, P, y[seen], SLOPES[seen], noise[np.ix_(seen, seen)], seen)
            total += score
        means.append(m)
        spreads.append(P)
    return np.array(means), np.array(spreads), total


def assert_equal_to(out, expected, atol=1e-10):
    for found, value in zip((out.mean, covs(out), out.log_likelihood), expected, strict=False):
        np.testing.assert_allclose(found, value, atol=atol, rtol=0)
