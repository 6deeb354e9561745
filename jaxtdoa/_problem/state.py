"""The public descriptions of the stations and of a target's state."""

import equinox as eqx
from jaxtyping import Array, Float

from .._arrays import Numbers, expect, floats, optional_floats
from .._record import Record

FRAMES = ("local", "ecef")


def _check_motion(owner: str, position: Array, velocity: Array | None) -> None:
    if position.shape[-1:] not in ((2,), (3,)):
        raise ValueError(f"{owner}.position has shape {position.shape}, but needs (..., 2) or (..., 3)")
    if velocity is not None:
        expect(f"{owner}.velocity", velocity.shape, position.shape[-1:], f"the position has shape {position.shape}")


class Stations(Record):
    """The positions and velocities of the stations: anchors, receivers, microphones or satellites.

    There are n stations and d axes, where d is 2 or 3. Leading axes are targets, so each target may have its own
    stations. A station whose position is NaN is missing, and its measurements are left out.

    `solve` adds the effect of `position_sigma` and `velocity_sigma` to the noise of the measurements. In a track, a
    station that is given the same position throughout has one error for all the epochs, which is fitted.

    Args:
        position: The positions in metres, (..., n, d).
        velocity: The velocities in m/s, (..., n, d). By default the stations are at rest.
        position_sigma: The standard deviation of each position along each axis, in metres: a scalar, (..., n), or
            (..., 1) for one value for each target. By default the positions are exact.
        frame: `"local"` for Cartesian axes with z up, or `"ecef"` for the Earth-centred, Earth-fixed axes of WGS84.
        velocity_sigma: The standard deviation of each velocity along each axis, in m/s, shaped as `position_sigma` is.

    Raises:
        TypeError: If an array does not hold real numbers.
        ValueError: If d is not 2 or 3, the velocity's last two axes are not those of the position, the frame is
            unknown, or the frame is `"ecef"` and d is 2.
    """

    position: Float[Array, "*targets stations axes"]
    velocity: Float[Array, "*targets stations axes"] | None
    position_sigma: Float[Array, "*targets stations"] | None
    frame: str = eqx.field(static=True)
    velocity_sigma: Float[Array, "*targets stations"] | None = None

    def __init__(
        self,
        position: Numbers,
        velocity: Numbers | None = None,
        position_sigma: Numbers | None = None,
        frame: str = "local",
        velocity_sigma: Numbers | None = None,
    ) -> None:
        self.position = floats("Stations.position", position)
        self.velocity = optional_floats("Stations.velocity", velocity)
        self.position_sigma = optional_floats("Stations.position_sigma", position_sigma)
        self.frame = frame
        self.velocity_sigma = optional_floats("Stations.velocity_sigma", velocity_sigma)
        _check_motion("Stations", self.position, self.velocity)
        if self.velocity is not None:
            reason = f"the position has shape {self.position.shape}"
            expect("Stations.velocity", self.velocity.shape, self.position.shape[-2:], reason)
        if frame not in FRAMES:
            raise ValueError(f"Stations.frame must be 'local' or 'ecef', not {frame!r}")
        if frame == "ecef":
            expect("Stations.position", self.position.shape, (3,), "the frame 'ecef' has three axes")


class State(Record):
    """The state of a target, or of a batch of targets.

    Where a `State` is an input, a part that is left out is zero, and a part for which the model has no unknown is
    ignored. The leading axes of the parts broadcast against each other.

    Args:
        position: The position in metres, (..., d), in the frame of the stations. Here d is 2 or 3.
        velocity: The velocity in m/s, (..., d).
        bias: The clock bias in metres, which is positive when ranges read long. It is (...), or (..., k) if a `Range`
            has k groups.
        drift: The clock drift in m/s, which is added to range rates. It is (...), or (..., k) if a `RangeRate` has k
            groups.
        speed_error: The signal's true speed minus `Model.speed`, in m/s, (...). Only a model with a `speed_sigma` has
            this unknown.

    Raises:
        TypeError: If an array does not hold real numbers.
        ValueError: If d is not 2 or 3, or is not the same for the position and the velocity.
    """

    position: Float[Array, "*targets axes"]
    velocity: Float[Array, "*targets axes"] | None
    bias: Float[Array, "*targets"] | Float[Array, "*targets groups"] | None
    drift: Float[Array, "*targets"] | Float[Array, "*targets groups"] | None
    speed_error: Float[Array, "*targets"] | None = None

    def __init__(
        self,
        position: Numbers,
        velocity: Numbers | None = None,
        bias: Numbers | None = None,
        drift: Numbers | None = None,
        speed_error: Numbers | None = None,
    ) -> None:
        self.position = floats("State.position", position)
        self.velocity = optional_floats("State.velocity", velocity)
        self.bias = optional_floats("State.bias", bias)
        self.drift = optional_floats("State.drift", drift)
        self.speed_error = optional_floats("State.speed_error", speed_error)
        _check_motion("State", self.position, self.velocity)


def state_as_given(
    position: Array, velocity: Array | None, bias: Array | None, drift: Array | None, speed_error: Array | None = None
) -> State:
    """Make a `State` without checking its shapes. The solver needs this, since its arrays have the targets last."""
    state = object.__new__(State)
    parts = {"position": position, "velocity": velocity, "bias": bias, "drift": drift, "speed_error": speed_error}
    for name, part in parts.items():
        object.__setattr__(state, name, part)
    return state
