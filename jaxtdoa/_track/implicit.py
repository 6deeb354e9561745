"""The derivative of a track, from the conditions that hold at its minimum rather than from the steps that led there."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._equations.linalg import Column, Matrix, diagonal, invert, rank_tolerance
from .._equations.normal import linearise
from .._equations.structure import Structure
from .._solver.implicit import downhill
from .flow import each, lenient, times
from .kalman import Stage, smooth
from .matrices import product, symmetric, transposed
from .motion import defect, motion_score, noise_times, ridge
from .paths import Epochs, Path, States, Tracks, path_columns, screened, to_solver
from .terms import density_at, tempered

Pair = tuple[Path, States]
"""Unknowns and multipliers, or the scores and defects, which are zero at the minimum."""

REFINEMENTS = 4  # Uncertain stations make the Hessian slightly lopsided. Each round gains its small relative size.


@jax.custom_jvp
def solution(tracks: Tracks, x: Path, multiplier: States) -> Pair:
    """`x` and `multiplier` themselves, known to minimise the cost, and so moving with the tracks."""
    return x, multiplier


@solution.defjvp
def _solution_change(primals: tuple[Tracks, Path, States], tangents: tuple[Any, ...]) -> tuple[Pair, Pair]:
    with lenient():
        tracks = primals[0]
        x, multiplier = solution(*primals)  # Again, for higher derivatives.
        _, push = jax.jvp(lambda tracks: _conditions(tracks, x, multiplier), (tracks,), (tangents[0],))
        return (x, multiplier), _newton_step(tracks, x, push)


def _conditions(tracks: Tracks, x: Path, multiplier: States) -> Pair:
    """The total score of each unknown, and the defect of each motion: the Karush-Kuhn-Tucker conditions."""
    score, density = each(_score, tracks.epochs, x)
    if tracks.arrival is not None:
        score = score.at[:, 0, : multiplier.shape[-1]].add(tracks.arrival.at(x)[1])
    return _with_motion(tracks, density, score, x, multiplier)


def _with_motion(tracks: Tracks, density: Array, score: Path, x: Path, multiplier: States) -> Pair:
    states, dt = multiplier.shape[-1], tracks.dt
    noise = noise_times(dt, density, multiplier)
    return score.at[..., :states].add(motion_score(dt, multiplier)), defect(dt, x[..., :states], noise)


def _newton_step(tracks: Tracks, x: Path, push: Pair) -> Pair:
    """The change that meets the conditions again, by the true Hessian: AᵀV⁻¹A alone would give a wrong gradient."""
    states = push[1].shape[-1]
    hessian, density = each(_hessian, tracks.epochs, x)
    if tracks.arrival is not None:
        hessian = hessian.at[:, 0, :states, :states].add(tracks.arrival.information)
    information, scale, *eliminated = each(_reduced, tracks.structure, lax.stop_gradient(hessian))

    def restoring(change: Pair) -> Pair:
        return _with_motion(tracks, density, times(hessian, change[0]), -change[0], -change[1])

    def solve_symmetric(push: Pair) -> Pair:
        score, rest = push[0][..., :states], push[0][..., states:]
        if eliminated:
            score = score - times(eliminated[1].swapaxes(-1, -2), rest)
        links = Stage(information, score, ridge(scale), push[1], tracks.dt, density)
        found = smooth(links, jnp.full(len(x), rank_tolerance(x.dtype), x.dtype))
        rest = times(eliminated[0], rest) - times(eliminated[1], found.mean) if eliminated else rest
        return jnp.concatenate([found.mean, rest], -1), found.multiplier

    lopsided = tracks.epochs.problem.position_sigma is not None

    def solve(operator: Callable[[Pair], Pair], push: Pair) -> Pair:
        def refine(_: int, change: Pair) -> Pair:
            return jax.tree.map(jnp.add, change, solve_symmetric(jax.tree.map(jnp.subtract, push, operator(change))))

        with lenient():
            zero = jax.tree.map(jnp.zeros_like, push)
            return lax.fori_loop(0, REFINEMENTS, refine, zero) if lopsided else solve_symmetric(push)

    return lax.custom_linear_solve(restoring, push, solve, solve, symmetric=not lopsided)


def _score(epochs: Epochs, path: Column) -> tuple[Column, Matrix]:
    system, counts = screened(epochs)
    structure, axes = system.structure, system.structure.dimension
    x = to_solver(structure, path)
    score = downhill(system, epochs.loss, x)
    if epochs.loss is None:
        score = score * tempered(linearise(system, x, None).chi2)[1]
    held = -path if structure.static else jnp.zeros_like(path)
    score = jnp.stack(
        [held[k] if column is None else score[column] for k, column in enumerate(path_columns(structure))]
    )
    return jnp.where(counts, score, 0), density_at(structure, epochs.acceleration, lax.stop_gradient(path[:axes]))


def _hessian(epochs: Epochs, path: Column) -> tuple[Matrix, Matrix]:
    nudged = jax.jacfwd(lambda nudge: _score(epochs, path + nudge[:, None]), has_aux=True)
    slopes, density = nudged(jnp.zeros(len(path), path.dtype))
    return -slopes.swapaxes(1, 2), density


def _reduced(structure: Structure, hessian: Matrix) -> tuple[Array, ...]:
    """The state's Hessian with the nuisances eliminated, its traces, and the nuisances' inverse and gains."""
    axes, hessian = structure.dimension, symmetric(hessian)
    states, sizes = 2 * axes, jnp.abs(diagonal(hessian))
    scale, own = jnp.stack([sizes[:axes].sum(0), sizes[axes:states].sum(0)]), hessian[:states, :states]
    if len(hessian) == states:
        return own, scale
    inverse = invert(hessian[states:, states:], sizes[states:] * rank_tolerance(hessian.dtype))
    gains = product(inverse, hessian[states:, :states])
    return own - product(transposed(hessian[states:, :states]), gains), scale, inverse, gains
