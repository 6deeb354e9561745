"""Every kind, loss and option as a call to time, on the usual scene."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from . import scene
from .case import Case

PLAIN = "range and rate"
RANGE, RATE, ANGLE = scene.RANGE_SIGMA, scene.RATE_SIGMA, 1e-3
EARTH = np.array([4_000_000.0, 1_000_000, 4_850_000])


def problems(targets: int) -> dict[str, Callable[[], Callable[[], Any]]]:
    """Map each name to a function that prepares the call. The package, of any version, is imported only now."""
    import jax
    import jax.numpy as jnp

    import jaxtdoa as jt

    built, random = scene.build(Case("", targets)), np.random.default_rng(2)
    rows = 0 if targets == 1 else slice(None)
    both, start = [array[rows] for array in built.observed], built.start[rows]
    outliers = [both[0] + 100 * (random.random(both[0].shape) < 0.3 / 8), both[1]]
    garbage = [array[rows] for array in scene.build(Case("", targets, trouble="garbage")).observed]
    position, velocity = built.position, built.velocity

    def ranging(stations: Any = None, **options: Any) -> Any:
        return jt.Model(stations or jt.Stations(position, velocity), [jt.Range(RANGE), jt.RangeRate(RATE)], **options)

    def solve(model: Any = None, observed: Any = both, **options: Any) -> Callable[[], Any]:
        return functools.partial(jt.solve, model or ranging(), observed, **options)

    def simulated(*kinds: Any, axes: int = 3, moved: Any = 0.0, frame: str = "local", **options: Any) -> Any:
        stations = jt.Stations((position + moved)[:, :axes], velocity[:, :axes], frame=frame)
        state = jt.State((start[..., :3] + moved)[..., :axes], start[..., 4 : 4 + axes])
        model = jt.Model(stations, kinds, **options)
        return solve(model, [np.asarray(array) for array in jt.simulate(jax.random.key(0), model, state)])

    def jitted(function: Callable[[Any], Any]) -> Callable[[], Any]:
        return functools.partial(jax.jit(function), both)

    def distance(target: Any, station: Any) -> Any:
        return jnp.linalg.norm(target.position - station.position)

    def scaled_distance(target: Any, station: Any, row: Any) -> Any:
        return row[0] * distance(target, station)

    def bistatic(*kinds: Any) -> Any:
        transmitter = jt.Stations([[2000.0, -3000, 500]])
        return simulated(*(kind(transmitter, sigma) for kind, sigma in zip(kinds, (RANGE, RATE))))

    def near() -> Any:
        return jt.State(start[..., :3], start[..., 4:], start[..., 3])

    full = np.diag(np.repeat([RANGE**2, RATE**2], 8)) + 1e-3
    return {
        PLAIN: solve,
        "near start": lambda: solve(initial=near()),
        "1% garbage": lambda: solve(observed=garbage),
        "Huber loss": lambda: solve(loss=jt.Huber()),
        "Cauchy loss": lambda: solve(loss=jt.Cauchy()),
        "Nlos loss": lambda: solve(loss=jt.Nlos()),
        "exclude=1, outliers in 30%": lambda: solve(observed=outliers, exclude=1),
        "within": lambda: solve(within=([-1e4] * 3, [1e4] * 3)),
        "prior": lambda: solve(ranging(prior=jt.Prior(jt.State([0, 0, 0]), sigma=jt.State([800] * 3)))),
        "position_sigma": lambda: solve(ranging(jt.Stations(position, velocity, 1.0))),
        "velocity_sigma": lambda: solve(ranging(jt.Stations(position, velocity, velocity_sigma=0.05))),
        "offset_sigma": lambda: simulated(jt.Range(RANGE, offset_sigma=1.0), jt.RangeRate(RATE)),
        "one full V": lambda: solve(ranging(covariance=full)),
        "a full V for each target": lambda: solve(ranging(covariance=np.tile(full, (targets, 1, 1))[rows])),
        "ranges": lambda: simulated(jt.Range(RANGE)),
        "ranges, 2D": lambda: simulated(jt.Range(RANGE), axes=2),
        "two clock groups": lambda: simulated(jt.Range(RANGE, groups=[0, 1] * 4)),
        "two drift groups": lambda: simulated(jt.Range(RANGE), jt.RangeRate(RATE, drift=True, groups=[0, 1] * 4)),
        "ranges and altitude": lambda: simulated(jt.Range(RANGE), jt.Altitude(10.0)),
        "Earth rotation": lambda: simulated(jt.Range(RANGE), moved=EARTH, frame="ecef", earth_rotation=True),
        "uplink": lambda: simulated(jt.Range(RANGE), moved=EARTH, frame="ecef", earth_rotation="uplink"),
        "bistatic ranges": lambda: bistatic(jt.BistaticRange),
        "bistatic ranges and rates": lambda: bistatic(jt.BistaticRange, jt.BistaticRangeRate),
        "TDOA and FDOA": lambda: simulated(jt.RangeDifference(RANGE), jt.RangeRateDifference(RATE)),
        "changing pairs": lambda: simulated(jt.RangeDifference(RANGE, pairs=[(i + 1, i) for i in range(7)])),
        "times, with a fitted speed": lambda: simulated(jt.TimeOfArrival(0.002), speed=1500.0, speed_sigma=15.0),
        "along the ground": lambda: simulated(jt.Range(RANGE), moved=EARTH, frame="ecef", surface=True),
        "rates alone": lambda: simulated(jt.RangeRate(RATE)),
        "azimuths, 2D": lambda: simulated(jt.Azimuth(ANGLE), axes=2),
        "bearings, 2D": lambda: simulated(jt.Bearing(ANGLE), axes=2),
        "azimuths and elevations": lambda: simulated(jt.Azimuth(ANGLE), jt.Elevation(ANGLE)),
        "Custom": lambda: simulated(jt.Custom(distance, RANGE)),
        "Custom with data": lambda: simulated(jt.Custom(scaled_distance, RANGE, data=np.linspace(1, 2, 8)[:, None])),
        "jit": lambda: jitted(lambda observed: solve(observed=observed)()),
        "jit, position alone": lambda: jitted(lambda observed: solve(observed=observed)().position),
        "jit, gradient": lambda: jitted(jax.grad(lambda observed: jnp.nansum(solve(observed=observed)().position))),
    }
