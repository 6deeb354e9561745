"""From observation and navigation files to the measurement table."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from . import _atmosphere, _ephemerides, _rough, _signals, _time
from ._formats.android import read_android
from ._formats.navigation import Ionosphere, read_navigation
from ._formats.observations import COLUMNS, Observations, to_millisecond
from ._formats.rinex import read_rinex
from ._formats.rinex_text import separated
from ._formats.unpack import File
from ._omissions import Omissions
from ._orbits import with_orbits
from ._sigmas import with_sigmas
from ._signals import L1, SPEED_OF_LIGHT, SYSTEM

# A pseudorange includes the receiver's clock error, which is never ten seconds. No range rate reaches 1,000 km/s.
_LONGEST_RANGE, _FASTEST_RATE = 10 * SPEED_OF_LIGHT, 1e6
# Satellites are 19,000 to 45,000 km away. So every pseudorange of an epoch is within `_SPAN` metres of the one that is
# nearest to `_USUAL_RANGE`.
_USUAL_RANGE, _SPAN = 2e7, 3e7

_NUMBERS = "x y z vx vy vz range range_sigma range_rate range_rate_sigma"
_REMARKS = "cn0 sky_azimuth sky_elevation pseudorange satellite_clock ionosphere troposphere"


def measurement_table(
    observations: list[File], navigation: list[File], systems: str, mask: float, notes: list[str]
) -> pl.DataFrame:
    origin, omissions = observations[0].origin, Omissions()
    rows, epochs, ionospheres = _observed(observations, not navigation, omissions, notes)
    excess = (pl.col("pseudorange") - _USUAL_RANGE).abs()
    possible = (excess < _LONGEST_RANGE) & (excess < excess.min().over("epoch") + _SPAN)
    rows = omissions.keep(rows, possible, "with an impossible pseudorange")
    rows = _signals.choose(rows, omissions)
    rows = omissions.keep(rows, SYSTEM.is_in(list(systems)), "of systems that --systems leaves out")

    if navigation:
        ephemerides, ionospheres = read_navigation(navigation, notes)
        known = _ephemerides.catalogue(ephemerides)
        shift = _ephemerides.alignment(epochs, known, navigation[0].origin, notes)
        rows, epochs = rows.with_columns(pl.col("time", "epoch") + shift), epochs + shift
        rows = with_orbits(_ephemerides.assign(rows, known, omissions), ephemerides, omissions)
    else:
        rows = rows.with_columns(accuracy=0.0, age=0.0)
    if not rows.is_empty():
        rows = _located(rows, mask, omissions, notes)
    if rows.is_empty():
        if not str(omissions):
            raise origin.error("the observations have no satellite")
        raise origin.error(f"no measurement can be used. Left out: {omissions}")

    corrected = observations[0].kind == "decimeter"
    if not corrected:
        rows = _with_atmosphere(rows, ionospheres, "navigation" if navigation else "log", notes)
    rows = rows.with_columns(range=pl.col("range") - pl.col("ionosphere") - pl.col("troposphere"))
    rows = with_sigmas(_numbered(rows), ionosphere_known=bool(ionospheres) or corrected, notes=notes)
    if str(omissions):
        notes.append(origin.message(f"measurements left out: {omissions}"))
    return _arranged(rows, epochs)


def _observed(files: list[File], own_orbits: bool, omissions: Omissions, notes: list[str]) -> Observations:
    """The rows of all files, each once, and the times of all epochs."""
    files = list(separated(files))
    parts = [
        read_rinex(file, omissions, notes)
        if file.kind == "observations"
        else read_android(file, omissions, notes, own_orbits)
        for file in files
    ]
    numbered = [part.rows.with_columns(file=number) for number, part in enumerate(parts)]
    rows = pl.concat([pl.DataFrame(schema=COLUMNS), *numbered], how="diagonal")
    rows = rows.with_columns(epoch=to_millisecond(rows["time"].to_numpy()))
    signal = ("epoch", "satellite", "band")
    if len(files) > 1:
        clash = rows.filter(
            pl.col("pseudorange").n_unique().over(signal) > 1, pl.col("file").n_unique().over(signal) > 1
        )
        if not clash.is_empty():
            first, second = (files[number].origin for number in clash["file"].unique().sort()[:2])
            when = _time.span(clash["epoch"].to_numpy())
            raise second.error(f"its ranges differ from {first.name} for {when}; give one receiver's files at a time")
    rows = omissions.keep(rows, pl.struct(signal).is_first_distinct(), "given twice")
    epochs = np.unique(to_millisecond(np.concatenate([part.epochs for part in parts])))
    return Observations(rows, epochs, [one for part in parts for one in part.ionospheres])


def _numbered(rows: pl.DataFrame) -> pl.DataFrame:
    """Number the epochs, and each epoch's clocks, from 0."""
    rows = rows.sort("epoch", "clock", "station")
    return rows.with_columns(index=pl.col("epoch").rle_id(), group=pl.struct("epoch", "clock").rle_id())


def _located(rows: pl.DataFrame, mask: float, omissions: Omissions, notes: list[str]) -> pl.DataFrame:
    """Correct for the satellites' clocks, add a rough position, and drop blunders and satellites below the mask."""
    rate = pl.coalesce("rate", -SPEED_OF_LIGHT * pl.col("doppler") / _signals.carrier())
    rate = pl.when(rate.abs() < _FASTEST_RATE).then(rate)
    rows = _numbered(rows).with_columns(
        range=pl.col("pseudorange") + pl.col("satellite_clock"), range_rate=rate + pl.col("satellite_drift")
    )
    satellite = rows["x", "y", "z"].to_numpy().T
    receiver, sound = _rough.locate(satellite, *(rows[name].to_numpy() for name in ("range", "index", "group")))
    if receiver is None:
        notes.append("no epoch has enough satellites for a fix, so there is no mask and the atmosphere is not removed")
        unknown = pl.lit(None, pl.Float64)
        return rows.with_columns(rx=0.0, ry=0.0, rz=0.0, sky_azimuth=unknown, sky_elevation=unknown)
    rows = rows.with_columns(**dict(zip(("rx", "ry", "rz"), receiver)), **_atmosphere.look(satellite, receiver))
    rows = omissions.keep(rows, pl.Series(sound), f"over {_rough.BLUNDER / 1000:g} km from the fix of the others")
    return omissions.keep(rows, pl.col("sky_elevation") >= mask, f"below the mask of {mask:g}°")


def _with_atmosphere(
    rows: pl.DataFrame, ionospheres: Sequence[Ionosphere], source: str, notes: list[str]
) -> pl.DataFrame:
    if rows["sky_elevation"].has_nulls():
        return rows.with_columns(ionosphere=0.0, troposphere=0.0)
    if not ionospheres:
        notes.append(f"the {source} has no ionosphere coefficients, so only the night-time delay is removed")
    ionosphere = pl.lit(_atmosphere.ionosphere(ionospheres, rows)) * (L1 / _signals.carrier()) ** 2
    return rows.with_columns(ionosphere=ionosphere, troposphere=_atmosphere.troposphere(rows))


def _arranged(rows: pl.DataFrame, epochs: _time.GpsTimes) -> pl.DataFrame:
    """The public columns. An epoch with no measurement keeps one empty row, so that it has a row among the fixes."""
    labels = pl.DataFrame({"epoch": epochs, "label": np.datetime_as_string(_time.to_dates(epochs), "ms")})
    numbers = [name for name in _NUMBERS.split() if rows[name].null_count() < rows.height]  # There may be no Doppler.
    table = labels.join(rows, on="epoch", how="left", maintain_order="left_right")
    return table.select(
        pl.col("label").alias("epoch"), "station", "clock", *numbers, "band", *_REMARKS.split(), "lasting_sigma"
    )
