"""Pushing a belief through a model's transition and measurement."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from kalmanjax.filters.base import Row
from kalmanjax.linalg import matmul, solve_lower, solve_upper
from kalmanjax.models.angles import wrap
from kalmanjax.models.distributions import Belief
from kalmanjax.models.model import Stage
from kalmanjax.rules.base import AbstractRule, Linearisation
from kalmanjax.rules.projection import project
from kalmanjax.updates.innovation import Innovation


class Prediction(NamedTuple):
    """A predicted belief, and the terms whose sum is its covariance.

    `dropped` says that a rule's negative term was left out to keep that semidefinite.
    """

    belief: Belief
    motion: Linearisation
    noise: Float[Array, "n k"]
    dropped: Bool[ArrayLike, ""]


def propagate(
    rule: AbstractRule, stage: Stage, belief: Belief, key: PRNGKeyArray | None
) -> Prediction:
    """The belief one transition later."""
    motion, _ = project(rule, stage.transition, belief, stage.state_angles, key)
    noise = stage.process_noise.chol
    spread = motion.residual.plus(motion.slope, noise)
    mean = wrap(motion.value + stage.process_noise.mean, stage.state_angles)
    return Prediction(Belief(mean, spread.chol), motion, noise, spread.dropped)


def innovate(
    rule: AbstractRule, stage: Stage, belief: Belief, row: Row, key: PRNGKeyArray | None
) -> Innovation:
    """The row, with the measurement function linearised over `belief`."""
    sensed, centre = project(rule, stage.measurement, belief, stage.angles, key)
    y = row.y - stage.measurement_noise.mean
    return Innovation(
        value=wrap(y - sensed.value, stage.angles),
        slope=sensed.slope,
        residual=sensed.residual,
        noise=stage.measurement_noise.chol,
        observed=row.observed,
        centre=wrap(y - centre, stage.angles),
        relinearise=lambda other: innovate(rule, stage, other, row, key),
    ).keeping(row.observed)


def relinearised(innovation: Innovation, prior: Belief, posterior: Belief) -> Innovation:
    """The row as an observation of `prior` still, but with `h` linearised over `posterior`."""
    there = innovation.at(posterior)
    shrinkage = jnp.tril(solve_lower(prior.chol, posterior.chol))
    # As a correction, so that a direction which the posterior knows exactly keeps its old slope.
    change = there.slope - matmul(innovation.slope, shrinkage)
    slope = innovation.slope + solve_upper(shrinkage, change.T).T
    moved = matmul(slope, solve_lower(prior.chol, posterior.mean - prior.mean))
    return dataclasses.replace(
        there, value=there.value + moved, slope=slope, centre=there.centre + moved
    )
