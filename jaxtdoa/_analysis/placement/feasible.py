"""Where stations may be: the user's projections, those that stay put, and the least separation."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._problem.earth import SPEED_OF_LIGHT
from .projections import Points

Plan = Float[Array, "parts stations axes"]
"""A placement: the stations' positions and, if they are optimised too, their velocities."""
Draws = Float[Array, "draws parts stations axes"]
"""Standard normal."""
Projection = Callable[[Points], Points]

SPREADING_ROUNDS = 16  # Each halves what a pair lacks when one of the two is against a wall.
SPARE_SEPARATION = 1e-4  # Pairs are pushed this share too far, so that a finite number of rounds is enough.


class FeasibleSet(eqx.Module):
    given: Plan
    projections: tuple[Projection | None, ...]
    """One for each part of a plan."""
    fixed: Bool[Array, " stations"]
    """With the missing ones."""
    missing: Bool[Array, " stations"]
    separation: Float[Array, ""] | None

    def project(self, plan: Plan) -> Plan:
        """The plan under the projections alone. This is differentiated, so that a station feels the ground's slope."""
        parts = [part if project is None else project(part) for project, part in zip(self.projections, plan)]
        return jnp.where(self.fixed[None, :, None], self.given, jnp.stack([part.astype(plan.dtype) for part in parts]))

    def allow(self, plan: Plan) -> Plan:
        """A plan nearby that meets every constraint, as far as a few rounds of pushing pairs apart can find one."""
        if (separation := self.separation) is None:
            return self.project(plan)
        movable = (~self.fixed).astype(plan.dtype)
        share = movable[:, None] / jnp.maximum(movable[:, None] + movable[None], 1)

        def spread(_: int, plan: Plan) -> Plan:
            distance, direction = self._pairs(plan[0])
            lack = jnp.maximum(separation * (1 + SPARE_SEPARATION) - distance, 0)
            return self.project(plan.at[0].add(((share * lack)[..., None] * direction).sum(1)))

        return jax.lax.fori_loop(0, SPREADING_ROUNDS, spread, self.project(plan))

    def holds(self, plan: Plan) -> Bool[Array, ""]:
        """Whether a plan from `allow` does meet them."""
        apart = True if self.separation is None else (self._pairs(plan[0])[0] >= self.separation).all()
        return jnp.isfinite(plan).all() & apart

    def _pairs(self, points: Points) -> tuple[Float[Array, "stations stations"], Array]:
        """Distances, infinite for the pairs that do not count, and unit vectors, arbitrary where two coincide."""
        lines = points[:, None] - points[None]
        distance, others = jnp.linalg.norm(lines, axis=-1), ~np.eye(len(points), dtype=bool)
        anywhere = np.random.default_rng(0).normal(size=points.shape).astype(points.dtype)
        lines = jnp.where(distance[..., None] > 0, lines, anywhere[:, None] - anywhere[None])
        length = jnp.where(others, jnp.linalg.norm(lines, axis=-1), 1)
        counts = others & ~(self.fixed[:, None] & self.fixed[None]) & ~(self.missing[:, None] | self.missing[None])
        return jnp.where(counts, distance, jnp.inf), lines / length[..., None]

    def survey(self, draws: Draws, centre: Float[Array, " axes"], variance: Float[Array, ""]) -> tuple[Plan, Plan]:
        """The middle and the size of each coordinate's range, for targets with this centre and variance.

        A projection can only be asked where a point lands. So points are thrown over the whole scene, about the
        stations and about the targets, and their spread on landing is the scene's size or the region's, if less.
        """
        plan = self.project(self.given)
        plan = jnp.where(jnp.isfinite(plan), plan, self.given)
        reach = jnp.sqrt(((plan[0] - centre[None]) ** 2).sum(-1).mean(where=~self.missing) + variance)
        # Nothing in a scene limits a velocity, so only its projection can give it a size.
        reaches = jnp.stack([jnp.where(reach > 0, reach, 1), jnp.full_like(reach, SPEED_OF_LIGHT)])[: len(plan)]
        origins = jnp.stack([plan, plan.at[0].set(centre[None])])[np.arange(len(draws)) % 2]
        thrown = origins + reaches[None, :, None, None] * draws
        moves = jax.vmap(self.project)(thrown) - plan[None]
        return plan + jnp.nanmean(moves, axis=0), jnp.nanstd(moves, axis=0)
