"""`calibrate`: checking its arguments, and giving the fitted values their derivative."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..._arrays import Numbers, detached, exact_products, floats, floats_in_place, is_traced, without_gradient
from ..._batch import batch_of
from ..._equations.operands import pack, pack_state
from ..._equations.system import is_spread
from ..._problem.model import Model
from ..._problem.region import Within
from ..._problem.state import State
from ..._solver.arguments import as_observations, pack_observations
from ..checks import at_least_one, require, station_mask
from .iterate import Data, FitProgress, search
from .linearise import flatten
from .over_time import calibrate_over_time
from .parameters import Parameters, Point
from .result import Calibration, report
from .spurious import spurious_directions


def calibrate(
    model: Model,
    observed: Sequence[Numbers],
    *,
    known: State | None = None,
    positions: bool = False,
    fixed: Numbers | None = None,
    noise: bool = False,
    within: Within | None = None,
    max_steps: int = 100,
    offsets: bool = True,
    parameters: Mapping[str, Numbers] | None = None,
    time: Numbers | None = None,
    wander: Numbers | None = None,
) -> Calibration:
    """Calibrate the stations from the measurements of many targets: fit their delays, positions and noise.

    By default it fits each station's `Range.offset`, such as an antenna delay or a clock offset. The unknowns of each
    target are eliminated, so the targets' positions need not be known. It works under `jit` and `vmap`, and the fitted
    values have gradients.

    Args:
        model: The model as far as it is known. Its values are the start of the fit.
        observed: One array for each kind, as for `solve`: (..., n) for most kinds, where the leading axes are targets.
        known: The targets' true states, if they were surveyed, with positions of shape (..., d) in metres. A part that
            is left out or NaN is fitted for each target, so a bias that is left out is free. A target whose position is
            NaN is not surveyed.
        positions: Whether to fit the stations' positions, which must be (n, d). Their `position_sigma`, if there is
            one, is then a prior, and comes back updated.
        fixed: With `positions`, the stations whose positions are held, as indices or as n booleans.
        noise: Whether to fit a factor on each station's sigma, for each kind, by restricted maximum likelihood.
        within: A region as for `solve`, for the targets that are not surveyed.
        max_steps: The most passes over the data.
        offsets: Whether to fit the offsets. An `offset_sigma`, if there is one, is then a prior, and comes back
            updated. A sigma of zero holds that offset.
        parameters: The kinds' own parameters to fit: `"data"` of a `Custom`, or `"transmitter"` and
            `"transmitter_velocity"` of the bistatic kinds. Each name maps to the sigma of its prior, in the parameter's
            unit, which broadcasts to its shape (n, k) or (1, k). Zero holds a number, and infinity leaves it free. So
            `{"transmitter": 50}` fits a transmitter that is known to 50 m, and `{"data": [np.inf, 0]}` fits the first
            of each station's two numbers.
        time: (...), when each target was measured, in seconds and in any order. The offsets then vary with time, as
            drifting clocks do, and come back as (..., n). The rate of each is a random walk. An `offset_sigma` is the
            prior at the first time, and zero holds an offset throughout. Under a free bias, unless an offset is held,
            the mean offset of each clock group is the same at all times. That mean is zero, or with an `offset_sigma`
            it is the mean of the given offsets.
        wander: With `time`, by how much each offset's rate wanders in one second: a scalar or (n,), in the offset's
            unit per second. Zero is a steady drift. Where it is NaN or not given, it is fitted by marginal likelihood.
            The result has no gradient in `time`, in `wander` or, with `time`, in `offset_sigma`.

    Returns:
        The fitted model, with its uncertainty. Look at `converged` and `undetermined` before trusting it.

    Raises:
        TypeError: If an argument is of the wrong type.
        ValueError: If shapes do not agree, nothing is left to fit, or what is to be fitted differs between targets.
            Also if `noise` is combined with `time`, with `Model.covariance` or with differences that have `pairs`.

    Example:
        >>> stations = jt.Stations([[0.0, 0], [30, 0], [30, 20], [0, 20]])
        >>> truth = jt.State([[5.0, 5], [20, 10]])
        >>> ranges = jt.predict(jt.Model(stations, [jt.Range(0.1, bias=False, offset=[1.0, 2, 3, 4])]), truth)
        >>> found = jt.calibrate(jt.Model(stations, [jt.Range(0.1, bias=False)]), ranges, known=truth)
        >>> np.round(found.model.kinds[0].offset, 2).tolist(), bool(found.converged)
        ([1.0, 2.0, 3.0, 4.0], True)
    """
    max_steps = at_least_one("max_steps", max_steps)
    model, known, within = detached((model, known, within))
    data = _data(model, observed, known, within, fixed, parameters, offsets=offsets, positions=positions, noise=noise)
    if time is not None:
        return calibrate_over_time(data, *_time_and_wander(data, time, wander), max_steps)
    require(wander is None, "wander says how the offsets change with time, so it needs time")
    still = without_gradient(data)
    found = search(still, still.parameters.start(still.observed, still.known), max_steps)
    point = _root(data, found) if is_traced(data) else found.point
    return report(data.parameters, point, found, spurious_directions(still, found))


def _data(model: Model, observed: Any, known: Any, within: Any, fixed: Any, own: Any, **fits: Any) -> Data:
    for name, flag in fits.items():
        if not isinstance(flag, bool):
            raise TypeError(f"{name} says whether to fit them, so it must be True or False, not {flag!r}")
    positions, noise = fits["positions"], fits["noise"]
    arrays = [floats("observed", array) for array in as_observations(model, observed)]
    problem = pack(model, arrays)
    structure, stations = problem.structure, model.stations
    given = None if known is None else pack_state(structure, "known", known)
    batch = batch_of((problem, given, pack_observations(model, structure, arrays)))
    require(0 not in batch, f"observed holds no target: the batch has shape {batch}")

    shared = all(part is None or part.array.ndim == part.rank for part in (problem.position, problem.position_sigma))
    reason = f"Stations.position has shape {stations.position.shape}"
    require(shared or not positions, f"positions needs the same stations for all targets, but {reason}")
    require(positions or fixed is None, "fixed holds stations' positions, so it needs positions=True")
    require(not noise or model.covariance is None, "noise fits the sigmas, which Model.covariance replaces")
    paired = noise and structure.has_pairs
    require(not paired, "noise is fitted for each station, but with pairs= each difference has noise of its own")
    held = station_mask("fixed", fixed, structure.stations)
    parameters = Parameters(model, held, _own_sigmas(model, own), structure, **fits)
    for sigma in filter(None, map(problem.offset_sigma, parameters.ranges)):
        reason = f"{sigma.name} has shape {sigma.array.shape}"
        require(sigma.array.ndim <= 1, f"a fitted offset needs one offset_sigma for all targets, but {reason}")
        require(is_spread(sigma.array), f"{sigma.name} must be finite, and not negative")
    others = positions or noise or bool(parameters.own_sigmas)
    require(fits["offsets"] or others, "offsets=False leaves nothing to fit: ask for positions, noise or parameters")
    hint = "For differences, use a Range with a bias, and give the reference station a range of zero"
    require(bool(parameters.ranges) or others, f"model has no Range, so no offset to fit. {hint}")

    states = flatten(structure, known, batch, jnp.nan)
    placed = jnp.isfinite(states[..., : structure.dimension]).all(-1, keepdims=True)
    states = jnp.where(placed & jnp.isfinite(states), states, jnp.nan)
    # Only an unsurveyed target needs `solve`, which is slow to compile. Under `jit`, any target might be one.
    unsurveyed = known is None or is_traced(known.position) or not np.isfinite(known.position).all()
    arrays = [array.astype(structure.dtype) for array in arrays]
    return Data(parameters, arrays, states, within, known is not None, unsurveyed)


def _time_and_wander(data: Data, time: Numbers, wander: Numbers | None) -> tuple[Array, Array]:
    """The targets' times along one axis, counted from the earliest, and each station's wander, or NaN to fit it."""
    parameters, batch = data.parameters, data.known.shape[:-1]
    count, dtype = parameters.structure.stations, parameters.structure.dtype
    require(bool(parameters.ranges), "time lets the offsets vary, so it needs a Range and offsets=True")
    require(not parameters.noise, "noise cannot be fitted beside offsets that vary with time; give the sigmas")
    time, wander = floats_in_place("time", time), floats("wander", np.nan if wander is None else wander)
    require(time.shape == batch, f"time has shape {time.shape}, but needs one for each target: {batch}")
    require(abs(time) < np.inf, "time must be finite")
    require(wander.shape in ((), (1,), (count,)), f"wander has shape {wander.shape}, but needs () or ({count},)")
    require(~(wander < 0) & (wander != np.inf), "wander must be finite, and not negative")
    # Subtract the earliest time before the cast, because float32 cannot resolve seconds since 1970.
    return jnp.asarray((time - time.min()).ravel(), dtype), jnp.broadcast_to(wander.astype(dtype), (count,))


def _own_sigmas(model: Model, given: Any) -> dict[str, Array]:
    """The prior sigmas of the kinds' own parameters, each in its parameter's shape."""
    if not isinstance(given, Mapping | None):
        raise TypeError(f"parameters must give a sigma for each name, as {{'data': 0.1}} does, not {given!r}")
    declared, sigmas = [kind._station_parameters() for kind in model.kinds], {}
    for name, sigma in (given or {}).items():
        arrays, label = [own[name] for own in declared if name in own], f"parameters[{name!r}]"
        names = ", ".join(sorted({repr(key) for own in declared for key in own})) or "none"
        require(bool(arrays), f"parameters names {name!r}, but the model's kinds have {names}")
        shape, sigma = arrays[0].shape, floats(label, sigma)
        require(len(shape) == 2, f"{name} is fitted for all targets at once, so it needs (n, k), but has shape {shape}")
        for other in arrays[1:]:
            same = other.shape == shape and jnp.array_equal(other, arrays[0], equal_nan=True)
            require(same, f"{name} is fitted once for all the kinds that have it, so it must be the same in each")
        fits = sigma.ndim <= 2 and all(size in (1, whole) for size, whole in zip(sigma.shape[::-1], shape[::-1]))
        require(fits, f"{label} has shape {sigma.shape}, which does not broadcast to {shape}")
        require(sigma >= 0, f"{label} is a sigma, so it must not be negative or NaN")
        sigmas[name] = jnp.broadcast_to(sigma, shape)
    return sigmas


@eqx.filter_custom_jvp
def _root(data: Data, found: FitProgress) -> Point:
    """The point that the search found. Its derivative is implicit: as the data change, the next step must stay zero."""
    return found.point


@_root.def_jvp
@exact_products()
def _root_change(primals: tuple[Data, FitProgress], tangents: tuple[Any, Any]) -> tuple[Point, Point]:
    data, found = primals
    point = _root(data, found)
    flat, unravel = ravel_pytree(point)

    def step(data: Data, flat: Array) -> Array:
        point = unravel(flat)
        evaluation = data.evaluate(point, data.locate(point), found.kept)
        noise = jnp.zeros_like(point.gain) if evaluation.noise is None else evaluation.noise.step
        return jnp.concatenate([evaluation.shifts.step, noise * found.point.gain])

    evaluation, held = found.evaluation, data.parameters.prior_sigma() == 0
    # A direction that is held or undetermined gets no step, so its derivative is zero too.
    idle = jax.scipy.linalg.block_diag(
        evaluation.shifts.null + jnp.diag(held.astype(flat.dtype)),
        jnp.eye(len(point.gain), dtype=flat.dtype) if evaluation.noise is None else evaluation.noise.null,
    )
    response = jnp.linalg.inv(idle - jax.jacfwd(step, argnums=1)(data, flat))
    _, push = eqx.filter_jvp(lambda data: step(data, flat), (data,), (tangents[0],))
    return point, unravel(response @ push)
