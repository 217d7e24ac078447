import jax
import numpy as np
import pytest

from kalmanjax import linalg
from tests import problems

SIZES = pytest.mark.parametrize("size", [4, linalg.LARGEST_SMALL + 2], ids=["small", "large"])


def with_dependent_rows(rng, size):
    columns = rng.normal(size=(size, size + 3))
    columns[0], columns[2] = 0, -3 * columns[1]
    return columns


@SIZES
def test_factors_are_numpys_at_full_rank_and_have_zero_columns_below_it(size):
    rng = np.random.default_rng(0)
    both = jax.jit(lambda columns: (linalg.tria(columns), linalg.cholesky(columns @ columns.T)))
    units = 10.0 ** rng.integers(-20, 20, size)[:, None]
    full = rng.normal(size=(size, size + 3))
    for chol in both(units * full):
        np.testing.assert_allclose(
            np.asarray(chol) / units, np.linalg.cholesky(full @ full.T), atol=1e-11
        )
    deficient = with_dependent_rows(rng, size)
    for chol in both(units * deficient):
        chol = np.asarray(chol) / units
        np.testing.assert_allclose(chol @ chol.T, deficient @ deficient.T, atol=1e-11)
        assert not chol[:, [0, 2]].any() and not np.triu(chol, 1).any()


@SIZES
def test_indefinite_matrix_has_no_finite_factor(size):
    cov = np.eye(size)
    cov[-1, -2] = cov[-2, -1] = 2
    assert np.isnan(linalg.cholesky(cov)).any()


@SIZES
def test_signed_columns_subtract_or_are_dropped(size):
    rng = np.random.default_rng(1)
    columns, signed = rng.normal(size=(size, 3 * size)), rng.normal(size=(size, 2))
    decompose = jax.jit(linalg.decompose)
    for weights, kept in [([0.5, -0.01], [0.5, -0.01]), ([0.5, -100.0], [0.5, 0.0])]:
        chol, multipliers, variances, dropped = map(
            np.asarray, decompose(columns, signed, np.array(weights))
        )
        expected, unit = columns @ columns.T + signed * kept @ signed.T, np.eye(size) + multipliers
        np.testing.assert_allclose(chol, np.linalg.cholesky(expected), atol=1e-11)
        np.testing.assert_allclose(unit * variances @ unit.T, expected, atol=1e-11)
        assert dropped == (weights != kept)


@SIZES
def test_solves_skip_zero_pivots(size):
    rng = np.random.default_rng(2)
    chol = np.linalg.cholesky(problems.random_covariance(rng, size))
    chol[:, 1] = 0
    live = np.ix_(*[np.arange(size) != 1] * 2)
    inverse = np.zeros((size, size))
    inverse[live] = np.linalg.inv(chol[live])
    np.testing.assert_allclose(linalg.solve_lower(chol, np.eye(size)), inverse, atol=1e-11)
    np.testing.assert_allclose(linalg.solve_upper(chol, np.eye(size)), inverse.T, atol=1e-11)
