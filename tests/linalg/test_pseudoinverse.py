import jax
import numpy as np
import pytest

from kalmanjax.linalg import pseudoinverse


@pytest.mark.parametrize(("shape", "dtype"), [((3, 5), np.float64), ((5, 3), np.float32)])
def test_every_rank(shape, dtype):
    rng = np.random.default_rng(0)
    rows, columns = shape
    cases = [rng.normal(size=(rows, r)) @ rng.normal(size=(r, columns)) for r in [0, 1, 2, 3] * 20]
    cases += [np.eye(*shape)[::-1], np.eye(*shape) * np.logspace(0, -8, rows * 2)[:rows, None]]
    found = np.asarray(jax.jit(jax.vmap(pseudoinverse))(np.array(cases, dtype)))
    assert found.dtype == dtype
    for matrix, inverse in zip(cases, found, strict=True):
        expected = np.linalg.pinv(matrix, rcond=1e-10)
        tolerance = 1e3 * np.finfo(dtype).eps * np.abs(expected).max()
        np.testing.assert_allclose(inverse, expected, atol=tolerance, rtol=0)
