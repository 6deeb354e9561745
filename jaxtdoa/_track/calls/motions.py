"""Checking a motion, a clock and a control, and packing them as operands."""

import dataclasses
import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Numbers, Shape, expect, floats_in_place, is_at_hand, is_traced
from ..._batch import Operand
from ..._problem.model import Model
from ..._problem.motion import Clock, ConstantAcceleration, ConstantVelocity, Motion, OrnsteinUhlenbeck
from ..._record import with_fields
from ..fit.process import Process, Recipe
from ..flow import lenient

BUILT_IN = (ConstantVelocity, ConstantAcceleration, OrnsteinUhlenbeck)
TRIAL_SECONDS = 1.0  # The step at which a user's matrices are checked.
ASYMMETRY = 1e-5  # The asymmetry allowed in Q, as a share of its largest entry. It exceeds float32's rounding.


def chosen_motion(acceleration: Numbers | None, motion: Motion | None, clock: Clock | None) -> Motion:
    """The motion that the arguments specify.

    `acceleration` is checked later, track by track, so a bad value gives a status and not an error.
    """
    if not isinstance(motion, Motion | None):
        raise TypeError(f"motion must be a Motion, such as ConstantVelocity(0.5), not {motion!r}")
    if not isinstance(clock, Clock | None):
        raise TypeError(f"clock must be a Clock, such as Clock(0.1, 0.01), not {clock!r}")
    if motion is not None and acceleration is not None:
        raise TypeError("give acceleration or motion, not both: acceleration=a is short for motion=ConstantVelocity(a)")
    if motion is not None:
        return motion
    if isinstance(acceleration, Motion):
        raise TypeError(f"acceleration takes numbers; give {type(acceleration).__name__}(...) as motion=")
    fitted = ConstantVelocity()
    return (
        fitted
        if acceleration is None
        else with_fields(fitted, acceleration=floats_in_place("acceleration", acceleration))
    )


def at_rest(model: Model, motion: Motion, /, **named: Any) -> Motion:
    """Return `motion`, or no motion if the model is static.

    In that case, warn of any `named` argument that was given.
    """
    if not model.static:
        return motion
    warn_of_unused_motion(stacklevel=4, **named)
    return chosen_motion(0.0, None, None)


def warn_of_unused_motion(*, stacklevel: int = 3, **named: Any) -> None:
    """Warn that a target at rest has no use for those of the `named` arguments that were given."""
    if unused := [name for name, value in named.items() if value is not None]:
        message = f"With Model.static the target is at rest, so it has no {' or '.join(unused)}"
        warnings.warn(message, stacklevel=stacklevel)


def pack_process(
    motion: Motion, clock: Clock | None, control: Numbers | None, axes: int, targets: Shape, *, timed: bool
) -> tuple[Process, int]:
    """Pack the process, and count the motion's further states. If `timed`, the last axis of `targets` is time."""
    by_axis = type(motion) in BUILT_IN
    paths, tree = jax.tree.flatten_with_path((motion, clock))
    arrays, constants, bounds = [], [], []
    for (owner, *field), leaf in paths:
        model = (motion, clock)[owner.idx]  # pyright: ignore[reportAttributeAccessIssue]
        name = type(model).__name__ + jax.tree_util.keystr(tuple(field))
        if by_axis or model is clock:
            name = "acceleration" if name == "ConstantVelocity.acceleration" else name
            if model is clock and np.shape(leaf)[-1:] == targets[: len(targets) - timed][-1:] != (1,) and np.ndim(leaf):
                leaf = leaf[..., None]  # A clock has no spatial axes, so this last axis must run over the tracks.
            arrays.append(_pack_level(name, leaf, axes if model is motion else 1, timed))
            bounds.append("positive" if name.endswith(".seconds") else "level")
        elif eqx.is_array(leaf) or isinstance(leaf, float):
            array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
            arrays.append(Operand(name, array, array.ndim))
            bounds.append(None)
        else:
            constants.append(leaf)
            continue
        constants.append(None)
    recipe = Recipe(tree, tuple(constants), tuple(bounds), by_axis, ())
    if by_axis:
        unset, own_states = _unset(motion), axes * isinstance(motion, ConstantAcceleration)
    else:
        types = tuple((operand.array.shape, operand.array.dtype) for operand in arrays)
        unset, own_states = _inspect(recipe, types, tuple(_unset(motion)), axes)
    fitted = [("motion", name) for name in unset] + [("clock", name) for name in _unset(clock)]
    recipe = dataclasses.replace(recipe, fitted=tuple(fitted))
    levels = Operand("levels", np.ones(len(fitted), np.float32), 1) if fitted else None
    return Process(recipe, arrays, levels, pack_control(control, axes)), own_states


def pack_control(control: Numbers | None, axes: int) -> Operand | None:
    if control is None:
        return None
    array = floats_in_place("control", control)
    expect("control", array.shape, (axes,), f"it is an acceleration, and the stations have {axes} axes")
    return Operand("control", array, 1)


def _pack_level(name: str, level: Numbers, axes: int, timed: bool) -> Operand:
    """Pack a level with the shape (..., 1) or (..., axes)."""
    array = floats_in_place(name, level)
    array = np.asarray(array) if is_at_hand(array) else array
    if array.shape[-1:] not in ((), (1,)):
        reason = "one for each axis" if axes > 1 else "all clock groups share it"
        expect(name, array.shape, (axes,), f"{reason}. One for each track is (..., 1)")
    return Operand(name, array.reshape(*array.shape[:-1], *[1] * timed, array.shape[-1] if array.ndim else 1), 1)


def unset_levels(motion: Motion, clock: Clock | None) -> list[str]:
    """The names of the built-in models' levels that are None.

    Which fields a user's motion needs is known only once it has been called.
    """
    return [*_unset(motion) * (type(motion) in BUILT_IN), *(f"clock_{name}" for name in _unset(clock))]


def _unset(model: Motion | Clock | None) -> list[str]:
    """The names of the fields that are None."""
    fields = () if model is None else dataclasses.fields(model)
    return [field.name for field in fields if getattr(model, field.name) is None and not field.metadata.get("static")]


@functools.lru_cache(maxsize=64)
def _inspect(recipe: Recipe, types: tuple[Any, ...], unset: tuple[str, ...], axes: int) -> tuple[list[str], int]:
    """Trace a user's motion, to find the unset fields that it needs and the number of its further states."""
    arrays = [jax.ShapeDtypeStruct(*each) for each in types]

    @lenient()
    def shapes(filled: list[str]) -> list[Shape]:
        def matrices(arrays: list[Any], dt: Any) -> list[Any]:
            motion = recipe.make(arrays, None)[0]
            motion = with_fields(motion, **dict.fromkeys(filled, dt))
            return [jnp.asarray(method(dt, axes)) for method in (motion.transition, motion.noise)]

        return [matrix.shape for matrix in jax.eval_shape(matrices, arrays, jnp.zeros(()))]

    def needs(name: str) -> bool:
        try:
            shapes([other for other in unset if other != name])
        except (TypeError, ValueError, AttributeError):
            return True
        return False

    name, needed = type(recipe.make(arrays, None)[0]).__name__, [name for name in unset if needs(name)]
    try:
        transition, noise = shapes(needed)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name}.transition and {name}.noise get a traced dt and traced fields, so they must be written with "
            "jax.numpy, and with jnp.where in place of an if"
        ) from error
    if len(transition) != 2 or transition[0] != transition[1] or transition[0] < 2 * axes:
        raise ValueError(
            f"{name}.transition(dt, {axes}) has shape {transition}, but needs a square matrix of at least "
            f"{(2 * axes, 2 * axes)}: over the position, then the velocity, then any states of its own"
        )
    if noise != transition:
        raise ValueError(f"{name}.noise(dt, {axes}) has shape {noise}, but needs that of its transition, {transition}")
    return needed, transition[0] - 2 * axes


def expect_covariance(motion: Motion, process: Process, axes: int) -> None:
    """Raise unless a user's Q is a covariance matrix at one trial step. A traced Q cannot be checked."""
    if process.recipe.by_axis or is_traced((motion, jax.device_put(np.zeros(())))):
        return
    for owner, name in process.recipe.fitted:
        motion = with_fields(motion, **{name: jnp.ones(())}) if owner == "motion" else motion
    with lenient():
        noise = np.asarray(motion.noise(jnp.asarray(TRIAL_SECONDS), axes), float)
    if not np.isfinite(noise).all():
        return  # The tracks will get the status BAD_INPUT.
    call, slack = f"{type(motion).__name__}.noise({TRIAL_SECONDS}, {axes})", ASYMMETRY * np.abs(noise).max()
    if np.abs(noise - noise.T).max() > slack:
        raise ValueError(f"{call} must be a covariance matrix, but is not symmetric")
    if (least := np.linalg.eigvalsh(noise)[0]) < -slack:
        raise ValueError(f"{call} must be a covariance matrix, but has the negative eigenvalue {least:.3g}")


def warn_of_levels_by_epoch(process: Process, others: Shape) -> None:
    """Warn of a level of shape (T, 1), which looks like one for each epoch but makes T tracks.

    `others` is the batch shape of the other arguments.
    """
    epochs = others[-1]
    for operand, bound in zip(process.arrays, process.recipe.bounds):
        tracks = operand.array.shape[:-2]
        if bound and epochs > 1 and tracks[-1:] == (epochs,) and others[-2:-1] != (epochs,):
            warnings.warn(
                f"{operand.name} has one value for each of {epochs} tracks, so the result has that many whole tracks. "
                "A level cannot change from one epoch to the next",
                stacklevel=3,
            )
