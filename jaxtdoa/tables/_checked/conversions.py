"""The measurement columns, brought to one column and one sigma for each kind, in metres and seconds."""

import numpy as np
import polars as pl

import jaxtdoa as jt

from .._columns import DIFFERENCES, KINDS, MEASURED, RATES, REMARKS, TIMES, VELOCITY
from .._errors import listed
from .._files.table import Table
from .._options import Options, flag
from .station_table import missing_column

FIX = "fix"
IS_REFERENCE = "is_reference"


def choose_columns(table: Table, stations: Table | None, options: Options, notes: list[str]) -> Table:
    """Drop the columns that do not count, before anything in them is taken for a fault."""
    left_out = []
    for name in REMARKS:
        sigma = f"{name}_sigma"
        if name in table and not (sigma in table or (stations and sigma in stations) or getattr(options, sigma)):
            left_out.append(f"{name} is left out because it has no sigma; give {flag(sigma)} to use it")
            table = table.without(name)
    if not any(name in table for name in MEASURED if name != "altitude"):
        if any("altitude" not in remark for remark in left_out):
            raise table.origin.error(f"nothing to solve from: {left_out[-1]}", table.header_line)
        raise missing_column(table, "'range', 'toa', 'toa_ns', 'range_rate', 'range_difference' or the like")
    notes.extend(table.origin.message(remark) for remark in left_out)
    for rivals in (("range", *TIMES), ("range_rate", "doppler_hz")):
        if len(present := [name for name in rivals if name in table]) > 1:
            raise table.origin.error(
                f"columns {listed(present)} give the same measurement; keep one", table.header_line
            )
    if "doppler_hz" not in table:
        table = table.without("carrier_hz")
    elif "carrier_hz" not in table:
        raise missing_column(table, "'carrier_hz', which doppler_hz needs")
    if not any(name in table for name in RATES):
        table = table.without(*VELOCITY)
    if not any(name in table for name in DIFFERENCES):
        table = table.without("reference")
    return table


def convert_kinds(table: Table, options: Options, notes: list[str]) -> Table:
    """Leave `range` for times and `range_rate` for shifts, and give each kind its full column of sigmas."""
    times = next((name for name in TIMES if name in table), None)
    if times is not None:
        table = table.with_columns(range=_ranges_from_times(table, times, options))
    if "doppler_hz" in table:
        table = table.with_columns(range_rate=_rates_from_shifts(table, options))
    if "range_offset" in table:
        table = _without_offsets(table)
    kinds = [kind for kind in KINDS if kind in table]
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
        _check_resolution(table, times, options)
    if "altitude" in table:
        altitude = pl.col("altitude")
        table.refuse(
            altitude != altitude.drop_nulls().first().over(FIX),
            lambda row: f"altitude {row['altitude']} differs from that on an earlier row of the same fix",
        )
    return table.without(*TIMES, "doppler_hz", "carrier_hz", "range_offset")


def _metres_per_tick(times: str, options: Options) -> float:
    return options.signal_speed * (1e-9 if times == "toa_ns" else 1)


def _ranges_from_times(table: Table, times: str, options: Options) -> pl.Expr:
    time = pl.col(times)
    if options.bias:
        # Subtracted in the column's own exact type. Only what is left fits a float.
        finite = time.filter(time.is_finite()) if table.rows[times].dtype.is_float() else time
        time = time - finite.min().over(FIX)
    return time.cast(pl.Float64) * _metres_per_tick(times, options)


def _check_resolution(table: Table, times: str, options: Options) -> None:
    """Times since 1970 that were stored as floats have lost tens of metres, and could still fit well."""
    if table.rows[times].dtype.is_float():
        step = np.spacing(np.abs(table.rows[times].to_numpy())) * _metres_per_tick(times, options)
        table.with_columns(step=pl.Series(step, nan_to_null=True)).refuse(
            (pl.col("step") > pl.col("range_sigma")) & (pl.col("range_sigma") > 0),
            lambda row: (
                f"{times} is stored as a floating-point number, which here resolves only {row['step']:.3g} m, "
                "more than its sigma; store the times as text, or as whole nanoseconds"
            ),
        )


def _rates_from_shifts(table: Table, options: Options) -> pl.Series:
    carrier = pl.col("carrier_hz")
    usable = ((carrier > 0) & carrier.is_finite()).fill_null(False)
    table.refuse(pl.col("doppler_hz").is_not_null() & ~usable, "doppler_hz needs a carrier_hz above 0")
    shifts, carriers = (table.rows[name].to_numpy() for name in ("doppler_hz", "carrier_hz"))
    return pl.Series(np.asarray(jt.doppler_to_range_rate(shifts, carriers, options.signal_speed)), nan_to_null=True)


def _without_offsets(table: Table) -> Table:
    offset = pl.col("range_offset").fill_null(0)
    if "range" in table:
        table = table.with_columns(pl.col("range") - offset)
    if "range_difference" in table:
        table = table.with_columns(pl.col("range_difference") - offset + offset.filter(IS_REFERENCE).first().over(FIX))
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
