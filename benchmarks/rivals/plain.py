"""Plain ranges from small arrays, judged by a many-start Newton search with hand-derived derivatives."""

import itertools
from typing import NamedTuple

import numpy as np

import jaxtdoa as jt

MOST_STATIONS = 8
SIDES = {"wide": (40.0, 40.0, 30.0), "narrow": (40.0, 12.0, 4.0)}
MARGIN = 9.0  # A rival fits within this of the fix's chi2, and lies beyond this squared Mahalanobis distance.
BETTER = 0.01  # A point that fits better by this much shows that the fix is not the best.
FARTHEST = 1e4  # Metres. What lies farther out is a plane wave, which is a rival only within 1 of chi2.


class Family(NamedTuple):
    axes: int
    shape: str
    bias: bool
    place: str
    sigma: float

    def __str__(self) -> str:
        return f"{self.axes}D, {self.shape}, {'bias' if self.bias else 'no bias'}, {self.place}, sigma {self.sigma:g}"


FAMILIES = [
    Family(*choice)
    for choice in itertools.product((2, 3), SIDES, (False, True), ("beside", "among", "far"), (1.0, 0.2))
]


class Scene(NamedTuple):
    stations: np.ndarray
    """(targets, 8, axes), padded with NaN. Each target has an array of its own."""
    truth: np.ndarray
    ranges: np.ndarray


def directions(rng, *shape):
    vectors = rng.normal(size=shape)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def draw(family: Family, count: int, rng) -> Scene:
    sides = np.array(SIDES[family.shape][: family.axes])
    stations = rng.uniform(0, sides, (count, MOST_STATIONS, family.axes))
    stations[np.arange(MOST_STATIONS) >= rng.integers(4, MOST_STATIONS + 1, (count, 1))] = np.nan
    truth = {
        "beside": stations[:, 0] + rng.normal(0, 2 * family.sigma, (count, family.axes)),
        "among": rng.uniform(0, sides, (count, family.axes)),
        "far": sides / 2 + directions(rng, count, family.axes) * 40 * 5 ** rng.random((count, 1)),
    }[family.place]
    ranges = rng.normal(np.linalg.norm(stations - truth[:, None], axis=-1), family.sigma)
    return Scene(stations, truth, ranges + family.bias * rng.normal(0, 20, (count, 1)))


def _expand(stations, ranges, present, x, bias):
    """Half the squared residual, its downward slope and its Hessian, with the bias at its best. Points come last."""
    line = x[:, None] - stations
    distance = np.sqrt((line**2).sum(0)) + 1e-12
    unit, residual = line * (present / distance), (ranges - distance) * present
    centred = unit
    if bias:
        residual = residual - present * (residual.sum(0) / present.sum(0))
        centred = unit - present * (unit.sum(1) / present.sum(0))[:, None]
    bend = residual / distance
    hessian = np.einsum("isn,jsn->ijn", centred, centred) + np.einsum("isn,jsn->ijn", unit * bend, unit)
    hessian -= np.eye(len(x))[..., None] * bend.sum(0)
    return (residual**2).sum(0) / 2, (unit * residual).sum(1), hessian


def newton_step(hessian, slope):
    """By Gaussian elimination, and whether the Hessian is positive definite."""
    rows, positive = np.concatenate([hessian, slope[:, None]], 1), True
    for k in range(len(slope)):
        positive &= rows[k, k] > 0
        pivot = rows[k] / np.where(positive, rows[k, k], 1)
        rows = rows - rows[:, k, None] * pivot
        rows[k] = pivot
    return np.where(positive, rows[:, -1], 0), positive


def _descend(stations, ranges, x, family: Family):
    """Damped Newton from each point. Gives where it ends, its chi2, and whether that is a minimum."""
    present = 1.0 * ~np.isnan(ranges)
    stations, ranges = np.nan_to_num(stations), np.nan_to_num(ranges)
    ends, chi2, minimum = x.copy(), np.zeros(x.shape[-1]), np.zeros(x.shape[-1], bool)
    live, damping = np.arange(x.shape[-1]), np.full(x.shape[-1], 0.1)
    here = _expand(stations, ranges, present, x, family.bias)
    for _ in range(150):
        step, positive = newton_step(here[2] + np.eye(len(x))[..., None] * damping, here[1])
        there = _expand(stations, ranges, present, x + step, family.bias)
        lower = positive & (there[0] < here[0]) & (np.abs(x + step).max(0) < 100 * FARTHEST)  # Rounding rules beyond.
        fall = np.where(positive, (step * here[1]).sum(0) / family.sigma**2, np.inf)
        x, here = np.where(lower, x + step, x), [np.where(lower, new, old) for new, old in zip(there, here)]
        smooth = (fall < 1e-12) & (damping < 1e-7)
        # The cost has a cone at each station, whose tip can be a minimum too. No damping gives a step there.
        cone = damping > 1e6
        damping = np.where(lower | (fall < 1e-13), damping / 5, damping * 4 + 1e-9)
        found, far = smooth | cone, np.abs(x).max(0) > FARTHEST
        if far.any():  # The cost is all but level there. It is a valley of its own if it rises on the way back.
            halfway = (x + (stations * present).sum(1) / present.sum(0))[:, far] / 2
            back = _expand(stations[..., far], ranges[:, far], present[:, far], halfway, family.bias)[0]
            on_floor = (here[1] ** 2).sum(0) < 1e-7 * family.sigma**2 * np.trace(here[2])
            found[far] = (back > here[0][far]) & on_floor[far]
        going = ~(found | smooth | cone)
        ends[:, live], chi2[live], minimum[live] = x, 2 * here[0] / family.sigma**2, found
        stations, ranges, present, x, damping, live, *here = (
            array[..., going] for array in (stations, ranges, present, x, damping, live, *here)
        )
        if not going.any():
            break
    return ends, chi2, minimum


def many_starts(family: Family, scene: Scene, rng):
    """Where each of 64 descents ends, (targets, starts, axes), its chi2, and whether that is a minimum."""
    count, axes = scene.truth.shape

    def about(centres, nearest, farthest):
        radius = nearest * (farthest / nearest) ** rng.random((*centres.shape[:2], 1))
        return centres + radius * directions(rng, *centres.shape)

    stations = np.where(np.isnan(scene.stations), scene.stations[:, :1], scene.stations)
    starts = np.hstack(
        [
            about(np.repeat(scene.truth[:, None], 20, 1), family.sigma, 30 * family.sigma),
            about(np.repeat(stations, 2, 1), 0.3 * family.sigma, 5 * family.sigma),
            about(np.repeat(stations.mean(1, keepdims=True), 28, 1), 5, 600),
        ]
    )
    results = []
    for rows in np.array_split(np.arange(count), -(-count // 64)):
        each = np.repeat(rows, starts.shape[1])
        arrays = (scene.stations[each], scene.ranges[each], starts[rows].reshape(-1, axes))
        results.append(_descend(*(np.ascontiguousarray(array.T) for array in arrays), family))
    ends, chi2, minimum = (np.concatenate(parts, -1) for parts in zip(*results))
    return ends.T.reshape(starts.shape), chi2.reshape(count, -1), minimum.reshape(count, -1)


def solve(family: Family, scene: Scene) -> jt.Fix:
    return jt.solve(jt.Model(jt.Stations(scene.stations), [jt.Range(family.sigma, bias=family.bias)]), [scene.ranges])


def faults(fix: jt.Fix, ends, chi2, minimum):
    """For each fix: whether the search found a better fit, and whether it found a rival."""
    covariance = np.asarray(fix.covariance.position)
    information = np.linalg.pinv(np.nan_to_num(covariance), hermitian=True)
    gap, excess = ends - np.asarray(fix.position)[:, None], chi2 - np.asarray(fix.chi2)[:, None]
    elsewhere = np.einsum("tsi,tij,tsj->ts", gap, information, gap) > MARGIN
    margin = np.where(np.abs(ends).max(-1) > FARTHEST, 1, MARGIN)
    return (excess < -BETTER).any(1), (minimum & elsewhere & (excess < margin)).any(1)
