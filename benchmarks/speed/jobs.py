"""`sync` and `delays` as calls to time, through their functions in `jaxtdoa.tables`."""

import dataclasses
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

SOUND, SAMPLE_RATE, CHANNELS = 343.0, 16_000, 8


def sync(pings: int) -> Callable[[], Any]:
    """Synchronise nine hydrophones on this many pings, which come from three beacons and two targets."""
    from jaxtdoa import tables

    from ..sync.scenes import SEA, draw

    pings_a_second = SEA.beacons / SEA.beacon_interval + SEA.targets / SEA.target_interval
    drawn = draw(dataclasses.replace(SEA, duration=pings / pings_a_second))
    return functools.partial(tables.sync_table, drawn.detections, drawn.stations, drawn.beacons, speed=SEA.speed)


def delays(events: int) -> Callable[[], Any]:
    """Time this many one-second windows of a noise, in a WAV file from a ring of microphones."""
    import polars as pl
    import soundfile

    from jaxtdoa import tables

    random, angle = np.random.default_rng(0), 2 * np.pi * np.arange(CHANNELS) / CHANNELS
    x, y = 25 * np.cos(angle), 25 * np.sin(angle)
    lags = np.round(np.hypot(x - 5, y - 8) / SOUND * SAMPLE_RATE).astype(int)
    source = random.normal(0, 0.1, events * SAMPLE_RATE)
    samples = random.normal(np.column_stack([np.roll(source, lag) for lag in lags]), 0.1)
    stations = pl.DataFrame({"x": x, "y": y}).with_row_index("channel", 1)
    folder = tempfile.TemporaryDirectory()  # The call refers to it, so it lasts as long as the call does.
    soundfile.write(Path(folder.name, "noise.wav"), samples, SAMPLE_RATE)
    return lambda: tables.delays_table(Path(folder.name, "noise.wav"), stations, every=1.0, speed=SOUND)


JOBS = {"sync": sync, "delays": delays}
