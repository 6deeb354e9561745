"""How a `Tracker` is saved: as a version number and plain arrays, in dictionaries and lists.

What is saved names no module or class of the package, so those can move. Each record is saved under a name from the
tables below, with its fields by name. To rename or drop either, raise `FORMAT` and add a migration. A new field needs
a default, and a higher `FORMAT`, which earlier versions refuse. A user's own `Motion` is saved as the object it is.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import is_traced
from ..._equations.operands import PriorOperands, Problem
from ..._equations.structure import Structure
from ..._problem import measurements
from ..._problem.channel import Channel
from ..._problem.losses import Cauchy, Huber, Nlos
from ..._problem.motion import Clock, ConstantAcceleration, ConstantVelocity, OrnsteinUhlenbeck
from ..fit.layout import Layout
from ..fit.options import TrackOptions
from ..fit.starts import Fixes
from ..fit.tracks import Belief, EpochData, Jumps, Lasting, TrackProblem
from ..smoother.dynamics import Block, Dynamics
from . import format_2
from .memory import Hypothesis, JointHypothesis, Memory, MemoryOfErrors, with_handicaps

FORMAT = 4  # Format 3 lacks the memory's handicaps, and is otherwise the same.

RECORDS: dict[str, Any] = {
    "belief": Belief,
    "block": Block,
    "Cauchy": Cauchy,
    "channel": Channel,
    "Clock": Clock,
    "ConstantAcceleration": ConstantAcceleration,
    "ConstantVelocity": ConstantVelocity,
    "dynamics": Dynamics,
    "epochs": EpochData,
    "fixes": Fixes,
    "Huber": Huber,
    "hypothesis": Hypothesis,
    "jumps": Jumps,
    "joint hypothesis": JointHypothesis,
    "lasting": Lasting,
    "layout": Layout,
    "memory": Memory,
    "memory of errors": MemoryOfErrors,
    "Nlos": Nlos,
    "options": TrackOptions,
    "OrnsteinUhlenbeck": OrnsteinUhlenbeck,
    "prior": PriorOperands,
    "problem": Problem,
    "structure": Structure,
    "tracks": TrackProblem,
}
FUNCTIONS = {
    "altitude": measurements.altitude,
    "azimuth": measurements.azimuth,
    "bearing": measurements.bearing,
    "bistatic range": measurements.bistatic_range,
    "bistatic range rate": measurements.bistatic_range_rate,
    "elevation": measurements.elevation,
    "range": measurements.pseudorange,
    "range rate": measurements.pseudorange_rate,
}
"""A `Custom` function is code, and is not saved. The model of the next update brings it again."""
_RECORD = "(record)"  # No field or part has this name.
_NAMES = {record: name for name, record in RECORDS.items()}


def saved(fields: dict[str, Any]) -> dict[str, Any]:
    """Convert a tracker's fields to the plain data that is pickled."""
    return {"format": FORMAT, "fields": {name.lstrip("_"): _plain(value) for name, value in fields.items()}}


def opened(state: dict[str, Any]) -> dict[str, Any]:
    """Restore a tracker's fields from what this version or any earlier one pickled."""
    if "format" not in state:
        return format_2.migrated(state)
    if state["format"] > FORMAT:
        raise ValueError(f"This Tracker was saved in format {state['format']}, which needs a later version of jaxtdoa")
    fields = _restored(state["fields"])
    time, private = fields.pop("time"), {name: fields.pop(name) for name in ("options", "control", "memory")}
    fields |= {f"_{name}": value for name, value in private.items()}
    # The time stays in NumPy, which keeps float64 whatever JAX is set to.
    on_device = jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf, fields)
    return on_device | {"_time": time}


def adapted(window: TrackProblem, like: TrackProblem) -> TrackProblem:
    """Adapt a window to the form of another, in the ways that do not require it to forget its epochs.

    That is a push of zero, when the first control is given, and the `Custom` functions that were not saved.
    """
    if window.steps.push is None and like.steps.push is not None:
        window = window._replace(steps=window.steps._replace(push=jnp.zeros_like(like.steps.push)))
    old, new = window.structure, like.structure
    channels = [
        mine._replace(function=mine.function or given.function) for mine, given in zip(old.channels, new.channels)
    ]
    if len(old.channels) != len(new.channels) or dataclasses.replace(old, channels=tuple(channels)) != new:
        return window
    layout = dataclasses.replace(window.layout, structure=new)
    return window.with_epochs(layout=layout, problem=window.epochs.problem._replace(structure=new))


def _plain(value: Any) -> Any:
    if type(value) in _NAMES:
        names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        fields = {name: _plain(getattr(value, name)) for name in names}
        if isinstance(value, Channel):
            fields["function"] = next((name for name, known in FUNCTIONS.items() if known is value.function), None)
        if isinstance(value, Structure):
            fields["dtype"] = value.dtype.name
        return {_RECORD: _NAMES[type(value)], **fields}
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return np.asarray(value) if isinstance(value, jax.Array) and not is_traced(value) else value


def _restored(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_restored, value))
    if not isinstance(value, dict):
        return value
    fields = {name: _restored(part) for name, part in value.items()}
    if _RECORD not in fields:
        return fields
    record = RECORDS[fields.pop(_RECORD)]
    if record is Channel:
        fields["function"] = FUNCTIONS.get(fields["function"])
    if record is Structure:
        fields["dtype"] = np.dtype(fields["dtype"])
    return with_handicaps(Memory(**fields)) if record is Memory else record(**fields)
