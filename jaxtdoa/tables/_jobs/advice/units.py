"""Hints on units, from the measurements alone."""

import math
from collections.abc import Iterator

import polars as pl

from ..._checked.conversions import SPEED
from ..._checked.measurement_table import Measurements
from ..._columns import STATION_SLOT
from ..._errors import quoted
from ..._guess.scales import DEGREES, SAMPLE_ROWS, Spread, looks_like_degrees, spread_of
from ..._refusals import column_offer, shown

# A value of more than a day is a timestamp, and not a time of flight.
_LONGEST_FLIGHT = 86_400


def unit_hints(measurements: Measurements, failed: bool) -> list[str]:
    """Return hints about units. Weak signs count only if `failed` says that the fit failed or had no redundancy."""
    return [*_length_hints(measurements, failed), *_angle_hints(measurements, failed)]


def header_of(measurements: Measurements, kind: str) -> str:
    """What the user calls the column that a kind came from."""
    name = measurements.given[kind]
    header = measurements.headers.get(name, name)
    return name if header == STATION_SLOT else header


def values_of(measurements: Measurements, kind: str) -> str:
    return f"the values of {quoted(header_of(measurements, kind))}"


def _length_hints(measurements: Measurements, failed: bool) -> Iterator[str]:
    spread = spread_of(measurements)
    # Angles fit as well in any unit of length.
    if (spread is None or spread.too_wide or failed) and looks_like_degrees(measurements):
        yield DEGREES
    elif spread is None:
        return
    elif measurements.given[spread.kind] != spread.kind:
        yield from _time_hints(measurements, spread)
    elif spread.too_wide:
        yield (
            f"{values_of(measurements, spread.kind)} differ by more than the stations are apart: "
            f"both must be in metres unless a unit is named, in --unit {spread.kind}=UNIT{_one_place(measurements)}"
        )
    elif spread.too_narrow and failed:
        kind, header = spread.kind, header_of(measurements, spread.kind)
        as_times = shown(column_offer(("toa" if kind == "range" else "tdoa", header)))
        yield (
            f"the values of {quoted(header)} hardly differ between stations: they must be in metres, not km (--unit "
            f"{kind}=km) or seconds ({as_times})"
        )


def _one_place(measurements: Measurements) -> str:
    """Return a clause for when all rows became one fix, though they may be of several or moving targets."""
    if measurements.plan.grouping.rule != "all" or not measurements.plan.doubts:
        return ""
    return "; and as the rows are one fix, they must be of one target at rest"


def _time_hints(measurements: Measurements, spread: Spread) -> Iterator[str]:
    options, name = measurements.options, measurements.given[spread.kind]
    header, is_numbers = header_of(measurements, spread.kind), measurements.notation is None
    unit = "nanoseconds" if name == "toa_ns" else "seconds"
    in_unit = f"{header} must be in {unit} unless a unit is named, in --unit {name}=UNIT"
    typical = measurements.rows.head(SAMPLE_ROWS).select(pl.col(spread.kind).median()).item()
    if (
        spread.kind == "range"
        and not options.bias
        and (not is_numbers or typical > _LONGEST_FLIGHT * options.signal_speed)
    ):
        if typical > options.signal_speed or spread.too_wide:
            yield f"with --no-bias, {header} is the time of flight, but these look like times of arrival"
    elif spread.too_wide:
        signal = "the signal" if SPEED in measurements.rows.columns else f"a signal at {options.signal_speed:.9g} m/s"
        causes = [in_unit] * is_numbers + ["sound needs --speed"] * (options.speed is None)
        causes.append("the rows of a fix must be of one signal, on clocks that agree")
        causes += ["if they do not, jaxtdoa sync fits them to beacons"] * (spread.kind == "range")
        yield f"the times differ by more than {signal} needs to cross the stations: {'; '.join(causes)}"
    elif spread.too_narrow:
        causes = [in_unit] * is_numbers + ["no digit may be rounded away"]
        causes += ["--speed must be the signal's, in m/s"] * (options.speed is not None)
        yield f"the times hardly differ between stations: {'; '.join(causes)}"


def _angle_hints(measurements: Measurements, failed: bool) -> Iterator[str]:
    # Twice the natural range, which leaves room for noise and for unwrapped angles.
    for name, most in (("azimuth", 4 * math.pi), ("elevation", math.pi)):
        if measurements.given.get(name) != name:
            continue
        header = header_of(measurements, name)
        as_bearing = shown(column_offer(("bearing", header)))
        compass = f"for compass bearings, clockwise from north, give {as_bearing} and --bearing-sigma"
        if (measurements.rows[name].head(SAMPLE_ROWS).abs() > most).any():
            hint = f"{header} looks like degrees, but is read as radians: give --unit {name}=deg"
            yield f"{hint} if it turns from east towards north; {compass}" if name == "azimuth" else hint
        elif name == "azimuth" and failed:
            yield f"{header} is read as turning from east towards north: {compass}"
