"""Families of simulated tracks in awkward scenes. They are drawn with NumPy alone, and share no code with the package.

Every track of a family has its own stations, level of acceleration and path.
"""

from typing import NamedTuple

import numpy as np

EPOCHS, STEP, STATIONS = 128, 0.2, 6
SIGMA, RATE_SIGMA, BEARING_SIGMA = 0.1, 0.05, 0.5
LEAST_LEVEL, GREATEST_LEVEL = 0.05, 0.3
CLOCK = 0.05, 0.01  # The levels of the bias and of the drift.
LASTING = 0.15  # Metres: the sigma of a station's offset, and of its position on each axis.
OUTLIER_SHARE = 0.02


class Scene(NamedTuple):
    """Where the stations are, which of them hear the target, and how it moves."""

    layout: str
    """`room`, `flat` (a near line or plane), `arc`, `outside` (the fewest stations that give a fix) or `corridor`."""
    heard: int | None = None
    """How many stations hear the target during one stretch. Elsewhere all do."""
    stretch: str = ""
    """`start`, `middle` or `end`."""
    in_turn: bool = False
    """Whether each epoch has one station's measurements only."""
    motion: str = "wanders"
    """`wanders` by white acceleration, `sets off` after a rest, or `strays`: it rests but for the stretch."""

    def __str__(self) -> str:
        parts = [self.layout, *["in turn"] * self.in_turn]
        if self.heard is not None:
            parts.append(f"{self.heard} heard at the {self.stretch}")
        return ", ".join([*parts, *[self.motion] * (self.motion != "wanders")])


class Draw(NamedTuple):
    """Arrays with the tracks first."""

    stations: np.ndarray
    level: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    heard: np.ndarray
    """(tracks, epochs, stations)."""
    thinned: np.ndarray
    """(tracks, epochs): the stretch in which fewer stations hear."""


TIME = np.arange(EPOCHS) * STEP


def wander(rng, level, shape):
    """Positions and velocities from rest at the origin, under white acceleration. Time is the second axis."""
    first, second = rng.normal(size=(2, *shape)) * level
    change = np.sqrt(STEP) * first
    velocity = change.cumsum(1)
    return ((velocity - change / 2) * STEP + np.sqrt(STEP**3 / 12) * second).cumsum(1), velocity


def _layout(rng, name, axes, count, bias):
    """The stations, and the target's position and velocity at the middle epoch."""
    sides = np.array([30.0, 20, 15][:axes])
    corners = np.array([[0, 0, 0], [1, 0, 1], [1, 1, 0], [0, 1, 1], [0.5, -0.2, 0.1], [0.5, 1.2, 0.9]])[:, :axes]
    stations = corners * sides + rng.normal(0, 1.5, (count, STATIONS, axes))
    position, velocity = rng.uniform(0.1, 0.9, (count, axes)) * sides, rng.normal(0, 0.3, (count, axes))
    along = np.linspace(0, 30, STATIONS)
    if name in ("flat", "arc"):
        if axes == 2:
            stations[..., 0] = along
        roughness = 0.02 * 15 ** rng.random((count, 1))
        stations[..., -1] = roughness * rng.normal(size=(count, STATIONS))
        if name == "arc":
            stations[..., -1] += rng.uniform(0.3, 3, (count, 1)) * ((stations[..., 0] - 15) / 15) ** 2
        position[:, -1] = rng.normal(0, 3, count)
    elif name == "outside":
        stations[:, axes + bias :] = np.nan
        direction = rng.normal(size=(count, axes))
        position = sides / 2 + direction * (rng.uniform(20, 45, count) / np.linalg.norm(direction, axis=1))[:, None]
    elif name == "corridor":
        stations = rng.normal(0, 0.2, (count, STATIONS, axes))
        stations[..., 0] += 2 * along
        stations[..., 1:] += 3 * np.array([[0, 0], [1, 1], [0, 1], [1, 0], [0, 0], [1, 1]])[:, : axes - 1]
        position = np.column_stack([rng.uniform(20, 40, count), rng.uniform(0.5, 2.5, (count, axes - 1))])
        velocity = velocity / 5 + np.eye(axes)[0] * rng.uniform(0.5, 1.5, (count, 1))
    return stations, position, velocity


def draw(scene: Scene, axes: int, bias: bool, count: int, rng) -> Draw:
    stations, centre, pace = _layout(rng, scene.layout, axes, count, bias)
    level = LEAST_LEVEL * (GREATEST_LEVEL / LEAST_LEVEL) ** rng.random(count)
    position, velocity = wander(rng, level[:, None, None], (count, EPOCHS, axes))
    middle = EPOCHS // 2
    steady = (pace - velocity[:, middle])[:, None]
    position = position - position[:, middle, None] + steady * (TIME - TIME[middle])[:, None] + centre[:, None]
    velocity = velocity + steady

    epoch, length = np.arange(EPOCHS), rng.integers(25, 60, (count, 1))
    first = {"start": 0, "end": EPOCHS - length}.get(scene.stretch, (EPOCHS - length) // 2)
    thinned = (epoch >= first) & (epoch < first + length) & (scene.heard is not None)
    if scene.motion == "sets off":
        onward = wander(rng, level[:, None, None] * (epoch >= middle)[:, None], (count, EPOCHS, axes))
        position, velocity = onward[0] + centre[:, None], onward[1]
    elif scene.motion == "strays":
        phase, reach = np.pi * (epoch - first + 1) / (length + 1), rng.normal(0, 3, (count, 1, axes))
        position = centre[:, None] + reach * (thinned * np.sin(phase) ** 2)[..., None]
        velocity = reach * (thinned * np.sin(2 * phase) * np.pi / ((length + 1) * STEP))[..., None]

    order = rng.permuted(np.tile(np.arange(STATIONS), (count, 1)), axis=1)[:, None]
    heard = ~thinned[..., None] | (order < (scene.heard or 0))
    heard &= ~np.isnan(stations[:, None, :, 0])
    if scene.layout == "corridor":
        distance = np.linalg.norm(position[:, :, None] - stations[:, None], axis=-1)
        heard &= distance.argsort(-1).argsort(-1) < axes + bias
    if scene.in_turn:
        heard &= heard.cumsum(-1) - 1 == epoch[:, None] % np.maximum(heard.sum(-1, keepdims=True), 1)
    return Draw(stations, level, position, velocity, heard, thinned)


def measure(drawn: Draw, kind: str, outliers: bool, rng) -> tuple[list[np.ndarray], np.ndarray | None]:
    """The observations, and for `pairs` the two stations of each.

    `kind` is `ranges`, `bias` (new at each epoch), `clock` (a bias that drifts, and jumps once), `rates` (beside
    ranges), `pairs`, `bearings` or `lasting` (ranges from stations that are each misplaced and delayed once).
    """
    stations = rng.normal(drawn.stations, LASTING) if kind == "lasting" else drawn.stations
    line = drawn.position[:, :, None] - stations[:, None]
    distance, shape = np.linalg.norm(line, axis=-1), drawn.heard.shape
    late = outliers * (rng.random(shape) < OUTLIER_SHARE) * rng.uniform(10, 50, shape)

    def noisy(exact, sigma, faults=late):
        return np.where(drawn.heard, exact + sigma * (rng.normal(size=shape) + faults), np.nan)

    if kind == "bearings":
        return [noisy(90 - np.degrees(np.arctan2(line[..., 1], line[..., 0])), BEARING_SIGMA)], None
    if kind == "rates":
        rates = (line * drawn.velocity[:, :, None]).sum(-1) / distance
        return [noisy(distance, SIGMA), noisy(rates, RATE_SIGMA, 0)], None
    if kind == "pairs":  # Each station that hears is paired with the next that does.
        order = np.argsort(~drawn.heard, axis=-1, kind="stable")
        differences = -np.diff(np.take_along_axis(np.where(drawn.heard, distance, np.nan), order, -1), axis=-1)
        errors = np.sqrt(2) * SIGMA * (rng.normal(size=shape) + late)[..., 1:]
        return [differences + errors], np.stack([order[..., :-1], order[..., 1:]], -1)
    bias = np.zeros((*shape[:2], 1))
    if kind == "bias":
        bias = rng.normal(0, 50, bias.shape)
    elif kind == "lasting":
        bias = rng.normal(0, LASTING, (shape[0], 1, shape[2]))
    elif kind == "clock":
        each = (len(bias), 1, 1)
        bias = wander(rng, CLOCK[1], bias.shape)[0] + rng.normal(0, CLOCK[0] * np.sqrt(STEP), bias.shape).cumsum(1)
        bias += rng.normal(0, 100, each) + rng.normal(0, 3, each) * TIME[:, None]
        bias += (TIME[:, None] > rng.uniform(0, TIME[-1], each)) * 10 ** rng.uniform(0, 5.5, each)
    return [noisy(distance + bias, SIGMA)], None
