import jax
import numpy as np
import pytest

import kalmanjax as kj
from tests import problems


def test_moments_follow_the_model_with_singular_process_noise(backend):
    F, Q = np.array([[1.0, 1], [0, 1]]), np.array([[0.25, 0.5], [0.5, 1]])
    model = kj.Model(kj.Gaussian([0, 1], 0), F, Q, [1, 0], kj.Gaussian(5, 4))
    run = kj.simulate(model, 2, key=jax.random.key(0), runs=50_000, backend=backend)
    states, ys = np.asarray(run.states), np.asarray(run.measurements)
    np.testing.assert_allclose(states[:, 0, 0] - 1, (states[:, 0, 1] - 1) / 2, atol=1e-12)
    np.testing.assert_allclose(states[:, 1].mean(axis=0), [2, 1], atol=0.03)
    np.testing.assert_allclose(np.cov(states[:, 1].T), F @ Q @ F.T + Q, rtol=0.03)
    noise = ys[..., 0] - states[..., 0]
    np.testing.assert_allclose(noise.mean(axis=0), 5, atol=0.04)
    np.testing.assert_allclose(np.cov(noise.T), 4 * np.eye(2), atol=0.1)


def test_inputs_drive_their_own_row_and_angles_wrap():
    model = kj.Model(
        kj.Gaussian(0, 0), lambda x, u: x + u, 0, lambda x, u: 2 * x, 0, None, (0,), (0,)
    )
    run = kj.simulate(model, 3, key=jax.random.key(0), inputs=[1.0, 1.0, 2.0])
    np.testing.assert_allclose(np.ravel(run.states), [1, 2, 4 - 2 * np.pi])
    np.testing.assert_allclose(np.ravel(run.measurements), [2, 4 - 2 * np.pi, 8 - 2 * np.pi])


def test_more_than_fits_in_memory_is_refused():
    with pytest.raises(ValueError, match="GB"):
        kj.simulate(problems.level(), 10**7, key=jax.random.key(0), runs=10**7)
