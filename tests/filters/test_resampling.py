import functools

import jax
import numpy as np
import pytest

import kalmanjax as kj

SCHEMES = ["systematic", "stratified", "residual", "multinomial"]
DRAWS = 20_000


@functools.cache
def sampler(scheme):
    def draw(weights):
        keys = jax.random.split(jax.random.key(0), DRAWS)
        return jax.vmap(lambda key: kj.resample(weights, key=key, scheme=scheme))(keys)

    return jax.jit(draw)


def counts(scheme, weights):
    ancestors = np.asarray(sampler(scheme)(np.array(weights)))
    return (ancestors[:, :, None] == np.arange(4)).sum(axis=1)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "weights", [[0.4, 0.3, 0.2, 0.1], [0.0, 7.0, 3.0, 0.0], [0.0, 0.0, 0.0, 1e-30], [1.0] * 4]
)
def test_mean_counts_are_the_weights(scheme, weights):
    found = counts(scheme, weights)
    errors = np.abs(found.mean(axis=0) - 4 * np.array(weights) / sum(weights))
    assert (errors <= 4 * found.std(axis=0) / np.sqrt(DRAWS) + 1e-12).all()
    assert (found.sum(axis=1) == 4).all()


def test_each_scheme_has_its_own_variance():
    variances = [counts(scheme, [0.4, 0.3, 0.2, 0.1])[:, 1].var() for scheme in SCHEMES]
    expected = [0.2 * 0.8, 0.4 * 0.6 + 0.8 * 0.2, 2 * 0.1 * 0.9, 4 * 0.3 * 0.7]
    np.testing.assert_allclose(variances, expected, rtol=0.05)


@pytest.mark.parametrize(
    ("weights", "scheme", "message"),
    [
        ([1.0, -1.0], "systematic", "at least 0"),
        ([0.0, 0.0], "systematic", "all zero"),
        ([[1.0]], "systematic", "must be a vector"),
        ([1.0], "best", "one of 'systematic'"),
    ],
)
def test_bad_input(weights, scheme, message):
    with pytest.raises(ValueError, match=message):
        kj.resample(weights, key=jax.random.key(0), scheme=scheme)
