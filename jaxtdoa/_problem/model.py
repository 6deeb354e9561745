"""`Model`, which describes a whole problem, and the checks of its shapes."""

from collections.abc import Sequence
from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numbers, expect, is_traced, optional_floats
from .._record import Record
from .kinds import Kind, describe, pairs_of
from .prior import Prior
from .state import Stations


class Model(Record):
    r"""A positioning problem: the stations, what they measure, the noise, and any prior.

    The observations y of a target in the state x are

    $$
    y = h(x) + e, \qquad e \sim \mathcal{N}(0, V)
    $$

    where h stacks the measurement functions of all the kinds. V is built from the kinds' sigmas, unless `covariance`
    gives it. The unknowns are the position, and whichever of the bias, velocity, drift and signal speed the model
    needs.

    Args:
        stations: The n stations, which the targets may share or have for themselves.
        kinds: The kinds of measurement, such as `[Range(3.0), RangeRate(0.1)]`. Observations come in the same order.
        covariance: The full V, (..., m, m), over all m observations in the kinds' order and in their units. It replaces
            the kinds' sigmas. The errors of uncertain stations and offsets are still added to it.
        static: Whether the target is at rest. Its velocity is then zero, and is not an unknown.
        earth_rotation: Whether to allow for the Earth's rotation during the signal's flight (the Sagnac correction).
            With `True` the stations transmit, and are given at the time of transmission, as in GNSS. With `"uplink"`
            the target transmits, and the stations are given at the time of reception. Both need the frame `"ecef"`.
        prior: What is known of the target before the measurements.
        surface: Whether the signal follows the ground. Distances and bearings are then those of geodesics on WGS84, the
            target lies on the ellipsoid, and the stations' heights are ignored. It needs the frame `"ecef"`.
        speed: The signal's speed in m/s: a scalar, (..., n), or (..., 1) for one value for each target. The default is
            the speed of light. Ranges and range rates are taken to have been converted from times and Doppler shifts at
            this speed. If the speeds differ between stations, the signals are taken to have left at one time, and the
            bias is in metres of the fastest.
        speed_sigma: The standard deviation of the speed in m/s: a scalar or (...). The speed is then one more unknown,
            which is reported as `Fix.signal_speed`. Speeds that differ between stations change in proportion, and this
            is the sigma of the fastest.

    Raises:
        TypeError: If `stations`, `kinds` or `prior` is of the wrong type.
        ValueError: If a shape or an index does not suit the stations, an option needs the frame `"ecef"` or three axes
            and does not have them, `speed_sigma` is given without `speed`, or `surface` is combined with `Altitude`,
            `Elevation`, `earth_rotation` or a prior on the height.
    """

    stations: Stations
    kinds: tuple[Kind, ...]
    covariance: Float[Array, "*targets observations observations"] | None
    prior: Prior | None
    static: bool = eqx.field(static=True)
    earth_rotation: bool | Literal["uplink"] = eqx.field(static=True)
    surface: bool = eqx.field(static=True, default=False)
    speed: Float[Array, ""] | Float[Array, "*targets stations"] | None = None
    speed_sigma: Float[Array, "*targets"] | None = None

    def __init__(
        self,
        stations: Stations,
        kinds: Sequence[Kind],
        covariance: Numbers | None = None,
        static: bool = False,
        earth_rotation: bool | Literal["uplink"] = False,
        *,
        prior: Prior | None = None,
        surface: bool = False,
        speed: Numbers | None = None,
        speed_sigma: Numbers | None = None,
    ) -> None:
        if not isinstance(stations, Stations):
            raise TypeError(f"Model.stations must be a Stations, not {type(stations).__name__}")
        kinds = (kinds,) if isinstance(kinds, Kind) else kinds
        if not isinstance(kinds, Sequence) or not kinds or not all(isinstance(kind, Kind) for kind in kinds):
            raise TypeError(f"Model.kinds must be a list of kinds, such as [Range(sigma=3.0)], not {kinds!r}")
        if not isinstance(prior, Prior | None):
            raise TypeError(f"Model.prior must be a Prior, not {type(prior).__name__}")
        if speed_sigma is not None and speed is None:
            raise ValueError("Model.speed_sigma says how well Model.speed is known, so it needs a speed")
        if isinstance(earth_rotation, str) and earth_rotation != "uplink":
            raise ValueError(f"Model.earth_rotation must be True, False or 'uplink', not {earth_rotation!r}")
        self.stations = stations
        self.kinds = tuple(kind._for_stations(stations) for kind in kinds)
        self.covariance = optional_floats("Model.covariance", covariance)
        self.prior = prior
        self.static = bool(static)
        self.earth_rotation = "uplink" if isinstance(earth_rotation, str) else bool(earth_rotation)
        self.surface = bool(surface)
        self.speed = optional_floats("Model.speed", speed)
        self.speed_sigma = optional_floats("Model.speed_sigma", speed_sigma)
        _check_earth(self)
        check_shapes(self)
        for kind in self.kinds:
            _check_pairs(kind, stations.position.shape[-2])


def expect_model(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model, not {type(model).__name__}")


def _check_earth(model: Model) -> None:
    geodetic = {} if model.prior is None else model.prior.geodetic or {}
    asked = {"Model.earth_rotation": model.earth_rotation, "Model.surface": model.surface}
    for name, is_asked in (asked | {f"Prior.{name}": True for name in geodetic}).items():
        if is_asked and model.stations.frame != "ecef":
            raise ValueError(f"{name} needs Earth-fixed stations: Stations(..., frame='ecef')")
    if model.surface:
        aloft = [type(kind).__name__ for kind in model.kinds if describe(kind)[0].needs_height]
        aloft += ["Prior.height"] * ("height" in geodetic) + ["Model.earth_rotation"] * bool(model.earth_rotation)
        if aloft:
            raise ValueError(f"{aloft[0]} has no meaning with Model.surface, where target and signal are on the ground")


def _check_pairs(kind: Kind, stations: int) -> None:
    """Raise unless each pair names two different stations.

    Traced pairs cannot be checked here, so an invalid one counts as a missing measurement.
    """
    if (pairs := pairs_of(kind)) is None or is_traced(pairs):
        return
    given = np.asarray(pairs).reshape(-1, 2)
    given = given[~np.isnan(given).any(-1)]
    wrong = ((given < 0) | (given >= stations) | (given != np.floor(given))).any(-1) | (given[:, 0] == given[:, 1])
    if wrong.any():
        name, (first, second) = type(kind).__name__, given[wrong][0]
        raise ValueError(f"{name}.pairs has ({first:g}, {second:g}), but needs two stations from 0 to {stations - 1}")


def check_shapes(model: Model) -> None:
    """Raise unless every array of the model has a shape that suits its stations."""
    shape = model.stations.position.shape
    if len(shape) < 2 or shape[-2] == 0:
        raise ValueError(f"Stations.position has shape {shape}, but needs (..., n, d): a row for each station")
    count, dimension = shape[-2:]
    reason = f"Stations.position has shape {shape}"
    observations = 0
    for kind in model.kinds:
        name, (channel, _, offset) = type(kind).__name__, describe(kind)
        observations += channel.rows(count) - (channel.reference is not None)
        _check_each(f"{name}.sigma", kind.sigma, channel.sigmas(count), reason)
        _check_each(f"{name}.offset", offset, channel.rows(count), reason)
        _check_each(f"{name}.offset_sigma", kind._offset_sigma(), channel.rows(count), reason)
        for parameter, rows in kind._station_parameters().items():
            if rows.shape[-2:-1] != (1,):
                expect(
                    f"{name}.{parameter}", rows.shape, (count, rows.shape[-1]), f"a row for each station, and {reason}"
                )
        if channel.groups is not None:
            expect(f"{name}.groups", (len(channel.groups),), (count,), reason)
        if channel.reference is not None and (count < 2 or not -count <= channel.reference < count):
            raise ValueError(f"{name}.reference is {channel.reference}, and needs another station, but {reason}")
        if channel.needs_height and dimension != 3:
            raise ValueError(f"{name} needs three axes, but {reason}")
    _check_each("Stations.position_sigma", model.stations.position_sigma, count, reason)
    _check_each("Stations.velocity_sigma", model.stations.velocity_sigma, count, reason)
    _check_each("Model.speed", model.speed, count, reason)
    if model.covariance is not None:
        reason = f"the kinds give {observations} observations"
        expect("Model.covariance", model.covariance.shape, (observations, observations), reason)


def _check_each(name: str, value: Array | None, count: int, reason: str) -> None:
    """Raise unless `value` has one number for each station, or one for all."""
    if value is not None and (shape := np.shape(value))[-1:] not in ((), (1,)):
        expect(name, shape, (count,), f"{reason}. One value for each target is (..., 1)")
