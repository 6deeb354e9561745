"""A family of scenes for each kind and option, with few measurements to spare.

Each target has an array of its own, 40 m long and from square to narrow, and its own sigma. A fifth of the targets are
beside a station, two fifths among the stations, and the rest up to five array sizes away.
"""

import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxtdoa as jt

from .plain import directions
from .scenes import EQUATOR, FLATTENING, Ground, Scene, Space, Term, measure

SIZE = 40.0
SOUND, LIGHT = 343.0, 299_792_458.0
EARTH_RATE = 7.2921151467e-5  # rad/s


def _for_formula(vectors: np.ndarray) -> np.ndarray:
    """From (targets, stations, axes) to (axes, 1, stations, targets)."""
    return np.ascontiguousarray(vectors.T[:, None])


def _length(line: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("a...,a...->...", line, line))


def _by_group(name: str, groups: tuple[int, ...] | None) -> dict[str, Any]:
    if groups is None:
        return {name: 1.0}
    return {f"{name} {group}": 1.0 * (np.array(groups) == group)[:, None] for group in sorted(set(groups))}


class Layout:
    """The stations and targets of a scene, and the terms that can be measured between them."""

    def __init__(self, rng: np.random.Generator, count: int, stations: int, axes: int) -> None:
        self.rng, self.count, self.size, self.space = rng, count, SIZE, Space()
        self.sides = SIZE * np.hstack([np.ones((count, 1)), self.between(0.2, 1, axes - 1)])[:, None]
        self.stations, self.transmitters = self.points(stations), self.points(0)
        self.velocity = rng.normal(0, 10, self.stations.shape)
        self.sigma = self.between(0.01, 1)
        beside = self.stations[:, 0] + self.between(0.3, 5) * directions(rng, count, axes)
        far = self.between(SIZE / 2, 5 * SIZE) * directions(rng, count, axes)
        place = rng.random((count, 1))
        self.truth = np.where(place < 0.2, beside, np.where(place < 0.6, self.points(1)[:, 0], far))

    def between(self, least: float, most: float, columns: int = 1) -> np.ndarray:
        """Numbers for each target, spread evenly in their logarithm."""
        return least * (most / least) ** self.rng.random((self.count, columns))

    def points(self, number: int) -> np.ndarray:
        return self.sides * self.rng.uniform(-0.5, 0.5, (self.count, number, self.sides.shape[-1]))

    def term(self, kind: Any, value: Callable, sigma: np.ndarray, slopes: dict | None = None, **rest: Any) -> Term:
        """Of a function of the line from each station to the target."""
        stations = _for_formula(self.stations)
        return Term(kind, lambda x, target: (value(x - stations[..., target]), slopes or {}), sigma, **rest)

    def ranges(self, bias: bool = True, groups: tuple[int, ...] | None = None) -> Term:
        slopes = _by_group("bias", groups) if bias else {}
        return self.term(jt.Range(self.sigma, bias, groups), _length, self.sigma, slopes)

    def times(self, speed: Any = SOUND) -> Term:
        speed, sigma = np.reshape(speed, (-1, 1)), self.sigma / SOUND
        return self.term(jt.TimeOfArrival(sigma), lambda line: _length(line) / speed, sigma, {"bias": 1 / SOUND})

    def differences(self) -> Term:
        return self.ranges()._replace(kind=jt.RangeDifference(self.sigma), differenced=True)

    def pairs(self, *pairs: tuple[int, int]) -> Term:
        first, second = np.transpose(pairs)

        def difference(line: np.ndarray) -> np.ndarray:
            distance = _length(line)
            return distance[:, first] - distance[:, second]

        return self.term(jt.RangeDifference(self.sigma, pairs=pairs), difference, self.sigma * 2**0.5)

    def rates(self, static: bool, drift: bool = False, groups: tuple[int, ...] | None = None) -> Term:
        stations, velocity, sigma = _for_formula(self.stations), _for_formula(self.velocity), self.between(0.03, 0.5)

        def formula(x: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, dict]:
            line = x - stations[..., target]
            unit = line / _length(line)
            slopes = {} if static else {f"velocity {axis}": part for axis, part in enumerate(unit)}
            return -(unit * velocity[..., target]).sum(0), slopes | (_by_group("drift", groups) if drift else {})

        return Term(jt.RangeRate(sigma, drift, groups), formula, sigma, is_continuous=False)

    def rate_differences(self, static: bool) -> Term:
        term = self.rates(static, drift=True)
        return term._replace(kind=jt.RangeRateDifference(term.sigma), differenced=True)

    def angles(self, kind: type) -> Term:
        value, per_radian = {
            jt.Azimuth: (lambda line: np.arctan2(line[1], line[0]), 1),
            jt.Bearing: (lambda line: np.degrees(np.arctan2(line[0], line[1])), 180 / np.pi),
            jt.Elevation: (lambda line: np.arctan2(line[2], _length(line[:2])), 1),
        }[kind]
        sigma = self.between(0.003, 0.05) * per_radian
        return self.term(kind(sigma), value, sigma, period=2 * np.pi * per_radian, is_continuous=False)

    def bistatic(self, transmitters: int, bias: bool = False) -> Term:
        self.transmitters = self.points(transmitters)
        ends = [_for_formula(end) for end in (self.transmitters, self.stations)]

        def formula(x: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, dict]:
            sender, receiver = (end[..., target] for end in ends)
            path = _length(x - sender) + _length(x - receiver) - _length(sender - receiver)
            return path, {"bias": 1.0} if bias else {}

        return Term(jt.BistaticRange(jt.Stations(self.transmitters), self.sigma, bias), formula, self.sigma)

    def bistatic_rates(self) -> Term:
        """Of a moving target, between ends that are at rest."""
        ends, sigma = [_for_formula(end) for end in (self.transmitters, self.stations)], self.between(0.03, 0.5)

        def formula(x: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, dict]:
            out, back = (x - end[..., target] for end in ends)
            slopes = out / _length(out) + back / _length(back)
            return 0 * slopes[0], {f"velocity {axis}": part for axis, part in enumerate(slopes)}

        return Term(jt.BistaticRangeRate(jt.Stations(self.transmitters), sigma), formula, sigma, is_continuous=False)

    def scene(self, *terms: Term, stations: jt.Stations | None = None, **options: Any) -> Scene:
        """`options` are those of the model."""
        spread = options.get("speed_sigma", 0) / SOUND
        measured, kinds, observed = measure(list(terms), self.truth, self.rng, spread), [], []
        for term, rows in zip(terms, measured):
            if term.kind is None:
                options["prior"] = jt.Prior(jt.State(rows.T), sigma=jt.State(term.sigma))
            else:
                kinds.append(term.kind)
                observed.append((rows[1:] - rows[0] if term.differenced else rows).T)
        model = jt.Model(jt.Stations(self.stations) if stations is None else stations, kinds, **options)
        places = np.hstack([self.stations, self.transmitters])
        return Scene(model, observed, self.truth, places, self.size, self.space, list(terms), measured, spread)

    def moving(self, *terms: Term, **options: Any) -> Scene:
        return self.scene(*terms, stations=jt.Stations(self.stations, self.velocity), **options)


def _altitude(at: Layout) -> Scene:
    sigma = at.between(0.1, 3)
    return at.scene(at.ranges(), Term(jt.Altitude(sigma), lambda x, _: (x[2], {}), sigma))


def _prior(at: Layout) -> Scene:
    return at.scene(at.ranges(), Term(None, lambda x, _: (x[:, :, 0].swapaxes(0, 1), {}), at.between(2, 100, 2)))


def _several_speeds(at: Layout, **options: Any) -> Scene:
    speed = np.resize([SOUND, SOUND, SOUND, 0.6 * SOUND, 0.6 * SOUND], 5)[-at.stations.shape[1] :]
    return at.scene(at.times(speed), speed=speed, **options)


def _uncertain_stations(at: Layout) -> Scene:
    """A station's errors move its range along the line of sight alone, so they only add to its variance."""
    position, offset = (at.between(0.03, 1, at.stations.shape[1]) for _ in range(2))
    sigma = np.sqrt(at.sigma**2 + position**2 + offset**2)
    term = at.ranges()._replace(kind=jt.Range(at.sigma, offset_sigma=offset), sigma=sigma)
    return at.scene(term, stations=jt.Stations(at.stations, position_sigma=position))


def _uncertain_velocities(at: Layout) -> Scene:
    rates, spread = at.rates(static=True), at.between(0.03, 1, at.stations.shape[1])
    stations = jt.Stations(at.stations, at.velocity, velocity_sigma=spread)
    return at.scene(at.ranges(), rates._replace(sigma=np.hypot(rates.sigma, spread)), stations=stations, static=True)


def _strength(target: jt.State, station: jt.Stations) -> Any:
    return target.bias - 10 * jnp.log10(1 + ((target.position - station.position) ** 2).sum())


def _strength_by_exponent(target: jt.State, station: jt.Stations, row: Any) -> Any:
    return -5 * row[0] * jnp.log10(1 + ((target.position - station.position) ** 2).sum())


def _custom(at: Layout) -> Scene:
    """Signal strength in dB, from a source of unknown power."""
    kind = jt.Custom(_strength, at.sigma, uses=["bias"])
    return at.scene(at.term(kind, lambda line: -10 * np.log10(1 + _length(line) ** 2), at.sigma, {"bias": 1.0}))


def _custom_with_data(at: Layout) -> Scene:
    """Signal strength in dB, with each station's own exponent of path loss."""
    exponent = np.linspace(2, 3, at.stations.shape[1])[:, None]
    kind = jt.Custom(_strength_by_exponent, at.sigma, data=exponent)
    return at.scene(at.term(kind, lambda line: -5 * exponent * np.log10(1 + _length(line) ** 2), at.sigma))


def _one_receiver(at: Layout) -> Scene:
    at.stations = np.repeat(at.stations[:, :1], at.stations.shape[1], 1)
    return at.scene(at.bistatic(at.stations.shape[1]))


def _surface(at: Layout, size: float) -> Scene:
    """Lightning up to 5,000 km away. Lambert's formula is right to a metre or two in the differences of its paths."""
    at.space, at.size, at.sigma = (ground := Ground()), size, at.between(10, 300) * (size / 80e3) ** 0.5
    at.stations = at.stations * (size / SIZE)
    at.truth = 5000e3 * at.rng.random((at.count, 1)) ** 2 * directions(at.rng, at.count, 2)
    stations = ground.on_sphere(_for_formula(at.stations))

    def formula(x: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, dict]:
        here, there = ground.on_sphere(x), stations[..., target]
        sin, cos = _length(here - there) / 2, _length(here + there) / 2
        arc, whole_sin = 2 * np.arctan2(sin, cos), 2 * sin * cos
        mean, half_gap = (here[2] + there[2]) / 2, (here[2] - there[2]) / 2
        bulge = (arc - whole_sin) * (mean / cos) ** 2 + (arc + whole_sin) * (half_gap / sin) ** 2
        return EQUATOR * (arc - FLATTENING / 2 * bulge), {"bias": 1.0}

    on_ground = jt.Stations(ground.to_solver(at.stations), frame="ecef")
    return at.scene(Term(jt.Range(at.sigma), formula, at.sigma), stations=on_ground, surface=True)


def _uplink(at: Layout) -> Scene:
    """A cluster of low satellites hears an emitter on the ground."""
    up = directions(at.rng, at.count, 1, 3)
    spread = up + at.stations * (0.3 / SIZE)
    at.stations = spread / _length(spread.T).T[..., None] * at.rng.uniform(6.9e6, 7.2e6, (*spread.shape[:2], 1))
    below = up[:, 0] + 0.2 * at.rng.uniform(-1, 1, (at.count, 3))
    at.truth, at.size, at.sigma = 6.37e6 * below / _length(below.T)[:, None], 5e6, at.between(3, 1000)
    stations = _for_formula(at.stations)

    def formula(x: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, dict]:
        there = stations[..., target]
        distance = _length(x - there)
        turn = EARTH_RATE * distance / LIGHT  # The satellite moves on by this angle during the flight.
        cos, sin = np.cos(turn), np.sin(turn)
        moved = np.stack([cos * there[0] - sin * there[1], sin * there[0] + cos * there[1], there[2] + 0 * turn])
        return _length(x - moved), {"bias": 1.0}

    aloft = jt.Stations(at.stations, frame="ecef")
    return at.scene(Term(jt.Range(at.sigma), formula, at.sigma), stations=aloft, earth_rotation="uplink")


class Family(NamedTuple):
    name: str
    axes: int
    stations: int
    build: Callable[[Layout], Scene]

    def __str__(self) -> str:
        return f"{self.name}, {self.axes}D, {self.stations} stations"

    def draw(self, count: int, seed: int) -> Scene:
        rng = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
        return self.build(Layout(rng, count, self.stations, self.axes))


_ROWS = [
    ("fitted speed", 2, 4, lambda at: at.scene(at.times(), speed=SOUND, speed_sigma=10.0)),
    ("two disjoint pairs", 2, 4, lambda at: at.scene(at.pairs((0, 1), (2, 3)))),
    ("surface within 80 km", 2, 4, partial(_surface, size=80e3)),
    ("surface within 2,000 km", 2, 4, partial(_surface, size=2000e3)),
    ("fitted speed in space", 3, 5, lambda at: at.scene(at.times(), speed=SOUND, speed_sigma=10.0)),
    ("several speeds", 2, 4, _several_speeds),
    ("three disjoint pairs", 2, 6, lambda at: at.scene(at.pairs((0, 1), (2, 3), (4, 5)))),
    ("a chain of pairs", 2, 4, lambda at: at.scene(at.pairs((0, 1), (1, 2), (2, 3)))),
    ("clock groups", 2, 5, lambda at: at.scene(at.ranges(groups=(0, 0, 0, 1, 1)))),
    ("times of arrival", 2, 4, lambda at: at.scene(at.times(), speed=SOUND)),
    ("differences", 3, 5, lambda at: at.scene(at.differences())),
    ("ranges and rates", 2, 4, lambda at: at.moving(at.ranges(), at.rates(static=False, drift=True))),
    ("rates alone", 2, 3, lambda at: at.moving(at.rates(static=True), static=True)),
    ("drift groups", 2, 6, lambda at: at.moving(at.rates(True, True, (0, 0, 0, 1, 1, 1)), static=True)),
    ("rate differences alone", 2, 4, lambda at: at.moving(at.rate_differences(static=True), static=True)),
    ("both differences", 2, 3, lambda at: at.moving(at.differences(), at.rate_differences(True), static=True)),
    ("azimuths", 2, 3, lambda at: at.scene(at.angles(jt.Azimuth))),
    ("bearings and ranges", 2, 2, lambda at: at.scene(at.angles(jt.Bearing), at.ranges())),
    ("azimuths and elevations", 3, 2, lambda at: at.scene(at.angles(jt.Azimuth), at.angles(jt.Elevation))),
    ("altitude", 3, 4, _altitude),
    ("prior", 2, 3, _prior),
    ("position_sigma and offset_sigma", 2, 4, _uncertain_stations),
    ("velocity_sigma", 2, 2, _uncertain_velocities),
    ("custom", 2, 4, _custom),
    ("custom with data", 2, 3, _custom_with_data),
    ("bistatic with one transmitter", 2, 3, lambda at: at.scene(at.bistatic(1))),
    ("bistatic with one receiver", 2, 3, _one_receiver),
    ("bistatic with unrelated ends", 2, 3, lambda at: at.scene(at.bistatic(3))),
    ("bistatic with a bias", 2, 4, lambda at: at.scene(at.bistatic(1, bias=True))),
    ("bistatic with rates", 2, 3, lambda at: at.scene(at.bistatic(1), at.bistatic_rates())),
    ("uplink", 3, 5, _uplink),
]
FAMILIES = {row[0]: Family(*row) for row in _ROWS}
