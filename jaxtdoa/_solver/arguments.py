"""Checking and packing the arguments that fixes and tracks have in common."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._arrays import Numbers, expect, floats_in_place
from .._batch import Operand
from .._equations.operands import operand
from .._equations.structure import Structure
from .._problem.kinds import whole_number
from .._problem.losses import Loss
from .._problem.model import Model, expect_model

LARGEST_COUNT = np.iinfo(np.int32).max


def as_observations(model: Model, observed: Sequence[Numbers]) -> list[Any]:
    expect_model(model)
    if not isinstance(observed, list | tuple):
        raise TypeError(f"observed must be a list with one array for each kind, not {type(observed).__name__}")
    if len(observed) != len(model.kinds):
        raise ValueError(f"observed has {len(observed)} arrays, but needs {len(model.kinds)}: one for each kind")
    return [floats_in_place(f"observed[{index}]", array) for index, array in enumerate(observed)]


def as_count(name: str, value: Any) -> int:
    if (count := whole_number(name, value)) < 0:
        raise ValueError(f"{name} must not be negative, but is {count}")
    return min(count, LARGEST_COUNT)


def expect_loss(loss: object) -> None:
    if loss is not None and not isinstance(loss, Loss):
        raise TypeError(f"loss must be Huber(), Cauchy(), Nlos() or None, not {loss!r}")


def pack_observations(model: Model, structure: Structure, arrays: list[Any]) -> list[Operand]:
    for index, (kind, array) in enumerate(zip(model.kinds, arrays)):
        reason = f"it holds each {type(kind).__name__}, and Stations.position has shape {model.stations.position.shape}"
        expect(f"observed[{index}]", array.shape, (structure.observations(index),), reason)
    return [Operand(f"observed[{index}]", array, 1) for index, array in enumerate(arrays)]


def pack_loss(loss: Loss | None) -> Any:
    return jax.tree.map(lambda scale: operand("loss.scale", scale, 0), loss)
