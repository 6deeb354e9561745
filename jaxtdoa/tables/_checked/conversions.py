"""The measurement columns, brought to one column and one sigma for each kind, in metres and seconds."""

import numpy as np
import polars as pl

import jaxtdoa as jt

from .._columns import AXES, DIFFERENCES, GEODETIC, KINDS, RATES, REMARKS, STAND_INS, TIMED, TIMES, VELOCITY
from .._files import label_keys
from .._files.table import LINE, Table
from .._files.times import DAY, EXACT
from .._options import Options, flag

FIX = "fix"
IS_REFERENCE = "is_reference"
PAIRED = "paired"
SPEED = "signal_speed"

# As in the solver: past this many sigmas, the rounding of a number would show in the fix.
_COARSEST_ROUNDING = 0.5
_EARTH_RADIUS = 6.4e6


def convert_speeds(table: Table, options: Options, notes: list[str]) -> Table:
    """Fill in what options stand in for, and leave `range_difference` for `tdoa`. A column of speeds stays."""
    timed = table.among(*TIMED)
    # A fitted speed bears on metres too, as they were made from times.
    if options.speed is not None and options.speed_sigma is None and not timed:
        notes.append(table.origin.message("--speed converts nothing, as there is no toa, tdoa or doppler_hz"))
    if SPEED in table:
        table.refuse(~pl.col(SPEED).is_between(0, np.inf, "none"), f"{SPEED} must be a number above 0")
        if options.speed is None and timed:
            unknown = pl.any_horizontal(pl.col(timed).is_not_null()) & pl.col(SPEED).is_null()
            table.note(unknown, f"no {SPEED}, so that of light is assumed; --speed sets it", notes)
        table = table.filled_with(SPEED, options.signal_speed)
    if "tdoa" in table:
        table = table.with_columns(range_difference=pl.col("tdoa") * _speed(table, options)).without("tdoa")
    for name, option, users in (("carrier_hz", "carrier", ("doppler_hz",)), ("reference", "reference", DIFFERENCES)):
        if (value := getattr(options, option)) is None:
            continue
        if table.among(*users):
            if name == "reference" and name in table:
                table = table.with_columns(label_keys(table.rows[name]))
            table = table.filled_with(name, str(value) if name == "reference" else float(value))
        else:
            notes.append(table.origin.message(f"{flag(option)} is left out, as there is no {users[0]}"))
    return table


def _speed(table: Table, options: Options) -> pl.Expr:
    return pl.col(SPEED) if SPEED in table else pl.lit(float(options.signal_speed))


def convert_kinds(table: Table, options: Options, notes: list[str]) -> Table:
    """Leave `range` for times and `range_rate` for shifts, and give each kind its full column of sigmas."""
    times = next(iter(table.among(*TIMES)), None)
    if times is not None:
        table = _past_midnight(table, times, options)
        table = table.with_columns(range=_ranges_from_times(table, times, options))
    if "doppler_hz" in table:
        table = table.with_columns(range_rate=_rates_from_shifts(table, options))
    if "bearing" in table:
        table = _azimuths_from_bearings(table, options, notes)
    if "range_offset" in table:
        table = _without_offsets(table)
    kinds = table.among(*KINDS)
    sigmas = {f"{kind}_sigma": _sigmas(table, kind, options, notes) for kind in kinds}
    table = table.with_columns(**sigmas)
    for kind in kinds:
        value, sigma = pl.col(kind), pl.col(f"{kind}_sigma")
        if kind in REMARKS:
            table.note(value.is_not_null() & sigma.is_null(), f"{kind} is left out because it has no sigma", notes)
            table = table.with_columns(pl.when(sigma.is_not_null()).then(value).alias(kind))
        table.note(value.is_infinite(), f"{kind} is infinite, so its fix is bad_input", notes)
        table.note(value.is_not_null() & (sigma <= 0), f"{kind}_sigma is not above 0, so its fix is bad_input", notes)
    if times is not None:
        _check_resolution(table, times, options, notes)
    if SPEED in table:
        table = _speeds_of_signals(table)
    if "altitude" in table:
        altitude = pl.col("altitude")
        table.refuse(
            altitude != altitude.drop_nulls().first().over(FIX),
            lambda row: f"altitude {row['altitude']} differs from that on an earlier row of the same fix",
        )
    return table.without(*TIMES, "doppler_hz", "carrier_hz", "range_offset", "bearing", "bearing_sigma")


def _past_midnight(table: Table, times: str, options: Options) -> Table:
    """With a day added where a signal arrives at some stations after midnight."""
    if table.notation != "time of day" or not options.bias:
        return table
    toa = pl.col(times)
    return table.with_columns(pl.when(toa.max().over(FIX) - toa > DAY // 2).then(toa + DAY).otherwise(toa))


def first_arrivals(table: Table, options: Options, fixes: int) -> pl.Series | None:
    """The exact seconds that `convert_kinds` takes off each fix's times of arrival, or None if it takes off none."""
    if (times := next(iter(table.among(*TIMES)), None)) is None or not options.bias:
        return None
    rows = _past_midnight(table, times, options).rows.select(FIX, pl.col(times).cast(EXACT, strict=False))
    earliest = rows.group_by(FIX).agg(pl.col(times).min())
    every_fix = pl.DataFrame({FIX: pl.int_range(fixes, dtype=rows[FIX].dtype, eager=True)})  # pyright: ignore
    ticks = every_fix.join(earliest, FIX, "left", maintain_order="left")[times]
    return ticks / 10**9 if times == "toa_ns" else ticks


def _speeds_of_signals(table: Table) -> Table:
    """A row that times no signal takes its fix's greatest speed, so that it never sets that."""
    timed = [pl.col(kind).is_not_null() for kind in table.among(*KINDS) if kind not in REMARKS]
    speed = pl.when(pl.any_horizontal(pl.lit(False), *timed)).then(SPEED)
    return table.with_columns(pl.coalesce(speed, speed.max().over(FIX), SPEED).alias(SPEED))


def _metres_per_tick(table: Table, times: str, options: Options) -> pl.Expr:
    return _speed(table, options) * (1e-9 if times == "toa_ns" else 1)


def _ranges_from_times(table: Table, times: str, options: Options) -> pl.Expr:
    time = pl.col(times)
    if options.bias:
        # Subtracted in the column's own exact type. Only what is left fits a float.
        finite = time.filter(time.is_finite()) if table.rows[times].dtype.is_float() else time
        time = time - finite.min().over(FIX)
    return time.cast(pl.Float64) * _metres_per_tick(table, times, options)


def _check_resolution(table: Table, times: str, options: Options, notes: list[str]) -> None:
    """Times since 1970 that were stored as floats have lost tens of metres, and could still fit well."""
    if options.bias and table.rows["range"].max() == 0 and table.rows.drop_nulls("range")[FIX].is_duplicated().any():
        text = f"{times} is the same at all stations of each fix; a spreadsheet may have rounded it, as to 1.7E+18"
        notes.append(table.origin.message(text))
    if table.rows[times].dtype.is_float():
        ticks = pl.Series(np.spacing(np.abs(table.rows[times].to_numpy())), nan_to_null=True)
        table = table.with_columns(step=pl.lit(ticks) * _metres_per_tick(table, times, options))
        if row := table.first((pl.col("step") > pl.col("range_sigma")) & (pl.col("range_sigma") > 0)):
            cause = f"{times} is stored as a floating-point number, which here resolves only {row['step']:.3g} m"
            remedy = "store the times as text, or as whole nanoseconds"
            raise table.origin.error(f"{cause}, more than its sigma; {remedy}", row[LINE])


def _rates_from_shifts(table: Table, options: Options) -> pl.Series:
    carrier = pl.col("carrier_hz")
    usable = ((carrier > 0) & carrier.is_finite()).fill_null(False)
    table.refuse(pl.col("doppler_hz").is_not_null() & ~usable, "doppler_hz needs a carrier_hz above 0")
    shifts, carriers = (table.rows[name].to_numpy() for name in ("doppler_hz", "carrier_hz"))
    speed = table.rows[SPEED].to_numpy() if SPEED in table else options.signal_speed
    return pl.Series(np.asarray(jt.doppler_to_range_rate(shifts, carriers, speed)), nan_to_null=True)


def _azimuths_from_bearings(table: Table, options: Options, notes: list[str]) -> Table:
    """A bearing turns from north towards east, and an azimuth from east towards north."""
    given = pl.lit(options.bearing_sigma, pl.Float64)
    sigma = pl.col("bearing_sigma").fill_null(given) if "bearing_sigma" in table else given
    table.note(pl.col("bearing").is_not_null() & sigma.is_null(), "bearing is left out because it has no sigma", notes)
    azimuth = pl.when(sigma.is_not_null()).then((90 - pl.col("bearing")).radians())
    return table.with_columns(azimuth=azimuth, azimuth_sigma=sigma.radians())


def coarse_fixes(table: Table, geodetic: bool) -> pl.Series | None:
    """The fixes with a number that was stored in a float too short for its sigma. None if there is no such fix."""
    steps: dict[str, list[pl.Expr]] = {kind: [] for kind in table.among(*KINDS)}
    for name, epsilon in table.epsilon.items():
        if name in (*AXES, *GEODETIC[:2]) and (name in GEODETIC) == geodetic and (geodetic or name in table):
            # An angle's rounding, as a length on the ground.
            angle = pl.arctan2("y", "x") if name == "longitude" else (pl.col("z") / _EARTH_RADIUS).arctan()
            size, kinds = angle * _EARTH_RADIUS if geodetic else pl.col(name), ("range", "range_difference")
        elif name in VELOCITY and name in table:
            size, kinds = pl.col(name), RATES
        else:
            kinds = [kind for kind in steps if name in (kind, *STAND_INS.get(kind, ()))]
            size = pl.col(kinds)
        for kind in steps.keys() & kinds:
            steps[kind].append(size.abs() * epsilon)
    coarse = [
        (pl.max_horizontal(each) > _COARSEST_ROUNDING * pl.col(f"{kind}_sigma"))
        & pl.col(kind).is_finite()
        & (pl.col(f"{kind}_sigma") > 0)
        for kind, each in steps.items()
        if each
    ]
    fixes = table.rows.filter(pl.any_horizontal(coarse))[FIX].unique() if coarse else None
    return None if fixes is None or fixes.is_empty() else fixes


def _without_offsets(table: Table) -> Table:
    offset = pl.col("range_offset").fill_null(0)
    if "range" in table:
        table = table.with_columns(pl.col("range") - offset)
    if "range_difference" in table:
        other = offset.filter(IS_REFERENCE).first().over(FIX)
        if PAIRED in table:
            references = table.rows.filter(IS_REFERENCE).select(FIX, reference="station", other=offset)
            other = pl.lit(table.rows.join(references, [FIX, "reference"], "left", maintain_order="left")["other"])
        table = table.with_columns(pl.col("range_difference") - offset + other)
    return table


def _sigmas(table: Table, kind: str, options: Options, notes: list[str]) -> pl.Expr:
    """The cell, else the option. A sigma is one station's, so a difference can take that of the plain kind."""
    names = dict.fromkeys((f"{kind}_sigma", f"{kind.removesuffix('_difference')}_sigma"))
    sources: list[pl.Expr] = []
    for name in names:
        if name in table:
            sources.append(pl.col(name))
        if (option := getattr(options, name)) is not None:
            sources.append(pl.lit(float(option)))
    given = table.with_columns(sigma=pl.coalesce(*sources, pl.lit(None, pl.Float64)))
    sigma, name = pl.col("sigma"), f"{kind}_sigma"
    if kind in DIFFERENCES and given.rows["sigma"].has_nulls():
        typical = sigma.mean().over(FIX)
        borrows = pl.col(IS_REFERENCE) & sigma.is_null() & typical.is_not_null()
        given.note(borrows, f"the reference has no {name}, so it takes the mean of the other stations'", notes)
        given = given.with_columns(sigma=pl.when(borrows).then(typical).otherwise(sigma))
    if kind in REMARKS:
        return pl.lit(given.rows["sigma"])
    assumed = f"no sigma for {kind}, so 1 {'m/s' if kind in RATES else 'm'} is assumed; {flag(name)} sets it"
    if given.rows["sigma"].is_null().all():
        notes.append(table.origin.message(assumed))
    else:
        given.note(pl.col(kind).is_not_null() & sigma.is_null(), assumed, notes)
    return pl.lit(given.rows["sigma"].fill_null(1.0))
