"""Robust losses, on whitened residuals. Each is the square near zero, and grows more slowly beyond its scale."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import Numbers, floats
from .._record import Record
from .vector import Scalar

LARGEST_SCALE = 1e15  # As good as infinity, which would make a weight inf / inf.
# The customary scales, which keep 95% of the efficiency under Gaussian noise.
HUBER_SCALE, CAUCHY_SCALE = 1.345, 2.385

OneSided = bool | Bool[Array, ""]
"""Whether a reflection can only make a row read long."""


class Loss(Record):
    """`scale` is in standard deviations: a scalar, or one for each target."""

    scale: Float[Array, "*targets"]

    @abc.abstractmethod
    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        """A residual's cost, and its weight: the cost's slope with respect to the residual's square."""

    def _for_rows(self, one_sided: OneSided) -> "RowLoss":
        """The loss as it applies to the rows of one kind."""
        return self


class Huber(Loss):
    """Quadratic up to `scale`, then linear. The default keeps 95% of the efficiency under Gaussian noise."""

    def __init__(self, scale: Numbers = HUBER_SCALE) -> None:
        self.scale = floats("Huber.scale", scale)

    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        return _huber(residual, jnp.minimum(self.scale, LARGEST_SCALE))


class Cauchy(Loss):
    """Logarithmic beyond `scale`, so gross errors count for next to nothing. The default keeps 95% efficiency."""

    def __init__(self, scale: Numbers = CAUCHY_SCALE) -> None:
        self.scale = floats("Cauchy.scale", scale)

    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        return _cauchy(residual, jnp.minimum(self.scale, LARGEST_SCALE))


class Nlos(Loss):
    """For signals that may arrive by reflection, which only ever lengthens a path.

    A range that reads long gets `Cauchy(scale)`, and one that reads short `Huber()`. A kind that has no such side
    (rates, angles, differences between changing pairs, `Custom`) gets `Cauchy()`.
    """

    def __init__(self, scale: Numbers = 1.0) -> None:
        self.scale = floats("Nlos.scale", scale)

    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        return self._for_rows(True)._weigh(residual)

    def _for_rows(self, one_sided: OneSided) -> "RowLoss":
        return _NlosRows(self.scale, one_sided)


class _NlosRows(NamedTuple):
    scale: Scalar
    one_sided: OneSided

    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        long = _cauchy(residual, jnp.where(self.one_sided, jnp.minimum(self.scale, LARGEST_SCALE), CAUCHY_SCALE))
        if self.one_sided is False:
            return long
        is_short, short = (residual < 0) & self.one_sided, _huber(residual, HUBER_SCALE)
        return jnp.where(is_short, short[0], long[0]), jnp.where(is_short, short[1], long[1])


def _huber(residual: Scalar, scale: Scalar | float) -> tuple[Scalar, Scalar]:
    size = jnp.abs(residual)
    clipped = jnp.minimum(size, scale)
    return clipped * (2 * size - clipped), scale / jnp.maximum(size, scale)


def _cauchy(residual: Scalar, scale: Scalar) -> tuple[Scalar, Scalar]:
    ratio = (residual / scale) ** 2
    return scale**2 * jnp.log1p(ratio), 1 / (1 + ratio)


class Switched(NamedTuple):
    """A loss that is plain least squares while it is off."""

    loss: "RowLoss"
    on: Bool[Array, ""]

    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        return jax.lax.cond(self.on, lambda r: self.loss._weigh(r), lambda r: (r**2, jnp.ones_like(r)), residual)

    def _for_rows(self, one_sided: OneSided) -> "Switched":
        assert isinstance(self.loss, Loss)
        return self._replace(loss=self.loss._for_rows(one_sided))


RowLoss = Loss | _NlosRows
AnyLoss = RowLoss | Switched | None


def for_rows(loss: AnyLoss, one_sided: OneSided) -> AnyLoss:
    """`loss` as it applies to the rows of one kind."""
    return loss._for_rows(one_sided) if isinstance(loss, Loss | Switched) else loss
