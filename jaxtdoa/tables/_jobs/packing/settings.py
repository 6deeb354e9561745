"""The keywords of a `Model` that come from options alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxtdoa as jt

from ..._columns import GEODETIC, VELOCITY
from ..._options import Options


def model_settings(options: Options, axes: tuple[str, ...], surface: bool) -> dict[str, Any]:
    return {
        "static": options.static,
        "earth_rotation": options.earth_rotation,
        "prior": _prior(options.prior, axes) if options.prior else None,
        "surface": surface,
        # It has done its work in the conversion of times, unless it is fitted.
        "speed": None if options.speed_sigma is None else options.signal_speed,
        "speed_sigma": options.speed_sigma,
    }


def _prior(known: Mapping[str, tuple[float, float]], axes: tuple[str, ...]) -> jt.Prior:
    geodetic: dict[str, Any] = {name: tuple(known[name]) for name in GEODETIC if name in known}
    if len(geodetic) == len(known):
        return jt.Prior(**geodetic)
    velocity = VELOCITY[: len(axes)]
    parts = [axes] if known.keys().isdisjoint(velocity) else [axes, velocity]
    values = np.array([[known.get(name, (0.0, np.inf)) for name in part] for part in parts], float)
    return jt.Prior(jt.State(*values[..., 0]), sigma=jt.State(*values[..., 1]), **geodetic)
