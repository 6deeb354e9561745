"""Likely causes of results that look like a mix-up of units or options."""

import math
from collections.abc import Iterator

import polars as pl

from .._checked.conversions import FIX
from .._checked.measurement_table import Measurements
from .._options import Options
from .rivals import rival_hint

# A wrong unit spoils every fix alike, so the first rows tell.
_SAMPLE_ROWS = 20_000
# Two ranges differ by no more than their stations' distance. A wrong unit breaks that by a large factor, noise by
# a few sigmas.
_TOO_WIDE, _NOISE_SIGMAS = 3, 5
# Only a target at the very centre has ranges this much closer together than its stations are.
_TOO_NARROW = 2e-3
# In degrees, a site is a speck far from the origin. In metres, people put the origin on the site.
_SPECK = 0.1
# Distances from the Earth's centre, in metres, from low orbits to beyond the geostationary one.
_ORBITS = (6.5e6, 5e7)
# A flight of over a day is a time of day or a date, not a flight.
_LONGEST_FLIGHT = 86_400

DEGREES = "x and y look like degrees, but are read as metres: name the columns latitude, longitude and height"


def hints(measurements: Measurements, fixes: pl.DataFrame, options: Options) -> list[str]:
    """Advice on a solved table; empty if all looks well."""
    rows = measurements.rows.head(_SAMPLE_ROWS)

    def mostly(*statuses: str) -> bool:
        return 2 * fixes["status"].is_in(statuses).sum() > fixes.height

    failed = not mostly("ok", "ambiguous", "outside")
    found = list(measurements.hints) or unit_hints(measurements, options, failed)
    if not found and mostly("poor_fit"):
        found.append("most fits are poor: check the units, and that the sigmas are not too small")
        if options.loss is None and not options.exclude:
            found[-1] += "; against outliers, try --loss cauchy or --exclude 1"
        if "range_rate" in measurements.kinds and not options.drift:
            found[-1] += "; if the receiver's clock drifts, give --drift"
    if mostly("ambiguous") and options.within is None:
        found.append(rival_hint(fixes))
    if len(measurements.axes) == 3 and not options.earth_rotation and "range" in measurements.kinds:
        radius = rows.select(pl.sum_horizontal(pl.col(measurements.axes) ** 2).sqrt().median()).item()
        if _ORBITS[0] < radius < _ORBITS[1]:
            found.append(
                "the stations look like satellites: if their coordinates are Earth-fixed, give --earth-rotation"
            )
    return found


def unit_hints(measurements: Measurements, options: Options, failed: bool) -> list[str]:
    """What the measurements alone suggest. The weaker signs count only if the work on them `failed`."""
    rows = measurements.rows.head(_SAMPLE_ROWS)
    return [*_length_hints(rows, measurements, options, failed), *_angle_hints(rows)]


def _extent(column: str) -> pl.Expr:
    return pl.col(column).max() - pl.col(column).min()


def _length_hints(rows: pl.DataFrame, measurements: Measurements, options: Options, failed: bool) -> Iterator[str]:
    times = measurements.times
    too_wide = too_narrow = False
    if kind := next((kind for kind in ("range", "range_difference") if kind in measurements.kinds), None):
        each = (
            rows.filter(pl.col(kind).is_finite())
            .group_by(FIX, "clock")
            .agg(
                spread=_extent(kind),
                span=pl.sum_horizontal(_extent(axis) ** 2 for axis in measurements.axes).sqrt(),
                sigma=pl.col(f"{kind}_sigma").max(),
            )
        )
        each = each.filter(pl.col("span") > 0)
        spread, span, sigma = each["spread"], each["span"], each["sigma"]
        too_wide = 2 * (spread > _TOO_WIDE * span + _NOISE_SIGMAS * sigma).sum() > each.height
        too_narrow = 2 * (spread < _TOO_NARROW * span).sum() > each.height

    if (too_wide or failed) and measurements.frame == "local" and looks_geodetic(rows):
        yield DEGREES
    elif (
        times
        and not options.bias
        and rows.select(pl.col("range").median() > _LONGEST_FLIGHT * options.signal_speed).item()
    ):
        yield f"with --no-bias, {times} is the time of flight, but these look like times of arrival"
    elif too_wide and times:
        unit = "seconds (toa_ns for nanoseconds)" if times == "toa" else "nanoseconds"
        yield (
            f"the times differ by more than a signal at {options.signal_speed:.9g} m/s needs to cross the stations: "
            f"{times} must be in {unit} and positions in metres, and sound needs --speed"
        )
    elif too_wide:
        yield "the ranges differ by more than the stations are apart: both must be in metres, not mm, cm or km"
    elif too_narrow and times:
        unit = "seconds" if times == "toa" else "nanoseconds (toa for seconds)"
        yield f"the times hardly differ between stations: {times} must be in {unit}, with no digit rounded away"
    elif too_narrow and failed:
        yield "the ranges hardly differ between stations: they must be in metres, not km or seconds (toa for times)"


def looks_geodetic(rows: pl.DataFrame) -> bool:
    places = rows.select("x", "y").drop_nulls().to_numpy()
    if not len(places):
        return False
    nearer, farther = sorted(abs(places).max(axis=0))
    return bool(
        nearer <= 90 and farther <= 180 and math.dist(places.min(axis=0), places.max(axis=0)) < _SPECK * farther
    )


def _angle_hints(rows: pl.DataFrame) -> Iterator[str]:
    # Twice the natural range, which leaves room for noise and for unwrapped angles.
    for name, most in (("azimuth", 4 * math.pi), ("elevation", math.pi)):
        if name in rows.columns and (rows[name].abs() > most).any():
            compass = ", or for compass bearings --column bearing=azimuth and --bearing-sigma" * (name == "azimuth")
            yield f"{name} looks like degrees, but is read as radians: give --unit {name}=deg{compass}"
