"""Conditioning a factored Gaussian on a linear observation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kalmanjax.hints import assume_finite, written_out_scan
from kalmanjax.linalg.factors import Decomposition, tria
from kalmanjax.linalg.products import (
    LARGEST_SMALL,
    inverse_root,
    matmul,
    reciprocal,
    scale_columns,
    solve_lower,
)


class Conditioned(NamedTuple):
    """What an observation does to `x = chol z`, and how likely it was.

    Component `i` of the observation, given the earlier ones, has variance `variances[i]` and lay
    `whitened[i]` standard deviations from its mean.
    """

    shift: Float[Array, " n"]
    chol: Float[Array, "n n"]
    whitened: Float[Array, " m"]
    variances: Float[Array, " m"]

    def log_density(self, observed: Bool[Array, " m"]) -> Float[Array, ""]:
        """The Gaussian log density of the observed components that have any variance."""
        counted = observed & (self.variances != 0)
        scales = jnp.log(2 * np.pi * jnp.where(counted, self.variances, 1))
        return -0.5 * jnp.sum(self.whitened**2 + jnp.where(counted, scales, 0))


@jax.jit
def condition_on(
    chol: Float[Array, "n n"],
    slope: Float[Array, "m n"],
    noise: Decomposition,
    observation: Float[Array, " m"],
) -> Conditioned:
    """Conditions `x = chol z`, with `z` standard normal, on `slope z + noise = observation`."""
    if max(slope.shape) > LARGEST_SMALL:
        return _all_at_once(chol, slope, noise, observation)
    return _one_at_a_time(chol, slope, noise, observation)


def absorb_scalar(
    rows: Float[Array, "r k"],
    scales: Float[Array, " k"],
    row: Float[Array, " k"],
    noise: Array,
    weight: Array | float = 1.0,
) -> tuple[Float[Array, "r k"], Float[Array, " k"], Float[Array, " r"], Float[Array, ""]]:
    """Bierman's update: it subtracts no variances, so a sharp sensor loses no digits.

    The covariance is `rows D rows'`, with `D = diag(scales)`. With `c = rows D row` and
    `s = noise + weight row' D row`, it loses `weight c c' / s`, so a negative weight makes it grow.
    Returns the new rows, which keep their trailing zeros, the new scales, `c` and `s`.
    """
    scaled = assume_finite(scales) * row
    totals = _tail_sums(jnp.append(weight * (scaled * row), noise))
    inverses = reciprocal(totals)
    exact = totals[:-1] == 0
    scales = scales * jnp.where(exact, 1, totals[1:] / jnp.where(exact, 1, totals[:-1]))
    covariances = _tail_sums(jnp.pad(rows * scaled[None, :], ((0, 0), (0, 1))))
    rows = rows - covariances[:, 1:] * (weight * row * inverses[1:])[None, :]
    return rows, scales, covariances[:, 0], totals[0]


def _one_at_a_time(
    chol: Array, slope: Array, noise: Decomposition, observation: Array
) -> Conditioned:
    count, size = slope.shape

    def absorb(carry: tuple[Array, Array, Array], step: tuple) -> tuple[tuple, tuple]:
        rows, scales, rest = assume_finite(carry[0]), carry[1], assume_finite(carry[2])
        index, multipliers, noise_variance = step
        row, surprise = rows[index], rest[index]
        rows, rest = rows - multipliers[:, None] * row[None, :], rest - multipliers * surprise

        rows, scales, covariances, variance = absorb_scalar(rows, scales, row, noise_variance)
        rest = rest - covariances * (surprise * reciprocal(variance))
        return (rows, scales, rest), (surprise, variance)

    rows, rest = jnp.concatenate([slope, jnp.tril(chol)]), jnp.pad(observation, (0, size))
    multipliers = assume_finite(jnp.pad(noise.multipliers.T, ((0, 0), (0, size))))
    steps = np.arange(count, dtype=np.uint32), multipliers, noise.variances
    start = rows, jnp.ones(size, chol.dtype), rest
    (rows, scales, rest), (surprises, variances) = written_out_scan(absorb, start, steps)
    impossible = (variances == 0) & (surprises != 0)
    whitened = jnp.where(impossible, jnp.inf, surprises * inverse_root(variances))
    return Conditioned(-rest[count:], scale_columns(rows[count:], scales), whitened, variances)


def _all_at_once(
    chol: Array, slope: Array, noise: Decomposition, observation: Array
) -> Conditioned:
    count = len(slope)
    joint = tria(jnp.concatenate([slope, chol]), jnp.pad(noise.chol, ((0, len(chol)), (0, 0))))
    whitened = solve_lower(joint[:count, :count], observation)
    shift = matmul(joint[count:, :count], whitened)
    return Conditioned(shift, joint[count:, count:], whitened, jnp.diagonal(joint)[:count] ** 2)


def _tail_sums(terms: Array) -> Array:
    return jax.lax.cumsum(terms, axis=terms.ndim - 1, reverse=True)
