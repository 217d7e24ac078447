"""The error that the conditional bound predicts, by simulating the next row."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from kalmanjax.bounds.methods import BoundCarry, ConditionalBound
from kalmanjax.bounds.noise import has_density, rank
from kalmanjax.bounds.particles import Pairs, row_densities
from kalmanjax.filters.base import Row
from kalmanjax.filters.cloud import moments, sample_chol, weigh
from kalmanjax.models.angles import wrap
from kalmanjax.models.distributions import marginal_chol
from kalmanjax.models.model import Model
from kalmanjax.status import Status

_WEIGHTS_AT_ONCE = 2**16


class ConditionalError(ConditionalBound):
    """The posterior covariance, averaged over `draws` rows simulated from the particles."""

    def check_densities(self, model: Model, densities: Sequence[Any], warn: bool = True) -> bool:
        # Nothing is differentiated, so densities may jump. The result is never a bound.
        return False

    def next_chol(
        self, model: Model, carry: BoundCarry, pairs: Pairs, row: Row, key: PRNGKeyArray
    ) -> tuple[Array, Array]:
        def posterior_cov(key: PRNGKeyArray) -> Array:
            imagined = row._replace(y=jnp.where(row.observed, _draw_row(pairs, key), 0))
            cloud = weigh(pairs.new, row_densities(pairs, imagined)[0])[0]
            return moments(cloud.particles, cloud.weights, pairs.stage.state_angles)[1]

        most = max(_WEIGHTS_AT_ONCE // self.particles, 1)
        batch = max(size for size in range(1, most + 1) if self.draws % size == 0)
        covs = jax.lax.map(posterior_cov, jax.random.split(key, self.draws), batch_size=batch)
        noise = pairs.stage.measurement_noise
        sound = has_density(noise, row.observed)
        sound &= rank(marginal_chol(noise.chol, row.observed)) == noise.size
        return sample_chol(jnp.mean(covs, axis=0)), jnp.where(sound, 0, np.int32(Status.NO_DENSITY))


def _draw_row(pairs: Any, key: PRNGKeyArray) -> Float[Array, " m"]:
    pick_key, noise_key, delay_key = jax.random.split(key, 3)
    pick = jax.random.randint(pick_key, (), 0, len(pairs.old), np.int32)

    def measure(stage: Any, states: Array) -> Array:
        return wrap(
            stage.sense(states[pick], stage.measurement_noise.draw(noise_key)), stage.angles
        )

    prompt = measure(pairs.stage, pairs.new.particles)
    if pairs.delay is None:
        return prompt
    late = measure(pairs.earlier, pairs.stale)
    if (last := pairs.deliveries) is not None:
        late = jnp.where(last.observed & ~last.late[pick], last.y, late)
    return jnp.where(jax.random.uniform(delay_key, (), prompt.dtype) < pairs.delay, late, prompt)
