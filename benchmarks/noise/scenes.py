"""Simulated tables with known levels of noise and some outliers. They are made with NumPy alone."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

OUTLIER_SHARE = 0.05
# A place on the Earth, and its east, north and up.
_ORIGIN = np.array([4_517_590.9, 0, 4_487_348.4])
_AXES = np.array([[0, 1, 0], [-(0.5**0.5), 0, 0.5**0.5], [0.5**0.5, 0, 0.5**0.5]])


@dataclass(frozen=True)
class Scene:
    """Stations about a ring of radius `size`, and targets among them."""

    stations: int
    levels: dict[str, float]
    """The true sigma of each column that is measured, in its own unit."""
    options: dict[str, Any] = field(default_factory=dict)
    """Those of the job. The sigmas that are not among them are `auto`."""
    axes: int = 2
    size: float = 50.0
    fixes: int = 1000
    targets: int = 0
    """For tracks, how many. Each has ten epochs a second."""
    acceleration: float = 0.3
    """Of the first track. Each further one has twice the last one's."""
    in_turn: bool = False
    """Whether each epoch hears one station."""
    uneven: bool = False
    """Whether the rows' sigmas differ, with their ratios in a column."""

    @property
    def fitted(self) -> dict[str, float]:
        """The true level, by the option that is to find it."""
        options = {f"{name.removesuffix('_difference')}_sigma": level for name, level in self.levels.items()}
        return {name: level for name, level in options.items() if name not in self.options}

    def keywords(self) -> dict[str, Any]:
        return self.options | dict.fromkeys(self.fitted, "auto")

    def table(self, seed: int, outliers: tuple[float, float] | None = (10, 100)) -> pl.DataFrame:
        """`outliers` are the least and the most sigmas that one is off by, either way."""
        rng, shape = np.random.default_rng(seed), (self.fixes, self.stations)
        turn = 2 * np.pi * (np.arange(self.stations) + rng.uniform(-0.3, 0.3, self.stations)) / self.stations
        height = (np.arange(self.stations) % 2 - 0.5) * rng.uniform(0.5, 1.5, self.stations)
        places = self.size * np.stack([np.cos(turn), np.sin(turn), height], -1)[:, : self.axes]
        position, velocity = self._targets(rng)
        # In a track the errors of the stations last.
        draws = (1 if self.targets else self.fixes, self.stations)
        line = position[:, None] - places - self.options.get("position_sigma", 0) * rng.normal(size=(*draws, self.axes))
        distance = np.linalg.norm(line, axis=-1)
        offsets = self.options.get("offset_sigma", 0) * rng.normal(size=draws)
        exact = {
            "range": distance + offsets + self._bias(rng)[:, None],
            "range_difference": distance,
            "range_rate": (line * velocity[:, None]).sum(-1) / distance,
            "azimuth": np.arctan2(line[..., 1], line[..., 0]),
            "bearing": np.degrees(np.arctan2(line[..., 0], line[..., 1])),
            "elevation": np.arcsin(line[..., -1] / distance),
        }
        epoch, station = np.indices(shape)
        each = self.fixes // max(self.targets, 1)
        columns: dict[str, Any] = {"epoch": epoch % each / 10, "target": epoch // each, "station": station}
        for name, level in self.levels.items():
            noise = rng.normal(size=shape)
            if outliers is not None:
                gross = np.exp(rng.uniform(*np.log(outliers), shape)) * rng.choice([-1, 1], shape)
                noise += np.where(rng.random(shape) < OUTLIER_SHARE, gross, 0)
            if self.uneven:
                columns[f"{name}_sigma"] = ratio = np.exp(rng.uniform(-1, 1, shape))
                noise *= ratio
            columns[name] = exact[name] + level * noise
        if "range_difference" in columns:
            differences = columns["range_difference"] - columns["range_difference"][:, :1]
            columns |= {"range_difference": np.where(station > 0, differences, np.nan), "reference": 0 * station}
        if self.options.get("frame") == "ecef":
            places = _ORIGIN + places @ _AXES
        columns |= {name: values[station] for name, values in zip("xyz", places.T)}
        heard = (station == epoch % self.stations) | (not self.in_turn)
        return pl.DataFrame({name: values[heard] for name, values in columns.items()}, nan_to_null=True)

    def _targets(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        shape = (self.fixes, self.axes)
        position, velocity = self.size * rng.uniform(-0.5, 0.5, shape), rng.normal(size=shape)
        if "z" in self.options.get("prior", {}):
            position[:, 2] = rng.normal(*self.options["prior"]["z"], self.fixes)
        if self.targets:
            each = self.fixes // self.targets
            for epoch in range(self.fixes):
                if epoch % each == 0:
                    velocity[epoch] *= not self.options.get("static")
                    continue
                level = self.acceleration * 2 ** (epoch // each) * (not self.options.get("static"))
                # A weak spring and some drag keep the target among the stations.
                rate = (level / self.size) ** (2 / 3) * 3
                pull = -(rate**2) * position[epoch - 1] - rate * velocity[epoch - 1]
                velocity[epoch] = velocity[epoch - 1] + pull / 10 + level * rng.normal(size=self.axes) / 10**0.5
                position[epoch] = position[epoch - 1] + (velocity[epoch] + velocity[epoch - 1]) / 20
        return position, velocity

    def _bias(self, rng: np.random.Generator) -> np.ndarray:
        if "clock_noise" in self.options:
            return np.cumsum(0.02 + 0.01 * rng.normal(size=self.fixes))
        return self.size * rng.normal(size=self.fixes) * self.options.get("bias", True)


TWO_WAY, RANGE = {"bias": False}, {"range": 0.1}
FIXES = {
    "2D, 1 to spare": Scene(4, RANGE),
    "2D, 2 to spare": Scene(5, RANGE),
    "2D, 1 to spare, millimetres": Scene(4, {"range": 0.001}),
    "2D, 1 to spare, kilometres": Scene(4, {"range": 2000.0}, size=1e6),
    "2D, uneven sigmas": Scene(6, RANGE, uneven=True),
    "2D, no bias, 1 to spare": Scene(3, RANGE, TWO_WAY),
    "2D, 13 to spare": Scene(16, RANGE),
    "3D, 1 to spare": Scene(5, RANGE, axes=3),
    "3D, 2 to spare": Scene(6, RANGE, axes=3),
    "3D, Cauchy loss": Scene(6, RANGE, {"loss": "cauchy"}, axes=3),
    "3D, prior on z": Scene(4, RANGE, {"prior": {"z": (1.5, 0.2)}}, axes=3),
    "on the Earth": Scene(7, {"range": 30.0}, {"frame": "ecef"}, axes=3, size=5e4),
    "differences, 1 to spare": Scene(4, {"range_difference": 0.1}),
    "differences, 5 to spare": Scene(8, {"range_difference": 0.1}),
    "bearings, 1 to spare": Scene(3, {"bearing": 0.5}),
    "azimuths and elevations": Scene(3, {"azimuth": 0.003, "elevation": 0.01}, axes=3),
    "ranges and rates": Scene(5, RANGE | {"range_rate": 0.02}),
    "ranges and azimuths": Scene(3, RANGE | {"azimuth": 0.005}, TWO_WAY),
    "azimuths beside given ranges": Scene(3, RANGE | {"azimuth": 0.005}, TWO_WAY | {"range_sigma": 0.1}),
    "uncertain positions": Scene(6, RANGE, {"position_sigma": 0.1}),
    "uncertain offsets": Scene(6, RANGE, {"offset_sigma": 0.1}),
}
_IN_TURN: dict[str, Any] = {"targets": 1, "fixes": 2000, "in_turn": True}
TRACKS = {
    "whole epochs": Scene(5, RANGE, targets=1),
    "none to spare in an epoch": Scene(3, RANGE, targets=1),
    "in turn": Scene(4, RANGE, TWO_WAY, **_IN_TURN),
    "in turn, millimetres": Scene(4, {"range": 0.005}, TWO_WAY, acceleration=0.03, **_IN_TURN),
    "in turn, kilometres": Scene(4, {"range": 1000.0}, TWO_WAY, size=3e5, acceleration=500, **_IN_TURN),
    "in turn, four speeds": Scene(4, RANGE, TWO_WAY, acceleration=0.1, **_IN_TURN | {"targets": 4}),
    "in turn, acceleration given": Scene(4, RANGE, TWO_WAY | {"acceleration": 0.3}, **_IN_TURN),
    "in turn, Cauchy loss": Scene(4, RANGE, TWO_WAY | {"acceleration": 0.3, "loss": "cauchy"}, **_IN_TURN),
    "in turn, lasting offsets": Scene(4, RANGE, TWO_WAY | {"acceleration": 0.3, "offset_sigma": 0.5}, **_IN_TURN),
    "in turn, with a clock": Scene(5, RANGE, {"acceleration": 0.3, "clock_noise": (0.03, 0.001)}, **_IN_TURN),
    "in turn, at rest": Scene(4, RANGE, TWO_WAY | {"static": True}, **_IN_TURN),
    "in turn, 3D": Scene(6, RANGE, TWO_WAY | {"acceleration": 0.3}, axes=3, **_IN_TURN),
    "in turn, with bearings": Scene(4, RANGE | {"bearing": 0.5}, TWO_WAY | {"acceleration": 0.3}, **_IN_TURN),
}
