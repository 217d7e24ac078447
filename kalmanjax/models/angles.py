"""Components that wrap at ±π."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def wrap(values: Float[Array, "*batch n"], angles: tuple[int, ...]) -> Float[Array, "*batch n"]:
    """Brings the listed components of the last axis into [-π, π]. Those inside do not change."""
    if not angles:
        return values
    is_angle = np.zeros(values.shape[-1], bool)
    is_angle[list(angles)] = True
    wrapped = values - 2 * np.pi * jnp.round(values * (0.5 / np.pi))
    return jnp.where(is_angle.reshape((1,) * (values.ndim - 1) + (-1,)), wrapped, values)
