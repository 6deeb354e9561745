"""Likely causes of results that look like a mix-up of units or options."""

import math
import shlex
from collections.abc import Iterator, Sequence

import polars as pl

from .._checked.conversions import FIX, SPEED
from .._checked.measurement_table import Measurements
from .._errors import quoted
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

DEGREES = (
    "x and y look like degrees, but are read as metres: name the columns latitude and longitude, or give "
    "--column latitude=HEADER --column longitude=HEADER"
)


def hints(
    measurements: Measurements, fixes: pl.DataFrame, tracked: bool = False, too_stiff: Sequence[str] = ()
) -> list[str]:
    """Advice on a solved or tracked table; empty if all looks well. `too_stiff` are a track's causes of poor fits."""
    options = measurements.options

    def mostly(*statuses: str) -> bool:
        return 2 * fixes["status"].is_in(statuses).sum() > fixes.height

    failed = not mostly("ok", "ambiguous", "outside", "too_few")
    found = list(measurements.hints) or unit_hints(measurements, failed)
    if not found and mostly("poor_fit"):
        found.append("; ".join([_poor_fit(measurements), *too_stiff]))
    if not found and mostly("too_few", "degenerate"):
        found.extend(_undetermined(measurements, fixes, mostly("too_few"), tracked))
    if mostly("ambiguous"):
        found.append(rival_hint(fixes))
    if len(measurements.axes) == 3 and not options.rotation_flag and "range" in measurements.kinds:
        rows = measurements.rows.head(_SAMPLE_ROWS)
        radius = rows.select(pl.sum_horizontal(pl.col(measurements.axes) ** 2).sqrt().median()).item()
        if _ORBITS[0] < radius < _ORBITS[1]:
            found.append(
                "the stations look like satellites: if their coordinates are Earth-fixed, give --earth-rotation, "
                "or --uplink if they receive"
            )
    return found


def _poor_fit(measurements: Measurements) -> str:
    options, hint = measurements.options, "most fits are poor: check the units, and that the sigmas are not too small"
    if measurements.gps_time:
        hint = "most fits are poor, as reflected signals make them"
        if options.loss is None:
            return f"{hint}: try jaxtdoa track with --loss nlos"
        return f"{hint}: the loss discounts those signals, but the status still counts them"
    if options.loss is None and not options.exclude:
        hint += "; against outliers, try --loss cauchy or --exclude 1"
    if options.speed is not None and options.speed_sigma is None:
        hint += "; if the speed is only roughly known, give --speed-sigma"
    if "range_rate" in measurements.kinds and not options.drift:
        hint += "; if the receiver's clock drifts, give --drift"
    return hint


def _undetermined(measurements: Measurements, fixes: pl.DataFrame, too_few: bool, tracked: bool) -> Iterator[str]:
    remedies = []
    if "range" in measurements.kinds and measurements.options.bias and not measurements.gps_time:
        what = "times of flight" if measurements.times else "true distances, as in two-way ranging"
        remedies.append(f"if the values of {quoted(_header(measurements, 'range'))} are {what}, give --no-bias")
    aloft = len(measurements.axes) == 3 and not measurements.surface
    if aloft and "altitude" not in measurements.kinds and not measurements.options.prior:
        name = "height" if measurements.frame == "ecef" else "z"
        remedies.append(f"if the target's {name} is known, give --prior {name}=MEAN:SIGMA")
    if too_few and not tracked and fixes.height > 1:
        remedies.append("to fix a target from all its epochs together, use jaxtdoa track")
    if remedies:
        yield f"most fixes have too few measurements{'' if too_few else ' in some direction'}: {'; '.join(remedies)}"


def _header(measurements: Measurements, kind: str) -> str:
    """What the user calls the column that a kind came from."""
    name = measurements.given[kind]
    return measurements.headers.get(name, name)


def unit_hints(measurements: Measurements, failed: bool) -> list[str]:
    """What the measurements alone suggest. The weaker signs count only if the work on them `failed`."""
    rows = measurements.rows.head(_SAMPLE_ROWS)
    return [*_length_hints(rows, measurements, failed), *_angle_hints(rows, measurements, failed)]


def _extent(column: str) -> pl.Expr:
    return pl.col(column).max() - pl.col(column).min()


def _length_hints(rows: pl.DataFrame, measurements: Measurements, failed: bool) -> Iterator[str]:
    options = measurements.options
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
    elif kind is not None and (name := measurements.given[kind]) != kind:
        header, unit = _header(measurements, kind), "nanoseconds" if name == "toa_ns" else "seconds"
        must = f"{header} must be in {unit} unless a unit is named, as in --unit {name}=ms"
        flights = kind == "range" and not options.bias
        if flights and rows.select(pl.col("range").median() > _LONGEST_FLIGHT * options.signal_speed).item():
            yield f"with --no-bias, {header} is the time of flight, but these look like times of arrival"
        elif too_wide:
            speed = f"a signal at {options.signal_speed:.9g} m/s" if SPEED not in rows.columns else "the signal"
            sound = "; sound needs --speed" if options.speed is None else ""
            yield f"the times differ by more than {speed} needs to cross the stations: {must}{sound}"
        elif too_narrow:
            yield f"the times hardly differ between stations: {must}, with no digit rounded away"
    elif kind is not None and too_wide:
        yield (
            f"the values of {quoted(_header(measurements, kind))} differ by more than the stations are apart: both "
            f"must be in metres unless a unit is named, as in --unit {kind}=mm"
        )
    elif kind is not None and too_narrow and failed:
        header = _header(measurements, kind)
        yield (
            f"the values of {quoted(header)} hardly differ between stations: they must be in metres, not km (--unit "
            f"{kind}=km) or seconds ({_column('toa' if kind == 'range' else 'tdoa', header)})"
        )


def _column(name: str, header: str) -> str:
    return shlex.join(["--column", f"{name}={header}"])


def looks_geodetic(rows: pl.DataFrame) -> bool:
    places = rows.select("x", "y").drop_nulls().to_numpy()
    if not len(places):
        return False
    nearer, farther = sorted(abs(places).max(axis=0))
    return bool(
        nearer <= 90 and farther <= 180 and math.dist(places.min(axis=0), places.max(axis=0)) < _SPECK * farther
    )


def _angle_hints(rows: pl.DataFrame, measurements: Measurements, failed: bool) -> Iterator[str]:
    # Twice the natural range, which leaves room for noise and for unwrapped angles.
    for name, most in (("azimuth", 4 * math.pi), ("elevation", math.pi)):
        if measurements.given.get(name) != name:
            continue
        header = _header(measurements, name)
        compass = f"for compass bearings, clockwise from north, give {_column('bearing', header)} and --bearing-sigma"
        if (rows[name].abs() > most).any():
            hint = f"{header} looks like degrees, but is read as radians: give --unit {name}=deg"
            yield f"{hint} if it turns from east towards north; {compass}" if name == "azimuth" else hint
        elif name == "azimuth" and failed:
            yield f"{header} is read as turning from east towards north: {compass}"
