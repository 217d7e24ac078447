"""Rules that evaluate a function at weighted points."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from kalmanjax.hints import assume_finite
from kalmanjax.linalg import matmul
from kalmanjax.models.distributions import Belief
from kalmanjax.rules.base import AbstractRule, Linearisation, Residual, VectorFunction

MOST_POINTS = 200_000
"""A rule with more points than this is refused."""


class Points(NamedTuple):
    """Points `±offsets[i]` for a standard normal, and the origin, which has the remaining weight.

    Attributes:
        offsets: One point of each pair.
        weights: The weight of each point of a pair. Only NumPy weights may be negative.
        centre_bonus: What the origin's weight gains in covariances.

    Examples:
        >>> kj.Cubature().points(2, float, None).weights
        array([0.25, 0.25])
    """

    offsets: Float[Any, "k n"]
    weights: Float[Any, " k"]
    centre_bonus: Float[ArrayLike, ""] = 0.0


class AbstractPointRule(AbstractRule):
    """A rule given by symmetric points whose weighted covariance is the identity.

    Examples:
        >>> class Axes(kj.AbstractPointRule):
        ...     def points(self, size, dtype, key):
        ...         return kj.Points(np.sqrt(size) * np.eye(size), np.full(size, 0.5 / size))
        >>> method = kj.GaussianFilter(rule=Axes())
    """

    @abc.abstractmethod
    def points(self, size: int, dtype: Any, key: PRNGKeyArray | None) -> Points:
        """The points for a standard normal with `size` components."""

    def linearise(
        self, function: VectorFunction, belief: Belief, key: PRNGKeyArray | None
    ) -> Linearisation:
        dtype = belief.mean.dtype
        points = self.points(belief.size, dtype, key)
        count = len(points.weights)
        offsets, pair_weights = jnp.asarray(points.offsets, dtype), 2 * points.weights
        steps = matmul(belief.chol, offsets.T)
        located = belief.mean[:, None] + jnp.concatenate([steps, -steps], axis=1)
        values = assume_finite(jax.vmap(function, in_axes=1, out_axes=1)(located))

        # Sums and differences of a pair are uncorrelated, and only the differences have a slope.
        # They are twice the even and odd parts, which the weights make up for.
        sums, differences = (
            values[:, :count] + values[:, count:],
            values[:, :count] - values[:, count:],
        )
        value = matmul(sums, jnp.asarray(points.weights, dtype))
        slope = matmul(differences, jnp.asarray(points.weights[:, None] * points.offsets, dtype))

        # Centring the pairs on their own mean keeps a large negative weight at the origin from
        # cancelling against them.
        total = pair_weights.sum()
        blocks = [sums - (value * jnp.asarray(2 / total, dtype))[:, None]]
        if count > belief.size:
            blocks.append(differences - matmul(slope, 2 * offsets.T))
        centre_weight = 1 / total - 1 + points.centre_bonus
        return Linearisation(
            value, slope, _residual(blocks, pair_weights / 4, value, centre_weight)
        )


def _residual(blocks: list[Array], weights: Any, centre: Array, centre_weight: Any) -> Residual:
    dtype = centre.dtype
    if not isinstance(weights, np.ndarray) or isinstance(centre_weight, jax.Array):
        roots = assume_finite(jnp.sqrt(jnp.asarray(weights, dtype)))
        columns = jnp.concatenate([block * roots[None, :] for block in blocks], axis=1)
        return Residual(columns, centre[:, None], jnp.asarray(centre_weight, dtype)[None])
    columns = jnp.concatenate([*blocks, centre[:, None]], axis=1)
    centre_weight = centre_weight if abs(centre_weight) > 1e-12 else 0.0
    weights = np.append(np.tile(weights, len(blocks)), centre_weight)
    adding, subtracting = weights > 0, weights < 0
    added = columns[:, adding] * np.sqrt(weights[adding]).astype(dtype)[None, :]
    if not subtracting.any():
        return Residual(added)
    return Residual(added, columns[:, subtracting], weights[subtracting])


def check_point_count(rule: str, count: int, size: int) -> None:
    """Refuses a rule that would need too many points, before any are made."""
    if count > MOST_POINTS:
        raise ValueError(
            f"{rule} needs {count:,} points for {size} states, but the limit is {MOST_POINTS:,}. "
            f"Use kj.Cubature(), which needs {2 * size}."
        )
