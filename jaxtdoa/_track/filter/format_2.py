"""Opening a `Tracker` of format 2, which was pickled with the names of its private classes.

The modules of `_track` that it names are gone. Importing this file puts stand-ins in their places, with records of the
same names and fields, which is all that `pickle` asks for. A pickle names the `Tracker` first, so they are there in
time. It also names `Problem`, `PriorOperands`, `Structure`, `Channel` and the measurement functions, which have stayed.
"""

import collections
import dataclasses
import sys
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._problem import measurements
from ..._problem.channel import Channel
from ..._problem.motion import ConstantVelocity
from ..fit.layout import Layout
from ..fit.options import TrackOptions
from ..fit.process import Process, Recipe, steps_of
from ..fit.starts import Fixes
from ..fit.tracks import Belief, EpochData, TrackProblem
from ..flow import lenient
from ..lasting.errors import find_lasting
from .lasting import upgraded
from .memory import HYPOTHESES, Hypothesis, Memory, with_handicaps

_TUPLES = {
    "causal": {
        "Memory": "window best rival rivalled reliable unsure poor newest_counts covariance variances contradictions "
        "successes updates counted deviance log_likelihood"
    },
    "hypotheses": {"Hypothesis": "x arrival"},
    "paths": {
        "Arrival": "anchor information score cost",
        "Epochs": "problem observed within loss acceleration present kept",
        "Tracks": "epochs dt arrival",
    },
    "request": {
        "OwnFixes": "state alternate covariance status",
        "Request": "problem observed within loss initial acceleration timeline fixes labels",
    },
    "shapes": {},
    "timeline": {"Timeline": "dt status"},
}
_CLASSES = {"request": ["Options"], "shapes": ["Form"]}


def _put_stand_ins() -> None:
    package = __name__.rsplit(".", 2)[0]
    for name, tuples in _TUPLES.items():
        module = types.ModuleType(f"{package}.{name}")
        vars(module).update({record: collections.namedtuple(record, fields) for record, fields in tuples.items()})  # pyright: ignore
        vars(module).update({record: type(record, (), {}) for record in _CLASSES.get(name, ())})
        sys.modules.setdefault(module.__name__, module)


_put_stand_ins()


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Convert a tracker's fields from format 2 to the current format."""
    options, memory = state["_options"], state["_memory"]
    return {
        "acceleration": state["acceleration"],
        "loss": state["loss"],
        "within": state["within"],
        "motion": None,
        "clock": None,
        "_options": TrackOptions(options.max_steps, options.exclude, causal=True),
        "_time": state["_time"],
        "_control": None,
        "_memory": None if memory is None else _memory(memory),
    }


@lenient()
def _memory(old: Any) -> Memory:
    """Convert a memory of format 2.

    Its window had an acceleration for each epoch in place of F and Q, and did not keep the epochs' own fixes.
    """
    epochs: Any = old.window.epochs
    dt: Any = np.asarray(old.window.dt)
    channels = tuple(_with_closed_form(channel) for channel in epochs.problem.structure.channels)
    layout = Layout(dataclasses.replace(epochs.problem.structure, channels=channels))
    epochs = epochs._replace(problem=epochs.problem._replace(structure=layout.structure))
    recipe = Recipe(jax.tree.structure((ConstantVelocity(1.0), None)), (None,), ("level",), True, ())
    steps = steps_of(layout, Process(recipe, [np.asarray(epochs.acceleration)], None, None), dt)
    # The prior of a target at rest was counted at every epoch. What is still in the window need not be.
    has_prior = layout.structure.static and jax.tree.leaves((epochs.problem.prior, epochs.problem.geodetic_prior))
    present = np.asarray(epochs.present)
    repeats: Any = (present.cumsum(1) > 1) | (np.asarray(old.updates) > present.sum(1))[:, None] if has_prior else None
    shared = {name: value for name, value in epochs._asdict().items() if name != "acceleration"}
    window = TrackProblem(EpochData(layout, **shared, repeats_prior=repeats), dt, steps)
    if (lasting := find_lasting(window, None, 0, causal=True)) is not None:  # In its epochs so far, no error lasted.
        window = window._replace(lasting=lasting._replace(scale=0 * lasting.scale))
    best, rival = (Hypothesis(one.x, Belief(*one.arrival)) for one in (old.best, old.rival))
    unchanged = {name: value for name, value in old._asdict().items() if name in Memory._fields}
    changed = {
        "window": window,
        "fixes": Fixes.none(jax.device_get(best.x)),
        "hypotheses": jax.tree.map(lambda *arrays: np.stack(arrays, 1), best, *[rival] * (HYPOTHESES - 1)),
        "alive": np.arange(HYPOTHESES) <= np.asarray(old.rivalled)[:, None],
    }
    memory = jax.tree.map(jnp.asarray, with_handicaps(Memory(**unchanged | changed)))
    return memory if lasting is None else upgraded(memory)


def _with_closed_form(channel: Channel) -> Channel:
    """Set a channel's closed form, which format 2 inferred from the channel's function."""
    forms: dict[Any, Any] = {
        measurements.pseudorange: "ranges",
        measurements.azimuth: "azimuth",
        measurements.bearing: "bearing",
        measurements.elevation: "elevation",
        measurements.altitude: "altitude",
    }
    return channel._replace(closed_form=forms.get(channel.function))
