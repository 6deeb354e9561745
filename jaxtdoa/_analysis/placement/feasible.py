"""The constraints on a placement: the user's projections, the fixed stations, and the least separation."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._problem.earth import SPEED_OF_LIGHT
from .projections import Points

Siting = Float[Array, "parts stations axes"]
"""The variables of a placement: the stations' positions and, if they are optimised too, their velocities."""
Draws = Float[Array, "draws parts stations axes"]
"""Standard normal numbers, from which the random starts and steps are made."""
Projection = Callable[[Points], Points]

# Each round halves a pair's shortfall in separation, even when one of the two is against a boundary.
SPREADING_ROUNDS = 16
SPARE_SEPARATION = 1e-4  # Pairs are pushed this fraction too far, so that a finite number of rounds is enough.


class FeasibleSet(eqx.Module):
    given: Siting
    projections: tuple[Projection | None, ...]
    """One projection for the positions and, if they are optimised too, one for the velocities."""
    fixed: Bool[Array, " stations"]
    """The stations that do not move, which include the missing ones."""
    missing: Bool[Array, " stations"]
    separation: Float[Array, ""] | None

    def project(self, siting: Siting) -> Siting:
        """Apply the projections alone. This is differentiated, so that the gradient follows the slope of a terrain."""
        parts = [part if project is None else project(part) for project, part in zip(self.projections, siting)]
        return jnp.where(
            self.fixed[None, :, None], self.given, jnp.stack([part.astype(siting.dtype) for part in parts])
        )

    def allow(self, siting: Siting) -> Siting:
        """A siting nearby that meets every constraint, as far as a few rounds of pushing pairs apart can find one."""
        if (separation := self.separation) is None:
            return self.project(siting)
        movable = (~self.fixed).astype(siting.dtype)
        share = movable[:, None] / jnp.maximum(movable[:, None] + movable[None], 1)

        def spread(_: int, siting: Siting) -> Siting:
            distance, direction = self._pairs(siting[0])
            lack = jnp.maximum(separation * (1 + SPARE_SEPARATION) - distance, 0)
            return self.project(siting.at[0].add(((share * lack)[..., None] * direction).sum(1)))

        return jax.lax.fori_loop(0, SPREADING_ROUNDS, spread, self.project(siting))

    def holds(self, siting: Siting) -> Bool[Array, ""]:
        """Whether a siting from `allow` does meet every constraint."""
        apart = True if self.separation is None else (self._pairs(siting[0])[0] >= self.separation).all()
        return jnp.isfinite(siting).all() & apart

    def _pairs(self, points: Points) -> tuple[Float[Array, "stations stations"], Array]:
        """The distance and the unit vector between each two stations.

        The distance is infinite for a pair that need not be separated, and the direction is arbitrary where two
        stations coincide.
        """
        lines = points[:, None] - points[None]
        distance, others = jnp.linalg.norm(lines, axis=-1), ~np.eye(len(points), dtype=bool)
        anywhere = np.random.default_rng(0).normal(size=points.shape).astype(points.dtype)
        lines = jnp.where(distance[..., None] > 0, lines, anywhere[:, None] - anywhere[None])
        length = jnp.where(others, jnp.linalg.norm(lines, axis=-1), 1)
        counts = others & ~(self.fixed[:, None] & self.fixed[None]) & ~(self.missing[:, None] | self.missing[None])
        return jnp.where(counts, distance, jnp.inf), lines / length[..., None]

    def coordinate_ranges(
        self, draws: Draws, centre: Float[Array, " axes"], variance: Float[Array, ""]
    ) -> tuple[Siting, Siting]:
        """The middle and the size of each coordinate's range, for targets with this centre and variance.

        A projection does not tell its region's size, but only where it sends a point. So random points are drawn over
        the whole scene, about the stations and about the targets, and are projected. Their spread is then the size of
        the scene or of the region, whichever is less.
        """
        siting = self.project(self.given)
        siting = jnp.where(jnp.isfinite(siting), siting, self.given)
        reach = jnp.sqrt(((siting[0] - centre[None]) ** 2).sum(-1).mean(where=~self.missing) + variance)
        # Nothing in a scene limits a velocity, so only its projection can give it a size.
        reaches = jnp.stack([jnp.where(reach > 0, reach, 1), jnp.full_like(reach, SPEED_OF_LIGHT)])[: len(siting)]
        origins = jnp.stack([siting, siting.at[0].set(centre[None])])[np.arange(len(draws)) % 2]
        thrown = origins + reaches[None, :, None, None] * draws
        moves = jax.vmap(self.project)(thrown) - siting[None]
        return siting + jnp.nanmean(moves, axis=0), jnp.nanstd(moves, axis=0)
