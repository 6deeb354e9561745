"""Robust losses on whitened residuals. Each is the square near zero, and grows more slowly beyond its scale."""

import abc
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import Numbers, floats
from .._record import Record
from .vector import Scalar

LARGEST_SCALE = 1e15  # This stands in for an infinite scale, which would make a weight inf / inf.
# These customary scales keep 95% of the efficiency of least squares under Gaussian noise.
HUBER_SCALE, CAUCHY_SCALE = 1.345, 2.385
# A Cauchy tail has no finite integral at a scale of 1 or less, so densities are normalised out to this many sigmas.
FARTHEST_RESIDUAL = 1e15

OneSided = bool | Bool[Array, ""]
"""Whether multipath can only make a measurement read too long, and never too short."""


class Loss(Record):
    """The base class of the robust losses. `scale` is in standard deviations: a scalar, or one for each target."""

    scale: Float[Array, "*targets"]

    @abc.abstractmethod
    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        """Return a residual's cost and its weight, which is the cost's derivative by the residual's square."""

    @abc.abstractmethod
    def _area(self, one_sided: bool) -> Scalar:
        """Return the integral of exp(−cost / 2), which normalises that density. For least squares it is √(2π)."""

    def _for_rows(self, one_sided: OneSided) -> "RowLoss":
        """Return the loss as it applies to the measurements of one kind."""
        return self


class Huber(Loss):
    r"""Huber's robust loss, which bounds the pull of an outlier.

    For a whitened residual r and the scale k, it replaces r² in the cost by

    $$
    \rho(r) = \begin{cases} r^2 & |r| \le k \\ 2 k |r| - k^2 & |r| > k \end{cases}
    $$

    Args:
        scale: The residual, in standard deviations, beyond which the loss is linear: a scalar, or (...) for one value
            for each target. The default of 1.345 keeps 95% of the efficiency of least squares under Gaussian noise. A
            scale that is not above zero gives the status `BAD_INPUT`.
    """

    def __init__(self, scale: Numbers = HUBER_SCALE) -> None:
        self.scale = floats("Huber.scale", scale)

    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        return _huber(residual, jnp.minimum(self.scale, LARGEST_SCALE))

    def _area(self, one_sided: bool) -> Scalar:
        return _huber_area(jnp.minimum(self.scale, LARGEST_SCALE))


class Cauchy(Loss):
    r"""The Cauchy robust loss, under which a gross outlier has almost no pull.

    For a whitened residual r and the scale k, it replaces r² in the cost by

    $$
    \rho(r) = k^2 \log \left( 1 + \frac{r^2}{k^2} \right)
    $$

    Args:
        scale: The residual, in standard deviations, at which a measurement's weight is halved: a scalar, or (...) for
            one value for each target. The default of 2.385 keeps 95% of the efficiency of least squares under Gaussian
            noise. A scale that is not above zero gives the status `BAD_INPUT`.
    """

    def __init__(self, scale: Numbers = CAUCHY_SCALE) -> None:
        self.scale = floats("Cauchy.scale", scale)

    def _weigh(self, residual: Scalar) -> tuple[Scalar, Scalar]:
        return _cauchy(residual, jnp.minimum(self.scale, LARGEST_SCALE))

    def _area(self, one_sided: bool) -> Scalar:
        return _cauchy_area(self.scale)


class Nlos(Loss):
    r"""An asymmetric robust loss for multipath and non-line-of-sight (NLOS) signals, which can only arrive late.

    A range that reads long gets `Cauchy(scale)`, and one that reads short gets `Huber()`. For a whitened residual r,
    which is observed minus predicted, and the scale k, that is

    $$
    \rho(r) = \begin{cases} k^2 \log(1 + r^2 / k^2) & r \ge 0 \\ \rho_{\mathrm{Huber}}(r) & r < 0 \end{cases}
    $$

    This applies to ranges, times of arrival, bistatic ranges, and range or time differences against one reference.
    Every other kind can err either way, and gets `Cauchy()`. So do differences that have `pairs` or a full V.

    Args:
        scale: The excess length, in standard deviations, at which a measurement's weight is halved: a scalar, or (...)
            for one value for each target. A scale that is not above zero gives the status `BAD_INPUT`.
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
    """Integrate the density of Huber's loss, which has a Gaussian middle and two exponential tails."""
    return math.sqrt(2 * math.pi) * jax.lax.erf(scale / math.sqrt(2)) + 2 * jnp.exp(-(scale**2) / 2) / scale


def _cauchy_area(scale: Scalar) -> Scalar:
    """Integrate the density of the Cauchy loss, without its tails beyond `FARTHEST_RESIDUAL`.

    The density is Student's t with ν = scale² − 1 degrees of freedom. With G = √π Γ(ν/2 + 1) / Γ(ν/2 + ½) and L =
    log(farthest / scale), the integral is 2 scale (G − exp(−νL)) / ν. That stays finite where ν is zero or negative.
    From a scale of 1.2 on, the tails are under a millionth of the whole.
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
    """Compute log Γ(a + ½) − log Γ(a), by Stirling's series at a + 8 and the recurrence of Γ.

    The difference of two calls of `lgamma` would lose its digits at a large a.
    """
    x = a + 8
    series = jnp.log(x) / 2 - (1 / 8 - (1 / 192 - (1 / 640 - 17 / 14336 / x / x) / x / x) / x / x) / x
    return series - jnp.log(math.prod(1 + 0.5 / (a + step) for step in range(8)))


class Switched(NamedTuple):
    """A loss that can be switched off at run time, and is then plain least squares."""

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
    """Return `loss` as it applies to the measurements of one kind."""
    return loss._for_rows(one_sided) if isinstance(loss, Loss | Switched) else loss
