"""Conditioning a factored Gaussian on a linear observation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kalmanjax.hints import assume_finite, written_out_scan
from kalmanjax.linalg.factors import Decomposition, tria
from kalmanjax.linalg.products import LARGEST_SMALL, inverse_root, matmul, solve_lower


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
    rows: Float[Array, "r k"], row: Float[Array, " k"], noise: Array, weight: Array | float = 1.0
) -> tuple[Float[Array, "r k"], Float[Array, " r"], Float[Array, ""], Float[Array, ""]]:
    """Carlson's update of a factor: it subtracts no variances, so a sharp sensor loses no digits.

    With `c = rows row` and `s = noise + weight |row|²`, it returns a factor of
    `rows rows' - weight c c' / s` that keeps trailing zeros, then `c`, `s` and `1 / sqrt(s)`. A
    negative weight makes the covariance grow.
    """
    totals = _tail_sums(jnp.append(weight * row**2, noise))
    roots = inverse_root(totals)
    both_roots = roots[:-1] * roots[1:]
    kept = assume_finite(jnp.where(totals[:-1] == 0, 1, totals[1:] * both_roots))
    covariances = _tail_sums(jnp.pad(rows * row[None, :], ((0, 0), (0, 1))))
    rows = rows * kept[None, :] - covariances[:, 1:] * (weight * row * both_roots)[None, :]
    return rows, covariances[:, 0], totals[0], roots[0]


def _one_at_a_time(
    chol: Array, slope: Array, noise: Decomposition, observation: Array
) -> Conditioned:
    count, size = slope.shape

    def absorb(carry: tuple[Array, Array], step: tuple) -> tuple[tuple, tuple]:
        rows, rest = assume_finite(carry[0]), assume_finite(carry[1])
        index, multipliers, noise_variance = step
        row, surprise = rows[index], rest[index]
        rows, rest = rows - multipliers[:, None] * row[None, :], rest - multipliers * surprise

        rows, covariances, variance, root = absorb_scalar(rows, row, noise_variance)
        whitened = surprise * root
        rest = rest - covariances * (whitened * root)
        return (rows, rest), (_or_impossible(whitened, surprise, variance), variance)

    start = jnp.concatenate([slope, jnp.tril(chol)]), jnp.pad(observation, (0, size))
    multipliers = assume_finite(jnp.pad(noise.multipliers.T, ((0, 0), (0, size))))
    steps = np.arange(count, dtype=np.uint32), multipliers, noise.variances
    (rows, rest), (whitened, variances) = written_out_scan(absorb, start, steps)
    return Conditioned(-rest[count:], rows[count:], whitened, variances)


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


def _or_impossible(whitened: Array, surprise: Array, variance: Array) -> Array:
    return jnp.where((variance == 0) & (surprise != 0), jnp.inf, whitened)
