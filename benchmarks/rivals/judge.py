"""A judge for any model: damped Newton over the position from many starts, with derivatives by finite differences."""

import itertools
from typing import NamedTuple

import numpy as np

from .plain import BETTER, MARGIN, directions, newton_step
from .scenes import Scene

STEP = 1e-4  # Of the distance to the nearest station.
MOST_STEPS = 80
CHUNK = 768  # So many points at a time stay in the cache.


class Ends(NamedTuple):
    """Where each descent ended."""

    position: np.ndarray
    """(targets, starts, axes)."""
    chi2: np.ndarray
    minimum: np.ndarray


def _nearest(scene: Scene, x: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.sqrt(((scene.places.T[..., target] - x[:, None]) ** 2).sum(0).min(0))


def _expand(scene: Scene, x: np.ndarray, target: np.ndarray) -> list[np.ndarray]:
    """Chi2, half its downward slope, half its Hessian, and the information, at points (axes, n)."""
    if len(target) > CHUNK:
        parts = (_expand(scene, x[:, k : k + CHUNK], target[k : k + CHUNK]) for k in range(0, len(target), CHUNK))
        return [np.concatenate(part, -1) for part in zip(*parts)]
    axes, unit = len(x), np.eye(len(x))
    pairs = list(itertools.combinations(range(axes), 2))
    lines = np.array([*unit, *(unit[i] + unit[j] for i, j in pairs)])
    step = STEP * (_nearest(scene, x, target) + STEP * scene.size)
    stencil = np.vstack([0 * lines[0], lines, -lines]).T
    residuals = scene.residuals(x[:, None, None] + stencil[..., None, None] * step, target)
    here, (forth, back) = residuals[0], np.split(residuals[1:], 2)
    jacobian = (forth[:axes] - back[:axes]) / (2 * step)
    bend = ((forth + back - 2 * here) * here).sum(1) / step**2
    information = np.einsum("irn,jrn->ijn", jacobian, jacobian)
    hessian = information + unit[..., None] * bend[:axes]
    for (i, j), along in zip(pairs, bend[axes:]):
        hessian[[i, j], [j, i]] += (along - bend[i] - bend[j]) / 2
    return [(here**2).sum(0), -(jacobian * here).sum(1), hessian, information]


def _descend(scene: Scene, x: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    target = targets
    ends, chi2, minimum = x.copy(), np.zeros(len(target)), np.zeros(len(target), bool)
    live, here = np.arange(len(target)), _expand(scene, x, target)
    damping = np.full(len(target), 1e-2)
    for _ in range(MOST_STEPS):
        scale = np.trace(here[3])
        # Where the Hessian is not positive definite, Gauss-Newton's matrix stands in for it.
        curvature = np.where(newton_step(here[2], here[1])[1], here[2], here[3])
        step = newton_step(curvature + np.eye(len(x))[..., None] * (damping * scale), here[1])[0]
        longest = (np.linalg.norm(x, axis=0) + scene.size) / 2
        step *= longest / np.maximum(np.linalg.norm(step, axis=0), longest)
        there = _expand(scene, x + step, target)
        lower = there[0] < here[0]
        x, here = np.where(lower, x + step, x), [np.where(lower, new, old) for new, old in zip(there, here)]
        damping = np.where(lower, damping / 8, damping * 6)

        newton, positive = newton_step(here[2], here[1])
        nearest = _nearest(scene, x, target)
        smooth = positive & ((newton * here[1]).sum(0) < 1e-6) & (np.linalg.norm(newton, axis=0) < 1e-3 * nearest)
        # A range has a cone at its station, whose tip can be a minimum too. A rate or an angle has no value there.
        tip = nearest < 1e-5 * scene.size
        far = np.linalg.norm(x, axis=0) > min(4 * scene.space.horizon * scene.size, scene.space.edge)
        found = np.where(tip, scene.is_continuous, smooth)
        ends[:, live], chi2[live], minimum[live] = x, here[0], found
        going = ~(smooth | tip | far) & (damping < 1e6)
        x, target, damping, live, *here = (array[..., going] for array in (x, target, damping, live, *here))
        if not going.any():
            break
    far = np.linalg.norm(ends, axis=0) > 4 * scene.space.horizon * scene.size
    if far.any():
        minimum[far] = _falls_outwards(scene, ends[:, far], targets[far])
    return ends, chi2, minimum


def _falls_outwards(scene: Scene, x: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Far out, the cost is all but level. It is a valley of its own there if its floor rises on the way back."""
    floors = []
    for point in (x, x / 2):
        radius = np.linalg.norm(point, axis=0)
        for _ in range(8):  # Newton's method over the directions alone.
            chi2, slope, hessian, information = _expand(scene, point, target)
            held = point[:, None] * point * (1e6 * np.trace(information) / radius**2)
            step, positive = newton_step(hessian + held, slope)
            point = (point + step) * (radius / np.linalg.norm(point + step, axis=0))
        floors.append(np.where(positive & ((step * slope).sum(0) < 1e-9), chi2, np.nan))
    return floors[0] < floors[1]


def many_starts(scene: Scene) -> Ends:
    """From the truth, and from random points about it, about each station and about the whole array."""
    rng, truth = np.random.default_rng(0), scene.truth[:, None]

    def about(centres: np.ndarray, nearest: float, farthest: float) -> np.ndarray:
        radius = scene.size * nearest * (farthest / nearest) ** rng.random((*centres.shape[:2], 1))
        return centres + radius * directions(rng, *centres.shape)

    around = about(np.repeat(truth, 5, 1), 0.03, 1), about(np.repeat(0 * truth, 20, 1), 0.2, scene.space.reach)
    starts = np.hstack([truth, *around, about(np.repeat(scene.places, 2, 1), 0.01, 0.3)])
    count, each, axes = starts.shape
    with np.errstate(all="ignore"):
        ends, chi2, minimum = _descend(scene, starts.reshape(-1, axes).T, np.repeat(np.arange(count), each))
    return Ends(ends.T.reshape(starts.shape), chi2.reshape(count, each), minimum.reshape(count, each))


def chi2_and_information(scene: Scene, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At the solver's positions, by the judge's own formulas."""
    with np.errstate(all="ignore"):
        chi2, *_, information = _expand(scene, scene.space.from_solver(position).T, np.arange(len(position)))
    return chi2, information


def faults(scene: Scene, position: np.ndarray, ends: Ends) -> tuple[np.ndarray, np.ndarray]:
    """For each fix: whether the search found a better fit, and whether it found a rival."""
    chi2, information = chi2_and_information(scene, position)
    gap, excess = ends.position - scene.space.from_solver(position)[:, None], ends.chi2 - chi2[:, None]
    elsewhere = np.einsum("tsi,ijt,tsj->ts", gap, information, gap) > MARGIN
    distance = np.linalg.norm(ends.position, axis=-1)
    margin, counts = np.where(distance > scene.space.horizon * scene.size, 1, MARGIN), distance < scene.space.edge
    return (counts & (excess < -BETTER)).any(1), (counts & ends.minimum & elsewhere & (excess < margin)).any(1)
