"""Every rule, update, fading and delay, each in at least one filter with the others."""

import jax
import numpy as np
import pytest

import kalmanjax as kj
from tests import problems

COMBINATIONS = [
    (kj.Taylor(), kj.Hyperbolic(), kj.StrongTracking(), kj.DelayHypotheses()),
    (kj.Cubature(), kj.Huber(), kj.MultipleFading(), kj.DelayAugmentation()),
    (kj.Cubature(5), kj.Gate(), None, kj.DelayHypotheses()),
    (kj.SimplexCubature(), kj.VariationalStudentT(), kj.MultipleFading(), kj.IgnoreDelay()),
    (kj.SimplexCubature(5), kj.Correntropy(), kj.StrongTracking(), kj.DelayAugmentation()),
    (kj.Unscented(), kj.ScaleMixture(per_sensor=True), None, kj.DelayAugmentation()),
    (kj.GaussHermite(), kj.Kalman(), kj.MultipleFading(), kj.DelayHypotheses()),
    (kj.StochasticCubature(3), kj.AdaptiveNoise(), kj.StrongTracking(), kj.IgnoreDelay()),
]
ROWS = np.array([[1.2], [1.1], [np.nan], [2.9], [1.4]])


def h(x, u):
    return (x[0] ** 2 + x[1] ** 2) ** 0.5


@pytest.mark.parametrize(
    "parts", COMBINATIONS, ids=lambda parts: "-".join(type(part).__name__ for part in parts)
)
def test_under_jit_vmap_and_grad(parts):
    def score(noise):
        model = problems.pendulum(measurement=h, measurement_noise=noise, delay=0.3)
        out = kj.filter(model, kj.GaussianFilter(*parts), ROWS, key=jax.random.key(0))
        return out.log_likelihood + out.mean.sum() + out.chol.sum()

    step = 1e-6
    noises = 0.05 + step * np.array([-1, 0, 1])
    values, slopes = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(score)))(noises))
    assert slopes[1] == pytest.approx((values[2] - values[0]) / (2 * step), rel=1e-6)
