"""The conversion of Doppler shifts to range rates."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Numbers, common_batch, floats
from .earth import SPEED_OF_LIGHT


def doppler_to_range_rate(
    shift_hz: Numbers, carrier_hz: Numbers, speed: Numbers = SPEED_OF_LIGHT
) -> Float[Array, "*shape"]:
    """Convert Doppler shifts to the range rates that `RangeRate` takes.

    The rate is −speed × shift / carrier. This is the one-way Doppler effect, to first order in the rate over the speed.

    Args:
        shift_hz: The received frequency minus the carrier frequency, in Hz, (...).
        carrier_hz: The transmitted frequency in Hz, (...).
        speed: The signal's speed in m/s, (...). The default is the speed of light.

    Returns:
        The range rate in m/s, in the broadcast shape of the arguments. It is positive when the distance grows.

    Raises:
        ValueError: If the shapes do not broadcast.

    Example:
        >>> float(jt.doppler_to_range_rate(-10.0, 1000.0, speed=340.0).round(3))
        3.4
    """
    given = {"shift_hz": shift_hz, "carrier_hz": carrier_hz, "speed": speed}
    arrays = {name: floats(name, value) for name, value in given.items()}
    shape = common_batch({name: (array.shape, 0) for name, array in arrays.items()})
    shift, carrier, speed = (jnp.broadcast_to(array, shape) for array in arrays.values())
    return -speed * shift / carrier
