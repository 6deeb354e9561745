"""Tracks as calls to time: each motion model, the clock, the filter and the gradient."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

RANGE_SIGMA, RATE_SIGMA, ACCELERATION, INTERVAL = 1.0, 0.1, 0.5, 0.1
STATIONS = 8
UPDATE = "Tracker.update"


class Scene(NamedTuple):
    stations: np.ndarray
    time: np.ndarray
    ranges: np.ndarray
    """The ranges, (epochs, stations), with no bias."""
    rates: np.ndarray


def build(epochs: int, axes: int = 3) -> Scene:
    """Simulate a target that weaves among the stations at about 10 m/s."""
    random, time = np.random.default_rng(0), np.arange(epochs) * INTERVAL
    stations, pace = random.uniform(-1000, 1000, (STATIONS, axes)), random.uniform(0.01, 0.03, axes)
    phase = pace * time[:, None] + random.uniform(0, 2 * np.pi, axes)
    lines, velocity = 400 * np.sin(phase)[:, None] - stations, 400 * pace * np.cos(phase)
    ranges = np.linalg.norm(lines, axis=-1)
    rates = (lines * velocity[:, None]).sum(-1) / ranges
    return Scene(stations, time, random.normal(ranges, RANGE_SIGMA), random.normal(rates, RATE_SIGMA))


def tracks(epochs: int) -> dict[str, Callable[[], Callable[[], Any]]]:
    """Map each name to a function that prepares the call. The default problem is range and rate in 3D."""
    import jax

    import jaxtdoa as jt

    scene, flat = build(epochs), build(epochs, axes=2)
    both = [scene.ranges + 100 + 0.5 * scene.time[:, None], scene.rates]  # The clock has a bias, which drifts.

    def ranging(stations: np.ndarray) -> Any:
        return jt.Model(jt.Stations(stations), [jt.Range(RANGE_SIGMA, bias=False)])

    def with_rates(drift: bool = False, **options: Any) -> Any:
        return jt.Model(
            jt.Stations(scene.stations), [jt.Range(RANGE_SIGMA, **options), jt.RangeRate(RATE_SIGMA, drift)]
        )

    def track(model: Any = None, observed: Any = both, **options: Any) -> Callable[[], Any]:
        options = options if "motion" in options else {"acceleration": ACCELERATION} | options
        return functools.partial(jt.track, model or with_rates(), observed, scene.time, **options)

    def gradient() -> Callable[[], Any]:
        def loss(ranges: Any) -> Any:
            return (track(ranging(flat.stations), [ranges], loss=jt.Nlos())().position ** 2).mean()

        return functools.partial(jax.jit(jax.grad(loss)), flat.ranges)

    def updates() -> Callable[[], Any]:
        """Each call takes in `epochs` more epochs. The target runs along its path and back, so it never jumps."""
        model, tracker, clock = with_rates(), jt.Tracker(ACCELERATION), itertools.count()
        path = build(1000)
        rows = itertools.cycle([*zip(path.ranges, path.rates), *zip(path.ranges[::-1], -path.rates[::-1])])

        def call() -> None:
            nonlocal tracker
            for _ in range(epochs):
                tracker, estimate = tracker.update(model, list(next(rows)), next(clock) * INTERVAL)
                jax.block_until_ready(estimate.position)

        return call

    in_turn = np.arange(epochs)[:, None] % STATIONS == np.arange(STATIONS)
    return {
        "track": track,
        "track, ConstantAcceleration": lambda: track(motion=jt.ConstantAcceleration(0.1)),
        "track, OrnsteinUhlenbeck": lambda: track(motion=jt.OrnsteinUhlenbeck(ACCELERATION, 60.0)),
        "track, Clock": lambda: track(with_rates(drift=True), [both[0], both[1] + 0.5], clock=jt.Clock(0.1, 0.01)),
        "track, lasting offsets": lambda: track(with_rates(offset_sigma=1.0)),
        "track, one range at a time": lambda: track(ranging(scene.stations), [np.where(in_turn, scene.ranges, np.nan)]),
        "track, 2D ranges, Nlos and the jackknife": lambda: track(
            ranging(flat.stations), [flat.ranges], loss=jt.Nlos(), jackknife=True
        ),
        "track, 2D ranges, Nlos, gradient under jit": gradient,
        UPDATE: updates,
    }
