"""Made-up satellites and a receiver under them, from the interface documents alone. It shares no code with jaxtdoa.

Times are seconds of GPS time since the start of the scene's week.
"""

from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cache, cached_property

import numpy as np
from pyproj import Transformer
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

C = 299_792_458.0
WEEK = 2300
WEEK_START = datetime(1980, 1, 6) + timedelta(weeks=WEEK)
LEAP = 18
NOON = 3.5 * 86_400
PLACE = (22.0, 45.0, 120.0)
POSITION = np.array(Transformer.from_crs("EPSG:4979", "EPSG:4978").transform(*PLACE))
ALPHA, BETA = (1.4e-8, 1.5e-8, -6e-8, -6e-8), (1.1e5, 8e4, -2e5, -2e5)

EARTH_RATE = 7.2921151467e-5
CARRIERS = {"L1": 1575.42e6, "L2": 1227.6e6, "L5": 1176.45e6, "E5b": 1207.14e6, "B1I": 1561.098e6, "B3I": 1268.52e6}
FIRST_BAND = {"G": "L1", "J": "L1", "E": "L1", "C": "B1I", "R": "G1"}

_sin, _cos = np.sin(np.radians(PLACE[:2])), np.cos(np.radians(PLACE[:2]))
EAST, UP = np.array([-_sin[1], _cos[1], 0]), np.array([_cos[0] * _cos[1], _cos[0] * _sin[1], _sin[0]])
NORTH = np.cross(UP, EAST)


def turn(axis, angle, vector):
    return Rotation.from_euler(axis, angle).apply(vector)


@dataclass(frozen=True)
class Kepler:
    """IS-GPS-200, table 20-IV, and its like for Galileo and BeiDou."""

    name: str
    root_a: float
    inclination: float
    node: float
    anomaly: float
    toe: float  # in the system's own time
    clock: tuple[float, float, float]
    delays: tuple[float, float]
    e: float = 0.012
    perigee: float = 0.7
    delta_n: float = 4e-9
    node_rate: float = -8e-9
    inclination_rate: float = 2e-10
    harmonics: tuple[float, ...] = (3e-6, 8e-6, 210.0, -60.0, 1e-7, -5e-8)  # Cuc, Cus, Crc, Crs, Cic, Cis
    health: int = 0

    def at(self, time):
        """Earth-fixed position, and the clock's offset in seconds."""
        beidou = self.name[0] == "C"
        gm, spin = 3.986005e14 if self.name[0] in "GJ" else 3.986004418e14, 7.292115e-5 if beidou else EARTH_RATE
        t = time - 14 * beidou - self.toe
        mean = self.anomaly + (np.sqrt(gm) / self.root_a**3 + self.delta_n) * t
        eccentric = brentq(lambda x: x - self.e * np.sin(x) - mean, mean - 1, mean + 1, xtol=1e-15)
        u = 2 * np.arctan(np.sqrt((1 + self.e) / (1 - self.e)) * np.tan(eccentric / 2)) + self.perigee
        du, dr, di = np.reshape(self.harmonics, (3, 2)) @ [np.cos(2 * u), np.sin(2 * u)]
        radius = self.root_a**2 * (1 - self.e * np.cos(eccentric)) + dr
        angles = [self.node + self.node_rate * t - spin * self.toe, self.inclination + di + self.inclination_rate * t]
        position = turn("ZXZ", [*angles, u + du], [radius, 0, 0])
        if self.name in ("C03", "C60"):  # A geostationary orbit is described in a frame that is tilted by 5 degrees.
            position = turn("x", np.radians(5), position)
        relativity = -2 * np.sqrt(gm) * self.root_a * self.e * np.sin(eccentric) / C**2
        return turn("z", -spin * t, position), np.polyval(self.clock[::-1], t) + relativity

    def issued(self, later):
        """Nearly the same orbit, from an ephemeris whose reference time is so many seconds later."""
        return replace(self, toe=self.toe + later, anomaly=self.anomaly + 3.986e14**0.5 / self.root_a**3 * later)

    def carrier(self, band):
        return CARRIERS[band]

    def delay(self, band):
        first, second = self.delays
        squared = (CARRIERS["L1"] / CARRIERS[band]) ** 2
        if self.name[0] == "E":  # The clock is I/NAV's, and the delays are BGD(E1, E5a) and BGD(E1, E5b).
            return {"L1": second, "E5b": squared * second, "L5": second - first + squared * first}[band]
        return {"L1": first, "L2": squared * first, "L5": first, "B1I": first, "E5b": second, "B3I": 0}[band]


@dataclass(frozen=True)
class Glonass:
    """A state vector, carried on by SciPy in an inertial frame."""

    name: str
    position: tuple[float, ...]
    velocity: tuple[float, ...]
    toe: float  # in UTC
    clock: tuple[float, float]
    channel: int
    pull: tuple[float, ...] = (2e-6, -1e-6, 3e-6)
    health: int = 0

    @cached_property
    def _paths(self):
        def slope(t, state):
            r = np.linalg.norm(state[:3])
            oblate = 1.5 * 1.08262575e-3 * (6_378_136 / r) ** 2 * (np.array([1, 1, 3]) - 5 * (state[2] / r) ** 2)
            gravity = -3.986004418e14 / r**3 * state[:3] * (1 + oblate)
            return [*state[3:], *(gravity + turn("z", 7.292115e-5 * t, self.pull))]

        start = [*self.position, *(self.velocity + np.cross([0, 0, 7.292115e-5], self.position))]
        return [solve_ivp(slope, (0, end), start, "DOP853", dense_output=True, rtol=1e-13).sol for end in (-2e3, 2e3)]

    def at(self, time):
        t = time - LEAP - self.toe
        return turn("z", -7.292115e-5 * t, self._paths[int(t > 0)](t)[:3]), self.clock[0] + self.clock[1] * t

    def issued(self, later):
        """Nearly the same orbit, from an ephemeris whose reference time is so many seconds later."""
        before, position, after = (self.at(self.toe + LEAP + later + step)[0] for step in (-0.5, 0, 0.5))
        return replace(self, toe=self.toe + later, position=tuple(position), velocity=tuple(after - before))

    def carrier(self, band):
        return {"G1": 1602e6 + 562.5e3 * self.channel, "G2": 1246e6 + 437.5e3 * self.channel}[band]

    def delay(self, band):
        return 0.0


def look(position):
    """Azimuth and elevation in radians."""
    east, north, up = np.array([EAST, NORTH, UP]) @ (position - POSITION)
    return np.arctan2(east, north), np.arctan2(up, np.hypot(east, north))


@cache
def constellation(toe=NOON):
    """Six GPS satellites and some of each other system, above 20 degrees; and G32, which is at 5 to 8."""
    rng = np.random.default_rng(1)

    def draw(name):
        clock = (rng.uniform(-9e-4, 9e-4), rng.uniform(-5e-11, 5e-11))
        node, anomaly = rng.uniform(-np.pi, np.pi, 2)
        if name[0] == "R":
            axes = Rotation.from_euler("ZXZ", [node, 1.13, anomaly])
            position = axes.apply([25.51e6, 0, 0]).round()
            velocity = (axes.apply([0, 3953, 0]) - np.cross([0, 0, EARTH_RATE], position)).round(3)
            return Glonass(name, tuple(position), tuple(velocity), toe - 900, clock, int(name[1:]) % 14 - 7)
        shape = (6493.4, 0.09) if name in ("C03", "C60") else None
        shape = shape or {"G": (5153.6, 0.96), "E": (5440.6, 0.98), "C": (5282.6, 0.96), "J": (6493.2, 0.72)}[name[0]]
        return Kepler(name, *shape, node, anomaly, toe, (*clock, 1e-18), tuple(rng.uniform(-2e-8, 2e-8, 2)))

    satellites = []
    for name in [
        "G02",
        "G05",
        "G11",
        "G17",
        "G23",
        "G29",
        "G32",
        "R01",
        "R12",
        "R20",
        "E04",
        "E19",
        "E27",
        "C03",
        "C60",
        "C11",
        "C25",
        "J02",
    ]:
        low, high = (5, 8) if name == "G32" else (20, 90)
        while True:
            satellite = draw(name)
            position = np.array(satellite.position) if name[0] == "R" else satellite.at(toe)[0]
            if low + 8 * (name[0] == "R") < np.degrees(look(position)[1]) < high:
                satellites.append(satellite)
                break
    return tuple(satellites)


def klobuchar(azimuth, elevation, time):
    """The delay on L1 in metres: IS-GPS-200, figure 20-4. Its angles are in semicircles."""
    elevation = elevation / np.pi
    arc = 0.0137 / (elevation + 0.11) - 0.022
    latitude = PLACE[0] / 180 + arc * np.cos(azimuth)
    longitude = PLACE[1] / 180 + arc * np.sin(azimuth) / np.cos(np.pi * latitude)
    magnetic = latitude + 0.064 * np.cos(np.pi * (longitude - 1.617))
    x = 2 * np.pi * ((43_200 * longitude + time) % 86_400 - 50_400) / np.polyval(BETA[::-1], magnetic)
    by_day = np.polyval(ALPHA[::-1], magnetic) * (1 - x**2 / 2 + x**4 / 24) * (abs(x) < 1.57)
    return C * (1 + 16 * (0.53 - elevation) ** 3) * (5e-9 + by_day)


def troposphere(elevation):
    """Saastamoinen's 2.36 m for this height, with Black and Eisner's mapping. Other models differ by centimetres."""
    return 2.36 * 1.001 / np.sqrt(0.002001 + np.sin(elevation) ** 2)


@dataclass(frozen=True)
class Signal:
    pseudorange: float
    rate: float
    carrier: float
    cn0: float
    # What the measurement table should say.
    position: np.ndarray
    range: float
    ionosphere: float


@dataclass(frozen=True)
class Scene:
    """A receiver that leaves `POSITION` at `start`, and whose clock is ahead by `biases` seconds at its epochs."""

    start: float = NOON + 100
    biases: tuple[float, ...] = (2e-4, 2e-4, -8e-4, -8e-4)  # It jumps by a millisecond, as receivers' clocks do.
    velocity: tuple[float, ...] = (6.0, -8.0, 1.0)
    drift: float = 40.0
    satellites: tuple = field(default_factory=constellation)

    @property
    def tags(self):
        """What the receiver's clock reads at each epoch."""
        return [self.start + epoch for epoch in range(len(self.biases))]

    def position(self, epoch):
        return POSITION + np.multiply(self.velocity, epoch - self.biases[epoch])

    @cache  # noqa: B019
    def signal(self, epoch, satellite, band=None):
        band = band or FIRST_BAND[satellite.name[0]]
        carrier = satellite.carrier(band)

        def path(after):
            time, flight = self.tags[epoch] - self.biases[epoch] + after, 0.08
            receiver = self.position(epoch) + np.multiply(self.velocity, after)
            for _ in range(3):
                position, clock = satellite.at(time - flight)
                flight = np.linalg.norm(turn("z", -EARTH_RATE * flight, position) - receiver) / C
            return position, C * flight, C * (clock - satellite.delay(band))

        position, distance, clock = path(0)
        azimuth, elevation = look(position)
        ionosphere = klobuchar(azimuth, elevation, self.tags[epoch]) * (CARRIERS["L1"] / carrier) ** 2
        biased = distance + C * self.biases[epoch] + {"R": 9.0, "E": -4.0, "C": 25.0}.get(satellite.name[0], 0)
        rate = np.subtract(*path(0.5)[1:]) - np.subtract(*path(-0.5)[1:]) + self.drift
        pseudorange = biased - clock + ionosphere + troposphere(elevation)
        return Signal(pseudorange, rate, carrier, round(36 + 14 * np.sin(elevation), 2), position, biased, ionosphere)
