"""Projected gradient descent with Optax, from several starts as one batch."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from .feasible import Draws, FeasibleSet, Siting
from .goal import Goal, Scalar

# The default optimiser's first and last step, as fractions of the region's size. It can cross the region at first, and
# settles at the end.
FIRST_STEP, LAST_STEP = 0.25, 1e-4
# Adam's two decay rates. They are lower than usual, because the gradient changes wholly within a few large steps.
MOMENTUM, MEMORY = 0.8, 0.95
# The length of the trial step that detects a constraint, as a fraction of the region: small, yet far above rounding.
PROBE = 0.01


class DescentState(NamedTuple):
    """The state of the descent from all starts. `middle` and `size` describe the range of each coordinate."""

    sitings: Float[Array, "starts parts stations axes"]
    states: Any
    """The optimiser's state for each start."""
    best: Siting
    history: Float[Array, " steps+1"]
    least: Scalar
    unit: Scalar
    """The typical size of a user's criterion, by which it is divided."""
    middle: Siting
    size: Siting


class Descent(eqx.Module):
    goal: Goal
    feasible: FeasibleSet
    draws: Draws
    optimizer: optax.GradientTransformation | None
    starts: int
    steps: int
    version: int | None
    """A hash of what the user's functions compute now. Without it, `jit` would know them only by their identity."""

    @eqx.filter_jit
    def begin(self) -> DescentState:
        """Make the starts. The given placement is the first, and the others are drawn at random over the region."""
        given, weights = self.feasible.given, self.goal.weights.reshape(-1, 1)
        points = jnp.broadcast_to(self.goal.targets.position, (*self.goal.weights.shape, given.shape[-1]))
        points = jnp.nan_to_num(points.astype(given.dtype)).reshape(len(weights), -1)
        centre = (weights * points).sum(0)
        middle, size = self.feasible.coordinate_ranges(
            self.draws, centre, (weights * (points - centre[None]) ** 2).sum()
        )
        drawn = middle[None] + size[None] * self.draws[: self.starts]
        sitings = jax.vmap(self.feasible.allow)(drawn.at[0].set(given))
        sitings = jnp.where(jnp.isfinite(sitings), sitings, drawn)
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes its step count with floats.
            states = jax.vmap(self._optimizer().init)(jax.vmap(lambda siting: _share(siting - middle, size))(sitings))
        history = jnp.full(self.steps + 1, jnp.inf, given.dtype)
        return DescentState(sitings, states, sitings[0], history, history[0], jnp.ones((), given.dtype), middle, size)

    @eqx.filter_jit
    def advance(self, search: DescentState, first: Int[Array, ""], stop: Int[Array, ""]) -> DescentState:
        return jax.lax.fori_loop(first, stop, lambda index, search: self._step(index, search), search)

    def _optimizer(self) -> optax.GradientTransformationExtraArgs:
        if self.optimizer is not None:
            return optax.with_extra_args_support(self.optimizer)
        rate = optax.cosine_decay_schedule(FIRST_STEP, self.steps, LAST_STEP / FIRST_STEP)
        # The gradient is normalised, because it falls by orders of magnitude on leaving a poor placement. Adam would
        # remember its earlier size, and crawl.
        return optax.chain(optax.normalize_by_update_norm(eps=1e-30), optax.adam(rate, MOMENTUM, MEMORY))

    def _step(self, index: Int[Array, ""], search: DescentState) -> DescentState:
        feasible, size, dtype = self.feasible, search.size, search.size.dtype
        elapsed = index.astype(dtype) / self.steps

        def judge(siting: Siting) -> tuple[Scalar, Scalar]:
            return self.goal.judge(feasible.project(siting), elapsed)

        (losses, values), slopes = jax.vmap(jax.value_and_grad(judge, has_aux=True))(search.sitings)
        unit = search.unit
        if callable(self.goal.criterion):
            typical = jnp.nanmin(jnp.abs(values))
            unit = jnp.where((index == 0) & (typical > 0) & jnp.isfinite(typical), typical, unit)

        def move(siting: Siting, state: Any, loss: Scalar, slope: Siting, kick: Siting) -> tuple[Siting, Any]:
            here, lost = _share(siting - search.middle, size), ~(jnp.isfinite(loss) & jnp.isfinite(slope).all())
            slope = _along_constraints(feasible, siting, size, jnp.where(lost, 0, slope * size / unit))
            with jax.numpy_dtype_promotion("standard"):
                update, after = self._optimizer().update(
                    slope,
                    state,
                    here,
                    value=loss / unit,
                    grad=slope,
                    value_fn=lambda there: judge(siting + size * (there - here))[0] / unit,
                )
            # A placement with no bound has no gradient either, so it takes random steps until it has one.
            moved = feasible.allow(siting + size * jnp.where(lost, FIRST_STEP * kick, jnp.asarray(update, dtype)))
            state = jax.tree.map(lambda old, new: jnp.where(lost, old, new.astype(old.dtype)), state, after)
            return jnp.where(jnp.isfinite(moved).all(), moved, siting), state

        kicks = jnp.roll(self.draws, index + 1, axis=0)[: self.starts]
        sitings, states = jax.vmap(move)(search.sitings, search.states, losses, slopes, kicks)
        values = jnp.where(jnp.isfinite(values) & jax.vmap(feasible.holds)(search.sitings), values, jnp.inf)
        least = jnp.minimum(values.min(), search.least)
        return search._replace(
            sitings=sitings,
            states=states,
            best=jnp.where(least < search.least, search.sitings[values.argmin()], search.best),
            history=search.history.at[index].set(jnp.where(index == 0, values[0], least)),
            least=least,
            unit=unit,
        )


def _share(move: Siting, size: Siting) -> Siting:
    return jnp.where(size > 0, move / jnp.where(size > 0, size, 1), 0)


def _along_constraints(feasible: FeasibleSet, siting: Siting, size: Siting, slope: Siting) -> Siting:
    """The gradient without the part that a constraint would undo. Adam would turn that part sideways, and stall."""
    # A projection goes to the nearest point, so the trial step must scale all axes alike.
    metric = size.max((1, 2), keepdims=True)
    plain = _share(slope, size) * metric
    steepest = jnp.abs(plain).max()
    stride = PROBE / jnp.where(steepest > 0, steepest, 1)
    felt = _share(siting - feasible.allow(siting - metric * stride * plain), metric) / stride
    return jnp.where(jnp.isfinite(felt), _share(felt, metric) * size, slope)
