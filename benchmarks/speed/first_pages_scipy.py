"""Plain SciPy scripts for the jobs on the first pages, as someone who knows each file would write them.

python first_pages_scipy.py PAGE OUTPUT

Each script reads the page's files, starts from the stations' centroid, writes its fixes with their sigmas, and draws a
picture if the page's command does. Each imports only what it needs. None checks its input or looks for a rival.
"""

import csv
import sys
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime

import numpy as np

LIGHT, EQUATOR, ECCENTRICITY_SQUARED = 299_792_458.0, 6_378_137.0, 6.69437999014e-3
Rows = list[dict[str, str]]


def read(name: str) -> Rows:
    with open(name, newline="") as file:
        return list(csv.DictReader(file))


def numbers(rows: Iterable[dict[str, str]], *names: str) -> np.ndarray:
    return np.array([[float(row[name] or "nan") for name in names] for row in rows])


def places(name: str, *axes: str) -> dict[str, np.ndarray]:
    rows = read(name)
    return dict(zip((row["station"] for row in rows), numbers(rows, *axes)))


def write(name: str, rows: Sequence[Sequence[float]] | np.ndarray) -> None:
    np.savetxt(f"scipy_{name}.txt", rows)


def load(name: str) -> np.ndarray:
    return np.loadtxt(f"scipy_{name}.txt")


def earth_fixed(latitude: np.ndarray, longitude: np.ndarray, height: np.ndarray | float = 0.0) -> np.ndarray:
    north, east = np.radians(latitude), np.radians(longitude)
    radius = EQUATOR / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(north) ** 2)
    ring, rise = (radius + height) * np.cos(north), (radius * (1 - ECCENTRICITY_SQUARED) + height) * np.sin(north)
    return np.stack([ring * np.cos(east), ring * np.sin(east), rise], -1)


def distances(stations: np.ndarray, point: np.ndarray) -> np.ndarray:
    return np.linalg.norm(stations - point, axis=-1)


def fit(residuals: Callable[..., np.ndarray], start: Sequence[float], *data: object) -> np.ndarray:
    """Return the first two unknowns, which are the horizontal position, and their sigmas."""
    from scipy.optimize import leastsq

    x, covariance, *_ = leastsq(residuals, start, data, full_output=True)
    return np.r_[x[:2], np.sqrt(np.diag(covariance)[:2])]


def draw(*groups: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure = Figure()
    axes = figure.subplots()
    for points in groups:
        axes.plot(*np.asarray(points).T[:2], "o")
    figure.savefig("scipy.png")


def indoor_ranges() -> tuple[np.ndarray, np.ndarray]:
    anchors = places("anchors.csv", "x", "y")
    return np.array([*anchors.values()]), numbers(read("log.csv"), *(f"{name} (mm)" for name in anchors)) / 1000


def indoor_fixes() -> None:
    anchors, ranges = indoor_ranges()
    fixes = [
        fit(lambda x, row: np.nan_to_num(row - distances(anchors, x)) / 0.1, anchors.mean(0), row) for row in ranges
    ]
    write("fixes", fixes)
    write("residuals", ranges - distances(anchors, np.array(fixes)[:, None, :2]))
    draw(anchors, np.array(fixes))


def indoor_track() -> None:
    """Smooth under white acceleration, with a Cauchy loss on the ranges that are too long."""
    from scipy.optimize import least_squares

    anchors, ranges = indoor_ranges()
    whiten = np.linalg.inv(np.linalg.cholesky(0.5**2 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])))

    def residuals(x: np.ndarray) -> np.ndarray:
        position, velocity = x.reshape(2, -1, 2)
        miss = np.nan_to_num(ranges - distances(anchors, position[:, None])).ravel() / 0.1
        motion = [(np.diff(position, axis=0) - velocity[:-1]).ravel(), np.diff(velocity, axis=0).ravel()]
        return np.r_[np.where(miss > 0, np.sqrt(np.log1p(miss**2)), miss), (whiten @ motion).ravel()]

    found = least_squares(residuals, np.r_[np.tile(anchors.mean(0), len(ranges)), np.zeros(2 * len(ranges))])
    sigma = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    write("track", np.hstack([found.x.reshape(2, -1, 2)[0], sigma.reshape(2, -1, 2)[0]]))


def sound_sources() -> None:
    recorders, rows = places("recorders.csv", "x", "y"), read("arrivals.csv")
    stations, times = np.array([recorders[row["station"]] for row in rows]), numbers(rows, "toa")[:, 0]

    def residuals(x: np.ndarray, stations: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.r_[(times - x[2] - distances(stations, x[:2]) / x[3]) * 343 / 0.3, (x[3] - 343) / 6]

    sounds = np.split(np.arange(len(rows)), np.flatnonzero(np.diff(times) > 1) + 1)
    fixes = [
        fit(residuals, [*stations.mean(0), -0.1, 343], stations[own], times[own] - times[own[0]]) for own in sounds
    ]
    write("sources", fixes)
    draw(stations, np.array(fixes))


def delays(samples: np.ndarray, rate: float, band: tuple[float, float]) -> np.ndarray:
    """Return each row's delay after the first, by GCC-PHAT with a parabola through the peak."""
    length = 2 * samples.shape[1]
    spectra, frequency = np.fft.fft(samples, length), np.fft.fftfreq(length, 1 / rate)
    cross = np.exp(1j * np.angle(spectra * spectra[0].conj())) * ((band[0] <= frequency) & (frequency <= band[1]))
    envelope = np.abs(np.fft.ifft(cross))
    peak = envelope.argmax(1)
    before, top, after = (envelope[np.arange(len(peak)), (peak + step) % length] for step in (-1, 0, 1))
    lag = (peak + length // 2) % length - length // 2 + (before - after) / (2 * (before - 2 * top + after))
    return lag / rate


def sound_heard() -> None:
    import soundfile

    samples, rate = soundfile.read("night.wav")
    [(start, end, *band)] = numbers(read("calls.csv"), "start", "end", "low", "high")
    write("heard", delays(samples[round(start * rate) : round(end * rate)].T, rate, tuple(band)))


def sound_calls_found() -> None:
    stations, ranges = numbers(read("channels.csv"), "x", "y"), 343 * load("heard")
    write("calls_found", [fit(lambda x: (ranges - x[2] - distances(stations, x[:2])) / 0.5, [*stations.mean(0), -30])])


def aircraft_fixes() -> None:
    receivers, rows, fixes = places("receivers.csv", "latitude", "longitude", "height"), read("messages.csv"), []

    def residuals(x: np.ndarray, stations: np.ndarray, ranges: np.ndarray, altitude: float) -> np.ndarray:
        return np.r_[(ranges - x[3] - distances(stations, earth_fixed(*x[:3]))) / 15, (x[2] - altitude) / 100]

    for epoch in dict.fromkeys(row["epoch"] for row in rows):
        own = [row for row in rows if row["epoch"] == epoch]
        stations = np.array([receivers[row["station"]] for row in own])
        times, feet = numbers(own, "toa_ns", "altitude (ft)").T
        ranges, altitude = (times - times.min()) * 1e-9 * LIGHT, 0.3048 * feet[0]
        fixes.append(
            fit(residuals, [*stations.mean(0)[:2], altitude, -1e4], earth_fixed(*stations.T), ranges, altitude)
        )
    write("fixes", fixes)
    draw(np.array([*receivers.values()]), np.array(fixes))


def aircraft_emitter() -> None:
    latitude, longitude, bearing = numbers(read("bearings.csv"), "latitude", "longitude", "bearing").T
    stations = earth_fixed(latitude, longitude)
    up = earth_fixed(latitude, longitude, 1.0) - stations
    east = np.cross([0, 0, 1], up)

    def residuals(x: np.ndarray) -> np.ndarray:
        line = earth_fixed(*x) - stations
        seen = np.degrees(np.arctan2((line * east).sum(1), (line * np.cross(up, east)).sum(1)))
        return ((bearing - seen + 180) % 360 - 180) / 2

    write("emitter", [fit(residuals, [latitude.mean(), longitude.mean()])])


def aircraft_heard() -> None:
    samples = np.array([np.fromfile(f"{row['station']}.sigmf-data", "<c8") for row in read("radios.csv")])
    write("heard", delays(samples, 1e6, (-np.inf, np.inf)))


def on_the_ground(stations: np.ndarray, ranges: np.ndarray, sigma: float) -> np.ndarray:
    """Fit a latitude and a longitude to ranges with a bias."""
    fixed, ranges = earth_fixed(*stations.T), ranges - ranges.min()
    start = [*stations.mean(0), -distances(fixed, fixed.mean(0)).min()]
    return fit(lambda x: (ranges - x[2] - distances(fixed, earth_fixed(*x[:2]))) / sigma, start)


def aircraft_transmitter() -> None:
    write(
        "transmitter", [on_the_ground(numbers(read("radios.csv"), "latitude", "longitude"), LIGHT * load("heard"), 10)]
    )


def receivers_synced() -> None:
    """Fit a line to each clock against the first. Every receiver hears every ping here, so they pair off in order."""
    receivers, rows = places("receivers.csv", "latitude", "longitude"), read("export.csv")
    beacon = earth_fixed(*numbers(read("beacons.csv"), "latitude", "longitude")[0])
    flight = distances(earth_fixed(*np.transpose([*receivers.values()])), beacon) / 1470
    heard = [[row for row in rows if row["Receiver"] == name] for name in receivers]
    times = np.array([[datetime.fromisoformat(row["Date and Time (UTC)"]).timestamp() for row in own] for own in heard])
    times -= times.min()
    is_beacon = np.array([row["Transmitter"] == "sync" for row in heard[0]])
    sent = times[:, is_beacon] - flight[:, None]
    clocks = [np.polyfit(own, own - sent[0], 1) for own in sent]
    write("synced", [own - np.polyval(clock, own) for own, clock in zip(times, clocks)])
    write("clocks", clocks)
    draw(*(np.column_stack([own, own - sent[0] - clock[1]]) for own, clock in zip(sent, clocks)))


def receivers_fixes() -> None:
    stations = numbers(read("receivers.csv"), "latitude", "longitude")
    write("fixes", [on_the_ground(stations, 1470 * times, 0.5) for times in load("synced").T])


def research_python() -> None:
    """Solve 2,000 targets, map the bound, and differentiate the error by the stations' sigmas in closed form."""
    from scipy.optimize import leastsq

    random, stations = np.random.default_rng(0), np.array([[0.0, 0], [100, 0], [110, 70], [50, 100], [-10, 60]])
    truth = random.uniform(10, 80, (2000, 2))
    ranges = random.normal(distances(stations, truth[:, None]) + 25)

    def residuals(x: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        return distances(stations, x[..., None, :2]) + x[..., 2:] - ranges

    def jacobian(x: np.ndarray, *_: object) -> np.ndarray:
        lines = x[..., None, :2] - stations
        return np.concatenate([lines / np.linalg.norm(lines, axis=-1, keepdims=True), 1 + 0 * lines[..., :1]], -1)

    def covariance(x: np.ndarray) -> np.ndarray:
        return np.linalg.inv((rows := jacobian(x)).mT @ rows)

    def solve(ranges: np.ndarray) -> np.ndarray:
        return np.array([leastsq(residuals, [50.0, 50, 0], (row,), jacobian)[0] for row in ranges])

    fixes, grid = solve(ranges), np.dstack(np.meshgrid(*[np.linspace(-20.5, 120.5, 100)] * 2))
    write("research", np.hstack([fixes, np.sqrt(np.diagonal(covariance(fixes), axis1=1, axis2=2))]))
    write("bound", np.sqrt(np.trace(covariance(grid)[..., :2, :2], axis1=2, axis2=3)))
    draw(stations, fixes[:25], truth[:25])
    ranges[:, 2] += 4 * random.normal(size=len(ranges))
    fixes = solve(ranges)
    slopes = 2 * (covariance(fixes) @ jacobian(fixes).mT)[:, :2] * residuals(fixes, ranges)[:, None]
    assert (slopes * (fixes[:, :2] - truth)[..., None]).mean((0, 1)).argmin() == 2


if __name__ == "__main__":
    globals()["_".join(sys.argv[1:])]()
