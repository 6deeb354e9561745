"""Doppler shifts as range rates."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Numbers, common_batch, floats
from .earth import SPEED_OF_LIGHT


def doppler_to_range_rate(
    shift_hz: Numbers, carrier_hz: Numbers, speed: Numbers = SPEED_OF_LIGHT
) -> Float[Array, "*shape"]:
    """The range rate in m/s, positive when receding, of a signal that arrives `shift_hz` above its carrier."""
    given = {"shift_hz": shift_hz, "carrier_hz": carrier_hz, "speed": speed}
    arrays = {name: floats(name, value) for name, value in given.items()}
    shape = common_batch({name: (array.shape, 0) for name, array in arrays.items()})
    shift, carrier, speed = (jnp.broadcast_to(array, shape) for array in arrays.values())
    return -speed * shift / carrier
