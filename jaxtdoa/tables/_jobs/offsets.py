"""Fitting each station's `range_offset` to a table of measurements."""

from dataclasses import replace

import numpy as np
import polars as pl
from jaxtyping import Float, Int

import jaxtdoa as jt

from .._checked.conversions import FIX, IS_REFERENCE, PAIRED
from .._checked.measurement_table import Measurements
from .._checked.projected_columns import as_written
from .._checked.station_table import StationsTable, missing_column
from .._checked.target_table import Targets
from .._columns import DIFFERENCES
from .._errors import listed, quoted
from .._files import label_keys, refuse_garbled
from .._limits import MAX_CALIBRATED_STATIONS, MAX_CALIBRATION_CELLS, MAX_CLOCKS
from .packing.batches import Batch, pack
from .packing.settings import solver_arguments
from .packing.slots import Slots, by_station

OFFSET, UNCERTAINTY = "range_offset", "sigma_range_offset"


def fit_offsets(
    measurements: Measurements, stations: StationsTable, truth: Targets | None, notes: list[str]
) -> tuple[pl.DataFrame, jt.Calibration]:
    """Return the stations table with its new offsets, and the fit. An undetermined offset keeps its old value."""
    origin, places = measurements.origin, stations.places(measurements.stations)
    refuse_garbled(stations.table, "station")
    if measurements.has_offsets:
        raise origin.error(f"its column '{OFFSET}' would override the fitted one; move it to the stations table")
    if unlisted := measurements.stations.filter(places.is_null()).drop_nulls().to_list():
        raise origin.error(f"unknown station {quoted(unlisted[0])}: {stations.table.origin.name} has no row for it")
    varies = (pl.col("offset_sigma").n_unique().over("station") > 1).any()
    if "offset_sigma" in measurements.rows.columns and measurements.rows.select(varies).item():
        raise origin.error("offset_sigma is the prior on a station's offset, so it must be the same on all its rows")
    batch = calibration_batch(_once_each(_as_ranges(measurements), notes))
    known = None if truth is None else jt.State(_surveyed(measurements, truth, notes))
    fit = jt.calibrate(batch.model, batch.observed, known=known, **solver_arguments(measurements))
    if "range_rate_difference" in measurements.kinds:
        notes.append(origin.message("range_rate_difference is left out, since range offsets do not affect it"))

    ranges, heard = fit.model.kinds[0], places.is_not_null().to_numpy()
    assert isinstance(ranges, jt.Range)
    change, sigma = np.full((2, stations.given.height), np.nan)
    for column, values in ((change, ranges.offset), (sigma, fit.uncertainty.offset[0])):
        column[places.drop_nulls().to_numpy()] = np.asarray(values)[heard]
    # The old offsets were subtracted as the measurements were read, so the fit gives the change.
    offset = pl.Series(OFFSET, stations.table.filled(OFFSET, 0.0) + change)
    found = pl.Series(np.isfinite(sigma))
    old = stations.given.get_column(OFFSET, default=offset.clear(len(offset)))
    if unknown := pl.Series(stations.labels).filter(~found).to_list():
        notes.append(f"the offset is not determined, and stays as it was, for {listed(unknown)}")
    columns = offset.zip_with(found, old), pl.Series(UNCERTAINTY, sigma, nan_to_null=True)
    return as_written(stations.given, measurements.options).with_columns(columns), fit


def _as_ranges(measurements: Measurements) -> Measurements:
    """Treat range differences as ranges with a bias, where the reference's range is zero.

    The reference may then vary from one fix to the next.
    """
    rows, kinds, options = measurements.rows, measurements.kinds, measurements.options
    if ("range" in kinds) == ("range_difference" in kinds):
        raise measurements.origin.error("offsets are fitted to one of 'range', 'toa', 'toa_ns' and 'range_difference'")
    if "range_difference" in kinds:
        if PAIRED in rows.columns:
            raise measurements.origin.error(
                "offsets are fitted to differences only if each fix has one reference, as they then stand for ranges"
            )
        ranges = pl.when(IS_REFERENCE).then(0.0).otherwise("range_difference")
        rows = rows.with_columns(range=ranges, range_sigma="range_difference_sigma")
        kinds, options = ("range", *kinds), replace(options, bias=True)
    rows = rows.drop(IS_REFERENCE, PAIRED, "reference", strict=False)
    return replace(measurements, rows=rows, kinds=tuple(k for k in kinds if k not in DIFFERENCES), options=options)


def _once_each(measurements: Measurements, notes: list[str]) -> Measurements:
    """Keep only a station's first range in each fix, because calibration has one slot for each station."""
    rows, first = measurements.rows, pl.struct(FIX, "station").is_first_distinct()
    if again := rows.select((~first).sum()).item():
        notes.append(
            measurements.origin.message(f"a station counts once in a fix, which leaves out {again:,} of the rows")
        )
        rows = rows.sort(FIX, "station", pl.col("range").is_null(), maintain_order=True).filter(first)
    return replace(measurements, rows=rows)


def calibration_batch(measurements: Measurements) -> Batch:
    """Pack all fixes into one batch, with station i in slot i."""
    origin, fixes, stations = measurements.origin, measurements.labels.height, len(measurements.stations)
    if measurements.rows["range"].is_null().all():
        raise origin.error("every range is empty, so there is no offset to fit")
    if not 2 <= stations <= MAX_CALIBRATED_STATIONS:
        raise origin.error(f"calibration takes 2 to {MAX_CALIBRATED_STATIONS:,} stations, not {stations:,}")
    if fixes > (most := MAX_CALIBRATION_CELLS // (stations * len(measurements.kinds)) ** 2):
        raise origin.error(f"with {stations:,} stations, calibration takes at most {most:,} fixes; use a sample")
    if (slots := by_station(np.arange(fixes), measurements.rows, stations)) is None:
        raise origin.error("a station has several clocks, but can have one offset; give it a label for each clock")
    return pack(measurements, replace(slots, clock=_linked(slots)) if measurements.options.bias else slots)


def _linked(slots: Slots) -> Int[np.ndarray, " stations"]:
    """Return a clock number for each group of stations that are linked by sharing the bias of some fix.

    No fix compares two such groups, so each has its own unobservable common offset. If all shared one clock, the
    unknown difference between the groups would leave every station's offset undetermined.
    """
    from scipy.sparse import coo_array, csgraph  # SciPy is slow to import, and only calibration needs this.

    rows = slots.rows.drop_nulls("range")
    station, first = rows.select("station", first=pl.col("station").first().over(FIX, "clock")).to_numpy().T
    links = coo_array((np.ones(len(station)), (station, first)), shape=(slots.width, slots.width))
    sets = csgraph.connected_components(links, directed=False)[1]
    # A station with no range belongs to no set, and any clock will do for it.
    sets = np.where(np.isin(np.arange(slots.width), station), sets, sets[station[0]])
    return sets if len(np.unique(sets)) <= MAX_CLOCKS else slots.clock


def _surveyed(measurements: Measurements, truth: Targets, notes: list[str]) -> Float[np.ndarray, "fixes axes"]:
    """Return each fix's true position, joined by its labels, or NaN. One row with no labels applies to all fixes."""
    table, names, labels = truth.table, truth.label_names, measurements.labels
    if not names:
        if table.rows.height > 1:
            raise missing_column(table, f"'epoch' or 'target', which joins it to {measurements.origin.name}")
        return np.repeat(truth.position, labels.height, axis=0)
    for name in names:
        if name not in labels.columns:
            raise table.origin.error(f"it has '{name}', but {measurements.origin.name} has none", table.header_line)
    fixes = pl.DataFrame([label_keys(labels[name]) for name in names])
    targets = table.rows.with_columns(label_keys(table.rows[name]) for name in names)
    position = fixes.join(targets, on=names, how="left", maintain_order="left").select(truth.axes).to_numpy()
    absent = np.isnan(position[:, 0])
    if absent.any():
        first = ", ".join(f"{name} {quoted(label)}" for name, label in zip(names, fixes.row(int(absent.argmax()))))
        if absent.all():
            raise table.origin.error(f"no row has the labels of a fix in {measurements.origin.name}, such as {first}")
        notes.append(
            table.origin.message(f"{absent.sum():,} of {len(absent):,} fixes are not surveyed, such as {first}")
        )
    return position
