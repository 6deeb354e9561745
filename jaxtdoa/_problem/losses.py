"""Robust losses, on whitened residuals. Each is the square near zero, and grows more slowly beyond its scale."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import Numbers, floats
from .vector import Scalar


class Loss(eqx.Module):
    """`scale` is in standard deviations: a scalar, or one for each target."""

    scale: Float[Array, "*targets"]

    @abc.abstractmethod
    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        """A residual's cost, and its weight: the cost's slope with respect to the residual's square."""


class Huber(Loss):
    """Quadratic up to `scale`, then linear. The default keeps 95% of the efficiency under Gaussian noise."""

    def __init__(self, scale: Numbers = 1.345) -> None:
        self.scale = floats("Huber.scale", scale)

    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        size = jnp.abs(residual)
        clipped = jnp.minimum(size, self.scale)
        return clipped * (2 * size - clipped), self.scale / jnp.maximum(size, self.scale)


class Cauchy(Loss):
    """Logarithmic beyond `scale`, so gross errors count for next to nothing. The default keeps 95% efficiency."""

    def __init__(self, scale: Numbers = 2.385) -> None:
        self.scale = floats("Cauchy.scale", scale)

    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        ratio = (residual / self.scale) ** 2
        return self.scale**2 * jnp.log1p(ratio), 1 / (1 + ratio)


class Switched(NamedTuple):
    """A loss that is plain least squares while it is off."""

    loss: Loss
    on: Bool[Array, ""]

    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        return jax.lax.cond(self.on, lambda r: self.loss._weigh(r), lambda r: (r**2, jnp.ones_like(r)), residual)


AnyLoss = Loss | Switched | None
