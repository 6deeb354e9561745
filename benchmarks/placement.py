"""`optimize_placement` beside SciPy's differential evolution and the best of 20,000 random layouts.

    python benchmarks/placement.py

All place stations in a box, for ranges with a bias and a sigma of 1 m. SciPy gets each whole generation evaluated in
one call, by a closed form in NumPy that knows this one model, and ends with its own L-BFGS-B polish.
"""

import time
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import differential_evolution

import jaxtdoa as jt

RANDOM_LAYOUTS = 20_000
DRAWS, SIGMA = 200, 0.05  # For Monte Carlo: fixes for each target, and noise that keeps the problem near linear.


class Scene(NamedTuple):
    name: str
    stations: int
    targets: np.ndarray
    corner: np.ndarray
    """The box reaches from the origin to here."""
    criterion: str = "trace"


def grid(*axes: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


FIELD = grid(np.linspace(5, 95, 10), np.linspace(5, 95, 10))
HALL = grid(np.linspace(2, 38, 10), np.linspace(2, 18, 5), np.array([0.5, 2.0]))
SCENES = [
    Scene("field, 6 stations", 6, FIELD, np.array([100.0, 100.0])),
    Scene("field, worst case", 6, FIELD, np.array([100.0, 100.0]), "worst"),
    Scene("hall, 12 stations", 12, HALL, np.array([40.0, 20.0, 6.0])),
]


def criterion(layouts: np.ndarray, scene: Scene) -> np.ndarray:
    """For (axes, stations, layouts). With the bias eliminated, the information is the unit vectors' scatter."""
    lines = scene.targets.T[:, None, :, None] - layouts[:, :, None]
    units = lines / np.sqrt((lines**2).sum(0))
    units -= units.mean(1, keepdims=True)
    xx, yy, xy = (np.einsum("stl,stl->tl", units[i], units[j]) for i, j in ((0, 0), (1, 1), (0, 1)))
    minors, determinant = xx + yy, xx * yy - xy**2
    if len(units) == 3:
        xz, yz, zz = (np.einsum("stl,stl->tl", unit, units[2]) for unit in units)
        minors = determinant + (xx + yy) * zz - xz**2 - yz**2
        determinant = determinant * zz - xx * yz**2 - yy * xz**2 + 2 * xy * xz * yz
    traces = minors / np.maximum(determinant, 1e-30)
    return traces.max(0) if scene.criterion == "worst" else traces.mean(0)


def by_chance(scene: Scene) -> np.ndarray:
    shape = (len(scene.corner), scene.stations, RANDOM_LAYOUTS)
    layouts = np.random.default_rng(0).random(shape) * scene.corner[:, None, None]
    values = np.concatenate([criterion(chunk, scene) for chunk in np.array_split(layouts, 200, axis=-1)])
    return layouts[..., values.argmin()].T


def by_evolution(scene: Scene, generations: int) -> np.ndarray:
    shape = (len(scene.corner), scene.stations)
    result = differential_evolution(
        lambda x: criterion(x.reshape(*shape, -1), scene),
        [(0, side) for side in np.repeat(scene.corner, scene.stations)],
        # Of the strategies and sizes tried on these scenes, this did best for the time spent.
        strategy="best1bin",
        popsize=2,
        tol=1e-4,
        maxiter=generations,
        vectorized=True,
        updating="deferred",
        seed=0,
    )
    return result.x.reshape(shape).T


def by_gradient(scene: Scene) -> np.ndarray:
    huddle = np.random.default_rng(0).random((scene.stations, len(scene.corner))) * scene.corner / 20
    placed = jt.optimize_placement(
        jt.Model(jt.Stations(huddle), [jt.Range()]),
        jt.State(scene.targets),
        project=jt.Box(0, scene.corner),
        criterion=scene.criterion,
        progress=False,
    )
    return np.asarray(placed.model.stations.position)


def by_monte_carlo(layout: np.ndarray, scene: Scene) -> float:
    """The same criterion of the errors that `solve` makes, over sigma²."""
    model = jt.Model(jt.Stations(layout), [jt.Range(SIGMA)])
    truth = jt.State(np.tile(scene.targets, (DRAWS, 1, 1)))
    fix = jt.solve(model, jt.simulate(jax.random.key(0), model, truth))
    squares = (np.asarray(fix.position - truth.position) ** 2).sum(-1).mean(0) / SIGMA**2
    return squares.max() if scene.criterion == "worst" else squares.mean()


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    methods = {
        "best random layout": by_chance,
        "SciPy, 100 generations": lambda scene: by_evolution(scene, 100),
        "SciPy, up to 1,000": lambda scene: by_evolution(scene, 1000),
        "jaxtdoa, with compiling": by_gradient,
        "jaxtdoa": by_gradient,
    }
    print(f"{'bound, m²':>38}{'Monte Carlo':>13}{'seconds':>9}")
    for scene in SCENES:
        print(scene.name)
        for name, method in methods.items():
            start = time.perf_counter()
            layout = method(scene)
            seconds = time.perf_counter() - start
            bound, seen = criterion(layout.T[..., None], scene)[0], by_monte_carlo(layout, scene)
            print(f"  {name:26}{bound:10.4f}{seen:13.3f}{seconds:9.2f}", flush=True)


if __name__ == "__main__":
    main()
