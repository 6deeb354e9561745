"""The jobs' pictures. Each function imports `jaxtdoa.plot` itself, so a job with no picture needs no Matplotlib."""

import functools
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

import jaxtdoa as jt

from .._checked.measurement_table import Measurements
from .._checked.transmitters import TRANSMITTER, TRANSMITTER_AXES
from .._errors import inert
from .._files import label_keys
from .area import Area
from .offsets import OFFSET, UNCERTAINTY
from .packing.network import Network

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More names, or longer ones, hide the picture.
_MOST_NAMED, _LONGEST_NAME = 50, 24
# The most positions of moving stations that are drawn, for all stations together.
_MOST_PLACES = 5000
# An error bar of this many standard deviations on each side holds 95%.
_BAR = 1.96


def positions_only(fix: jt.Fix) -> jt.Fix:
    """Return a batch of fixes without the parts whose shapes differ from one batch to the next."""
    covariance = jt.Covariance(fix.covariance.position, range(fix.position.shape[-1]), range(0))
    state, rival = jt.State(fix.position), jt.State(fix.alternate.position)
    return replace(fix, state=state, alternate=rival, covariance=covariance, residuals=[], used=[])


def fixes(ax: "Axes", measurements: Measurements, fix: jt.Fix, track: np.ndarray | None) -> None:
    """Draw the fixes. If `track` gives each fix's target, they are in order of time and are drawn as tracks."""
    from jaxtdoa import plot

    count = len(measurements.stations)
    places = measurements.rows.select("station", *measurements.axes).drop_nulls().unique(maintain_order=True)
    places = places.with_columns(turn=pl.int_range(pl.len()).shuffle(0).over("station"))
    places = places.filter(pl.col("turn") <= _MOST_PLACES // count)
    turn = places["turn"].to_numpy()
    tracks = np.full((turn.max(initial=0) + 1, count, len(measurements.axes)), np.nan)
    tracks[turn, places["station"].to_numpy()] = places.select(measurements.axes).to_numpy()
    model = jt.Model(jt.Stations(tracks, frame=measurements.frame), [_drawn_kind(measurements)])
    draw = plot.fixes if track is None else functools.partial(plot.track, target=track)
    draw(model, fix, labels=_names(measurements.stations), ax=ax)


def _drawn_kind(measurements: Measurements) -> jt.Range | jt.BistaticRange:
    """Return a kind whose only purpose is to pass any transmitters to the picture, one in each entry of a batch."""
    if TRANSMITTER not in measurements.rows.columns:
        return jt.Range()
    places = measurements.rows.select(TRANSMITTER_AXES[: len(measurements.axes)]).drop_nulls()
    places = places.unique(maintain_order=True).head(_MOST_PLACES).to_numpy()
    return jt.BistaticRange(jt.Stations(places[:, None, None], frame=measurements.frame)) if len(places) else jt.Range()


def bound_map(ax: "Axes", network: Network, area: Area) -> None:
    from jaxtdoa import plot

    spots, origin = np.asarray(area.position(area.grid([np.linspace(0, 1, 9)] * 3))), None
    if area.earth_fixed:
        origin = area.position((area.lower + area.upper)[None] / 2)[0]
        spots = np.asarray(jt.ecef_to_enu(spots, origin))
    extent = [float(end(spots[:, axis])) for axis in (0, 1) for end in (np.min, np.max)]
    height, labels = area.lower[2] if len(area.lower) == 3 else 0.0, _names(network.stations.given["station"])
    plot.bound_map(network.model, "horizontal", extent=extent, height=height, labels=labels, origin=origin, ax=ax)


def placement(ax: "Axes", network: Network, after: jt.Model, targets: jt.State) -> None:
    from jaxtdoa import plot

    plot.placement(network.model, after, targets, labels=_names(network.stations.given["station"]), ax=ax)


def offsets(ax: "Axes", stations: pl.DataFrame) -> None:
    places, sigma = np.arange(stations.height), stations[UNCERTAINTY].to_numpy()
    offset = np.where(np.isnan(sigma), np.nan, stations[OFFSET].to_numpy())
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.errorbar(offset, places, xerr=_BAR * sigma, fmt="o", markersize=4, capsize=4)
    ax.set(xlabel="range offset (m), with its 95% interval", ylabel="station", ylim=(len(places) - 0.5, -0.5))
    ax.grid(alpha=0.3)
    if names := _names(stations["station"]):
        names = [name + " (undetermined)" * bool(unknown) for name, unknown in zip(names, np.isnan(sigma))]
        ax.set_yticks(places, names, parse_math=False)


def _names(labels: pl.Series) -> list[str] | None:
    if len(labels) > _MOST_NAMED:
        return None
    names = map(inert, label_keys(labels).fill_null(""))
    return [name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}..." for name in names]
