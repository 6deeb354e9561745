"""Packing the arguments of `track`, `Tracker.update` and the Cramér-Rao bound as operands."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..._arrays import Numbers, is_at_hand, without_gradient
from ..._batch import Operand, batch_of
from ..._equations.operands import Problem, pack, pack_region, pack_state
from ..._equations.structure import Structure
from ..._problem.losses import Loss
from ..._problem.model import Model
from ..._problem.motion import Clock, Motion
from ..._problem.region import Within, as_region
from ..._problem.state import State
from ..._record import with_fields
from ..._solver.arguments import as_observations, expect_loss, pack_loss, pack_observations
from ..._solver.solve import solve
from ..fit.layout import Layout
from ..fit.options import TrackOptions
from ..fit.process import Process
from .motions import pack_process
from .timeline import Timeline, timeline


class OwnFixes(NamedTuple):
    """The fix that `solve` gives for each epoch alone."""

    state: dict[str, Any]
    alternate: dict[str, Any]
    covariance: Any
    status: Any


class Request(NamedTuple):
    """All the arguments of one call. Its leaves are operands at first, and later arrays over (tracks, epochs)."""

    layout: Layout
    problem: Problem
    observed: list[Any]
    within: Any
    loss: Any
    process: Process
    initial: dict[str, Any] | None = None
    timeline: Any = None
    fixes: OwnFixes | None = None
    labels: Any = None
    """The number of the station in each place, if lasting errors or the jackknife need it."""
    left_out: Any = None
    """For the station in each place, the number of the jackknife's pass that leaves it out."""
    unheard: Any = None
    """For a filter whose levels were fitted, the epochs that the whole recording leaves undetermined."""


def pack_request(
    model: Model,
    observed: Sequence[Numbers],
    motion: Motion,
    clock: Clock | None,
    control: Numbers | None,
    *,
    within: Within | None = None,
    loss: Loss | None = None,
    timed: bool = True,
) -> Request:
    """Check and pack every argument but the times and the starts. If `timed`, the last target axis is time."""
    arrays = as_observations(model, observed)
    expect_loss(loss)
    bare = pack(model if model.prior is None else _with_prior(model, None), arrays)
    if clock is not None and not (bare.structure.parts["bias"] or bare.structure.parts["drift"]):
        raise ValueError(
            "clock describes the target's bias and drift, but no kind of this model has either: it needs "
            "Range(bias=True) or RangeRate(drift=True), and differences have none"
        )
    problem = bare if model.prior is None else pack(model, arrays, _prior_parts(model, bare.structure, clock))
    structure = problem.structure
    observations = pack_observations(model, structure, arrays)
    targets = batch_of((problem, observations))
    process, own_states = pack_process(motion, clock, control, structure.dimension, targets, timed=timed)
    return Request(
        layout=Layout(structure, own_states, clock is not None),
        problem=problem,
        observed=observations,
        within=pack_region(structure, as_region(within)),
        loss=pack_loss(loss),
        process=process,
    )


def with_times(request: Request, time: Numbers, *, causal: bool) -> Request:
    """Add a time for each epoch to the request."""
    timing = Timeline(*(Operand("time", part, 0) for part in timeline(time, causal=causal)))
    request = request._replace(timeline=timing)
    epochs = batch_of(request)[-1]
    if epochs != timing.dt.array.shape[-1]:
        raise ValueError(f"time has shape {timing.dt.array.shape}, but needs (..., {epochs}): one for each epoch")
    return request


def pack_states(layout: Layout, name: str, states: State) -> dict[str, Any]:
    """Pack those parts of the given states that the track has unknowns for."""
    packed = pack_state(layout.reported, name, states)
    if layout.structure.static:
        packed.pop("velocity", None)
    return packed


def has_one_prior(request: Request, *, timed: bool = True) -> bool:
    """Whether the target is at rest, and its prior has no time axis. Its one position then has one prior."""
    prior = request.problem.prior, request.problem.geodetic_prior
    if not request.problem.structure.static or not jax.tree.leaves(prior):
        return False
    of_position = [operand for operand in jax.tree.leaves(prior) if not operand.name.endswith((".bias", ".drift"))]
    return not timed or batch_of(of_position)[-1:] in ((), (1,))


def _prior_parts(model: Model, measured: Structure, clock: Clock | None) -> tuple[str, ...]:
    """The parts of the state that the prior covers and no kind measures.

    A track has unknowns for them, so their prior must count.
    """
    prior, candidates = model.prior, [*["velocity"] * (not model.static), *["drift"] * (clock is not None)]
    lacking = tuple(part for part in candidates if not measured.parts[part])
    if prior is None or prior.mean is None:
        return ()
    if prior.covariance is None:
        return tuple(part for part in lacking if getattr(prior.sigma, part) is not None)
    size = prior.covariance.shape[-1:]
    if size in ((measured.dimension,), (measured.public,)):
        return ()
    alone = [part for part in lacking if size == (dataclasses.replace(measured, extra_parts=(part,)).public,)]
    # If the covariance has any other size, the error message should give the size of all the track's unknowns.
    return tuple(alone) or lacking


def _with_prior(model: Model, prior: Any) -> Model:
    return with_fields(model, prior=prior)


def _for_single_fixes(model: Model, structure: Structure) -> Model:
    """The model with its prior's covariance cut down to the unknowns that `solve` has."""
    if not structure.extra_parts or model.prior is None or model.prior.covariance is None:
        return model
    extra = [column for part in structure.extra_parts for column in structure.parts[part]]
    kept = np.setdiff1d(np.arange(structure.public), extra)
    return eqx.tree_at(lambda model: model.prior.covariance, model, model.prior.covariance[..., kept[:, None], kept])


def with_own_fixes(
    request: Request, model: Model, within: Within | None, loss: Loss | None, options: TrackOptions
) -> Request:
    """Add each epoch's own fix to the request.

    If no epoch can have enough measurements for one, the solver is not called, and so is not compiled.
    """
    structure, observed = request.problem.structure, [values.array for values in request.observed]
    model, observed, within, loss = without_gradient((model, observed, within, loss))
    most = sum(values.shape[-1] for values in observed)
    # A causal track must start as a Tracker does, which cannot look at the epochs to come.
    if not options.causal and all(map(is_at_hand, observed)):
        most = np.max(sum(np.isfinite(np.asarray(values)).sum(-1) for values in observed), initial=0)
    if model.prior is None and most < structure.dimension - structure.surface:
        return request
    fix = solve(_for_single_fixes(model, structure), observed, within=within, loss=loss, exclude=options.exclude)
    state, alternate = (pack_state(structure, "fix", part) for part in (fix.state, fix.alternate))
    covariance, status = Operand("fix", fix.covariance.matrix, 2), Operand("fix", fix.status, 0)
    return request._replace(fixes=OwnFixes(state, alternate, covariance, status))
