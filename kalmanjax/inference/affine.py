"""A row of a model as two affine maps, and the linear model that such rows make up."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from kalmanjax.filters.base import Row
from kalmanjax.filters.linearising import innovate, propagate
from kalmanjax.inference.regression import rounding_in
from kalmanjax.linalg import matmul, solve_upper
from kalmanjax.models.angles import wrap
from kalmanjax.models.distributions import Belief
from kalmanjax.models.model import Model, Stage
from kalmanjax.rules.affine import is_affine
from kalmanjax.rules.base import AbstractRule, Residual
from kalmanjax.rules.projection import subkey
from kalmanjax.rules.taylor import Taylor


class AffineRow(NamedTuple):
    """`d = transition d_before + offset + process_chol w`, and `y = measurement d + sensor_chol v`.

    Each `d` is a state's deviation from a track, so no angle in it wraps. `y` is NaN where missing.
    """

    transition: Float[Array, "n n"]
    offset: Float[Array, " n"]
    process_chol: Float[Array, "n n"]
    y: Float[Array, " m"]
    measurement: Float[Array, "m n"]
    sensor_chol: Float[Array, "m m"]


class SensorNoise(NamedTuple):
    """The terms of an affine row's `sensor_chol`, which a robust update treats differently."""

    noise: Float[Array, "m k"]
    residual: Residual


def linearise_row(
    rule: AbstractRule,
    stage: Stage,
    before: Belief,
    after: Belief,
    y: Float[Array, " m"],
    key: PRNGKeyArray | None,
) -> tuple[AffineRow, SensorNoise]:
    """The transition linearised over `before`, and the measurement over `after`.

    What a point rule finds that is not linear becomes noise.
    """
    observed = ~jnp.isnan(y)
    row = Row(jnp.where(observed, y, 0), observed, None, jnp.zeros((), np.int32), key)
    identity = jnp.eye(stage.size, dtype=stage.dtype)
    prediction = propagate(rule, stage, before, subkey(key, 0))
    innovation = innovate(rule, stage, after, row, subkey(key, 1))
    # Over a standard normal, Taylor's slope is the Jacobian.
    transition = propagate(Taylor(), stage, Belief(before.mean, identity), None).motion.slope
    measurement = innovate(Taylor(), stage, Belief(after.mean, identity), row, None).slope
    if not isinstance(rule, Taylor):
        transition = _matching(transition, prediction.motion.slope, before, prediction.motion.value)
        measurement = _matching(measurement, innovation.slope, after, row.y - innovation.value)
    affine = AffineRow(
        transition,
        wrap(prediction.belief.mean - after.mean, stage.state_angles),
        prediction.motion.residual.plus(prediction.noise).chol,
        jnp.where(observed, innovation.value, jnp.nan),
        measurement,
        innovation.unexplained.chol,
    )
    return affine, SensorNoise(innovation.noise, innovation.residual)


def _matching(jacobian: Array, slope: Array, belief: Belief, value: Array) -> Array:
    """The matrix `M` with `M chol = slope`, for a function with about this value.

    Where the belief is too narrow for a rule's points to tell, it is the Jacobian.
    """
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    excess = slope - matmul(jacobian, belief.chol)
    reach = jnp.abs(belief.mean) + jnp.sum(jnp.abs(belief.chol), axis=1)
    sizes = jnp.abs(value) + matmul(jnp.abs(jacobian), reach)
    excess -= rounding_in(excess, sizes[:, None])
    return jacobian + solve_upper(belief.chol, excess.T).T


def affine_model(prior: Belief) -> Model:
    """The model whose inputs are `AffineRow`s."""
    return Model(
        prior,
        lambda deviation, row: matmul(row.transition, deviation) + row.offset,
        lambda row: Belief(jnp.zeros_like(row.offset), row.process_chol),
        lambda deviation, row: matmul(row.measurement, deviation),
        lambda row: Belief(jnp.zeros_like(row.y), row.sensor_chol),
    )


def is_linear(model: Model, u: Any) -> bool:
    """Whether the model's operations prove it linear in the state and the noises, with no angles."""
    stage, size = model.at(u), model.size

    def is_affine_in_both(function: Any, noise_size: int) -> bool:
        both = jnp.zeros(size + noise_size, stage.dtype)
        return is_affine(lambda z: function(z[:size], z[size:]), both)

    return (
        not (stage.angles or stage.state_angles)
        and is_affine_in_both(stage.move, stage.process_noise.size)
        and is_affine_in_both(stage.sense, stage.measurement_noise.size)
    )
