"""The table of measurements that `sync` returns. Its sigmas allow for the clocks and for the targets' own noise."""

from itertools import pairwise

import numpy as np
import polars as pl
from jaxtyping import Float
from scipy import sparse

import jaxtdoa as jt

from ..._columns import GEODETIC
from ..._errors import TableError
from ..instants import Instants, as_cells
from ..job import Job
from ..noise.fit import with_fitted_sigmas
from .detections import NONE, Mask, Numbers, Seconds, order_by
from .inputs import SyncInputs
from .keeper import KeptTime
from .synchronise import Synchronised

Variances = Float[np.ndarray, " rows"]

# The number of rows to which the targets' noise is fitted, and the degrees of freedom needed to fit it to within 20%.
_SAMPLE, _LEAST_SPARE = 8000, 12
# Targets get extra noise only if they seem noisier than the beacons by more than this factor. Otherwise the error of
# that estimate, added to all stations alike, would swamp the stations that are far better than the others.
_NOISIER = 1.1
# The number of rows whose clock variances are computed at a time.
_PIECE = 2**21
# Nine decimals are written, or twelve if a nanosecond is more than this share of the noise.
_COARSEST_ROUNDING = 0.1


def synced_table(inputs: SyncInputs, synced: Synchronised, kept: KeptTime, job: Job) -> tuple[pl.DataFrame, list[str]]:
    """Return a row for each detection that is kept, in order of ping and time, and any warnings."""
    fit, detections = synced.fit, inputs.detections
    since = synced.time.since(fit.origin)
    sent = np.full(synced.ping.max(initial=0) + 1, np.inf)
    np.minimum.at(sent, synced.ping, since)
    order = order_by(sent[synced.ping], synced.ping, since)
    rows, time, sent = synced.rows[order], synced.time[order], sent[synced.ping[order]]
    ping = np.cumsum(np.diff(synced.ping[order], prepend=NONE) != 0) - 1
    station, labels = detections.station[rows], inputs.labels[rows]

    of_clocks = np.concatenate([_clock_variances(inputs, synced, rows[part], ping[part]) for part in _parts(ping)])
    noise = pl.Series(fit.noise[station])
    digits = 9 if fit.network.speed * 1e-9 < _COARSEST_ROUNDING * fit.noise.min() else 12
    table = pl.DataFrame(
        {
            "epoch": labels.get_column("epoch", default=pl.Series(ping + 1)),
            **({"target": labels["target"]} if "target" in labels.columns else {}),
            "station": inputs.stations.given["station"].gather(station),
            "toa": as_cells(kept.from_common(time), inputs.notation, digits),
            **{column.name: column.gather(station) for column in _positions(inputs, synced)},
            "signal_speed": fit.speed(sent),
            "range_sigma": (noise**2 + of_clocks).sqrt(),
        }
    )
    if fit.network.position_sigma.any():
        table = table.with_columns(position_sigma=pl.Series(fit.position_sigma[station]))
    if "altitude" in labels.columns:
        sigma = _given(labels, inputs, station, "altitude_sigma", job.options.altitude_sigma)
        table = table.with_columns(labels["altitude"], sigma.alias("altitude_sigma"))

    given, warnings = _given(labels, inputs, station, "range_sigma", job.options.range_sigma), []
    is_target = (detections.source[rows] == NONE) & given.is_null().to_numpy()
    if is_target.any():
        unknowns = len(inputs.stations.axes) - fit.network.surface + 1 - ("altitude" in labels.columns)
        extra, warnings = _extra_variance(table, time, ping, is_target, unknowns, job)
        noise = (noise**2 + (extra or 0) * is_target).sqrt()
        cause = (
            "the targets' fixes cannot tell their noise, so that of the beacons is taken"
            if extra is None
            else "the targets' fixes show their noise"
        )
        job.notes.append(f"{cause}: {noise.filter(is_target).median():.3g} m; --range-sigma sets it")
    noise = given.fill_null(noise).clip(pl.Series(synced.misfits.stations[station]))
    return table.with_columns(range_sigma=(noise**2 + of_clocks).sqrt().round_sig_figs(4)), warnings


def _parts(ping: Numbers) -> list[slice]:
    """Split the rows into slices that hold whole pings."""
    edges = [0, *np.searchsorted(ping, ping[_PIECE::_PIECE]), len(ping)]
    return [slice(*ends) for ends in pairwise(edges)]


def _clock_variances(inputs: SyncInputs, synced: Synchronised, rows: Numbers, ping: Numbers) -> Variances:
    """Return each clock's variance relative to the others of its ping.

    A shared error moves only the time of sending.
    """
    fit, detections = synced.fit, inputs.detections
    if not len(rows):
        return np.zeros(0)
    piece, station, ping = fit.rough.piece[rows], detections.station[rows], ping - ping[0]
    time: Seconds = fit.rough.common(detections.reading[rows], piece).since(fit.origin)
    curves, counts = fit.posterior.curves, np.bincount(ping)
    samples = curves.sample(fit.curve[piece], (np.bincount(ping, time) / counts)[ping])
    share = fit.noise[station] ** -2 / np.bincount(ping, fit.noise[station] ** -2)[ping]
    means = sparse.csr_array((share, np.arange(len(ping)), np.append(0, np.cumsum(counts))))
    # Subtracting the weighted mean removes that share of each clock's error, which is restored here.
    at_knots = fit.posterior.variances(samples, means) / np.maximum(1 - share, 0.1)
    return at_knots + curves.unresolved(fit.curve[piece], time) * fit.wander[station] ** 2


def _positions(inputs: SyncInputs, synced: Synchronised) -> pl.DataFrame:
    """Return the stations' positions, in coordinates that `solve` reads with no option."""
    stations, position = inputs.stations, synced.fit.position
    if not inputs.earth_fixed:
        return pl.DataFrame(position, list(stations.axes), orient="row").select(pl.all().round(6))
    names = GEODETIC[:2] if synced.fit.network.surface else GEODETIC
    parts = zip(names, jt.ecef_to_geodetic(position), (11, 11, 6))
    return pl.DataFrame({name: np.asarray(part).round(decimals) for name, part, decimals in parts})


def _given(
    labels: pl.DataFrame, inputs: SyncInputs, station: Numbers, name: str, option: float | str | None
) -> pl.Series:
    """Return a sigma for each detection: its own cell, else its station's, else the option, else null."""
    cells = pl.repeat(None if isinstance(option, str) else option, labels.height, dtype=pl.Float64, eager=True)
    if name in inputs.stations.table:
        cells = inputs.stations.table.rows[name].gather(station).fill_null(cells)
    return labels[name].fill_null(cells) if name in labels.columns else cells


def _extra_variance(
    table: pl.DataFrame, time: Instants, ping: Numbers, chosen: Mask, unknowns: int, job: Job
) -> tuple[float | None, list[str]]:
    """Estimate the variance that targets have beyond that of the beacons, from the residuals of some of their fixes."""
    if np.maximum(np.bincount(ping[chosen]) - unknowns, 0).sum() < _LEAST_SPARE:
        return None, []
    pings = np.unique(ping[chosen])
    rows = np.flatnonzero(chosen & np.isin(ping, pings[:: 1 + chosen.sum() // _SAMPLE]))
    first = rows[np.searchsorted(ping[rows], ping[rows])]
    sample = table[rows].drop("target", strict=False).with_columns(epoch=ping[rows], toa=time[rows].after(time[first]))
    trial = Job("solve", {"range_sigma": "auto"}, job.report, [], None)
    try:
        before = trial.read(sample, None)
        after, doubts = with_fitted_sigmas(before, trial)
    except TableError:
        return None, []
    variances = [float(np.median(each.rows["range_sigma"].to_numpy())) ** 2 for each in (before, after)]
    warning = "the targets' times fit badly even on these clocks: check --speed, the stations and the beacons' places"
    extra = variances[1] - variances[0] if variances[1] > _NOISIER**2 * variances[0] else 0.0
    return extra, [warning] if doubts else []
