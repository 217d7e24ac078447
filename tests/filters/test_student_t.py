import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kalmanjax as kj
from tests import problems

KEY = jax.random.key(0)


def scalar(dof, delay):
    prior, process, sensor = (kj.StudentT(0.0, scale, dof) for scale in (2.0, 0.5, 1.0))
    return kj.Model(prior, 0.9, process, 1.0, sensor, delay=delay)


def drift(x, u):
    return jnp.array([x[0] + x[1], 0.9 * x[1] + 0.2 * jnp.sin(x[0])])


def slant(x, u):
    return jnp.sqrt(1 + x[:1] ** 2)


def nonlinear(dof, delay):
    prior = kj.StudentT([1.0, 0.5], [[1.0, 0.2], [0.2, 0.5]], dof)
    process, sensor = kj.StudentT(0.0, [0.1, 0.2], dof), kj.StudentT(0.0, 0.5, dof)
    return kj.Model(prior, drift, process, slant, sensor, delay=delay)


def moments(out):
    return np.r_[np.ravel(out.mean), np.ravel(out.cov)]


ON_TIME = [0.6794871795, 3.2213672329, 2.3361203819, 0.9038050625, 2.4183595995, 0.8300848545]
GAUSSIAN = [0.6794871795, 3.2539323830, 2.4862102314, 0.6794871795, 0.6818528827, 0.8471432551]
LATE = [0.6794871795, 3.1296529972, 2.0056324630, 0.9038050625, 3.9374668181, 2.1008133495]


@pytest.mark.parametrize(
    ("dof", "delay", "expected"),
    [(5, 0, ON_TIME), (5, 1e-12, ON_TIME), (np.inf, 0.3, GAUSSIAN), (5, 0.3, LATE)],
)
def test_pinned_scalar(dof, delay, expected, backend):
    out = kj.filter(scalar(dof, delay), kj.rstcf(dof), [1, 6, 2], backend=backend)
    np.testing.assert_allclose(moments(out), expected, atol=1e-9, rtol=0)


def test_pinned_nonlinear_and_its_limits(backend):
    def last(dof, delay):
        out = kj.filter(nonlinear(dof, delay), kj.rstcf(dof), [2, 3.5, 3], backend=backend)
        return np.r_[np.asarray(out.mean)[-1], np.asarray(out.cov)[-1][np.triu_indices(2)]]

    expected = [2.9110548509, 0.6050625235, 1.0349712202, 0.3195660908, 0.5573010901]
    np.testing.assert_allclose(last(5, 0.3), expected, atol=1e-9, rtol=0)
    np.testing.assert_allclose(last(1e9, 0.3), last(np.inf, 0.3), atol=1e-8, rtol=0)
    assert 1e-3 < np.abs(last(5, 1e-12) - last(5, 0)).max() < 1e-2


def test_stochastic_rule_is_exact_for_a_line_in_disguise(backend):
    model = scalar(5, 0.3)
    model = kj.Model(
        model.prior,
        lambda x, u: 0.9 * jnp.maximum(x, -1e9),
        model.process_noise,
        lambda x, u: jnp.maximum(x, -1e9),
        model.measurement_noise,
        delay=0.3,
    )
    out = kj.filter(model, kj.rstscf(), [1, 6, 2], key=KEY, backend=backend)
    np.testing.assert_allclose(moments(out), LATE, atol=1e-9, rtol=0)


def test_one_row_is_the_conditional_of_a_joint_t():
    system = problems.random_linear(np.random.default_rng(0), 2, 3)
    y, dof = np.array([4.0, np.nan, -3.0]), 4.5
    out = kj.filter(problems.linear_model(**system), kj.StudentTFilter(dof=dof), y[None])
    means, covs, _ = problems.kalman_filter(y[None], **system)
    F, H = system["F"], system["H"][::2]
    S = H @ (F @ system["P0"] @ F.T + system["Q"]) @ H.T + system["R"][::2, ::2]
    e, scale = y[::2] - H @ F @ system["m0"], S * (dof - 2) / dof
    # The conditional has dof + 2 degrees of freedom, and this multiple of the Schur complement.
    factor = (dof + e @ np.linalg.solve(scale, e)) / (dof + 2) * (dof - 2) / dof * (dof + 2) / dof
    np.testing.assert_allclose(out.mean, means)
    np.testing.assert_allclose(out.cov, factor * covs)
    np.testing.assert_allclose(out.log_likelihood, stats.multivariate_t.logpdf(e, None, scale, dof))


def test_bad_arguments():
    with pytest.raises(ValueError, match="dof must be above 2"):
        kj.rstcf(dof=2)
    with pytest.raises(ValueError, match="needs a key"):
        kj.filter(problems.level(), kj.rstscf(), [1.0])
    with pytest.raises(ValueError, match="samples must be at least 1"):
        kj.StochasticCubature(0)
