"""`calibrate(time=)`: offsets that are smooth curves over time.

JAX linearises each target as it does for constant offsets. The sparse step that joins the targets runs in SciPy.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import exact_products, is_traced, without_gradient
from ..._record import with_fields
from .equations import prior_information
from .iterate import SETTLED, Data, FitProgress
from .linearise import ReducedTerms
from .parameters import Point
from .result import Calibration, common_offsets, report
from .smoothing import CurveUncertainty, Linearised, Tuning, respond, smooth, spread
from .spurious import spurious_directions

# The derivative's linear system is solved by this many rounds of refinement with the Gauss-Newton matrix. Each round
# shrinks the error by the ratio of the noise to the distances.
_ROUNDS = 8


class Moves(NamedTuple):
    """The corrections to the model: the offsets at each target's time, and the shifts that are constant in time."""

    offsets: Float[Array, "targets offsets"]
    statics: Float[Array, " statics"]


class _State(NamedTuple):
    moves: Moves
    terms: Linearised
    """The linearised terms from which the moves were found."""
    tuning: Tuning
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def calibrate_over_time(
    data: Data, time: Float[Array, " targets"], wander: Float[Array, " stations"], max_steps: int
) -> Calibration:
    """Fit offsets that vary with time. `wander` is NaN for each station whose wander is to be fitted."""
    # The curves leave each group's mean offset unchanged, so that mean is removed first, as for constant offsets.
    count = len(wander) * len(data.parameters.ranges)
    start = data.parameters.start(data.observed, data.known).shift
    data, _ = _at(data, Moves(jnp.broadcast_to(start[:count], (len(time), count)), start[count:]))
    still, time, wander = without_gradient((data, time, wander))
    found = _search(still, time, jnp.tile(wander, len(data.parameters.ranges)), max_steps)
    moves = _root(data, found) if is_traced(data) else found.moves
    return _report(data, moves, found)


def _at(data: Data, moves: Moves) -> tuple[Data, Point]:
    """The problem with the offsets in its model, and the point of the static shifts."""
    parameters, batch = data.parameters, data.known.shape[:-1]
    kinds = list(parameters.model.kinds)
    for index, offset in zip(parameters.ranges, jnp.split(moves.offsets, len(parameters.ranges), axis=-1)):
        given, offset = jnp.broadcast_arrays(
            jnp.asarray(kinds[index]._offset(), offset.dtype), offset.reshape(*batch, -1)
        )
        kinds[index] = with_fields(kinds[index], offset=given + offset)
    parameters = dataclasses.replace(parameters, model=with_fields(parameters.model, kinds=tuple(kinds)))
    shift = jnp.concatenate([jnp.zeros_like(moves.offsets[0]), moves.statics])
    gain = jnp.ones(sum(parameters.structure.row_counts), shift.dtype)
    return dataclasses.replace(data, parameters=parameters), Point(shift, gain)


def _terms(data: Data, moves: Moves) -> ReducedTerms:
    data, point = _at(data, moves)
    return data.sound_terms(point, data.locate(point))


def _effect(slope: Float[Array, "targets rows shifts"], moves: Moves) -> Float[Array, "targets rows"]:
    count = moves.offsets.shape[-1]
    return jnp.einsum("trs,ts->tr", slope[..., :count], moves.offsets) + slope[..., count:] @ moves.statics


def _score(slope: Float[Array, "targets rows shifts"], values: Float[Array, "targets rows"], count: int) -> Moves:
    score = jnp.einsum("trs,tr->ts", slope, values)
    return Moves(score[:, :count], score[:, count:].sum(0))


def _on_host(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """Call a NumPy function, under any transform. Its result takes the shapes and types of `like`."""

    def call(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(function(*jax.tree.map(np.asarray, arguments)))
        return [np.asarray(leaf, each.dtype) for leaf, each in zip(leaves, shapes)]

    shapes, tree = jax.tree.flatten(jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), like))
    if is_traced(arguments):
        return tree.unflatten(jax.pure_callback(call, shapes, *arguments, vmap_method="sequential"))
    return tree.unflatten(jax.device_put(call(*arguments)))


@exact_products()
def _search(data: Data, time: Array, wander: Array, max_steps: int) -> _State:
    parameters, count = data.parameters, len(wander)
    sigma, common = parameters.prior_sigma(), jnp.stack(common_offsets(parameters))[:, :count]

    def step(state: _State) -> _State:
        terms = _terms(data, state.moves)
        values = terms.residual + _effect(terms.slope, state.moves)
        given = Linearised._make((time, terms.slope, values, terms.dof, terms.gross, sigma, common, wander))
        *moves, tuning = _on_host(smooth, (*state.moves, state.tuning), given, state.tuning)
        change = _effect(terms.slope, jax.tree.map(jnp.subtract, Moves(*moves), state.moves))
        fall = (change**2).sum(where=tuning.kept[:, None])
        # The tolerance allows for offsets that are so large that their rounding errors show in the residuals.
        least = SETTLED + 1e2 * jnp.finfo(values.dtype).eps ** 2 * (values**2).sum()
        return _State(Moves(*moves), given, tuning, state.steps + 1, (fall < least) & (state.steps > 0))

    def goes_on(state: _State) -> Array:
        return ~state.converged & (state.steps < max_steps)

    moves = Moves(jnp.zeros((len(time), count), sigma.dtype), jnp.zeros_like(sigma[count:]))
    zero = jnp.zeros((), jnp.int32)
    untuned = Tuning._make((zero, jnp.zeros_like(wander), jnp.ones(len(time), bool)))
    state = _State._make((moves, None, untuned, zero, zero > 0))  # The first step makes the terms.
    if is_traced((data, time, wander, zero)):
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, state).terms)
        return jax.lax.while_loop(goes_on, step, state._replace(terms=blank))
    while goes_on(state):
        state = step(state)
    return state


@eqx.filter_custom_jvp
def _root(data: Data, found: _State) -> Moves:
    """The moves that the search found. Their derivative is implicit: the data's score must keep balancing the prior."""
    return found.moves


@_root.def_jvp
@exact_products()
def _root_change(primals: tuple[Data, _State], tangents: tuple[Any, Any]) -> tuple[Moves, Moves]:
    data, found = primals
    moves, kept = _root(data, found), found.tuning.kept[:, None]
    count, slope = moves.offsets.shape[-1], jnp.asarray(found.terms.slope)

    def score(data: Data, moves: Moves) -> Moves:
        terms = _terms(data, moves)
        return _score(terms.slope, jnp.where(kept, terms.residual, 0), count)

    def balance(data: Data) -> Moves:
        offsets, statics = score(data, moves)
        return Moves(offsets, statics - prior_information(data.parameters)[count:] * moves.statics)

    def response(push: Moves) -> Moves:
        # The covariance is symmetric and constant here, so JAX never needs its inverse, which is given as the identity.
        def solve(_: Any, push: Moves) -> Moves:
            return _on_host(respond, push, found.terms, found.tuning, *push)

        return jax.lax.custom_linear_solve(lambda each: each, push, solve, symmetric=True)

    _, push = eqx.filter_jvp(balance, (data,), (tangents[0],))
    change = response(push)
    if not data.unsurveyed and not len(moves.statics):  # The residuals are linear in the offsets.
        return moves, change
    _, in_moves = jax.linearize(lambda moves: score(data, moves), moves)

    def refine(change: Moves, _: None) -> tuple[Moves, None]:
        assumed = _score(slope, jnp.where(kept, _effect(slope, change), 0), count)
        return response(jax.tree.map(lambda a, b, c: a + b + c, push, in_moves(change), assumed)), None

    return moves, jax.lax.scan(refine, change, length=_ROUNDS)[0]


@exact_products()
def _report(data: Data, moves: Moves, found: _State) -> Calibration:
    """Assemble the result. It has the null space of constant offsets, and the uncertainties of the curves."""
    (moved, point), (still, fixed) = _at(data, moves), _at(without_gradient(data), found.moves)
    count, kept = moves.offsets.shape[-1], jnp.asarray(found.tuning.kept)
    evaluation = still.evaluate(fixed, still.locate(fixed), kept)
    search = FitProgress(fixed, evaluation, kept, fixed, fixed.gain[0], found.steps, found.converged, found.converged)
    spurious = spurious_directions(still, search)

    statics = jnp.zeros((len(moves.statics),) * 2, fixed.gain.dtype)
    like = CurveUncertainty._make((found.moves.offsets, statics, fixed.gain[0]))
    known: CurveUncertainty = _on_host(spread, like, found.terms, found.tuning)
    root = jax.scipy.linalg.block_diag(evaluation.shifts.root[:count], known.static_root)
    search = search._replace(evaluation=evaluation._replace(shifts=evaluation.shifts._replace(root=root)))
    result = report(moved.parameters, point, search, spurious)

    ranges, shape = data.parameters.ranges, (*data.known.shape[:-1], -1)
    kinds, sigmas, wanders = list(result.model.kinds), list(result.uncertainty.offset), [None] * len(result.model.kinds)
    parts = (jnp.split(jnp.asarray(each), len(ranges), axis=-1) for each in (known.offset_sigma, found.tuning.wander))
    for index, sigma, wander in zip(ranges, *parts):
        lost = jnp.isnan(jnp.asarray(sigmas[index]))
        sigmas[index], wanders[index] = jnp.where(lost[None], jnp.nan, sigma).reshape(shape), wander
        if kinds[index]._offset_sigma() is not None:
            kinds[index] = with_fields(kinds[index], offset_sigma=sigmas[index])
    first = found.moves.offsets[jnp.argmin(found.terms.time)]
    return dataclasses.replace(
        result,
        model=with_fields(result.model, kinds=tuple(kinds)),
        uncertainty=dataclasses.replace(result.uncertainty, offset=sigmas),
        covariance=result.covariance[count:, count:],
        null_space=result.null_space[count:, count:],
        chi2=result.chi2 + prior_information(still.parameters)[:count] @ first**2,
        dof=result.dof - jnp.round(known.decided).astype(result.dof.dtype),
        converged=found.converged & result.used.any(),
        wander=wanders,
    )
