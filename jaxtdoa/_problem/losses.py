"""Robust losses, on whitened residuals. Each is the square near zero, and grows more slowly beyond its scale."""

import abc
import math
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
# A Cauchy tail has no finite integral at a scale of 1 or less, so densities are normalised out to this many sigmas.
FARTHEST_RESIDUAL = 1e15

OneSided = bool | Bool[Array, ""]
"""Whether a reflection can only make a row read long."""


class Loss(Record):
    """`scale` is in standard deviations: a scalar, or one for each target."""

    scale: Float[Array, "*targets"]

    @abc.abstractmethod
    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        """A residual's cost, and its weight: the cost's slope with respect to the residual's square."""

    @abc.abstractmethod
    def _area(self, one_sided: bool) -> Scalar:
        """The integral of exp(−cost / 2) over a residual, which makes that a density. For the square it is √(2π)."""

    def _for_rows(self, one_sided: OneSided) -> "RowLoss":
        """The loss as it applies to the rows of one kind."""
        return self


class Huber(Loss):
    """Quadratic up to `scale`, then linear. The default keeps 95% of the efficiency under Gaussian noise."""

    def __init__(self, scale: Numbers = HUBER_SCALE) -> None:
        self.scale = floats("Huber.scale", scale)

    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        return _huber(residual, jnp.minimum(self.scale, LARGEST_SCALE))

    def _area(self, one_sided: bool) -> Scalar:
        return _huber_area(jnp.minimum(self.scale, LARGEST_SCALE))


class Cauchy(Loss):
    """Logarithmic beyond `scale`, so gross errors count for next to nothing. The default keeps 95% efficiency."""

    def __init__(self, scale: Numbers = CAUCHY_SCALE) -> None:
        self.scale = floats("Cauchy.scale", scale)

    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        return _cauchy(residual, jnp.minimum(self.scale, LARGEST_SCALE))

    def _area(self, one_sided: bool) -> Scalar:
        return _cauchy_area(self.scale)


class Nlos(Loss):
    """For signals that may arrive by reflection, which only ever lengthens a path.

    A range that reads long gets `Cauchy(scale)`, and one that reads short `Huber()`. A kind that has no such side
    (rates, angles, differences between changing pairs, `Custom`) gets `Cauchy()`.
    """

    def __init__(self, scale: Numbers = 1.0) -> None:
        self.scale = floats("Nlos.scale", scale)

    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        return self._for_rows(True)._weigh(residual)

    def _area(self, one_sided: bool) -> Scalar:
        if not one_sided:
            return _cauchy_area(jnp.full_like(self.scale, CAUCHY_SCALE))
        return (_cauchy_area(self.scale) + _huber_area(jnp.full_like(self.scale, HUBER_SCALE))) / 2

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


def _huber_area(scale: Scalar) -> Scalar:
    """A Gaussian middle, and two exponential tails."""
    return math.sqrt(2 * math.pi) * jax.lax.erf(scale / math.sqrt(2)) + 2 * jnp.exp(-(scale**2) / 2) / scale


def _cauchy_area(scale: Scalar) -> Scalar:
    """That of Student's t with ν = scale² − 1 degrees of freedom, less its tails beyond `FARTHEST_RESIDUAL`.

    With G = √π Γ(ν/2 + 1) / Γ(ν/2 + ½) and L = log(farthest / scale), it is 2 scale (G − exp(−νL)) / ν. That stays
    finite where ν is zero or negative. From a scale of 1.2 on, the tails are under a millionth of the whole.
    """
    scale = jnp.minimum(scale, 1e6)  # Beyond it the density is Gaussian to twelve digits.
    freedom, reach = scale**2 - 1, jnp.log(FARTHEST_RESIDUAL / scale)
    log_ratio = math.log(math.pi) / 2 + _log_gamma_half_step(scale**2 / 2)
    near_one = jnp.abs(freedom) < float(jnp.finfo(scale.dtype).eps) ** 0.5 * 10
    nonzero = jnp.where(near_one, 1, freedom)
    share = -jnp.expm1(-(log_ratio + nonzero * reach)) / nonzero
    limit = math.log(2) + reach
    return 2 * scale * jnp.exp(log_ratio) * jnp.where(near_one, limit * (1 - freedom * limit / 2), share)


def _log_gamma_half_step(a: Scalar) -> Scalar:
    """log Γ(a + ½) − log Γ(a), by Stirling's series eight steps up. Two calls of `lgamma` would cancel at a large a."""
    x = a + 8
    series = jnp.log(x) / 2 - (1 / 8 - (1 / 192 - (1 / 640 - 17 / 14336 / x / x) / x / x) / x / x) / x
    return series - jnp.log(math.prod(1 + 0.5 / (a + step) for step in range(8)))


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
