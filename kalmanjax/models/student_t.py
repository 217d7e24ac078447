"""The multivariate Student's t distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from kalmanjax import checks
from kalmanjax.linalg import cholesky, matmul
from kalmanjax.models.distributions import AbstractDistribution, location_and_spread, mahalanobis


class StudentT(AbstractDistribution):
    """Student's t, whose density falls as `(1 + d² / dof) ** (-(dof + n) / 2)`.

    `d` is the Mahalanobis distance under `scale`. The covariance, which is what Gaussian and
    Student's t filters read, is `scale * dof / (dof - 2)`.

    Args:
        mean: A vector, or one number for every component.
        scale: The scale matrix, in any form that `Gaussian` accepts for a covariance.
        dof: The degrees of freedom, above 2. Infinity gives the Gaussian.

    Example:
        >>> float(kj.StudentT(0.0, 1.0, dof=4).cov[0, 0])
        2.0
    """

    mean: Float[Array, " n"]
    scale: Float[Array, "n n"]
    dof: Float[Array, ""]

    def __init__(self, mean: Any, scale: Any, dof: Any) -> None:
        names = "StudentT's mean", "StudentT's scale"
        self.mean, self.scale = location_and_spread(mean, scale, *names)
        self.dof = as_dof(dof, "StudentT's dof")
        if self.dof.ndim:
            raise ValueError(
                f"StudentT's dof has shape {self.dof.shape}, but must be one number. To give each "
                "component its own, use kj.Independent."
            )

    @property
    def cov(self) -> Float[Array, "n n"]:  # type: ignore[override]
        return self.scale / (1 - 2 / self.dof.astype(self.scale.dtype))

    def draw(self, key: PRNGKeyArray) -> Float[Array, " n"]:
        uniforms = jax.random.uniform(key, (2, (self.size + 1) // 2), self.mean.dtype)
        standard = standard_t(uniforms, self.dof)[: self.size]
        return self.mean + matmul(cholesky(self.scale), standard)

    def log_density(self, x: Float[Array, " n"], observed: Bool[Array, " n"]) -> Float[Array, ""]:
        distance, log_determinant, count = mahalanobis(
            cholesky(self.scale), x - self.mean, observed
        )
        return log_standard_t(distance, count, self.size, self.dof) - 0.5 * log_determinant


def as_dof(dof: Any, name: str) -> Any:
    """Degrees of freedom that give a covariance."""
    return checks.as_number(dof, f"For the covariance to exist, {name}", above=2)


def standard_t(uniforms: Float[Array, "2 k"], dof: Float[Array, ""]) -> Float[Array, " 2*k"]:
    """A draw with the identity for its scale, from numbers uniform on [0, 1).

    It is Box and Muller's method, generalised: given the earlier pairs of components, a pair is a
    bivariate t, whose radius has a closed form. With no rejection loop, it is smooth in `dof`.
    """
    inverse = 1 / dof
    earlier = 2 * np.arange(uniforms.shape[1], dtype=uniforms.dtype)
    gaussian = -2 * jnp.log(1 - uniforms[0]) / (1 + earlier * inverse)
    exponents = gaussian * inverse
    growth = jnp.expm1(exponents) / jnp.where(inverse == 0, 1, inverse)
    squares = jnp.where(inverse == 0, gaussian, growth) * jnp.exp(jnp.cumsum(exponents) - exponents)
    radii = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
    angles = 2 * np.pi * uniforms[1]
    return jnp.stack([radii * jnp.cos(angles), radii * jnp.sin(angles)], axis=1).reshape(-1)


def log_standard_t(
    distance: Float[Array, ""], count: Float[Array, ""], most: int, dof: Float[Array, ""]
) -> Float[Array, ""]:
    """The log density at a squared distance, in `count` dimensions of at most `most`."""
    inverse = 1 / dof
    # Γ((dof + count) / 2) / Γ(dof / 2) in whole steps and a half step, which keeps every digit
    # however large dof is.
    steps = count - np.arange(2, most + 1, 2, dtype=distance.dtype)
    whole = jnp.sum(jnp.log(1 + jnp.maximum(steps, 0) * inverse))
    half = jnp.where(count == 2 * jnp.floor(count / 2), 0, _log_half_step(2 * inverse))
    tail = jnp.log1p(distance * inverse) / jnp.where(inverse == 0, 1, inverse)
    tail = jnp.where(inverse == 0, distance, tail) * (1 + count * inverse)
    return whole + half - 0.5 * (tail + count * float(np.log(2 * np.pi)))


def _log_half_step(inverse: Array) -> Array:
    """`log(Γ(x + 1/2) / (Γ(x) √x))` at `x = 1 / inverse`: Stirling's series at `x + 10`."""
    shifts = np.arange(10, dtype=inverse.dtype)
    ratio = jnp.prod(1 + shifts * inverse) / jnp.prod(1 + (shifts + 0.5) * inverse)
    far = inverse / (1 + 10 * inverse)
    series = jnp.zeros_like(far)
    for coefficient in (691 / 180224, -31 / 18432, 17 / 14336, -1 / 640, 1 / 192, -1 / 8):
        series = series * far**2 + coefficient
    return series * far + 0.5 * jnp.log(ratio**2 * (1 + 10 * inverse))
