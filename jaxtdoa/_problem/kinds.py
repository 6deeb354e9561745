"""The kinds of measurement. Each declares a `Channel` and its parameters, and the solver knows nothing else of it."""

import abc
import math
import operator
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numbers, floats
from .._record import Record
from . import measurements
from .channel import Channel
from .state import Stations

Sigma = Float[Array, ""] | Float[Array, "*targets stations"]
StationParameters = dict[str, Float[Array, "*targets stations size"]]
"""By name, a row of numbers for each station, or one row for all."""


class Kind(Record):
    """A kind of measurement. `sigma` is one station's standard deviation: a scalar, (..., n) or (..., 1)."""

    sigma: Sigma
    _may_change: ClassVar[bool] = False
    """Whether what it computes can change between calls, so that it must be packed anew in each."""

    def __init__(self, sigma: Numbers = 1.0) -> None:
        self.sigma = floats(f"{type(self).__name__}.sigma", sigma)

    @abc.abstractmethod
    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        """The kind as the solver sees it, and the parameters of its function that all stations share."""

    def _station_parameters(self) -> StationParameters:
        """The parameters that may vary by station and target. A row with a NaN makes its measurement missing."""
        return {}

    def _with_station_parameters(self, parameters: StationParameters) -> "Kind":
        """The same kind with other values of all those parameters."""
        return self

    def _offset(self) -> Array | None:
        """What is added to each station's value."""
        return None

    def _offset_sigma(self) -> Array | None:
        """How well that is known. None is exactly."""
        return None

    def _for_stations(self, stations: Stations) -> "Kind":
        """The kind as a model with these stations should hold it."""
        return self

    def _as_it_stands(self, stations: Stations, dtype: np.dtype) -> "Kind":
        """The kind for one call, with nothing in it that can change later."""
        return self


_DISTANCE = Channel(measurements.pseudorange, one_sided=True, timed=True, closed_form="ranges")


class Range(Kind):
    """Distance + bias + offset, in metres: a time of arrival times the speed of the signal.

    Args:
        sigma: Each station's standard deviation.
        bias: Whether the target's clock adds an unknown bias.
        groups: n concrete integers from 0 to k − 1, for one bias in each group of stations.
        offset: Each station's known delay: a scalar or (..., n).
        offset_sigma: How well each delay is known: a scalar or (..., n). This error lasts. `solve` adds it to the
            noise, and `track` fits one value for each station and track, which it gives as `Track.offset`.
    """

    offset: Float[Array, ""] | Float[Array, "*targets stations"]
    bias: bool = eqx.field(static=True)
    groups: tuple[int, ...] | None = eqx.field(static=True)
    offset_sigma: Float[Array, ""] | Float[Array, "*targets stations"] | None = None
    """None for the plain number 0."""

    def __init__(
        self,
        sigma: Numbers = 1.0,
        bias: bool = True,
        groups: Numbers | None = None,
        offset: Numbers = 0.0,
        offset_sigma: Numbers | None = 0.0,
    ) -> None:
        super().__init__(sigma)
        self.offset = floats("Range.offset", offset)
        self.offset_sigma = _unless_zero("Range.offset_sigma", offset_sigma)
        self.bias = flag("Range.bias", bias)
        self.groups = _groups("Range.groups", groups)
        if groups is not None and not bias:
            raise ValueError("Range.groups gives each group a bias, so it needs bias=True")

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        uses = ("bias",) if self.bias else ()
        return _DISTANCE._replace(uses=uses, groups=self.groups), ()

    def _offset(self) -> Array | None:
        return self.offset

    def _offset_sigma(self) -> Array | None:
        return self.offset_sigma


class RangeRate(Kind):
    """How fast the distance grows + drift + offset, in m/s: a Doppler shift times the wavelength, negated.

    Args:
        sigma: Each station's standard deviation.
        drift: Whether the target's clock, or the error of its carrier, adds an unknown rate.
        groups: n concrete integers from 0 to k − 1, for one drift in each group of stations, as for each pass of a
            satellite. The drift is then (..., k).
        offset: Each station's known error of frequency, in m/s: a scalar or (..., n).
    """

    drift: bool = eqx.field(static=True)
    groups: tuple[int, ...] | None = eqx.field(static=True, default=None)
    offset: Float[Array, ""] | Float[Array, "*targets stations"] | None = None
    """None for the plain number 0."""

    def __init__(
        self, sigma: Numbers = 1.0, drift: bool = False, groups: Numbers | None = None, offset: Numbers | None = 0.0
    ) -> None:
        super().__init__(sigma)
        self.drift = flag("RangeRate.drift", drift)
        self.groups = _groups("RangeRate.groups", groups)
        self.offset = _unless_zero("RangeRate.offset", offset)
        if groups is not None and not drift:
            raise ValueError("RangeRate.groups gives each group a drift, so it needs drift=True")

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        uses = ("velocity", "drift") if self.drift else ("velocity",)
        return Channel(measurements.pseudorange_rate, uses, groups=self.groups, timed=True), ()

    def _offset(self) -> Array | None:
        return self.offset


class TimeOfArrival(Range):
    """When the signal arrives, in seconds: a `Range` over `Model.speed`. The sigmas and `offset` are in seconds too.

    The bias stays in metres: it is the time of emission times the speed.
    """

    def __init__(
        self,
        sigma: Numbers,
        bias: bool = True,
        groups: Numbers | None = None,
        offset: Numbers = 0.0,
        offset_sigma: Numbers | None = 0.0,
    ) -> None:
        super().__init__(sigma, bias, groups, offset, offset_sigma)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        return super()._channel()[0]._replace(in_seconds=True), ()


class Difference(Kind):
    """One station's value less another's."""

    reference: int = eqx.field(static=True)
    pairs: Float[Array, "*targets pairs 2"] | None = None
    """Held as floats, so that NaN can pad them and `jax.grad` can take a whole model."""

    def __init__(self, sigma: Numbers = 1.0, reference: int = 0, *, pairs: Numbers | None = None) -> None:
        super().__init__(sigma)
        name = type(self).__name__
        self.reference = whole_number(f"{name}.reference", reference)
        self.pairs = None if pairs is None else floats(f"{name}.pairs", pairs)
        if self.pairs is not None:
            if self.pairs.ndim < 2 or self.pairs.shape[-1] != 2 or self.pairs.shape[-2] == 0:
                raise ValueError(f"{name}.pairs has shape {self.pairs.shape}, but needs (..., m, 2), with m above 0")
            if reference != 0:
                raise ValueError(f"{name}.pairs names each difference's own reference, so it takes no other")

    def _differenced(self, channel: Channel) -> tuple[Channel, tuple[Array, ...]]:
        if self.pairs is None:
            return channel._replace(reference=self.reference), ()
        return channel._replace(per_station=False, pairs=self.pairs.shape[-2], one_sided=False), ()


class RangeDifference(Difference):
    """TDOA, in metres: each distance less the `reference` station's, (..., n − 1), in station order.

    Args:
        sigma: Each of the n stations' own standard deviation. The differences' correlations follow from it.
        reference: The station that all differences are taken against.
        pairs: In its place, (..., m, 2): the indices of each difference's station and reference, or NaN for none. The
            observations are then (..., m), and independent, each with the sum of its two stations' variances.
    """

    def __init__(self, sigma: Numbers = 1.0, reference: int = 0, *, pairs: Numbers | None = None) -> None:
        super().__init__(sigma, reference, pairs=pairs)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        return self._differenced(_DISTANCE)


class TimeDifference(Difference):
    """TDOA, in seconds, for a signal at `Model.speed`. It is laid out as `RangeDifference` is."""

    def __init__(self, sigma: Numbers, reference: int = 0, *, pairs: Numbers | None = None) -> None:
        super().__init__(sigma, reference, pairs=pairs)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        return self._differenced(_DISTANCE._replace(in_seconds=True))


class RangeRateDifference(Difference):
    """FDOA, in m/s: each range rate less the `reference` station's, laid out as `RangeDifference` is."""

    def __init__(self, sigma: Numbers = 1.0, reference: int = 0, *, pairs: Numbers | None = None) -> None:
        super().__init__(sigma, reference, pairs=pairs)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        return self._differenced(Channel(measurements.pseudorange_rate, ("velocity",), timed=True))


class Altitude(Kind):
    """The target's z, or in "ecef" its height above the ellipsoid, in metres: (..., 1)."""

    def __init__(self, sigma: Numbers = 1.0) -> None:
        super().__init__(sigma)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        return Channel(measurements.altitude, per_station=False, needs_height=True, closed_form="altitude"), ()


class Azimuth(Kind):
    """atan2(Δy, Δx) from each station to the target, in radians. In "ecef", x and y are its east and north."""

    def __init__(self, sigma: Numbers) -> None:
        super().__init__(sigma)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        return Channel(measurements.azimuth, period=2 * math.pi, closed_form="azimuth"), ()


class Bearing(Kind):
    """The compass bearing from each station to the target, in degrees clockwise from north, or from y."""

    def __init__(self, sigma: Numbers) -> None:
        super().__init__(sigma)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        return Channel(measurements.bearing, period=360.0, closed_form="bearing"), ()


class Elevation(Kind):
    """The target's angle above each station's horizon, in radians."""

    def __init__(self, sigma: Numbers) -> None:
        super().__init__(sigma)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        return Channel(measurements.elevation, needs_height=True, closed_form="elevation"), ()


def describe(kind: Kind) -> tuple[Channel, tuple[Array, ...], Array | None]:
    """A kind's channel, parameters and offset."""
    return *kind._channel(), kind._offset()


def pairs_of(kind: Kind) -> Array | None:
    return kind.pairs if isinstance(kind, Difference) else None


def whole_number(name: str, value: Any) -> int:
    try:
        return operator.index(value)
    except TypeError as error:
        raise TypeError(f"{name} must be a concrete integer, not {value!r}") from error


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} says whether there is such an unknown, so it must be True or False, not {value!r}")
    return bool(value)


def _unless_zero(name: str, value: Numbers | None) -> Array | None:
    """The default gets no array. It then costs nothing, and a model saved leaf by leaf without it still opens."""
    return None if value is None or (isinstance(value, int | float) and value == 0) else floats(name, value)


def _groups(name: str, value: Numbers | None) -> tuple[int, ...] | None:
    if value is None:
        return None
    try:
        groups = np.asarray(value)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(f"{name} sets the number of unknowns, so it must be concrete, not traced") from error
    if groups.ndim != 1 or groups.dtype.kind not in "iu" or (groups < 0).any():
        raise ValueError(f"{name} must be n integers from 0 up, but is {groups.dtype} of shape {groups.shape}")
    return tuple(groups.tolist())
