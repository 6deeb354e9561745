"""Layouts to start from: the given positions, and classical multidimensional scaling of shortest paths (MDS-MAP)."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.sparse.csgraph import shortest_path

from .descent import cauchy, descend, squares
from .links import Mesh, Points

# Each start after the first two stretches every link by a random factor, whose logarithm has this sigma.
_STRETCH = 0.25
# A shape is aligned in this many rounds to positions that are known only in part.
_ALIGNMENTS = 20
# The extra coordinate is pressed flat by priors with these sigmas in turn, as multiples of the loosened ranges' sigma.
_PRESSES = np.array([30.0, 3.0, 0.3])


def starts(mesh: Mesh, count: int, random: np.random.Generator) -> Iterator[Points]:
    """Layouts to start from. The first two from scaling take the ranges as they are, one in each handedness."""
    if mesh.given.all():
        yield mesh.known
    for index in range(count):
        stretch = np.exp(_STRETCH * (index > 1) * random.normal(size=len(mesh.length)))
        layout = _scaled(mesh._replace(length=mesh.length * stretch), index % 2 == 1, random)
        yield _unfolded(mesh, layout, random) if index % 3 != 1 else layout


def _scaled(mesh: Mesh, mirrored: bool, random: np.random.Generator) -> Points:
    """A layout by multidimensional scaling. If most heights are known, it finds only x and y."""
    count, axes = mesh.known.shape
    layout, length = np.zeros((count, axes)), np.abs(mesh.length)
    if axes == 3 and mesh.given[:, 2].mean() > 0.5:
        axes, levelled = 2, mesh.given[:, 2]
        guess = mesh.known[levelled, 2].mean() + _STRETCH * np.median(length) * random.normal(size=count)
        layout[:, 2] = np.where(levelled, mesh.known[:, 2], guess)
        length = np.sqrt(np.maximum(length**2 - (layout[mesh.first, 2] - layout[mesh.second, 2]) ** 2, 0))
    known, sigma = mesh.known[:, :axes], mesh.known_sigma[:, :axes]

    apart = np.full((count, count), np.inf)
    placed = np.flatnonzero(np.isfinite(sigma).all(1))
    # The sigmas of rough positions are added to their distances, so that no path takes them for a short cut.
    doubt = sigma[placed].max(1)
    apart[np.ix_(placed, placed)] = (
        np.linalg.norm(known[placed, None] - known[placed], axis=-1) + doubt + doubt[:, None]
    )
    np.minimum.at(apart, (mesh.first, mesh.second), length + mesh.sigma / 1000)  # Zero would be no link at all.
    paths = shortest_path(apart, directed=False)
    squared = np.where(np.isfinite(paths), paths, paths[np.isfinite(paths)].max()) ** 2
    values, vectors = np.linalg.eigh(squared.mean(0) + squared.mean(1)[:, None] - squared - squared.mean())
    shape, most = np.zeros((count, axes)), min(axes, count)
    shape[:, :most] = (vectors * np.sqrt(np.maximum(values, 0) / 2))[:, ::-1][:, :most]
    shape += np.median(mesh.sigma) * random.normal(size=shape.shape)  # No descent leaves an exact line or plane.
    layout[:, :axes] = _aligned(shape, known, 1 / (sigma**2 + np.median(mesh.sigma) ** 2), mirrored, random)
    return layout


def _aligned(
    shape: Points, known: Points, weight: Points, mirrored: bool, random: np.random.Generator
) -> Float[np.ndarray, "stations axes"]:
    """The shape, turned and shifted onto the known coordinates, with a set handedness."""
    if not weight.any():
        return shape
    turn = np.linalg.qr(random.normal(size=(shape.shape[1],) * 2))[0]
    turn[:, 0] *= np.sign(np.linalg.det(turn)) * (-1 if mirrored else 1)
    layout = shape @ turn
    layout += (weight * (known - layout)).sum(0) / np.where(weight.any(0), weight.sum(0), 1)
    share = weight.max(1) / weight.max(1).sum()
    for _ in range(_ALIGNMENTS):
        goal = np.where(weight > 0, known, layout)
        arms = layout - share @ layout
        left, _, right = np.linalg.svd((arms.T * share) @ (goal - share @ goal))
        left[:, -1] *= np.sign(np.linalg.det(left @ right))
        layout = arms @ left @ right + share @ goal
    return layout


def _unfolded(mesh: Mesh, layout: Points, random: np.random.Generator) -> Points:
    """Undo folds by descending in one more dimension, where a folded part can swing round, and then flattening it."""
    typical, noise = np.median(np.abs(mesh.length)), np.median(mesh.sigma)
    # The ranges are loosened to a share of their length, as a stiff network swings only in many small steps.
    loose = mesh._replace(
        sigma=np.maximum(mesh.sigma, _STRETCH**2 * typical), known=np.pad(mesh.known, ((0, 0), (0, 1)))
    )
    layout = np.column_stack([layout, _STRETCH * typical * random.normal(size=len(layout))])
    for sigma in _PRESSES * max(_STRETCH**2 * typical, noise):
        pressed = loose._replace(known_sigma=np.pad(mesh.known_sigma, ((0, 0), (0, 1)), constant_values=sigma))
        layout = descend(pressed, layout, squares() if sigma > typical else cauchy(1))
    return layout[:, :-1]
