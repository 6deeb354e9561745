"""What the sizes of the numbers say about their units, and the other units and speeds that they would allow."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from .._checked.conversions import FIX, SPEED
from .._checked.measurement_table import Measurements
from .._columns import GEODETIC, TIMED
from .._refusals import Offer, column_offer
from .._units import size_of

# A wrong unit spoils every fix alike, so this many first rows are enough to detect it.
SAMPLE_ROWS = 20_000
# Two ranges differ by no more than their stations' distance. A wrong unit breaks that by a large factor, noise by
# a few sigmas.
_TOO_WIDE, _NOISE_SIGMAS = 3, 5
# Only a target at the very centre has ranges this much closer together than its stations are.
_TOO_NARROW = 2e-3
# Another unit is worth a trial if it brings the ranges' spread to this share of the stations' span.
_LIKELY_SPREAD = (0.02, 1.5)
# In degrees, a site's size is less than this share of its distance from the origin. In metres, the origin is usually on
# the site.
_SPECK = 0.1
# Whole numbers that span this much are as likely centimetres or millimetres as metres.
_WHOLE_SPAN = 300
# Stations whose heights differ by less than this share of their span hardly determine the height of a target among
# them.
_LEVEL = 0.02
# Times of flight differ by at least `_FLIGHT_SPREAD` of their size, unlike readings of a clock that started long ago.
# Their median is within `_FLIGHT_RATIO` times the least, unlike readings of a clock that started with the log.
_FLIGHT_SPREAD, _FLIGHT_RATIO = 0.02, 5

_OTHER_LENGTHS, _OTHER_TIMES = ("mm", "cm", "km", "ft"), ("ms", "us", "ns")
# The speeds of sound in air and in water, in m/s. A fit with one of them shows only that the signal is not light.
_SOUND = ("343", "1480")

DEGREES = (
    "x and y look like degrees, but are read as metres: name the columns latitude and longitude, or give "
    "--column latitude=HEADER --column longitude=HEADER"
)


class Spread(NamedTuple):
    """How much the ranges of one fix differ, compared with how far apart its stations are."""

    kind: str
    share: float
    """The median ratio of the ranges' spread to the stations' span."""
    too_wide: bool
    too_narrow: bool


class Rescaling(NamedTuple):
    offer: Offer
    blank: str = ""
    """A clause about what remains undetermined even if the fixes fit."""


def spread_of(measurements: Measurements) -> Spread | None:
    """Return the spread of the ranges, or None if there are no ranges or differences, or no fix has two stations."""
    if (kind := next((kind for kind in ("range", "range_difference") if kind in measurements.kinds), None)) is None:
        return None

    def extent(column: str) -> pl.Expr:
        return pl.col(column).max() - pl.col(column).min()

    rows = measurements.rows.head(SAMPLE_ROWS).filter(pl.col(kind).is_finite())
    span = pl.sum_horizontal(extent(axis) ** 2 for axis in measurements.axes).sqrt()
    each = rows.group_by(FIX, "clock").agg(
        spread=extent(kind), span=span, sigma=pl.col(f"{kind}_sigma").max(), longest=pl.col(kind).max()
    )
    if (each := each.filter(pl.col("span") > 0)).is_empty():
        return None
    spread, span, sigma, longest = (each[name].to_numpy() for name in ("spread", "span", "sigma", "longest"))
    wide, narrow = spread > _TOO_WIDE * span + _NOISE_SIGMAS * sigma, spread < _TOO_NARROW * span
    if kind == "range" and not measurements.options.bias:
        narrow &= longest < span / _TOO_WIDE  # Equal ranges are fair if they reach from the stations to one place.
    return Spread(kind, float(np.median(spread / span)), bool(wide.mean() > 0.5), bool(narrow.mean() > 0.5))


def span_of(measurements: Measurements) -> float:
    """The diagonal of the box around the first rows' stations, in metres."""
    places = measurements.rows.head(SAMPLE_ROWS).select(measurements.axes).drop_nulls().to_numpy()
    return float(np.linalg.norm(np.ptp(places, axis=0))) if len(places) else 0.0


def common_height(measurements: Measurements) -> float | None:
    """Return the z of level stations, such as anchors on a ceiling, if nothing else determines the target's z."""
    told = "z" in (measurements.options.prior or ()) or {"altitude", "elevation"} & set(measurements.kinds)
    if measurements.frame != "local" or "z" not in measurements.axes or told:
        return None
    heights = measurements.rows["z"].head(SAMPLE_ROWS).drop_nulls().to_numpy()
    return float(np.median(heights)) if len(heights) and np.ptp(heights) < _LEVEL * span_of(measurements) else None


def looks_geodetic(rows: pl.DataFrame) -> bool:
    places = rows.select("x", "y").drop_nulls().to_numpy()
    if not len(places):
        return False
    nearer, farther = sorted(abs(places).max(axis=0))
    return bool(
        nearer <= 90 and farther <= 180 and math.dist(places.min(axis=0), places.max(axis=0)) < _SPECK * farther
    )


def looks_like_degrees(measurements: Measurements) -> bool:
    """Return whether x and y look like degrees, and nothing states their unit."""
    local = measurements.frame == "local" and not states_unit(measurements, "x")
    return local and looks_geodetic(measurements.rows.head(SAMPLE_ROWS))


def states_unit(measurements: Measurements, name: str) -> bool:
    """Whether a header, the cells or an option give a column's unit, or it holds dates or times of day."""
    fields = [each for layout in measurements.plan.layouts for each in layout.fields(name)]
    dated = name == measurements.toa_column and measurements.notation is not None
    return dated or name == "toa_ns" or any(each.unit or each.suffix for each in fields)


def unit_left_open(measurements: Measurements) -> str:
    """Return a `--unit` to fill in if all lengths may be in a small unit, which would fit just as well as metres."""
    names = [
        *measurements.axes,
        *(name for name in ("range", "range_difference") if measurements.given.get(name) == name),
    ]
    if measurements.frame != "local" or len(names) == len(measurements.axes):
        return ""
    values = measurements.rows.head(SAMPLE_ROWS).select(names).to_numpy()
    whole = not np.any(np.nan_to_num(values) % 1) and span_of(measurements) >= _WHOLE_SPAN
    stated = any(states_unit(measurements, name) for name in names)
    return f"--unit {','.join(names)}=UNIT" if whole and not stated else ""


def as_degrees(measurements: Measurements) -> list[Offer]:
    """Offer to read x and y as a longitude and a latitude, in either order."""
    x, y = (measurements.headers.get(name) for name in ("x", "y"))
    if x is None or y is None or not looks_like_degrees(measurements):
        return []
    return [column_offer(*zip(GEODETIC, cells)) for cells in ((y, x), (x, y))]


def as_round_trips(measurements: Measurements) -> Offer:
    """Offer to halve the unit of `toa` if its values could be times of flight: of similar size, but not all equal."""
    layout = measurements.plan.measurements[0]
    if measurements.notation is not None or not (fields := layout.fields("toa")):
        return ()
    cells = pl.Series([cell for each in fields for cell in layout.sheet.filled(each.places[0])], dtype=pl.String)
    times = cells.cast(pl.Float64, strict=False).drop_nulls().to_numpy()
    size = float(fields[0].scale)
    is_halved = round(math.log10(abs(size)), 9) % 1 != 0
    if is_halved or len(times) < 2 or not 0 < times.min() < (1 - _FLIGHT_SPREAD) * times.max():
        return ()
    if np.median(times) > _FLIGHT_RATIO * times.min():
        return ()
    return (("unit", f"toa={size / 2:g}"), *[("no_bias", None)] * measurements.options.bias)


def rescalings(measurements: Measurements) -> Iterator[Rescaling]:
    """The units and speeds, the present ones included, under which the ranges could come from these stations."""
    if (spread := spread_of(measurements)) is None:
        yield Rescaling(())
        return
    for rescaling, factor in _factors(measurements, measurements.given[spread.kind]):
        is_present = not rescaling.offer and not (spread.too_wide or spread.too_narrow)
        if is_present or _LIKELY_SPREAD[0] < spread.share * factor < _LIKELY_SPREAD[1]:
            yield rescaling


def _factors(measurements: Measurements, name: str) -> Iterator[tuple[Rescaling, float]]:
    """Yield each candidate rescaling, with the factor by which it multiplies `Spread.share`."""
    options, axes = measurements.options, ",".join(measurements.axes)
    free_axes = measurements.frame == "local" and not states_unit(measurements, "x")
    units: list[tuple[Offer, float]] = [((), 1.0)]
    if not states_unit(measurements, name):
        others = _OTHER_TIMES if name in TIMED else _OTHER_LENGTHS
        units += [((("unit", f"{name}={unit}"),), float(size_of(name, unit) or 1)) for unit in others]
    elif free_axes and name not in TIMED:
        units += [((("unit", f"{axes}={unit}"),), 1 / float(size_of("x", unit) or 1)) for unit in _OTHER_LENGTHS]
    for offer, factor in units:
        # Ranges in km among stations in m are the same numbers as ranges in m among stations in mm.
        either = free_axes and factor > 1 and name not in TIMED and not states_unit(measurements, name)
        yield Rescaling(offer, f"they would fit as well with --unit {axes}=mm in its place" * either), factor
        if name in TIMED and options.speed is None and SPEED not in measurements.rows.columns:
            for speed in _SOUND:
                blank = "that speed is only a guess: fill in --speed M_PER_S"
                yield Rescaling((*offer, ("speed", speed)), blank), factor * float(speed) / options.signal_speed
