"""Applying a rule to one of a model's functions."""

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from kalmanjax.hints import assume_finite
from kalmanjax.models.angles import wrap
from kalmanjax.models.distributions import Belief
from kalmanjax.rules.affine import is_affine
from kalmanjax.rules.base import AbstractRule, Linearisation, VectorFunction
from kalmanjax.rules.taylor import Taylor


def project(
    rule: AbstractRule,
    function: VectorFunction,
    belief: Belief,
    angles: tuple[int, ...],
    key: PRNGKeyArray | None,
) -> tuple[Linearisation, Float[Array, " m"]]:
    """The linearisation of `function` over `belief`, and its value at the mean.

    The components listed in `angles` are averaged as differences from that value, so a cloud of
    points may straddle ±π.
    """
    belief = Belief(assume_finite(belief.mean), belief.chol)
    centre = function(belief.mean)

    def centred(x: Array) -> Array:
        return wrap(assume_finite(function(x)) - assume_finite(centre), angles)

    if not isinstance(rule, Taylor) and is_affine(function, belief.mean):
        rule = Taylor()
    linearisation = rule.linearise(centred, belief, key)
    return linearisation._replace(value=centre + linearisation.value), centre


def subkey(key: PRNGKeyArray | None, purpose: int | Array) -> PRNGKeyArray | None:
    """An independent key for each purpose, or `None` for a method that has no key."""
    return None if key is None else jax.random.fold_in(key, purpose)
