"""The derivative of a track, from the conditions that hold at its minimum rather than from the steps that led there."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._equations.linalg import Column, Matrix, diagonal, invert, rank_tolerance
from .._equations.normal import linearise
from .._solver.implicit import downhill
from .flow import each, lenient, times
from .matrices import product, symmetric, transposed
from .motion import defect, noise_times, pull, ridge
from .paths import Epochs, Path, States, Tracks, path_columns, screened, to_solver
from .smoother import Epoch, smooth
from .terms import density_at, tempered

Pair = tuple[Path, States]
"""Unknowns and multipliers, or the forces and defects that stand against them."""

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
        _, push = jax.jvp(lambda tracks: _imbalance(tracks, x, multiplier), (tracks,), (tangents[0],))
        return (x, multiplier), _undo(tracks, x, push)


def _imbalance(tracks: Tracks, x: Path, multiplier: States) -> Pair:
    """The net force on each unknown, and the defect of each motion. Both are zero at the minimum."""
    states = multiplier.shape[-1]
    force, density = each(_force, tracks.epochs, x)
    if (arrival := tracks.arrival) is not None:
        force = force.at[:, 0, :states].add(
            arrival.force - times(arrival.information, x[:, 0, :states] - arrival.anchor)
        )
    return _with_motion(tracks, density, force, x, multiplier)


def _with_motion(tracks: Tracks, density: Array, force: Path, x: Path, multiplier: States) -> Pair:
    states, lapse = multiplier.shape[-1], tracks.lapse
    noise = noise_times(lapse, density, multiplier)
    return force.at[..., :states].add(pull(lapse, multiplier)), defect(lapse, x[..., :states], noise)


def _undo(tracks: Tracks, x: Path, push: Pair) -> Pair:
    """The change that restores the balance. It takes the true Hessian: AᵀV⁻¹A alone would give a wrong gradient."""
    states = push[1].shape[-1]
    hessian, density = each(_hessian, tracks.epochs, x)
    if tracks.arrival is not None:
        hessian = hessian.at[:, 0, :states, :states].add(tracks.arrival.information)
    information, scale, *eliminated = each(_reduced, tracks.structure, lax.stop_gradient(hessian))

    def restoring(change: Pair) -> Pair:
        return _with_motion(tracks, density, times(hessian, change[0]), -change[0], -change[1])

    def solve_symmetric(push: Pair) -> Pair:
        force, rest = push[0][..., :states], push[0][..., states:]
        if eliminated:
            force = force - times(eliminated[1].swapaxes(-1, -2), rest)
        links = Epoch(information, force, ridge(scale), push[1], tracks.lapse, density)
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


def _force(epochs: Epochs, path: Column) -> tuple[Column, Matrix]:
    system, counts = screened(epochs)
    structure, axes = system.structure, system.structure.dimension
    x = to_solver(structure, path)
    force = downhill(system, epochs.loss, x)
    if epochs.loss is None:
        force = force * tempered(linearise(system, x, None).chi2)[1]
    held = -path if structure.static else jnp.zeros_like(path)
    force = jnp.stack(
        [held[k] if column is None else force[column] for k, column in enumerate(path_columns(structure))]
    )
    return jnp.where(counts, force, 0), density_at(structure, epochs.acceleration, lax.stop_gradient(path[:axes]))


def _hessian(epochs: Epochs, path: Column) -> tuple[Matrix, Matrix]:
    nudged = jax.jacfwd(lambda nudge: _force(epochs, path + nudge[:, None]), has_aux=True)
    slopes, density = nudged(jnp.zeros(len(path), path.dtype))
    return -slopes.swapaxes(1, 2), density


def _reduced(structure: Any, hessian: Matrix) -> tuple[Array, ...]:
    """The state's Hessian with the nuisances eliminated, its traces, and the nuisances' inverse and gains."""
    axes, hessian = structure.dimension, symmetric(hessian)
    states, sizes = 2 * axes, jnp.abs(diagonal(hessian))
    scale, own = jnp.stack([sizes[:axes].sum(0), sizes[axes:states].sum(0)]), hessian[:states, :states]
    if len(hessian) == states:
        return own, scale
    inverse = invert(hessian[states:, states:], sizes[states:] * rank_tolerance(hessian.dtype))
    gains = product(inverse, hessian[states:, :states])
    return own - product(transposed(hessian[states:, :states]), gains), scale, inverse, gains
