"""The kinds of measurement. The solver sees each only through the `Channel` and the parameters that it declares."""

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
"""Each parameter, by name, has a row of numbers for each station, or one row for all of them."""


class Kind(Record):
    """The base class of the kinds. `sigma` is one station's standard deviation: a scalar, (..., n) or (..., 1)."""

    sigma: Sigma
    _may_change: ClassVar[bool] = False
    """Whether the kind's function can change between calls, so that each call must trace it again."""

    def __init__(self, sigma: Numbers = 1.0) -> None:
        self.sigma = floats(f"{type(self).__name__}.sigma", sigma)

    @abc.abstractmethod
    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        """Return the kind's `Channel`, and those parameters of its function that all stations share."""

    def _station_parameters(self) -> StationParameters:
        """Return the parameters that vary by station or target. A NaN in a row makes its measurement missing."""
        return {}

    def _with_station_parameters(self, parameters: StationParameters) -> "Kind":
        """Return the same kind with new values for all of its station parameters."""
        return self

    def _offset(self) -> Array | None:
        """Return the known offset that is added to each station's value, if the kind has one."""
        return None

    def _offset_sigma(self) -> Array | None:
        """Return the standard deviation of that offset, or None if the offset is exact."""
        return None

    def _for_stations(self, stations: Stations) -> "Kind":
        """Check the kind against a model's stations, and return the version that the model should hold."""
        return self

    def _as_it_stands(self, stations: Stations, dtype: np.dtype) -> "Kind":
        """Return a snapshot of the kind for one call, which later changes to a user's function cannot affect."""
        return self


_DISTANCE = Channel(measurements.pseudorange, one_sided=True, timed=True, closed_form="ranges")


class Range(Kind):
    r"""The distance from each station to the target, in metres. With a clock bias, this is a pseudorange.

    For the target at L with the bias S, and station i at Bᵢ with the offset oᵢ, the measurement is eq. (4) of the
    paper:

    $$
    R_i = \lVert B_i - L \rVert + S + o_i
    $$

    The observations are (..., n). A time of arrival, multiplied by the signal's speed, is such a range.

    Args:
        sigma: The standard deviation of each station's range, in metres: a scalar, (..., n), or (..., 1) for one value
            for each target. An infinite sigma leaves a measurement out.
        bias: Whether the target's clock adds an unknown bias. Use `False` for two-way ranging (trilateration), or where
            the time of emission is known.
        groups: The clock group of each station, as n integers from 0 to k − 1 that are not traced. Each group has its
            own bias, as each satellite system does in a receiver, and the bias is then (..., k).
        offset: Each station's known delay in metres, shaped as `sigma` is.
        offset_sigma: The standard deviation of each offset in metres, shaped as `sigma` is. This error persists from
            epoch to epoch. `solve` adds it to the noise, whereas `track` fits one value for each station and track, and
            reports them as `Track.offset`.

    Raises:
        TypeError: If `bias` is not a boolean, or `groups` is traced.
        ValueError: If `groups` is not a list of integers from 0 up, or is given with `bias=False`.
    """

    offset: Float[Array, ""] | Float[Array, "*targets stations"]
    bias: bool = eqx.field(static=True)
    groups: tuple[int, ...] | None = eqx.field(static=True)
    offset_sigma: Float[Array, ""] | Float[Array, "*targets stations"] | None = None  # The default of 0 is None.

    def __init__(
        self,
        sigma: Numbers = 1.0,
        bias: bool = True,
        groups: Numbers | None = None,
        offset: Numbers = 0.0,
        offset_sigma: Numbers | None = 0.0,
    ) -> None:
        super().__init__(sigma)
        name = type(self).__name__
        self.offset = floats(f"{name}.offset", offset)
        self.offset_sigma = _unless_zero(f"{name}.offset_sigma", offset_sigma)
        self.bias = flag(f"{name}.bias", bias)
        self.groups = _groups(f"{name}.groups", groups)
        if groups is not None and not bias:
            raise ValueError(f"{name}.groups gives each group a bias, so it needs bias=True")

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        uses = ("bias",) if self.bias else ()
        return _DISTANCE._replace(uses=uses, groups=self.groups), ()

    def _offset(self) -> Array | None:
        return self.offset

    def _offset_sigma(self) -> Array | None:
        return self.offset_sigma


class RangeRate(Kind):
    r"""The rate at which the distance from each station to the target grows, in m/s: a Doppler measurement.

    For the target at L with the drift D, and station i at Bᵢ with the offset oᵢ, the measurement is eqs. (11) and (12)
    of the paper, with the last two terms added:

    $$
    \dot{R}_i = \frac{(B_i - L) \cdot (\dot{B}_i - \dot{L})}{\lVert B_i - L \rVert} + D + o_i
    $$

    The observations are (..., n), and are positive when the two move apart. `doppler_to_range_rate` converts Doppler
    shifts to them. This kind makes the target's velocity an unknown, unless the model is `static`.

    Args:
        sigma: The standard deviation of each station's range rate, in m/s: a scalar, (..., n), or (..., 1) for one
            value for each target. An infinite sigma leaves a measurement out.
        drift: Whether the target's clock, or an error in its carrier frequency, adds an unknown rate.
        groups: The group of each station, as n integers from 0 to k − 1 that are not traced. Each group has its own
            drift, as each pass of a satellite does, and the drift is then (..., k).
        offset: Each station's known frequency error, expressed in m/s and shaped as `sigma` is.

    Raises:
        TypeError: If `drift` is not a boolean, or `groups` is traced.
        ValueError: If `groups` is not a list of integers from 0 up, or is given with `drift=False`.
    """

    drift: bool = eqx.field(static=True)
    groups: tuple[int, ...] | None = eqx.field(static=True, default=None)
    offset: Float[Array, ""] | Float[Array, "*targets stations"] | None = None  # The default of 0 is None.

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
    r"""The time of arrival (TOA) of the signal at each station, in seconds.

    This is a `Range` divided by c, which is `Model.speed`:

    $$
    t_i = \frac{\lVert B_i - L \rVert + S}{c} + o_i
    $$

    The observations are (..., n). The bias S stays in metres: it is the time of emission multiplied by the speed.

    Args:
        sigma: The standard deviation of each station's time, in seconds: a scalar, (..., n), or (..., 1) for one value
            for each target. An infinite sigma leaves a measurement out.
        bias: Whether the time of emission is unknown. With `False`, the observations are times of flight.
        groups: The clock group of each station, as n integers from 0 to k − 1. The bias is then (..., k).
        offset: Each station's known delay in seconds, shaped as `sigma` is.
        offset_sigma: The standard deviation of each offset in seconds, shaped as `sigma` is. It acts as in `Range`.

    Raises:
        TypeError: If `bias` is not a boolean, or `groups` is traced.
        ValueError: If `groups` is not a list of integers from 0 up, or is given with `bias=False`.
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
    """The base class of the kinds that subtract one station's value from another's."""

    reference: int = eqx.field(static=True)
    pairs: Float[Array, "*targets pairs 2"] | None = None
    """The indices are stored as floats, so that NaN can pad them and `jax.grad` accepts a whole model."""

    def __init__(self, sigma: Numbers = 1.0, reference: int = 0, *, pairs: Numbers | None = None) -> None:
        super().__init__(sigma)
        name = type(self).__name__
        self.reference = whole_number(f"{name}.reference", reference)
        self.pairs = None if pairs is None else floats(f"{name}.pairs", pairs)
        if self.pairs is not None:
            if self.pairs.ndim < 2 or self.pairs.shape[-1] != 2 or self.pairs.shape[-2] == 0:
                raise ValueError(f"{name}.pairs has shape {self.pairs.shape}, but needs (..., m, 2), with m above 0")
            if reference != 0:
                raise ValueError(f"{name}.pairs names each difference's own reference, so leave `reference` out")

    def _differenced(self, channel: Channel) -> tuple[Channel, tuple[Array, ...]]:
        if self.pairs is None:
            return channel._replace(reference=self.reference), ()
        return channel._replace(per_station=False, pairs=self.pairs.shape[-2], one_sided=False), ()


class RangeDifference(Difference):
    r"""The time difference of arrival (TDOA), in metres, as used in multilateration or hyperbolic positioning.

    Each observation is the distance from the target at L to station i, minus that to the reference station j:

    $$
    \Delta R_{ij} = \lVert B_i - L \rVert - \lVert B_j - L \rVert
    $$

    The observations are (..., n − 1), in the order of the stations with the reference left out. With `pairs`, they are
    (..., m). The target's clock bias cancels, and is not an unknown.

    Args:
        sigma: The standard deviation of each station's own range, and not of a difference, in metres: a scalar,
            (..., n), or (..., 1) for one value for each target. The correlations between the differences follow from
            it.
        reference: The index of the station that all the differences are taken against.
        pairs: The indices (i, j) of each difference's station and reference, (..., m, 2), in place of one `reference`.
            NaN pads a target that has fewer pairs. These differences are independent, and the variance of each is the
            sum of its two stations' variances.

    Raises:
        TypeError: If `reference` is not an integer, or is traced.
        ValueError: If `pairs` is not (..., m, 2), or is given together with a `reference`.
    """

    def __init__(self, sigma: Numbers = 1.0, reference: int = 0, *, pairs: Numbers | None = None) -> None:
        super().__init__(sigma, reference, pairs=pairs)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        return self._differenced(_DISTANCE)


class TimeDifference(Difference):
    r"""The time difference of arrival (TDOA), in seconds.

    This is a `RangeDifference` divided by c, which is `Model.speed`:

    $$
    \Delta t_{ij} = \frac{\lVert B_i - L \rVert - \lVert B_j - L \rVert}{c}
    $$

    The observations are (..., n − 1), in the order of the stations with the reference left out. With `pairs`, they are
    (..., m).

    Args:
        sigma: The standard deviation of each station's own time of arrival, and not of a difference, in seconds: a
            scalar, (..., n), or (..., 1) for one value for each target.
        reference: The index of the station that all the differences are taken against.
        pairs: The indices (i, j) of each difference's station and reference, (..., m, 2), as in `RangeDifference`.

    Raises:
        TypeError: If `reference` is not an integer, or is traced.
        ValueError: If `pairs` is not (..., m, 2), or is given together with a `reference`.
    """

    def __init__(self, sigma: Numbers, reference: int = 0, *, pairs: Numbers | None = None) -> None:
        super().__init__(sigma, reference, pairs=pairs)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        return self._differenced(_DISTANCE._replace(in_seconds=True))


class RangeRateDifference(Difference):
    r"""The frequency difference of arrival (FDOA), in m/s.

    Each observation is the `RangeRate` of station i, minus that of the reference station j:

    $$
    \Delta \dot{R}_{ij} = \frac{d}{dt} \left( \lVert B_i - L \rVert - \lVert B_j - L \rVert \right)
    $$

    The observations are (..., n − 1), in the order of the stations with the reference left out. With `pairs`, they are
    (..., m). The target's drift cancels. Its velocity is an unknown, unless the model is `static`.

    Args:
        sigma: The standard deviation of each station's own range rate, and not of a difference, in m/s: a scalar,
            (..., n), or (..., 1) for one value for each target.
        reference: The index of the station that all the differences are taken against.
        pairs: The indices (i, j) of each difference's station and reference, (..., m, 2), as in `RangeDifference`.

    Raises:
        TypeError: If `reference` is not an integer, or is traced.
        ValueError: If `pairs` is not (..., m, 2), or is given together with a `reference`.
    """

    def __init__(self, sigma: Numbers = 1.0, reference: int = 0, *, pairs: Numbers | None = None) -> None:
        super().__init__(sigma, reference, pairs=pairs)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        return self._differenced(Channel(measurements.pseudorange_rate, ("velocity",), timed=True))


class Altitude(Kind):
    """The target's own height in metres, as from a barometer or a depth sensor.

    In the frame `"local"`, the measurement is the z coordinate of the target's position L:

    $$
    h = L_z
    $$

    In `"ecef"`, it is the height above the WGS84 ellipsoid. The observations are (..., 1), and the model needs three
    axes.

    Args:
        sigma: The standard deviation in metres: a scalar, or (..., 1) for one value for each target. An infinite sigma
            leaves the measurement out.
    """

    def __init__(self, sigma: Numbers = 1.0) -> None:
        super().__init__(sigma)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        return Channel(measurements.altitude, per_station=False, needs_height=True, closed_form="altitude"), ()


class Azimuth(Kind):
    r"""The horizontal angle of arrival (AOA) at each station, in radians anticlockwise from the x axis.

    With (Δx, Δy) the horizontal offset from the station to the target, the measurement is

    $$
    \alpha_i = \operatorname{atan2}(\Delta y, \Delta x)
    $$

    In `"ecef"`, x and y are the station's own east and north. The observations are (..., n), and residuals wrap at 2π.
    For compass directions, use `Bearing`.

    Args:
        sigma: The standard deviation of each station's angle, in radians: a scalar, (..., n), or (..., 1) for one value
            for each target. An infinite sigma leaves a measurement out.
    """

    def __init__(self, sigma: Numbers) -> None:
        super().__init__(sigma)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        return Channel(measurements.azimuth, period=2 * math.pi, closed_form="azimuth"), ()


class Bearing(Kind):
    r"""The compass bearing from each station to the target, in degrees clockwise from north.

    With (Δx, Δy) the horizontal offset from the station to the target, the measurement is

    $$
    \beta_i = \frac{180}{\pi} \operatorname{atan2}(\Delta x, \Delta y)
    $$

    North is the y axis in `"local"`, and the station's own true north in `"ecef"`. The observations are (..., n), and
    residuals wrap at 360°.

    Args:
        sigma: The standard deviation of each station's bearing, in degrees: a scalar, (..., n), or (..., 1) for one
            value for each target. An infinite sigma leaves a measurement out.
    """

    def __init__(self, sigma: Numbers) -> None:
        super().__init__(sigma)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        return Channel(measurements.bearing, period=360.0, closed_form="bearing"), ()


class Elevation(Kind):
    r"""The angle of the target above each station's horizontal plane, in radians.

    With (Δx, Δy, Δz) the offset from the station to the target, the measurement is

    $$
    \varepsilon_i = \operatorname{atan2} \left( \Delta z, \sqrt{\Delta x^2 + \Delta y^2} \right)
    $$

    In `"ecef"`, those axes are the station's own east, north and up. The observations are (..., n), and the model needs
    three axes.

    Args:
        sigma: The standard deviation of each station's angle, in radians: a scalar, (..., n), or (..., 1) for one value
            for each target. An infinite sigma leaves a measurement out.
    """

    def __init__(self, sigma: Numbers) -> None:
        super().__init__(sigma)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        return Channel(measurements.elevation, needs_height=True, closed_form="elevation"), ()


def describe(kind: Kind) -> tuple[Channel, tuple[Array, ...], Array | None]:
    """Return a kind's channel, its shared parameters and its offset."""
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
    """Convert a value to an array, but the default of zero to None.

    The default then costs nothing, and adds no leaf, so a model that was saved leaf by leaf without it still opens.
    """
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
