"""The kinds of a bistatic or passive radar, where the target only reflects a signal that starts at a transmitter."""

import equinox as eqx
from jaxtyping import Array

from .._arrays import Numbers, expect
from . import measurements
from .channel import TRANSMITTER, TRANSMITTER_VELOCITY, Channel
from .kinds import Kind, StationParameters, flag
from .state import Stations


class Bistatic(Kind):
    """A kind whose stations are receivers, each with a transmitter."""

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
    """The path from the transmitter by the target to the station, less the direct path, in metres.

    With the target at L, the transmitter at T and the station at B, it is |L − T| + |L − B| − |T − B| + bias. That is
    the echo's delay after the direct signal times the speed, and it puts the target on an ellipsoid with the foci T
    and B.

    Args:
        transmitter: A `Stations` of one transmitter, (..., 1, d), or of one for each station, (..., n, d). For a
            receiver that hears several transmitters, repeat it among the model's stations.
        sigma: Each station's standard deviation, in metres: a scalar or (..., n).
        bias: Whether an unknown delay, such as a transponder's, is added to all of them.

    Raises:
        TypeError: If `transmitter` is not a `Stations`.
        ValueError: If it has sigmas of its own.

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
    """How fast a `BistaticRange` grows, in m/s: the echo's Doppler shift from the direct signal's, as a rate.

    Transmitter, station and target may all move.

    Args:
        transmitter: As for `BistaticRange`, with a velocity if it moves.
        sigma: Each station's standard deviation, in m/s: a scalar or (..., n).
        drift: Whether an unknown rate is added to all of them.

    Raises:
        TypeError: If `transmitter` is not a `Stations`.
        ValueError: If it has sigmas of its own.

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
