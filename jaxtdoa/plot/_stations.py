"""Stations on a map, and their names."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.text import Annotation

from .._problem.channel import TRANSMITTER
from .._problem.kinds import pairs_of
from .._problem.model import Model
from ._canvas import INK, MOST_POINTS, sample
from ._plan import PlanView, finite

Labels = Sequence[object] | None

MOST_NUMBERED = 30  # More stations than this get no labels, unless the caller gives them.
NAME = "station name"  # This id marks a label, so that a plot laid over another does not write it twice.
BACKING = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.7}
AS_TYPED = {"parse_math": False, "usetex": False}


def station_names(model: Model, labels: Labels) -> list[str]:
    count = model.stations.position.shape[-2]
    if labels is not None and (isinstance(labels, str) or len(labels) != count):
        raise ValueError(f"labels must have one name for each of the {count} stations, but is {labels!r}")
    return [str(label) for label in (range(count) if labels is None else labels)]


def station_spots(view: PlanView, model: Model) -> Float[np.ndarray, "placements stations 2"]:
    """Where the stations are drawn: NaN for one that is missing or in space."""
    position = np.asarray(model.stations.position, float)
    count, dimension = position.shape[-2:]
    return view.grounded(sample(position.reshape(-1, count, dimension), max(1, MOST_POINTS // count)))


def transmitter_spots(view: PlanView, model: Model) -> Float[np.ndarray, "transmitters 2"]:
    """Where the transmitters of bistatic kinds are drawn, each once."""
    dimension = model.stations.position.shape[-1]
    given = (kind._station_parameters().get(TRANSMITTER, ()) for kind in model.kinds)
    places = np.concatenate([np.asarray(position, float).reshape(-1, dimension) for position in given])
    return np.unique(finite(view.grounded(sample(places, MOST_POINTS))), axis=0) if len(places) else np.zeros((0, 2))


def draw_stations(ax: Axes, view: PlanView, model: Model, labels: Labels, name: str = "stations") -> None:
    if len(senders := transmitter_spots(view, model)):
        ax.plot(*senders.T, "*", color=INK, markersize=12, mec="white", mew=0.8, zorder=4, label="transmitters")
    names, spots = station_names(model, labels), station_spots(view, model)
    if not len(places := np.unique(finite(spots), axis=0)):
        return
    size, edge = (9, 0.8) if len(places) <= max(len(names), MOST_NUMBERED) else (3, 0)
    ax.plot(*places.T, "^", color=INK, markersize=size, mec="white", mew=edge, zorder=4, label=name)
    if labels is None and len(names) > MOST_NUMBERED:
        return
    earlier = {note.xy: note for note in ax.texts if isinstance(note, Annotation) and note.get_gid() == NAME}
    for text, track in zip(names, spots.swapaxes(0, 1)):
        if not len(track := finite(track)):
            continue
        if (spot := tuple(track[0])) not in earlier:
            note = ax.annotate(text, spot, (5, 5), textcoords="offset points", fontsize="small", gid=NAME, zorder=5)
            note.set(color=INK, bbox=BACKING, **AS_TYPED)
        elif labels is not None:
            earlier[spot].set_text(text)


def require_one_scene(model: Model) -> None:
    """Raise if the model has batch axes. The nodes of a map are its batch, so the model must have none of its own."""
    stations = model.stations
    ranks = [(stations.position, 2), (stations.velocity, 2), (stations.position_sigma, 1), (model.covariance, 2)]
    ranks += [(part, 1) for kind in model.kinds for part in (kind.sigma, kind._offset(), kind._offset_sigma())]
    ranks += [(rows, 2) for kind in model.kinds for rows in kind._station_parameters().values()]
    ranks += [
        (stations.velocity_sigma, 1),
        (model.speed, 1),
        (model.speed_sigma, 0),
        *((pairs_of(kind), 2) for kind in model.kinds),
    ]
    for array, rank in ranks:
        if array is not None and jnp.ndim(array) > rank:
            raise ValueError(f"a map needs one model for all targets, but it has a part of shape {array.shape}")
