"""`optimize_placement`: checking its arguments, and running the search."""

import itertools
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import Numbers, common_batch, expect, floats, is_traced, without_gradient
from ..._batch.frozen import freeze
from ..._problem.kinds import whole_number
from ..._problem.model import Model, expect_model
from ..._problem.state import State
from ..checks import at_least_one, require, station_mask
from ..forward import crlb
from .feasible import FeasibleSet, Projection
from .goal import CRITERIA, Criterion, Goal, Noise
from .progress import BAR, is_watched, show

if TYPE_CHECKING:
    from optax import GradientTransformation

LEAST_DRAWS = 64  # This many random placements measure the size of the allowed region to within a tenth.


class Placement(eqx.Module):
    """The best placement of the stations that `optimize_placement` found.

    Attributes:
        model: The given model with its stations moved. It keeps the given sigmas, even with `noise`. The new positions
            carry no gradient.
        value: (), the criterion at this placement: in m² for the trace of the position's bound. Its gradient is taken
            with the stations held where they were put.
        history: (steps + 1,), the criterion of the given placement once it is projected, and then the least value found
            up to each step. It is infinite while no allowed placement has given every target a bound.
    """

    model: Model
    value: Float[Array, ""]
    history: Float[Array, " steps+1"]


def optimize_placement(
    model: Model,
    targets: State,
    *,
    project: Projection | None = None,
    criterion: Criterion = "trace",
    part: str = "position",
    weights: Numbers | None = None,
    fixed: Numbers | None = None,
    separation: Numbers | None = None,
    project_velocity: Projection | None = None,
    noise: Noise | None = None,
    optimizer: "GradientTransformation | None" = None,
    starts: int = 16,
    steps: int = 200,
    seed: int = 0,
    progress: bool | None = None,
) -> Placement:
    """Move the stations to where the Cramér-Rao bound over `targets` is least: optimal sensor or anchor placement.

    The search is projected gradient descent from the given placement and from random ones, as one batch. It is a local
    search, so it may miss the best placement. A new function or optimiser object compiles anew, so define each once,
    outside any loop.

    Args:
        model: The stations, the kinds of measurement and their noise. The stations' positions, (n, d), are the first
            start. A missing station stays missing.
        targets: The states that the placement must serve, with positions of shape (..., d) in metres. A target whose
            position is NaN does not count.
        project: A function that maps (n, d) positions to allowed ones: a `Box`, a `Sphere`, a `Terrain`, or any
            function that JAX can differentiate. By default the stations may go anywhere.
        criterion: What to minimise. `"trace"` (A-optimal) and `"logdet"` (D-optimal) are means over the targets, and
            `"worst"` is the largest trace. It may also be a function of the targets' `Covariance` that gives one
            number, or one for each target, such as `lambda bound: jt.cep(bound.position)`.
        part: `"position"` or `"velocity"`: the block of the bound to which a named criterion applies.
        weights: (...), how much each target counts. By default all count alike. For `"worst"`, each trace is multiplied
            by its weight divided by the largest weight.
        fixed: The stations that stay as they are, as indices or as n booleans.
        separation: The least distance between two stations, in metres. It does not apply if both are fixed.
        project_velocity: A function that maps (n, d) velocities, in m/s, into a bounded set. With it, the stations'
            velocities are optimised too: `Sphere(30, solid=True)` allows any speed up to 30 m/s. To optimise the
            velocities alone, also pass `project=Box(position, position)`.
        noise: A function that maps the distances from targets to stations, (..., n) in metres, to factors on the
            sigmas, such as `lambda distance: 1 + (distance / 50) ** 2`. It gives one array for all kinds, or a list
            with one for each.
        optimizer: Any Optax optimiser. Its steps are fractions of the allowed region's size, so `optax.adam(0.05)`
            suits any scale. The default is Adam with normalised gradients and a falling rate.
        starts: How many placements descend at once. All but the first are random.
        steps: How many steps each of them takes.
        seed: The seed of the random starts. The same seed gives the same result.
        progress: Whether to write progress to standard error. By default it is written only on a terminal or in a
            notebook.

    Returns:
        The model with its stations moved, the criterion there, and the history of the search.

    Raises:
        TypeError: If an argument is of the wrong type.
        ValueError: If shapes do not agree, a value is out of range, or no allowed placement was found that gives every
            target a bound. In the last case, under `jit` or `vmap`, `value` is infinite instead.

    Example:
        >>> model = jt.Model(jt.Stations([[0.0, 0], [30, 0], [30, 20], [0, 20]]), [jt.Range(0.1, bias=False)])
        >>> placed = jt.optimize_placement(model, jt.State([15.0, 10]), project=jt.Box(0, 30), progress=False)
        >>> round(float(placed.history[0]), 4), round(float(placed.value), 4)  # The optimum is 4 σ² / n.
        (0.0117, 0.01)
    """
    from .descent import Descent  # Importing it loads Optax, which a program that only solves should not wait for.

    starts, steps = at_least_one("starts", starts), at_least_one("steps", steps)
    expect_model(model)
    if not isinstance(targets, State):
        raise TypeError(f"targets must be a State, not {type(targets).__name__}")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an Optax optimiser, such as optax.adam(0.05), not {optimizer!r}")
    feasible = _feasible_set(model, targets, project, project_velocity, fixed, separation)
    goal = _goal(model, targets, feasible, criterion, part, weights, noise)
    # The draws come from NumPy, because JAX's generator takes as long to compile as all the rest.
    generator = np.random.default_rng(whole_number("seed", seed))
    draws = generator.normal(size=(max(starts, LEAST_DRAWS), *feasible.given.shape)).astype(feasible.given.dtype)
    version = _version(goal, feasible)
    descent = without_gradient(Descent(goal, feasible, jnp.asarray(draws), optimizer, starts, steps, version))

    search = descent.begin()
    traced = is_traced((descent, search))
    shown = not traced and (is_watched() if progress is None else progress)
    # The steps run in stages, between which Python can show progress and respond to an interrupt.
    stages = np.unique(np.linspace(0, steps + 1, 2 if traced else BAR + 1).astype(np.int32))
    for first, stop in itertools.pairwise(stages):
        search = jax.block_until_ready(descent.advance(search, np.asarray(first), np.asarray(stop)))
        if shown:
            show(int(stop) - 1, steps, float(search.least))
    failure = (
        f"no allowed placement was found that determines every target's {part}: add stations, or relax a constraint"
    )
    require(jnp.isfinite(search.least), failure)

    siting, value = jnp.where(feasible.fixed[None, :, None], feasible.given, search.best), search.least
    if is_traced(goal):
        value = jnp.where(jnp.isfinite(value), goal.judge(siting)[1], value)
    return Placement(goal.placed(siting), value, search.history)


def _feasible_set(
    model: Model, targets: State, project: Any, project_velocity: Any, fixed: Any, separation: Any
) -> FeasibleSet:
    position, velocity = model.stations.position, model.stations.velocity
    dtype = np.promote_types(position.dtype, targets.position.dtype)
    parts = {"position": ("project", project, position)}
    if project_velocity is not None:
        velocity = jnp.zeros_like(position) if velocity is None else velocity
        parts["velocity"] = ("project_velocity", project_velocity, velocity)
    for part, (name, projection, points) in parts.items():
        require(points.ndim == 2, f"Stations.{part} has shape {points.shape}, but needs (n, d): one placement for all")
        if projection is not None:
            if not callable(projection):
                raise TypeError(f"{name} must be a function of (n, d) points, such as a Box, not {projection!r}")
            projected: Any = projection(points.astype(dtype))
            shape = jnp.shape(projected)
            require(shape == points.shape, f"{name} gave shape {shape} for points of shape {points.shape}")
    if separation is not None:
        separation = floats("separation", separation).astype(dtype)
        require(separation.ndim == 0 and separation >= 0, f"separation must be one distance, but is {separation}")
    missing = jnp.isnan(position).any(-1)
    given = jnp.nan_to_num(jnp.stack([points.astype(dtype) for _, _, points in parts.values()]))
    projections = tuple(projection for _, projection, _ in parts.values())
    return FeasibleSet(given, projections, station_mask("fixed", fixed, len(position)) | missing, missing, separation)


def _version(goal: Goal, feasible: FeasibleSet) -> int | None:
    """A hash of what the user's functions compute, or None if there are none."""
    arrays, rest = eqx.partition((goal, feasible), eqx.is_array)
    if not any(map(callable, jax.tree.leaves(rest))):
        return None

    def judge(arrays: Any) -> Any:
        goal, feasible = eqx.combine(arrays, rest)
        return goal.judge(feasible.allow(feasible.given))

    return hash(freeze(judge, None, jax.eval_shape(lambda: arrays))[0])


def _check_functions(criterion: Any, noise: Any) -> None:
    require(callable(criterion) or criterion in CRITERIA, f"criterion must be a function or one of {CRITERIA}")
    if noise is not None and not callable(noise):
        raise TypeError(f"noise must be a function of the distances, not {noise!r}")


def _goal(
    model: Model, targets: State, feasible: FeasibleSet, criterion: Any, part: str, weights: Any, noise: Any
) -> Goal:
    _check_functions(criterion, noise)
    require(part in ("position", "velocity"), f"part must be 'position' or 'velocity', not {part!r}")
    require(noise is None or model.covariance is None, "noise scales the sigmas, which Model.covariance replaces")
    shape = model.stations.position.shape
    expect("targets.position", targets.position.shape, shape[-1:], f"Stations.position has shape {shape}")
    bound = eqx.filter_eval_shape(crlb, model, targets)
    require(part == "position" or bool(bound._velocity), "part is 'velocity', but the model has no such unknown")

    batch, dtype = bound.matrix.shape[:-2], feasible.given.dtype
    weights = floats("weights", 1.0 if weights is None else weights).astype(dtype)
    fits = common_batch({"weights": (weights.shape, 0), "the batch of targets": (batch, 0)}) == batch
    require(fits, f"weights has shape {weights.shape}, but needs the targets', {batch}")
    require(jnp.isfinite(weights) & (weights >= 0), "weights must be finite, and not negative")
    present = jnp.broadcast_to(jnp.isfinite(targets.position).all(-1), batch)
    weights = jnp.where(present, jnp.broadcast_to(weights, batch), 0)
    require(weights.sum() > 0, "no target counts: at least one needs a finite position, and a weight above zero")
    return Goal(model, targets, weights / weights.sum(), feasible.missing, criterion, part, noise)
