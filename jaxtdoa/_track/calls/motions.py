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
ASYMMETRY = 1e-5  # Of the largest entry of Q: more than float32 rounds by.


def chosen_motion(acceleration: Numbers | None, motion: Motion | None, clock: Clock | None) -> Motion:
    """The motion that the arguments name. `acceleration` is checked track by track, so a bad one is only a status."""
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
    """`motion`, unless the model says that the target is at rest. The `named` arguments then get a warning."""
    if not model.static:
        return motion
    if unused := [name for name, value in named.items() if value is not None]:
        warnings.warn(f"With Model.static the target is at rest, so it has no {' or '.join(unused)}", stacklevel=3)
    return chosen_motion(0.0, None, None)


def pack_process(
    motion: Motion, clock: Clock | None, control: Numbers | None, axes: int, targets: Shape, *, timed: bool
) -> tuple[Process, int]:
    """The process, and how many states of its own the motion has. If `timed`, the last of `targets` is time."""
    by_axis = type(motion) in BUILT_IN
    paths, tree = jax.tree.flatten_with_path((motion, clock))
    arrays, constants, bounds = [], [], []
    for (owner, *field), leaf in paths:
        model = (motion, clock)[owner.idx]  # pyright: ignore[reportAttributeAccessIssue]
        name = type(model).__name__ + jax.tree_util.keystr(tuple(field))
        if by_axis or model is clock:
            name = "acceleration" if name == "ConstantVelocity.acceleration" else name
            if model is clock and np.shape(leaf)[-1:] == targets[: len(targets) - timed][-1:] != (1,) and np.ndim(leaf):
                leaf = leaf[..., None]  # A clock has no axes, so these are the tracks'.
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
    """A level as (..., 1) or (..., axes)."""
    array = floats_in_place(name, level)
    array = np.asarray(array) if is_at_hand(array) else array
    if array.shape[-1:] not in ((), (1,)):
        reason = "one for each axis" if axes > 1 else "all clock groups share it"
        expect(name, array.shape, (axes,), f"{reason}. One for each track is (..., 1)")
    return Operand(name, array.reshape(*array.shape[:-1], *[1] * timed, array.shape[-1] if array.ndim else 1), 1)


def unset_levels(motion: Motion, clock: Clock | None) -> list[str]:
    """The levels of our own models that are None. Which fields a user's motion needs shows only once it is called."""
    return [*_unset(motion) * (type(motion) in BUILT_IN), *(f"clock_{name}" for name in _unset(clock))]


def _unset(model: Motion | Clock | None) -> list[str]:
    """The names of the fields that are None."""
    fields = () if model is None else dataclasses.fields(model)
    return [field.name for field in fields if getattr(model, field.name) is None and not field.metadata.get("static")]


@functools.lru_cache(maxsize=64)
def _inspect(recipe: Recipe, types: tuple[Any, ...], unset: tuple[str, ...], axes: int) -> tuple[list[str], int]:
    """Of a user's motion: the unset fields that it cannot do without, and how many states of its own it has."""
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
    """Raise unless a user's Q is a covariance matrix at one trial step. One that is traced cannot be looked at."""
    if process.recipe.by_axis or is_traced((motion, jax.device_put(np.zeros(())))):
        return
    for owner, name in process.recipe.fitted:
        motion = with_fields(motion, **{name: jnp.ones(())}) if owner == "motion" else motion
    with lenient():
        noise = np.asarray(motion.noise(jnp.asarray(TRIAL_SECONDS), axes), float)
    if not np.isfinite(noise).all():
        return  # The tracks' status says so.
    call, slack = f"{type(motion).__name__}.noise({TRIAL_SECONDS}, {axes})", ASYMMETRY * np.abs(noise).max()
    if np.abs(noise - noise.T).max() > slack:
        raise ValueError(f"{call} must be a covariance matrix, but is not symmetric")
    if (least := np.linalg.eigvalsh(noise)[0]) < -slack:
        raise ValueError(f"{call} must be a covariance matrix, but has the negative eigenvalue {least:.3g}")


def warn_of_levels_by_epoch(process: Process, others: Shape) -> None:
    """A level of shape (T, 1) looks like one for each epoch, but makes T tracks. `others` is the rest's batch."""
    epochs = others[-1]
    for operand, bound in zip(process.arrays, process.recipe.bounds):
        tracks = operand.array.shape[:-2]
        if bound and epochs > 1 and tracks[-1:] == (epochs,) and others[-2:-1] != (epochs,):
            warnings.warn(
                f"{operand.name} has one value for each of {epochs} tracks, so the result has that many whole tracks. "
                "A level cannot change from one epoch to the next",
                stacklevel=3,
            )
