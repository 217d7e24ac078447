import jax
import numpy as np
import pytest

import kalmanjax as kj
from kalmanjax.studies import fading

# Errors and their standard errors over 200 runs, from an independent NumPy implementation.
ARM = {
    "jumps": ([0.0380, 0.0308, 0.032, 0.035], [0.0006, 0.0006, 0.002, 0.002]),
    "noise": ([0.0786, 0.0786, 0.080, 0.079], [0.0004, 0.0004, 0.004, 0.004]),
    "nominal": ([0.0345, 0.0297, 0.033, 0.035], [0.0006, 0.0006, 0.001, 0.001]),
}


def assert_agrees(scenario, method, expected, se):
    found = fading.compare(scenario, {"": method}, 200, jax.random.key(0)).figure("", "error")
    assert (np.abs(found.value - expected) < 3 * np.hypot(found.se, se)).all(), found


@pytest.mark.parametrize("case", ARM)
def test_multiple_fading_on_the_arm(case):
    assert_agrees(fading.arm(case), kj.mstsckf(), *ARM[case])


def test_shared_factor_follows_an_unmeasured_velocity():
    method = kj.mstsckf(unmeasured=[1])
    assert_agrees(fading.velocity_jump(), method, [0.479, 0.193], [0.006, 0.002])


def test_each_reading_of_the_arm_overflows_where_numpy_does():
    assert [fading.overflow_step(name) for name in fading.MECHANICS] == [1627, 253, None]
