"""A batch of tracks as arrays, and the order of an epoch's unknowns."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._batch import lane_count
from .._equations.linalg import Mask, Matrix
from .._equations.operands import Problem
from .._equations.structure import Structure
from .._equations.system import System, screen
from .._problem.kinds import Channel
from .._problem.measurements import range_rate
from .._problem.vector import total
from .._solver.verdict import too_coarse
from .flow import EpochMask, PerEpoch, PerTrack, inner, namespace, times

Path = Float[Array, "tracks epochs unknowns"]
"""Position and velocity, which are the state, and then the nuisances: the unknowns that each epoch has to itself."""
States = Float[Array, "tracks epochs states"]
Kept = list[Bool[Array, "tracks epochs rows"]] | None
"""By kind, the rows that have not been excluded. None stands for all."""


class Epochs(NamedTuple):
    """All that belongs to single epochs."""

    problem: Problem
    observed: list[Any]
    within: Any
    loss: Any
    acceleration: Float[Array, "tracks epochs axes"]
    present: EpochMask
    """False for padding."""
    kept: Kept = None


class Arrival(NamedTuple):
    """What earlier epochs say of the first state s: cost + (s − anchor)ᵀ(information (s − anchor) − 2 score)."""

    anchor: Float[Array, "tracks states"]
    information: Float[Array, "tracks states states"]
    score: Float[Array, "tracks states"]
    cost: PerTrack

    def at(self, x: Path) -> tuple[PerTrack, Float[Array, "tracks states"]]:
        """The cost and the score of a path."""
        shift = x[:, 0, : self.anchor.shape[-1]] - self.anchor
        score = self.score - times(self.information, shift)
        return self.cost - inner(shift, self.score + score), score


class Tracks(NamedTuple):
    epochs: Epochs
    dt: PerEpoch
    """Seconds to the next epoch, and zero after the last."""
    arrival: Arrival | None = None

    @property
    def structure(self) -> Structure:
        return self.epochs.problem.structure

    def clock(self) -> PerEpoch:
        return self.dt.cumsum(1) - self.dt

    def measured(self) -> EpochMask:
        xp = namespace(self.dt)
        return self.epochs.present & (sum(xp.isfinite(values).any(-1) for values in self.epochs.observed) > 0)

    def excluded(self) -> Int[Array, "tracks epochs"]:
        """How many rows each epoch has dropped."""
        return total((~rows).sum(-1) for rows in self.epochs.kept or ())

    def largest_acceleration(self) -> PerTrack:
        """Of the axes."""
        return self.epochs.acceleration[:, 0].max(-1)

    def with_epochs(self, **fields: Any) -> "Tracks":
        return self._replace(epochs=self.epochs._replace(**fields))

    def with_acceleration(self, q: PerTrack) -> "Tracks":
        return self.with_epochs(acceleration=namespace(self.dt).zeros_like(self.epochs.acceleration) + q[:, None, None])


def screened(epochs: Epochs) -> tuple[System, Mask]:
    """A tile's equations, and the lanes where they count."""
    system = screen(epochs.problem, epochs.observed, lane_count(epochs))
    if epochs.loss is not None:
        system = system._replace(bad=system.bad | ~(epochs.loss.scale > 0))
    if epochs.kept is not None:
        system = system.keeping(epochs.kept)
    return system, epochs.present & ~system.bad & ~too_coarse(system)


@functools.lru_cache(maxsize=64)
def moving(structure: Structure) -> Structure:
    """The structure of what a track reports, which has a velocity whether or not any kind measures it."""
    rates = Channel(range_rate, ("velocity",))
    return dataclasses.replace(structure, static=False, channels=(*structure.channels, rates))


def nuisances(structure: Structure) -> list[int]:
    """Their columns in the solver's order."""
    state = (*structure.parts["position"], *structure.parts["velocity"])
    return [column for column in range(structure.size) if column not in state]


def path_columns(structure: Structure) -> list[int | None]:
    """For each of a path's unknowns, its column in the solver's order, or None for a velocity that it lacks."""
    velocity = structure.parts["velocity"] or [None] * structure.dimension
    return [*structure.parts["position"], *velocity, *nuisances(structure)]


def to_solver(structure: Structure, values: Array) -> Array:
    """From a path's order to the solver's, along the first axis."""
    columns = path_columns(structure)
    return jnp.stack([values[columns.index(column)] for column in range(structure.size)])


def matrix_to_solver(structure: Structure, matrix: Matrix) -> Matrix:
    return to_solver(structure, to_solver(structure, matrix).swapaxes(0, 1)).swapaxes(0, 1)


def to_path(structure: Structure, parts: dict[str, Array], like: PerEpoch) -> Path:
    """From the parts of a state, with NaN for the others."""
    xp, columns = namespace(like), moving(structure).parts
    names = ["position", "velocity", *(name for name in columns if name not in ("position", "velocity"))]
    sizes = {name: len(columns[name]) for name in names} | {"hidden": len(structure.hidden)}

    def part(name: str, size: int) -> Array:
        values = parts[name].reshape(*parts[name].shape[:2], -1) if name in parts else xp.full(1, xp.nan, like.dtype)
        return xp.broadcast_to(values, (*like.shape, size))

    return xp.concatenate([part(name, size) for name, size in sizes.items() if size], -1)
