import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kalmanjax as kj

KEYS = jax.random.split(jax.random.key(0), 4000)


def linearise(rule, function, size):
    def one(key):
        found = rule.linearise(function, kj.Belief(jnp.zeros(size), jnp.eye(size)), key)
        return found.value, found.slope, found.slope @ found.slope.T + found.residual.cov

    return jax.vmap(one)(KEYS)


def assert_unbiased(samples, expected):
    samples = np.asarray(samples)
    assert abs(samples.mean() - expected) < 4 * samples.std() / np.sqrt(len(samples))


@pytest.mark.parametrize(("size", "dofs"), [(3, [3.0, 12.0, np.inf]), (2, [None])])
def test_exact_to_degree_three_and_unbiased_beyond(size, dofs):
    def function(x):
        cubic = x[0] ** 2 + 2 * x[1] ** 2 + x[0] * x[1] + x[0] ** 3
        return jnp.stack([cubic, 3 * x[1], jnp.abs(x[0]), jnp.abs(x[-1]), x[0] * x[1]])

    @jax.jit
    def run(dof):
        rule = kj.StochasticCubature(5)
        return linearise(rule if dof is None else kj.StudentTFilter(rule, dof).rule, function, size)

    for dof in dofs:
        value, slope, cov = map(np.asarray, run(dof))
        np.testing.assert_allclose(value[:, :2] - [3, 0], 0, atol=1e-12)
        np.testing.assert_allclose(slope[:, 1] - 3 * np.eye(size)[1], 0, atol=1e-12)
        np.testing.assert_allclose(cov[:, 1, 1], 9)
        np.testing.assert_allclose(cov[:, 2, 2] + value[:, 2] ** 2, 1)
        gaussian = dof in (None, np.inf)
        marginal = stats.norm() if gaussian else stats.t(dof, scale=np.sqrt(1 - 2 / dof))
        assert_unbiased(value[:, 2], marginal.expect(np.abs))
        assert_unbiased(value[:, 3], marginal.expect(np.abs))
        if dof != 3:
            assert_unbiased(cov[:, 4, 4], marginal.moment(4) / 3)
            assert_unbiased(slope[:, 0, 0], marginal.moment(4))
