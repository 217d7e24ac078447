import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmanjax as kj
from kalmanjax.rules.affine import is_affine
from tests import problems

RULES = {
    "cubature3": (kj.Cubature(), 3),
    "cubature5": (kj.Cubature(5), 5),
    "simplex3": (kj.SimplexCubature(), 3),
    "simplex5": (kj.SimplexCubature(5), 5),
    "unscented": (kj.Unscented(), 3),
    "scaled": (kj.Unscented(0.5, 2.0, 1.0), 3),
    "hermite3": (kj.GaussHermite(), 5),
    "hermite4": (kj.GaussHermite(4), 7),
}


def all_points(rule, size):
    offsets, weights, bonus = map(np.asarray, rule.points(size, float, None))
    weights = np.r_[weights, weights, 1 - 2 * weights.sum()]
    return np.r_[offsets, -offsets, np.zeros((1, size))], weights, bonus


@pytest.mark.parametrize("name", RULES)
def test_integrates_every_monomial_up_to_its_degree(name):
    rule, degree = RULES[name]
    for size in (1, 2, 5) if "hermite" in name or "scaled" in name else (1, 2, 4, 5, 8):
        points, weights, _ = all_points(rule, size)
        for order in range(degree + 1):
            for factors in itertools.combinations_with_replacement(range(size), order):
                powers = np.bincount(np.array(factors, int), minlength=size)
                exact = math.prod(0 if p % 2 else math.prod(range(1, p, 2)) for p in powers)
                assert weights @ np.prod(points**powers, axis=1) == pytest.approx(exact, abs=1e-11)


@pytest.mark.parametrize("size", [1, 2, 3, 6, 7, 13])
def test_cubature_s_residual_is_the_scatter_of_its_pairs_in_one_column_fewer(size):
    mixing = np.random.default_rng(size).normal(size=(3, size))

    def function(x, xp=jnp):
        return xp.expm1(mixing @ x / size)

    belief = kj.Belief(np.zeros(size), np.eye(size))
    value, _, residual = kj.Cubature().linearise(function, belief, None)
    middles = np.array([function(z, np) + function(-z, np) for z in size**0.5 * np.eye(size)]) / 2
    assert residual.columns.shape == (3, size - 1)
    np.testing.assert_allclose(value, middles.mean(0), atol=1e-14)
    np.testing.assert_allclose(residual.cov, np.cov(middles.T, bias=True), atol=1e-14)


@pytest.mark.parametrize("name", RULES)
def test_linearisation_equals_weighted_sums_and_reproduces_the_covariance(name):
    rule, size = RULES[name][0], 5
    rng = np.random.default_rng(0)
    mean, cov = rng.normal(size=size), problems.random_covariance(rng, size)
    chol = np.linalg.cholesky(cov)

    def function(x, xp=jnp):
        return xp.concatenate([x - mean, xp.sin(x[:2] * x[3:]) - np.sin(mean[:2] * mean[3:])])

    @jax.jit
    def linearise(belief):
        value, slope, residual = rule.linearise(function, belief, None)
        return value, slope, slope @ slope.T + residual.cov

    value, slope, spread = map(np.asarray, linearise(kj.Belief(mean, chol)))
    points, weights, bonus = all_points(rule, size)
    values = np.array([function(mean + chol @ point, np) for point in points])
    deviations = values - weights @ values
    np.testing.assert_allclose(value, weights @ values, atol=1e-12)
    weights[-1] += bonus
    np.testing.assert_allclose(slope, (weights * deviations.T) @ points, atol=1e-12)
    np.testing.assert_allclose(spread, (weights * deviations.T) @ deviations, atol=1e-12)
    np.testing.assert_allclose(spread[:size, :size], cov, atol=1e-12)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: np.ones((2, 3)) @ x + 1, True),
        (lambda x: jnp.array([x[0] + 0.1 * x[1], -x[2] / 3]), True),
        (lambda x: x.at[0].add(jnp.sin(2.0) * x[1])[::-1], True),
        (lambda x: x * x[0], False),
        (lambda x: 1 / x, False),
        (lambda x: jnp.where(x > 0, x, 0), False),
        (lambda x: x.astype(int).astype(float), False),
        (lambda x: x % 1.0, False),
        (jax.nn.relu, False),
        (jax.lax.stop_gradient, False),
    ],
)
def test_recognises_only_affine_functions(function, expected):
    assert is_affine(function, np.ones(3)) is expected


def test_negative_term_is_dropped_and_counted_only_where_it_spoils_the_covariance():
    # With x standard normal, these points give x² the variance `beta` exactly.
    def predicted(beta):
        model = kj.Model(kj.Gaussian(0.0, 1.0), square, 0.5, 1.0, 1.0)
        out = kj.filter(model, kj.ukf(1.0, beta, 0.0), [np.nan])
        return np.asarray(out.cov).item(), np.asarray(out.extras["dropped_terms"]).item()

    def square(x, u):
        return x**2

    assert predicted(-0.2) == (pytest.approx(0.3), 0)
    assert predicted(-2.0) == (pytest.approx(0.5), 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kj.Cubature(4), "degree must be 3 or 5"),
        (lambda: kj.GaussHermite(1), "order must be at least 2"),
        (lambda: kj.Unscented(alpha=0), "alpha must be above 0"),
        (lambda: kj.init(problems.pendulum(), kj.ukf(kappa=-2)), "kappa must be above -2"),
        (lambda: kj.GaussianFilter(rule=kj.Cubature), "rule must be an object"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
