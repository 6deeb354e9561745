"""A batch of tracks as arrays over (tracks, epochs): the measurements, and the steps between them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._batch import lane_count
from ..._equations.linalg import Mask
from ..._equations.operands import Problem
from ..._equations.structure import Structure
from ..._equations.system import System, screen
from ..._problem.vector import total
from ..._solver.status import too_coarse
from ..flow import EpochMask, PerEpoch, PerTrack, each, inner, matrix_product, matvec, namespace
from ..smoother.dynamics import Dynamics
from .layout import Layout, Path
from .process import Levels, Process, position_noise, steps_of, turns_with_position

Kept = list[Bool[Array, "tracks epochs rows"]] | None
"""For each kind, the rows that have not been excluded. None means all rows."""
Density = Float[Array, "tracks epochs axes axes"] | None
"""The spectral density of the motion's noise, where it turns with the position. Otherwise it is None."""


class EpochData(NamedTuple):
    """The data that belong to single epochs."""

    layout: Layout
    problem: Problem
    observed: list[Any]
    within: Any
    loss: Any
    present: EpochMask
    """Which epochs count. It is false for padding."""
    kept: Kept = None
    repeats_prior: EpochMask | None = None
    """For a target at rest, the epochs whose prior on the position has been counted already."""
    unheard: EpochMask | None = None
    """The epochs that rest on a fitted level of noise for which the data give no evidence."""

    def priors(self) -> tuple[Any, Any]:
        """The prior on the state, and that in latitude, longitude and height."""
        return self.problem.prior, self.problem.geodetic_prior


class Jumps(NamedTuple):
    """The clock's jumps over the step from each epoch to the next, in its bias and in its drift."""

    size: Float[Array, "tracks epochs 2"]
    variance: Float[Array, "tracks epochs 2"]
    """The variance that is added to the step's noise.

    It is zero where there is no jump, and elsewhere so large that the jump's size is free.
    """

    def normalisation(self) -> PerEpoch:
        """The term that cancels that large variance in −2 log likelihood, leaving a flat prior on each jump."""
        xp = namespace(self.variance)
        return -xp.log(xp.where(self.variance > 0, 2 * math.pi * self.variance, 1)).sum(-1)

    @staticmethod
    def none(dt: PerEpoch) -> "Jumps":
        zero = namespace(dt).zeros((*dt.shape, 2), dt.dtype)
        return Jumps(zero, zero)


class Belief(NamedTuple):
    """The information that some measurements give about a state s, as their share of −2 log likelihood.

    With d = s − anchor, that is cost + dᵀ(information d − 2 score). The information may be singular.
    """

    anchor: Float[Array, "tracks states"]
    information: Float[Array, "tracks states states"]
    score: Float[Array, "tracks states"]
    cost: PerTrack

    def at(self, x: Path) -> tuple[PerTrack, Float[Array, "tracks states"]]:
        """The cost and the score at the first state of a path."""
        shift = x[:, 0, : self.anchor.shape[-1]] - self.anchor
        score = self.score - matvec(self.information, shift)
        return self.cost - inner(shift, self.score + score), score


class Lasting(NamedTuple):
    """The errors of the stations that last from epoch to epoch. `_track/lasting` fits them."""

    scale: Float[Array, "tracks epochs slots own"]
    """The sigma of each error of the station in each place, and zero for one that does not last."""
    labels: Int[Array, "tracks epochs slots"]
    """The number of the station in each place."""
    arrival: Belief | None = None
    """In the filter, the belief that earlier epochs give about the first state and the errors together."""


class TrackProblem(NamedTuple):
    """The problem that is solved: all the terms of the cost of a path."""

    epochs: EpochData
    dt: PerEpoch
    """Seconds to the next epoch, and zero after the last."""
    steps: Dynamics
    """F and Q of the step to the next epoch, as the motion and the clock give them."""
    process: Process | None = None
    """The motion, clock and control from which the steps were made. The filter does not keep them."""
    jumps: Jumps | None = None
    """The clock's jumps, or None without a clock."""
    arrival: Belief | None = None
    """In the filter, the arrival cost: the belief that earlier epochs give about the first state."""
    lasting: Lasting | None = None
    """The lasting errors, or None if no station has an uncertain offset, position or velocity."""

    @property
    def layout(self) -> Layout:
        return self.epochs.layout

    @property
    def structure(self) -> Structure:
        return self.epochs.problem.structure

    def elapsed(self) -> PerEpoch:
        """Seconds since the first epoch."""
        return self.dt.cumsum(1) - self.dt

    def measured(self) -> EpochMask:
        """The epochs that have any measurement."""
        xp = namespace(self.dt)
        return self.epochs.present & (sum(xp.isfinite(values).any(-1) for values in self.epochs.observed) > 0)

    def excluded(self) -> Int[Array, "tracks epochs"]:
        """How many rows each epoch has dropped."""
        return total((~rows).sum(-1) for rows in self.epochs.kept or ())

    def local_density(self) -> Density:
        """The density in east, north and up, if it has to be turned into the stations' axes."""
        density = self.steps.blocks[0].density
        return density if turns_with_position(self.structure, density.shape[-1] > 1) else None

    def dynamics(self, density: Density) -> Dynamics:
        """The steps as the smoother takes them: with the density in the stations' axes, and with the clock's jumps."""
        (motion, *clock), push = self.steps
        motion = motion if density is None else motion._replace(density=density)
        if self.jumps is None:
            return Dynamics((motion, *clock), push)
        xp, (size, variance) = namespace(self.dt), self.jumps
        directions = xp.asarray(self.layout.clock_directions)
        noise = clock[0].noise + matrix_product(directions * variance[..., None, :], directions.T)
        in_states = xp.pad(directions, ((self.layout.motion_states, 0), (0, 0)))
        return Dynamics(
            (motion, clock[0]._replace(noise=noise)), matvec(in_states, size) + (0 if push is None else push)
        )

    def with_epochs(self, **fields: Any) -> "TrackProblem":
        return self._replace(epochs=self.epochs._replace(**fields))

    def with_one_prior(self) -> "TrackProblem":
        """Count the prior on the position only once, at the first epoch that counts."""
        counts = each(_counts, self.epochs._replace(repeats_prior=None))
        return self.with_epochs(repeats_prior=counts.cumsum(1) - counts > 0)

    def with_levels(self, levels: Levels) -> "TrackProblem":
        """Set the fitted levels to other values, and compute the steps again."""
        assert self.process is not None
        everywhere = namespace(self.dt).broadcast_to(levels[:, None], (*self.dt.shape, levels.shape[-1]))
        process = self.process._replace(levels=everywhere)
        return self._replace(process=process, steps=steps_of(self.layout, process, self.dt))

    def wander_over(self, seconds: PerTrack) -> PerTrack:
        """The variance that the process noise adds to the position over `seconds`, on the axis where it is largest."""
        assert self.process is not None
        # With two epochs, this shares its compiled code with whole tracks.
        first = jax.tree.map(lambda array: array[:, :2], (self.process, self.dt))
        steps = steps_of(self.layout, first[0], namespace(self.dt).zeros_like(first[1]) + seconds[:, None])
        return position_noise(self.layout, steps)[:, 0]


def screened(epochs: EpochData) -> tuple[System, Mask]:
    """A tile's equations, and the lanes where they count."""
    problem = epochs.problem
    if epochs.repeats_prior is not None:
        problem = _without_position_prior(problem, epochs.repeats_prior)
    system = screen(problem, epochs.observed, lane_count(epochs))
    if epochs.loss is not None:
        system = system._replace(bad=system.bad | ~(epochs.loss.scale > 0))
    if epochs.kept is not None:
        system = system.keeping(epochs.kept)
    return system, epochs.present & ~system.bad & ~too_coarse(system)


def _counts(epochs: EpochData) -> Mask:
    return screened(epochs)[1]


def _without_position_prior(problem: Problem, where: Mask) -> Problem:
    """A prior says nothing of an unknown whose mean is NaN."""
    prior, geodetic = problem.prior, problem.geodetic_prior
    if prior is not None:
        prior = prior._replace(mean=prior.mean | {"position": jnp.where(where, jnp.nan, prior.mean["position"])})
    if geodetic is not None:
        geodetic = {name: (jnp.where(where, jnp.nan, mean), sigma) for name, (mean, sigma) in geodetic.items()}
    return problem._replace(prior=prior, geodetic_prior=geodetic)
