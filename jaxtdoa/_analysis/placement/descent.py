"""Projected descent with Optax, from several starts as one batch."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from .feasible import Draws, FeasibleSet, Plan
from .goal import Goal, Scalar

# The default optimiser's first and last step, as shares of the region: it can cross it, and then settle.
FIRST_STEP, LAST_STEP = 0.25, 1e-4
MOMENTUM, MEMORY = 0.8, 0.95  # Shorter than Adam's usual: the slope changes wholly within a few such steps.
PROBE = 0.01  # The share of the region over which a constraint is felt: small, yet far above rounding.


class Search(NamedTuple):
    plans: Float[Array, "starts parts stations axes"]
    states: Any
    """The optimiser's, for each start."""
    best: Plan
    history: Float[Array, " steps+1"]
    least: Scalar
    unit: Scalar
    """The size of a user's criterion."""
    middle: Plan
    size: Plan


class Descent(eqx.Module):
    goal: Goal
    feasible: FeasibleSet
    draws: Draws
    optimizer: optax.GradientTransformation | None
    starts: int
    steps: int
    version: int | None
    """What the user's functions compute at present. `jit` would know them only by their identity."""

    @eqx.filter_jit
    def begin(self) -> Search:
        """The given placement is the first start. The others are drawn over the region."""
        given, weights = self.feasible.given, self.goal.weights.reshape(-1, 1)
        points = jnp.broadcast_to(self.goal.targets.position, (*self.goal.weights.shape, given.shape[-1]))
        points = jnp.nan_to_num(points.astype(given.dtype)).reshape(len(weights), -1)
        centre = (weights * points).sum(0)
        middle, size = self.feasible.survey(self.draws, centre, (weights * (points - centre[None]) ** 2).sum())
        drawn = middle[None] + size[None] * self.draws[: self.starts]
        plans = jax.vmap(self.feasible.allow)(drawn.at[0].set(given))
        plans = jnp.where(jnp.isfinite(plans), plans, drawn)
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes its step count with floats.
            states = jax.vmap(self._optimizer().init)(jax.vmap(lambda plan: _share(plan - middle, size))(plans))
        history = jnp.full(self.steps + 1, jnp.inf, given.dtype)
        return Search(plans, states, plans[0], history, history[0], jnp.ones((), given.dtype), middle, size)

    @eqx.filter_jit
    def advance(self, search: Search, first: Int[Array, ""], stop: Int[Array, ""]) -> Search:
        return jax.lax.fori_loop(first, stop, lambda index, search: self._step(index, search), search)

    def _optimizer(self) -> optax.GradientTransformationExtraArgs:
        if self.optimizer is not None:
            return optax.with_extra_args_support(self.optimizer)
        rate = optax.cosine_decay_schedule(FIRST_STEP, self.steps, LAST_STEP / FIRST_STEP)
        # The slope falls by orders of magnitude on leaving a poor placement. Adam would remember that, and crawl.
        return optax.chain(optax.normalize_by_update_norm(eps=1e-30), optax.adam(rate, MOMENTUM, MEMORY))

    def _step(self, index: Int[Array, ""], search: Search) -> Search:
        feasible, size, dtype = self.feasible, search.size, search.size.dtype
        elapsed = index.astype(dtype) / self.steps

        def judge(plan: Plan) -> tuple[Scalar, Scalar]:
            return self.goal.judge(feasible.project(plan), elapsed)

        (losses, values), slopes = jax.vmap(jax.value_and_grad(judge, has_aux=True))(search.plans)
        unit = search.unit
        if callable(self.goal.criterion):
            typical = jnp.nanmin(jnp.abs(values))
            unit = jnp.where((index == 0) & (typical > 0) & jnp.isfinite(typical), typical, unit)

        def move(plan: Plan, state: Any, loss: Scalar, slope: Plan, kick: Plan) -> tuple[Plan, Any]:
            here, lost = _share(plan - search.middle, size), ~(jnp.isfinite(loss) & jnp.isfinite(slope).all())
            slope = _along_constraints(feasible, plan, size, jnp.where(lost, 0, slope * size / unit))
            with jax.numpy_dtype_promotion("standard"):
                update, after = self._optimizer().update(
                    slope,
                    state,
                    here,
                    value=loss / unit,
                    grad=slope,
                    value_fn=lambda there: judge(plan + size * (there - here))[0] / unit,
                )
            # A placement with no bound has no slope either, so it is shaken until it has one.
            moved = feasible.allow(plan + size * jnp.where(lost, FIRST_STEP * kick, jnp.asarray(update, dtype)))
            state = jax.tree.map(lambda old, new: jnp.where(lost, old, new.astype(old.dtype)), state, after)
            return jnp.where(jnp.isfinite(moved).all(), moved, plan), state

        kicks = jnp.roll(self.draws, index + 1, axis=0)[: self.starts]
        plans, states = jax.vmap(move)(search.plans, search.states, losses, slopes, kicks)
        values = jnp.where(jnp.isfinite(values) & jax.vmap(feasible.holds)(search.plans), values, jnp.inf)
        least = jnp.minimum(values.min(), search.least)
        return search._replace(
            plans=plans,
            states=states,
            best=jnp.where(least < search.least, search.plans[values.argmin()], search.best),
            history=search.history.at[index].set(jnp.where(index == 0, values[0], least)),
            least=least,
            unit=unit,
        )


def _share(move: Plan, size: Plan) -> Plan:
    return jnp.where(size > 0, move / jnp.where(size > 0, size, 1), 0)


def _along_constraints(feasible: FeasibleSet, plan: Plan, size: Plan, slope: Plan) -> Plan:
    """The slope without what a constraint would undo. Adam bends that part sideways, and would stop short."""
    metric = size.max((1, 2), keepdims=True)  # A projection goes to the nearest point, so the probe must not skew.
    plain = _share(slope, size) * metric
    steepest = jnp.abs(plain).max()
    stride = PROBE / jnp.where(steepest > 0, steepest, 1)
    felt = _share(plan - feasible.allow(plan - metric * stride * plain), metric) / stride
    return jnp.where(jnp.isfinite(felt), _share(felt, metric) * size, slope)
