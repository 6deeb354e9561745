"""Simulated networks whose clocks drift, wander and jump, with the truth beside them. Nothing here uses jaxtdoa."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.interpolate import CubicHermiteSpline

LIGHT = 299_792_458.0
ALTITUDE_SIGMA = 30.0
START = 1_700_000_000  # Seconds since 1970.


@dataclass(frozen=True)
class Scene:
    """Lengths are metres and times seconds. The stations stand on a rough square grid."""

    stations: int = 9
    spacing: float = 100
    speed: float = 1480
    noise: float = 0.3
    duration: float = 6 * 3600
    reach: float = 400
    heard: float = 0.85
    """The share of the pings within reach that a station detects."""
    beacons: int = 3
    beacon_interval: float = 60
    beacon_kind: str = "hung"
    """`hung` at stations, `placed` among them, or `moving` as the targets do."""
    jitter: float = 0.3
    """Of the beacons' intervals, as a share."""
    targets: int = 2
    target_interval: float = 40
    target_noise: float = 1
    """As a multiple of the beacons'."""
    altitude: float = 0
    """If not 0 the scene is 3D, and the targets fly about this high and report it."""
    labelled: bool = False
    offset: float = 100
    drift: float = 2e-5
    wander: float = 2e-9
    """By how much a clock's rate wanders in one second."""
    jumps: int = 0
    jump: float = 1.0
    echoes: float = 0
    """The share of detections that have an echo, and half of that again are only an echo."""
    false: float = 0
    misplaced: float = 0
    speed_swing: float = 0
    digits: int = 6


SEA = Scene()
AIRCRAFT = Scene(
    stations=16, spacing=60e3, speed=LIGHT, noise=15, duration=900, reach=250e3, heard=0.7, beacons=8,
    beacon_interval=1, beacon_kind="moving", targets=3, target_interval=2, altitude=9000, labelled=True,
    wander=1e-9, digits=9,
)  # fmt: skip
UWB = Scene(
    stations=6, spacing=12, speed=LIGHT, noise=0.05, duration=120, heard=0.95, beacons=1, beacon_interval=0.1, jitter=0,
    target_interval=0.2, labelled=True, offset=8, wander=5e-10, digits=12,
)  # fmt: skip


def large(days: float) -> Scene:
    """A hundred receivers, with five million detections in 30 days."""
    return replace(
        SEA, stations=100, spacing=200, reach=450, duration=days * 86400, beacons=45, beacon_interval=600, targets=30,
        target_interval=360, wander=3e-10, jumps=round(days), echoes=0.01, digits=4,
    )  # fmt: skip


class Drawn(NamedTuple):
    detections: pl.DataFrame
    stations: pl.DataFrame
    beacons: pl.DataFrame
    truth: pl.DataFrame
    """For each ping of a target: `target`, `epoch`, `sent` since `START`, and its position."""
    perfect: pl.DataFrame
    """The targets' direct detections on perfect clocks, as a table for `solve`."""
    position: np.ndarray
    """The stations' true positions."""
    jumps: list[tuple[int, float, float]]
    """The station, time and size of each."""


def draw(scene: Scene, seed: int = 0) -> Drawn:
    """The first station's clock is perfect, so with it as the keeper the times are the truth's."""
    rng, side = np.random.default_rng(seed), int(np.ceil(np.sqrt(scene.stations)))
    position = (
        np.indices((side, side)).reshape(2, -1).T[: scene.stations] + rng.uniform(-0.2, 0.2, (scene.stations, 2))
    ) * scene.spacing
    if scene.altitude:
        position = np.column_stack([position, rng.uniform(0, 500, scene.stations)])
    axes, names = list("xyz"[: position.shape[1]]), pl.Series([f"R{each}" for each in range(scene.stations)])
    hosts = rng.permutation(scene.stations)[: scene.beacons]
    pings, heard, beacons = [], [], []
    for number in range(scene.beacons + scene.targets):
        is_beacon = number < scene.beacons
        label = f"B{number}" if is_beacon else f"T{number - scene.beacons}"
        interval, jitter = (scene.beacon_interval, scene.jitter) if is_beacon else (scene.target_interval, 0.3)
        sent = np.cumsum(interval * rng.uniform(1 - jitter, 1 + jitter, int(scene.duration / interval))) - rng.uniform(
            0, interval
        )
        places = _path(scene, position, sent, rng)
        if is_beacon and scene.beacon_kind != "moving":
            places[:] = position[hosts[number]] if scene.beacon_kind == "hung" else places[0]
        own = pl.DataFrame({"target": label, "epoch": np.arange(len(sent)), "sent": sent, **dict(zip(axes, places.T))})
        (beacons if is_beacon else pings).append(own)
        heard.append(
            _detect(scene, position, sent, places, 1 if is_beacon else scene.target_noise, rng).with_columns(
                target=pl.lit(label)
            )
        )
    direct = pl.concat(heard)
    jumps = [
        (rng.integers(1, scene.stations), rng.uniform(0.1, 0.9) * scene.duration, rng.choice([-1, 1]) * scene.jump)
        for _ in range(scene.jumps)
    ]
    rows = _with_faults(scene, direct, rng)
    lead = _leads(scene, rows["place"].to_numpy(), (rows["sent"] + rows["flight"]).to_numpy(), jumps, rng)

    def table(rows: pl.DataFrame, lead: np.ndarray | float, *labels: str) -> pl.DataFrame:
        toa = _exact([rows["sent"].to_numpy(), rows["flight"].to_numpy(), lead], scene.digits)
        return rows.select(*labels, *["altitude"] * bool(scene.altitude), station=names.gather(rows["place"]), toa=toa)

    listed = pl.concat(beacons).drop("sent")
    if scene.beacon_kind != "moving":
        listed = listed.filter(epoch=0).drop("epoch")
    if scene.beacon_kind == "hung":
        listed = listed.select("target", station=names.gather(hosts))
    of_targets = direct.filter(pl.col("target").str.starts_with("T"))
    perfect = table(of_targets, 0.0, "target", "epoch").hstack(
        pl.DataFrame(position[of_targets["place"]], axes, orient="row")
    )
    surveyed = position + rng.normal(0, scene.misplaced, position.shape)
    return Drawn(
        table(rows, lead, "target", *["epoch"] * scene.labelled).sort("toa"),
        pl.DataFrame({"station": names, **dict(zip(axes, surveyed.T))}),
        listed,
        pl.concat(pings),
        perfect,
        position,
        jumps,
    )


def _path(scene: Scene, position: np.ndarray, time: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A slow figure of Lissajous among the stations."""
    low, high = position[:, :2].min(0), position[:, :2].max(0)
    turns = 2 * np.pi * (rng.uniform(0.5, 1.5, 2) * time[:, None] / scene.duration + rng.uniform(size=2))
    flat = (low + high) / 2 + 0.4 * (high - low) * np.sin(turns)
    return (
        np.column_stack([flat, np.full(len(time), scene.altitude * rng.uniform(0.7, 1.3))]) if scene.altitude else flat
    )


def _detect(
    scene: Scene, position: np.ndarray, sent: np.ndarray, places: np.ndarray, noise: float, rng: np.random.Generator
) -> pl.DataFrame:
    distance = np.linalg.norm(places[:, None] - position, axis=-1)
    ping, station = np.nonzero((distance < scene.reach) & (rng.uniform(size=distance.shape) < scene.heard))
    speed = scene.speed + scene.speed_swing * np.sin(2 * np.pi * sent[ping] / scene.duration)
    flight = (distance[ping, station] + rng.normal(0, scene.noise * noise, len(ping))) / speed
    altitude = (places[:, -1] + rng.normal(0, ALTITUDE_SIGMA, len(sent)))[ping]
    return pl.DataFrame({"epoch": ping, "place": station, "sent": sent[ping], "flight": flight, "altitude": altitude})


def _with_faults(scene: Scene, rows: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    def late(rows: pl.DataFrame) -> pl.DataFrame:
        return rows.with_columns(pl.col("flight") + rng.uniform(0.1, 3, rows.height) * scene.spacing / scene.speed)

    lot = pl.Series(rng.uniform(size=rows.height))
    false = rows.filter(rng.uniform(size=rows.height) < scene.false)
    false = false.with_columns(sent=rng.uniform(0, scene.duration, false.height))
    return pl.concat([rows.filter(lot >= scene.echoes / 2), late(rows.filter(lot < 1.5 * scene.echoes)), false])


def _leads(scene: Scene, station: np.ndarray, time: np.ndarray, jumps: list, rng: np.random.Generator) -> np.ndarray:
    """By how much each reading is ahead of the true time. The rate is a random walk, drawn exactly on a fine grid."""
    lead, grid = np.zeros(len(time)), np.linspace(-0.1, 1.2, 20_001) * scene.duration
    step = grid[1] - grid[0]
    for number in range(1, scene.stations):
        kicks = rng.normal(0, scene.wander * np.sqrt(step), (2, len(grid)))
        rate = rng.uniform(-scene.drift, scene.drift) + np.cumsum(kicks[0])
        phase = np.cumsum((rate - kicks[0] / 2 + kicks[1] / np.sqrt(12)) * step)
        own = station == number
        lead[own] = rng.uniform(-scene.offset, scene.offset) + CubicHermiteSpline(grid, phase, rate)(time[own])
    for number, when, size in jumps:
        lead[(station == number) & (time > when)] += size
    return lead


def _exact(parts: list, digits: int) -> pl.Series:
    """`START` plus some seconds, added with no loss and then rounded."""
    whole, rest = START + sum(np.floor(each).astype(np.int64) for each in parts), sum(each % 1 for each in parts)
    exact = pl.Decimal(38, digits)
    return (
        pl.Series(whole).cast(exact) + pl.Series(np.round(rest * 10**digits).astype(np.int64)).cast(exact) / 10**digits
    )
