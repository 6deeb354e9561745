"""What the options mean to the library: the keywords of a `Model`, of its kinds and of `solve`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxtdoa as jt

from ..._checked.measurement_table import Measurements
from ..._columns import GEODETIC, VELOCITY
from ..._options import Options

# The kinds that --drift applies to.
DRIFTING = ("range_rate", "bistatic_range_rate")


def model_settings(options: Options, axes: tuple[str, ...], surface: bool) -> dict[str, Any]:
    return {
        "static": options.static,
        "earth_rotation": "uplink" if options.uplink else options.earth_rotation,
        "prior": _prior(options.prior, axes) if options.prior else None,
        "surface": surface,
        # The speed was already used to convert the times, so the model needs it only if it is fitted.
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


def make_kind(name: str, sigma: Any, options: Options, **more: Any) -> Any:
    """Make the kind that a column is named after, such as `RangeRate` for `range_rate`, with `more` keywords."""
    unknowns = {"range": {"bias": options.bias}} | {rate: {"drift": options.drift} for rate in DRIFTING}
    return getattr(jt, name.title().replace("_", ""))(sigma=sigma, **unknowns.get(name, {}), **more)


def solver_arguments(measurements: Measurements) -> dict[str, Any]:
    """The keywords of `solve`, `track` and `calibrate`. Those that the user left alone keep the library's defaults."""
    options, arguments = measurements.options, {}
    if options.exclude:
        arguments["exclude"] = options.exclude
    if options.loss is not None:
        loss = getattr(jt, options.loss.title())
        arguments["loss"] = loss() if options.loss_scale is None else loss(options.loss_scale)
    if isinstance(options.within, Mapping):
        arguments["within"] = options.within
    elif options.within is not None:
        arguments["within"] = tuple(np.asarray(corner[: len(measurements.axes)], float) for corner in options.within)
    if options.max_steps is not None:
        arguments["max_steps"] = options.max_steps
    return arguments
