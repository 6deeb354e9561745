"""The derivative of a track, from the conditions that hold at its minimum rather than from the steps that led there."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._equations.linalg import Column, Matrix, diagonal, invert, product, rank_tolerance, symmetric, transposed
from ..._equations.normal import linearise
from ..._solver.implicit import downhill
from ..flow import States, each, lenient, matvec
from ..smoother.dynamics import Dynamics, defect, motion_score, noise_times
from ..smoother.kalman import group_traces
from ..smoother.pairs import linear_solve
from .layout import Layout, Path
from .process import turned
from .step import response
from .terms import tempered
from .tracks import EpochData, TrackProblem, screened

Pair = tuple[Path, States]
"""Either the unknowns and the multipliers, or the scores and the defects, which are zero at the minimum."""

# Rounds of iterative refinement. Uncertain stations make the Hessian slightly asymmetric, and each round multiplies the
# error by the relative size of that asymmetry.
REFINEMENTS = 4


@jax.custom_jvp
def solution(tracks: TrackProblem, x: Path, multiplier: States) -> Pair:
    """Return `x` and `multiplier`, with the derivatives that they have as the minimum of the cost."""
    return x, multiplier


@solution.defjvp
def _solution_change(primals: tuple[TrackProblem, Path, States], tangents: tuple[Any, ...]) -> tuple[Pair, Pair]:
    with lenient():
        tracks = primals[0]
        x, multiplier = solution(*primals)  # Calling the rule's own function makes higher derivatives work.
        _, push = jax.jvp(lambda tracks: _conditions(tracks, x, multiplier), (tracks,), (tangents[0],))
        return (x, multiplier), _newton_step(tracks, x, push)


def _conditions(tracks: TrackProblem, x: Path, multiplier: States) -> Pair:
    """The total score of each unknown, and the defect of each motion: the Karush-Kuhn-Tucker conditions."""
    score, density = each(_score, tracks.epochs, tracks.local_density(), x)
    if tracks.arrival is not None:
        score = score.at[:, 0, : multiplier.shape[-1]].add(tracks.arrival.at(x)[1])
    return _with_motion(tracks.dynamics(density), score, x, multiplier)


def _with_motion(dynamics: Dynamics, score: Path, x: Path, multiplier: States) -> Pair:
    states, noise = multiplier.shape[-1], noise_times(dynamics, multiplier)
    return score.at[..., :states].add(motion_score(dynamics, multiplier)), defect(dynamics, x[..., :states], noise)


def _newton_step(tracks: TrackProblem, x: Path, push: Pair) -> Pair:
    """The change that restores the conditions. It uses the true Hessian, since AᵀV⁻¹A would give a wrong gradient."""
    states = push[1].shape[-1]
    hessian, density = each(_hessian, tracks.epochs, tracks.local_density(), x)
    dynamics = Dynamics(tracks.dynamics(density).blocks)  # A change in the path has no push.
    if tracks.arrival is not None:
        hessian = hessian.at[:, 0, :states, :states].add(tracks.arrival.information)
    information, scale, *eliminated = each(_reduced, tracks.layout, lax.stop_gradient(hessian))

    def restoring(change: Pair) -> Pair:
        return _with_motion(dynamics, matvec(hessian, change[0]), -change[0], -change[1])

    def solve_symmetric(push: Pair) -> Pair:
        score, rest = push[0][..., :states], push[0][..., states:]
        if eliminated:
            score = score - matvec(eliminated[1].swapaxes(-1, -2), rest)
        found = response(lax.stop_gradient(dynamics), information, scale, score, push[1])
        rest = matvec(eliminated[0], rest) - matvec(eliminated[1], found.mean) if eliminated else rest
        return jnp.concatenate([found.mean, rest], -1), found.multiplier

    lopsided = tracks.epochs.problem.has_uncertain_stations

    def solve(operator: Callable[[Pair], Pair], push: Pair) -> Pair:
        def refine(_: int, change: Pair) -> Pair:
            return jax.tree.map(jnp.add, change, solve_symmetric(jax.tree.map(jnp.subtract, push, operator(change))))

        with lenient():
            zero = jax.tree.map(jnp.zeros_like, push)
            return lax.fori_loop(0, REFINEMENTS, refine, zero) if lopsided else solve_symmetric(push)

    return linear_solve(restoring, push, solve, symmetric=not lopsided)


def _score(epochs: EpochData, density: Matrix | None, path: Column) -> tuple[Column, Matrix | None]:
    """An epoch's score in all its unknowns, and the density in the stations' axes."""
    system, counts = screened(epochs)
    layout, axes = epochs.layout, epochs.layout.axes
    x = layout.to_solver(path)
    score = downhill(system, epochs.loss, x)
    if epochs.loss is None:
        score = score * tempered(linearise(system, x, None).chi2)[1]
    score = layout.from_solver(score)
    if layout.structure.static:
        score = jnp.concatenate([score[:axes], -path[axes : 2 * axes], score[2 * axes :]])
    return jnp.where(counts, score, 0), turned(layout.structure, density, lax.stop_gradient(path[:axes]))


def _hessian(epochs: EpochData, density: Matrix | None, path: Column) -> tuple[Matrix, Matrix | None]:
    nudged = jax.jacfwd(lambda nudge: _score(epochs, density, path + nudge[:, None]), has_aux=True)
    slopes, density = nudged(jnp.zeros(len(path), path.dtype))
    return -slopes.swapaxes(1, 2), density


def _reduced(layout: Layout, hessian: Matrix) -> tuple[Array, ...]:
    """The state's Hessian with the nuisances eliminated, its traces, and the nuisances' inverse and gains."""
    states, hessian = layout.states, symmetric(hessian)
    sizes, own = jnp.abs(diagonal(hessian)), hessian[:states, :states]
    scale = group_traces(own, layout.groups)
    if len(hessian) == states:
        return own, scale
    inverse = invert(hessian[states:, states:], sizes[states:] * rank_tolerance(hessian.dtype))
    gains = product(inverse, hessian[states:, :states])
    return own - product(transposed(hessian[states:, :states]), gains), scale, inverse, gains
