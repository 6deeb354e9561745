"""A `Motion` and a `Clock` as arrays over (tracks, epochs), and the F and Q that they give for each step."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._batch import lane_count
from ..._equations.linalg import Column, Matrix, product, transposed
from ..._equations.structure import Structure
from ..._problem import earth
from ..._problem.motion import AxisMotion, Clock, Motion
from ..._problem.vector import Scalar, Vector
from ..._record import with_fields
from ..flow import PerEpoch, each, namespace
from ..smoother.dynamics import Block, Dynamics, noise_variances
from .layout import Layout

# The vertical level of noise on the surface. The ground holds the target, and this only lets it follow the curve.
RISE = 1.0

Levels = Float[Array, "tracks levels"]
"""The numbers that are fitted to each track, in the order of `Recipe.fitted`."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to make a `Motion` and a `Clock` again from their arrays."""

    tree: Any
    """The tree structure of the pair (motion, clock), with None for no clock."""
    constants: tuple[Any, ...]
    """The pair's leaves that are not arrays, with None in the place of each array."""
    bounds: tuple[str | None, ...]
    """For each array: "level" if it must be finite and not negative, "positive", or None if it is a user's."""
    by_axis: bool
    """Whether the motion is built in, so that its F and Q are Kronecker products."""
    fitted: tuple[tuple[str, str], ...]
    """The fields that are None and so are fitted, each as "motion" or "clock" and the field's name."""

    def names(self) -> list[str]:
        """The names of the fitted levels, as `Track.levels` gives them."""
        return [name if owner == "motion" else f"{owner}_{name}" for owner, name in self.fitted]

    def make(self, arrays: Any, levels: Any) -> tuple[Motion, Clock | None]:
        supply = iter(arrays)
        motion, clock = self.tree.unflatten([next(supply) if leaf is None else leaf for leaf in self.constants])
        models = {"motion": motion, "clock": clock}
        for (owner, name), level in zip(self.fitted, () if levels is None else levels):
            models[owner] = with_fields(models[owner], **{name: level})
        return models["motion"], models["clock"]


class Process(NamedTuple):
    """Everything that determines the steps of the tracks, apart from their durations."""

    recipe: Recipe
    arrays: list[Any]
    """The given fields of the motion and the clock."""
    levels: Any
    """The fitted levels, (tracks, epochs, levels), or None if there are none."""
    control: Any
    """The known acceleration over each step, (tracks, epochs, axes), or None."""


def steps_of(layout: Layout, process: Process, dt: PerEpoch) -> Dynamics:
    """F, Q and the control's push for steps of `dt` seconds. The density is in the motion's own axes."""
    return each(tile_steps, layout, process, dt)


def position_noise(layout: Layout, steps: Dynamics) -> PerEpoch:
    """The variance that each step adds to the position, on the axis where that is greatest."""
    variances = noise_variances(steps)[..., : layout.axes - layout.structure.surface]
    return namespace(variances).max(variances, -1)


def tile_steps(layout: Layout, process: Process, dt: Scalar) -> Dynamics:
    """Compute the same as `steps_of`, for one tile."""
    arguments = process.arrays, process.levels, process.control, dt
    lanes = lane_count(arguments)
    # What all lanes share stays one array, so that a motion with large parameters is not copied for each.
    lane_axes = jax.tree.map(lambda array: -1 if array.shape[-1] == lanes else None, arguments)
    arguments = jax.tree.map(lambda array: array if array.shape[-1] == lanes else array[..., 0], arguments)

    def one_step(arrays: list[Array], levels: Array | None, control: Array | None, dt: Array) -> Dynamics:
        motion, clock = process.recipe.make(arrays, levels)
        block, push = _motion_step(layout, motion, process.recipe.by_axis, control, dt)
        if clock is None:
            return Dynamics((block,), push)
        push = jnp.zeros(layout.motion_states, dt.dtype) if push is None else push
        return Dynamics((block, _clock_step(layout, clock, dt)), jnp.pad(push, (0, layout.biases + layout.drifts)))

    with jax.numpy_dtype_promotion("standard"):
        steps = jax.vmap(one_step, lane_axes, -1)(*arguments)
    return jax.tree.map(lambda array: array.astype(dt.dtype), steps)


def _motion_step(
    layout: Layout, motion: Motion, by_axis: bool, control: Array | None, dt: Array
) -> tuple[Block, Array | None]:
    """The motion's block, and what the control adds to its states."""
    axes, structure = layout.axes, layout.structure
    dt = jnp.zeros_like(dt) if structure.static else dt
    if by_axis:
        assert isinstance(motion, AxisMotion)
        level = jnp.broadcast_to(getattr(motion, motion._level), (axes,))
        level = jnp.append(level[:2], RISE) if structure.surface else level
        density = jnp.where(jnp.eye(axes, dtype=bool), level**2, 0)
        push = None if control is None else (motion._axis_gain(dt)[:, None] * control).reshape(-1)
        return Block(motion._axis_transition(dt), motion._axis_noise(dt), density), push
    # A user's formulas need not hold for a step of no time, such as padding has.
    passes = dt > 0
    dt = jnp.where(passes, dt, 1)
    transition = jnp.where(passes, jnp.asarray(motion.transition(dt, axes)), jnp.eye(layout.motion_states))
    noise = jnp.where(passes, jnp.asarray(motion.noise(dt, axes)), 0)
    push = None if control is None else jnp.where(passes, (motion.control_gain(dt, axes) * control).sum(1), 0)
    return Block(transition, (noise + noise.T) / 2, jnp.ones((1, 1))), push


def _clock_step(layout: Layout, clock: Clock, dt: Array) -> Block:
    """The clock's block.

    All clock groups get the same step, so their differences stay constant, and the biases grow by the first drift.
    """
    places = layout.clock_directions.argmax(1)

    def spread(matrix: Array) -> Array:
        return matrix[places[:, None], places]

    growth = jnp.where(jnp.arange(len(places)) <= layout.biases, spread(clock._transition(dt) - jnp.eye(2)), 0)
    transition = jnp.eye(len(places)) + growth
    return Block(transition, spread(clock._noise(dt)), jnp.ones((1, 1)))


def turns_with_position(structure: Structure, by_axis: bool) -> bool:
    """Whether the motion's density is given in east, north and up, and so must be turned into the stations' axes."""
    return structure.frame == "ecef" and by_axis


def local_axes(structure: Structure, position: Column) -> Matrix:
    """A matrix whose rows are east, north and up on the Earth. In any other frame it is the identity."""
    if structure.frame != "ecef":
        return jnp.eye(structure.dimension, dtype=position.dtype)[..., None]
    return jnp.stack([jnp.stack(axis.components) for axis in earth.east_north_up(Vector(position))])


def turned(structure: Structure, density: Matrix | None, position: Column) -> Matrix | None:
    """Rotate a density from the local axes at a position into the stations' axes."""
    if density is None:
        return None
    rotation = local_axes(structure, position)
    return product(transposed(rotation), product(density, rotation))
