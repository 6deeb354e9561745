"""The order of an epoch's unknowns in a track, and how it maps to the solver's."""

import dataclasses
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._equations.linalg import Matrix
from ..._equations.structure import Structure
from ..flow import PerEpoch, namespace

Path = Float[Array, "tracks epochs unknowns"]
"""The unknowns of every epoch, in the order of a `Layout`."""

Name = tuple[str, int]
"""The name of one unknown: its part and its index in that part.

The part is a field of `State`, "own" for the motion's further states, or "hidden" for the offsets of differences.
"""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """An epoch's unknowns are its state, which links it to its neighbours, and then its nuisances, which do not.

    The state is the position, the velocity and the motion's own states. With a clock, the biases and the drift follow.
    Without one they are nuisances, as the signal's speed and the hidden offsets of differences always are.
    """

    structure: Structure
    """The structure of the measurements, as `solve` has it."""
    own_states: int = 0
    has_clock: bool = False

    @property
    def axes(self) -> int:
        return self.structure.dimension

    @property
    def motion_states(self) -> int:
        return 2 * self.axes + self.own_states

    @property
    def biases(self) -> int:
        """How many biases the state has."""
        return len(self.structure.parts["bias"]) if self.has_clock else 0

    @property
    def drifts(self) -> int:
        """How many drifts the state has. A clock has one, whether or not any kind measures it."""
        return max(len(self.structure.parts["drift"]), 1) if self.has_clock else 0

    @property
    def states(self) -> int:
        return self.motion_states + self.biases + self.drifts

    @property
    def groups(self) -> int:
        """How many groups the smoother scales the states in."""
        return 2 + self.states - 2 * self.axes

    @property
    def clock(self) -> slice:
        """The columns of the biases and the drift, if they are states."""
        return slice(self.motion_states, self.states)

    @cached_property
    def clock_directions(self) -> Float[np.ndarray, "clock 2"]:
        """How the clock's states move with its bias and with its drift, which all groups share."""
        return np.repeat(np.eye(2, dtype=self.structure.dtype), [self.biases, self.drifts], 0)

    @cached_property
    def reported(self) -> Structure:
        """The structure of the result. It has a velocity, and with a clock a drift, measured or not."""
        extra_parts = (*self.structure.extra_parts, "velocity", *["drift"] * self.has_clock)
        return dataclasses.replace(self.structure, static=False, extra_parts=extra_parts)

    @cached_property
    def names(self) -> list[Name]:
        """The unknowns, in order."""
        sizes = {part: len(columns) for part, columns in self.reported.parts.items()}
        sizes |= {"own": self.own_states, "hidden": len(self.structure.hidden)}
        order = ("position", "velocity", "own", "bias", "drift", "speed_error", "hidden")
        return [(part, place) for part in order for place in range(sizes[part])]

    def columns(self, structure: Structure | None = None) -> list[int | None]:
        """For each unknown, its column in the solver's order, or None for one that the structure lacks."""
        structure = structure or self.structure
        known = {(part, place): column for part, span in structure.parts.items() for place, column in enumerate(span)}
        known |= {("hidden", place): column for place, column in enumerate(structure.hidden.values())}
        return [known.get(name) for name in self.names]

    def to_solver(self, values: Array, structure: Structure | None = None) -> Array:
        """Reorder the first axis from a path's order to that of a structure, by default the measurements'."""
        columns = self.columns(structure)
        return jnp.stack([values[columns.index(column)] for column in range((structure or self.structure).size)])

    def matrix_to_solver(self, matrix: Matrix, structure: Structure | None = None) -> Matrix:
        return self.to_solver(self.to_solver(matrix, structure).swapaxes(0, 1), structure).swapaxes(0, 1)

    def from_solver(self, values: Array) -> Array:
        """Reorder the first axis from the solver's order to a path's, with zero for what is not measured."""
        return jnp.stack([jnp.zeros_like(values[0]) if column is None else values[column] for column in self.columns()])

    def to_path(self, parts: dict[str, Array], like: PerEpoch) -> Path:
        """Build a path from some parts of a `State`, with NaN for the other unknowns."""
        xp, pieces = namespace(like), []
        for part, size in {part: place + 1 for part, place in self.names}.items():
            values = (
                parts[part].reshape(*parts[part].shape[:2], -1) if part in parts else xp.full(1, xp.nan, like.dtype)
            )
            pieces.append(xp.broadcast_to(values, (*like.shape, size)))
        return xp.concatenate(pieces, -1)
