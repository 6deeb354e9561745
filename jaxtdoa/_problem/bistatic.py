"""The kinds of a bistatic or passive radar, where the target only reflects a signal that starts at a transmitter."""

import equinox as eqx
from jaxtyping import Array

from .._arrays import Numbers, expect
from . import measurements
from .channel import TRANSMITTER, TRANSMITTER_VELOCITY, Channel
from .kinds import Kind, StationParameters, flag
from .state import Stations


class Bistatic(Kind):
    """The base class of the kinds whose stations are receivers, each of which is paired with a transmitter."""

    transmitter: Stations

    def __init__(self, transmitter: Stations, sigma: Numbers) -> None:
        super().__init__(sigma)
        name = f"{type(self).__name__}.transmitter"
        if not isinstance(transmitter, Stations):
            raise TypeError(f"{name} must be a Stations, not {type(transmitter).__name__}")
        if transmitter.position_sigma is not None or transmitter.velocity_sigma is not None:
            raise ValueError(
                f"{name} is taken as exact, so it can have no position_sigma or velocity_sigma. "
                "To fit its position, give calibrate a sigma for it in `parameters`"
            )
        if transmitter.position.ndim == 1:
            velocity = None if transmitter.velocity is None else transmitter.velocity[..., None, :]
            transmitter = Stations(transmitter.position[None], velocity, frame=transmitter.frame)
        self.transmitter = transmitter

    def _station_parameters(self) -> StationParameters:
        parameters = {TRANSMITTER: self.transmitter.position}
        if self.transmitter.velocity is not None and self._channel()[0].reads_station_velocity:
            parameters[TRANSMITTER_VELOCITY] = self.transmitter.velocity
        return parameters

    def _with_station_parameters(self, parameters: StationParameters) -> Kind:
        velocity = parameters.get(TRANSMITTER_VELOCITY, self.transmitter.velocity)
        moved = Stations(parameters[TRANSMITTER], velocity, frame=self.transmitter.frame)
        return eqx.tree_at(lambda kind: kind.transmitter, self, moved)

    def _for_stations(self, stations: Stations) -> Kind:
        name, shape = f"{type(self).__name__}.transmitter", stations.position.shape
        expect(name, self.transmitter.position.shape, shape[-1:], f"Stations.position has shape {shape}")
        if self.transmitter.frame != stations.frame:
            raise ValueError(
                f"{name} has the frame {self.transmitter.frame!r}, but the stations have {stations.frame!r}"
            )
        return self


class BistaticRange(Bistatic):
    r"""The length of the echo's path in a bistatic or passive radar, minus that of the direct path, in metres.

    For the target at L, station i at Bᵢ, its transmitter at Tᵢ, and the bias S, the measurement is

    $$
    R_i = \lVert L - T_i \rVert + \lVert L - B_i \rVert - \lVert T_i - B_i \rVert + S
    $$

    This is the echo's delay after the direct signal, multiplied by the signal's speed. It puts the target on an
    ellipsoid whose foci are the transmitter and the station. The observations are (..., n).

    Args:
        transmitter: A `Stations` that holds one transmitter, (..., 1, d), or one for each station, (..., n, d), in the
            frame of the model's stations. If a receiver hears several transmitters, list it among the model's stations
            once for each. A transmitter whose position is NaN makes its measurement missing.
        sigma: The standard deviation of each station's measurement, in metres: a scalar, (..., n), or (..., 1) for one
            value for each target. An infinite sigma leaves a measurement out.
        bias: Whether one unknown delay, such as a transponder's, is added to all the measurements.

    Raises:
        TypeError: If `transmitter` is not a `Stations`, or `bias` is not a boolean.
        ValueError: If `transmitter` has a `position_sigma` or a `velocity_sigma`.

    Example:
        >>> echo = jt.BistaticRange(jt.Stations([[0.0, 0]]), sigma=5.0)
        >>> model = jt.Model(jt.Stations([[6000.0, 0]]), [echo])
        >>> round(float(jt.predict(model, jt.State([3000.0, 4000]))[0][0]))
        4000
    """

    bias: bool = eqx.field(static=True)

    def __init__(self, transmitter: Stations, sigma: Numbers = 1.0, bias: bool = False) -> None:
        super().__init__(transmitter, sigma)
        self.bias = flag("BistaticRange.bias", bias)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        channel = Channel(
            measurements.bistatic_range,
            uses=("bias",) if self.bias else (),
            one_sided=True,
            timed=True,
            closed_form="bistatic",
            has_transmitter=True,
        )
        return channel, ()


class BistaticRangeRate(Bistatic):
    r"""The rate at which a `BistaticRange` grows, in m/s.

    For the target at L, station i at Bᵢ, its transmitter at Tᵢ, and the drift D, the measurement is

    $$
    \dot{R}_i = \frac{d}{dt} \left( \lVert L - T_i \rVert + \lVert L - B_i \rVert - \lVert T_i - B_i \rVert \right) + D
    $$

    This is the echo's Doppler shift relative to the direct signal, converted as by `doppler_to_range_rate`. The
    transmitter, the station and the target may all move. The observations are (..., n).

    Args:
        transmitter: The transmitters, as in `BistaticRange`, with a velocity if they move.
        sigma: The standard deviation of each station's measurement, in m/s: a scalar, (..., n), or (..., 1) for one
            value for each target. An infinite sigma leaves a measurement out.
        drift: Whether one unknown rate is added to all the measurements.

    Raises:
        TypeError: If `transmitter` is not a `Stations`, or `drift` is not a boolean.
        ValueError: If `transmitter` has a `position_sigma` or a `velocity_sigma`.

    Example:
        >>> shift = jt.BistaticRangeRate(jt.Stations([[0.0, 0]]), sigma=0.5)
        >>> model = jt.Model(jt.Stations([[6000.0, 0]]), [shift])
        >>> round(float(jt.predict(model, jt.State([3000.0, 4000], velocity=[0.0, 100]))[0][0]))
        160
    """

    drift: bool = eqx.field(static=True)

    def __init__(self, transmitter: Stations, sigma: Numbers = 1.0, drift: bool = False) -> None:
        super().__init__(transmitter, sigma)
        self.drift = flag("BistaticRangeRate.drift", drift)

    def _channel(self) -> tuple[Channel, tuple[Array, ...]]:
        uses = ("velocity", "drift") if self.drift else ("velocity",)
        return Channel(measurements.bistatic_range_rate, uses, timed=True, has_transmitter=True), ()
