"""Stations and targets."""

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
    """Where the stations are, in metres, and how they move, in m/s. A station whose position is NaN is missing.

    Args:
        position: (..., n, d), with d = 2 or 3. Leading axes are targets.
        velocity: Likewise. The stations are at rest without it.
        position_sigma: How well each position is known, per axis, in metres: a scalar or (..., n).
        frame: `"local"`, where z is up, or `"ecef"`, the Earth-fixed axes of WGS84.
        velocity_sigma: How well each velocity is known, per axis, in m/s: a scalar or (..., n).

    In a track, the errors of a station that is given the same throughout are one draw for all its epochs.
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
    """A target, or a batch of them. As an input, a part left out is zero.

    Args:
        position: (..., d), in metres.
        velocity: (..., d), in m/s.
        bias: (...), the clock's error in metres; (..., k) with k clock groups.
        drift: (...), the rate of the clock's error, in m/s; (..., k) with k groups of range rates.
        speed_error: (...), the signal's true speed less `Model.speed`, in m/s, for a model with a `speed_sigma`.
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
    """A `State` with no checks, for the solver, whose arrays have the targets last."""
    state = object.__new__(State)
    parts = {"position": position, "velocity": velocity, "bias": bias, "drift": drift, "speed_error": speed_error}
    for name, part in parts.items():
        object.__setattr__(state, name, part)
    return state
