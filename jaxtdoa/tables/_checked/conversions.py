"""Converting the measurements to one column of values and one of sigmas for each kind, in the standard units."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from .._columns import (
    AXES,
    DIFFERENCES,
    GEODETIC,
    KINDS,
    LABELS,
    NEEDED,
    RATES,
    REFERENCED,
    REMARKS,
    SCHEMA,
    STAND_INS,
    TIMED,
    TIMES,
    VELOCITY,
    users_of,
)
from .._files import label_keys
from .._files.table import LINE, Table
from .._files.timestamps import DAY, EXACT
from .._options import AUTO, Options, flag
from .._units import size_of

FIX = "fix"
IS_REFERENCE = "is_reference"
PAIRED = "paired"
SPEED = "signal_speed"

# As in the solver: past this many sigmas, the rounding of a number would show in the fix.
_COARSEST_ROUNDING = 0.5
_EARTH_RADIUS = 6.4e6
_DISTANCES = ("range", "range_difference", "bistatic_range")
# Clocks are far apart beyond this many metres, which is an hour at the speed of light. A float resolves 0.1 mm there.
_FAR_APART = 1e12


def fill_needs(table: Table, options: Options, notes: list[str]) -> Table:
    """Fill in the columns that measurements need from the options that stand in for them, and convert differences."""
    table = _with_speeds(table, options, notes)
    for name in NEEDED:
        option = SCHEMA[name].option
        if name == SPEED or option is None or (value := getattr(options, option)) is None:
            continue
        if not table.among(*users_of(name)):
            notes.append(table.origin.message(f"{flag(option)} is left out, as there is no {users_of(name)[0]}"))
        elif name in LABELS:
            keyed = table.with_columns(label_keys(table.rows[name])) if name in table else table
            table = keyed.filled_with(name, str(value))
        else:
            table = table.filled_with(name, float(value))
    # Differences are converted first, because their references get rows of their own before the other kinds are
    # converted.
    for name in table.among(*REFERENCED):
        if SCHEMA[name].convert:
            table = _converted(table, name, options, notes).without(name)
    return table


def _with_speeds(table: Table, options: Options, notes: list[str]) -> Table:
    """Fill the empty cells of any column of speeds. If there is no such column, the option applies to all rows."""
    timed = table.among(*TIMED)
    # A fitted speed affects ranges in metres too, as those were computed from times.
    if options.speed is not None and options.speed_sigma is None and not timed:
        notes.append(table.origin.message("--speed converts nothing, as there is no toa, tdoa or doppler_hz"))
    if SPEED not in table:
        return table
    table.refuse(~pl.col(SPEED).is_between(0, np.inf, "none"), f"{SPEED} must be a number above 0")
    if options.speed is None and timed:
        unknown = pl.any_horizontal(pl.col(timed).is_not_null()) & pl.col(SPEED).is_null()
        table.note(unknown, f"no {SPEED}, so that of light is assumed; --speed sets it", notes)
    return table.filled_with(SPEED, options.signal_speed)


def signal_speeds(table: Table, options: Options) -> pl.Expr:
    """Return each row's signal speed, in m/s."""
    given = pl.lit(float(options.signal_speed))
    return pl.col(SPEED).fill_null(given) if SPEED in table else given


def _in_own_kind(table: Table, name: str, values: pl.Expr, options: Options) -> pl.Expr:
    """Convert values of the column `name` to its kind, by the conversion in its schema record."""
    column = SCHEMA[name]
    assert column.convert is not None
    numbers = (each for each in column.needs if each not in LABELS)
    return column.convert(
        values, *(signal_speeds(table, options) if each == SPEED else pl.col(each) for each in numbers)
    )


def _converted(table: Table, name: str, options: Options, notes: list[str]) -> Table:
    """Add the column of the kind that the column `name` is converted to."""
    column, values = SCHEMA[name], pl.col(name)
    for needed in (each for each in column.needs if each not in (*LABELS, SPEED)):
        usable = ((pl.col(needed) > 0) & pl.col(needed).is_finite()).fill_null(False)
        table.refuse(values.is_not_null() & ~usable, f"{name} needs a {needed} above 0")
    if column.is_clock_reading:
        table = _past_midnight(table, name, options)
        values = _since_earliest(table, name, options, notes).cast(pl.Float64)
    if column.has_sigma:
        sigma = _given_sigmas(table, [f"{name}_sigma"], options)
        table.note(values.is_not_null() & sigma.is_null(), f"{name} is left out because it has no sigma", notes)
        table = table.with_columns((sigma * column.sigma_factor).alias(f"{column.kind}_sigma"))
        table, values = (
            table.without(f"{name}_sigma"),
            pl.when(pl.col(f"{column.kind}_sigma").is_not_null()).then(values),
        )
    return table.with_columns(_in_own_kind(table, name, values, options).alias(str(column.kind)))


def convert_kinds(table: Table, options: Options, notes: list[str]) -> Table:
    """Leave each measurement under the name of its kind, and give each kind its full column of sigmas."""
    stand_ins = table.among(*(name for names in STAND_INS.values() for name in names))
    for name in stand_ins:
        table = _converted(table, name, options, notes)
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
    for toa_column in table.among(*TIMES):
        _check_resolution(table, toa_column, options, notes)
    if SPEED in table:
        table = _speeds_of_signals(table)
    if "altitude" in table:
        altitude = pl.col("altitude")
        table.refuse(
            altitude != altitude.drop_nulls().first().over(FIX),
            lambda row: f"altitude {row['altitude']} differs from that on an earlier row of the same fix",
        )
    spent = (name for name in NEEDED if name not in (*LABELS, SPEED))
    return table.without(*stand_ins, *spent, "range_offset")


def _past_midnight(table: Table, toa_column: str, options: Options) -> Table:
    """Add a day to the times of a signal that reached some of the stations after midnight."""
    if table.notation != "time of day" or not options.bias:
        return table
    toa = pl.col(toa_column)
    return table.with_columns(pl.when(toa.max().over(FIX) - toa > DAY // 2).then(toa + DAY).otherwise(toa))


def _in_seconds(ticks: pl.Expr, toa_column: str) -> pl.Expr:
    """Convert ticks in the unit of `toa_column` to exact seconds."""
    per_second = int(size_of(toa_column, "s") or 1)
    return ticks if per_second == 1 else ticks / per_second


def _earliest(table: Table, toa_column: str, *keys: str) -> pl.Expr:
    time = pl.col(toa_column)
    finite = time.filter(time.is_finite()) if table.rows[toa_column].dtype.is_float() else time
    return finite.min().over(*keys)


def _origins(table: Table, toa_column: str, options: Options) -> tuple[str, ...]:
    """Return the keys of the rows that share an earliest time: the fix, and the clock if clocks are far apart."""
    if "clock" not in table:
        return (FIX,)
    lead = (_earliest(table, toa_column, FIX, "clock") - _earliest(table, toa_column, FIX)).cast(pl.Float64)
    return (FIX, "clock") if table.first(_in_own_kind(table, toa_column, lead, options) > _FAR_APART) else (FIX,)


def _since_earliest(table: Table, toa_column: str, options: Options, notes: list[str]) -> pl.Expr:
    """Subtract each fix's earliest time in the column's exact type, so that the remainder fits a float.

    With no bias the values are times of flight, and are left as they are.
    """
    if not options.bias:
        return pl.col(toa_column)
    if "clock" in (origins := _origins(table, toa_column, options)):
        notes.append(
            table.origin.message(f"the clocks are far apart, so each bias counts from its own earliest {toa_column}")
        )
    return pl.col(toa_column) - _earliest(table, toa_column, *origins)


def first_arrivals(table: Table, options: Options) -> pl.Series | None:
    """Return the exact seconds that `convert_kinds` subtracts from each time of arrival, if it subtracts any."""
    if (toa_column := next(iter(table.among(*TIMES)), None)) is None or not options.bias:
        return None
    table = _past_midnight(table, toa_column, options)
    earliest = _earliest(table, toa_column, *_origins(table, toa_column, options)).cast(EXACT, strict=False)
    return table.rows.select(_in_seconds(earliest, toa_column)).to_series()


def _speeds_of_signals(table: Table) -> Table:
    """Give a row that times no signal the greatest speed of its fix, so that its own cell has no effect."""
    timed = [pl.col(kind).is_not_null() for kind in table.among(*KINDS) if kind not in REMARKS]
    speed = pl.when(pl.any_horizontal(pl.lit(False), *timed)).then(SPEED)
    return table.with_columns(pl.coalesce(speed, speed.max().over(FIX), SPEED).alias(SPEED))


def _check_resolution(table: Table, toa_column: str, options: Options, notes: list[str]) -> None:
    """Check that the times were stored finely enough. Unix times in floats lose tens of metres, yet can fit well."""
    if options.bias and table.rows["range"].max() == 0 and table.rows.drop_nulls("range")[FIX].is_duplicated().any():
        text = f"{toa_column} is the same at all stations of each fix; a spreadsheet may have rounded it, as to 1.7E+18"
        notes.append(table.origin.message(text))
    if table.rows[toa_column].dtype.is_float():
        ticks = pl.Series(np.spacing(np.abs(table.rows[toa_column].to_numpy())), nan_to_null=True)
        table = table.with_columns(step=_in_own_kind(table, toa_column, pl.lit(ticks), options))
        if row := table.first((pl.col("step") > pl.col("range_sigma")) & (pl.col("range_sigma") > 0)):
            cause = f"{toa_column} is stored as a floating-point number, which here resolves only {row['step']:.3g} m"
            remedy = "store the times as text, or as whole nanoseconds"
            raise table.origin.error(f"{cause}, more than its sigma; {remedy}", row[LINE])


def coarse_fixes(table: Table, geodetic: bool, grid: Mapping[str, float]) -> pl.Series | None:
    """Return the fixes that have a value stored in a float too coarse for its sigma, or None if there are none.

    If x and y were in a projected system, `grid` has their magnitudes.
    """
    steps: dict[str, list[pl.Expr]] = {kind: [] for kind in table.among(*KINDS)}
    for name, epsilon in table.epsilon.items():
        if name in grid:
            size, kinds = pl.lit(grid[name]), _DISTANCES
        elif name in (*AXES, *GEODETIC[:2]) and (name in GEODETIC) == geodetic and (geodetic or name in table):
            # An angle's rounding, as a length on the ground.
            angle = pl.arctan2("y", "x") if name == "longitude" else (pl.col("z") / _EARTH_RADIUS).arctan()
            size, kinds = angle * _EARTH_RADIUS if geodetic else pl.col(name), _DISTANCES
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


def _given_sigmas(table: Table, names: Sequence[str], options: Options) -> pl.Expr:
    """Return the first sigma that is given: for each name in turn, the cell and then the option.

    If the option is `auto`, only the ratios matter, and an empty cell takes the median of the others, or 1.
    """
    sources: list[pl.Expr] = []
    for name in names:
        if name in table:
            sources.append(pl.col(name))
        if (option := getattr(options, name)) == AUTO:
            sources += [pl.col(name).median(), pl.lit(1.0)] if name in table else [pl.lit(1.0)]
        elif option is not None:
            sources.append(pl.lit(float(option)))
    return pl.coalesce(*sources, pl.lit(None, pl.Float64))


def _sigmas(table: Table, kind: str, options: Options, notes: list[str]) -> pl.Expr:
    """Return a kind's sigmas. A sigma describes one station, so a difference can use that of the plain kind."""
    names = list(dict.fromkeys((f"{kind}_sigma", f"{kind.removesuffix('_difference')}_sigma")))
    given = table.with_columns(sigma=_given_sigmas(table, names, options))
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
