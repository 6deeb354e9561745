"""Parsing and checking the values of options, which the command line gives as text."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from ._columns import AXES, COLUMNS, GEODETIC, LABELS, STATION_SLOT
from ._errors import TableError, listed, quoted
from ._units import scale_of, units_of

Bounds = Mapping[str, tuple[float | None, float | None]]
# A box, given as `{"x": (0, 40), "z": 1.5}` or in the command's form `["x=0:40", "z=1.5"]`.
Sides = Mapping[str, float | tuple[float | None, float | None]] | list[str] | None

_DEGREES = {"latitude": (-90, 90), "longitude": (-360, 360)}


def _each(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _assignments(value: Any, option: str, form: str) -> list[tuple[str, str]]:
    """Return (name, text) pairs from `NAME=TEXT`, a list of those, or a dictionary whose values may be lists."""
    if isinstance(value, Mapping):
        return [(str(name).strip(), str(text).strip()) for name in value for text in _each(value[name])]
    parts = [str(text).partition("=") for text in _each(value)]
    if wrong := [name for name, sign, _ in parts if not sign]:
        raise TableError(f"{option} takes {form}, not {quoted(wrong[0])}")
    return [(name.strip(), text.strip()) for name, _, text in parts]


def _column_name(text: str, option: str) -> str:
    name = text.strip().lower().replace("-", "_")
    name = {"doppler": "doppler_hz", "carrier": "carrier_hz"}.get(name, name)
    if name not in COLUMNS:
        raise TableError(f"{option} names {quoted(text)}, but the standard columns are {listed(COLUMNS, len(COLUMNS))}")
    return name


def parse_columns(value: Any) -> dict[str, tuple[str, ...]]:
    """Return the headers that each standard name may have. There may be several, as two tables may differ."""
    columns: dict[str, tuple[str, ...]] = {}
    for text, header in _assignments(value, "--column", "NAME=HEADER, such as range=dist"):
        name = _column_name(text, "--column")
        if header.count(STATION_SLOT) > 1 or (STATION_SLOT in header and name in (*LABELS, "time")):
            raise TableError(
                f"--column {name} cannot be {quoted(header)}: {STATION_SLOT} may appear only once, "
                "and only for a measurement or another numeric column"
            )
        columns[name] = tuple(dict.fromkeys((*columns.get(name, ()), header)))
    return columns


def parse_units(value: Any) -> dict[str, str]:
    """Return the unit of each column, from texts such as `range=mm` or `x,y,z=ft`."""
    units = {}
    for texts, unit in _assignments(value, "--unit", "NAME=UNIT, such as range=mm"):
        for name in (_column_name(text, "--unit") for text in texts.split(",")):
            units[name] = unit.casefold().replace(" ", "")
            if not units_of(name):
                raise TableError(f"--unit names {quoted(name)}, which is a label")
            if scale_of(name, units[name]) is None:
                raise TableError(f"--unit {name} takes {', '.join(units_of(name))} or a factor, not {quoted(unit)}")
    return units


def parse_selection(value: Any) -> dict[str, tuple[str, ...]]:
    """The values to keep under each header."""
    kept: dict[str, tuple[str, ...]] = {}
    for header, text in _assignments(value, "--only", "HEADER=VALUE, such as phase=P"):
        kept[header] = (*kept.get(header, ()), text)
    return kept


def parse_names(value: Any) -> tuple[str, ...]:
    """Parse comma-separated names, or a list of names. The command gives a list of the former, and its last is used."""
    names = _each(value)
    joined = bool(names) and all("," in str(name) for name in names)
    return tuple(str(name or "").strip() for name in (str(names[-1]).split(",") if joined else names))


def parse_words(value: Any) -> tuple[str, ...]:
    return tuple(str(word).strip() for word in _each(value))


def parse_sigma(texts: list[str]) -> float | str:
    """Return the last of the texts as a number, or else as a word such as `auto`."""
    try:
        return float(texts[-1])
    except ValueError:
        return texts[-1].strip().lower()


def parse_prior(texts: list[str]) -> dict[str, tuple[float, float]]:
    """Return the mean and sigma of each axis, from texts such as `z=1.5:0.2`."""
    prior = {}
    for text in texts:
        try:
            name, numbers = text.split("=")
            mean, sigma = map(float, numbers.split(":"))
        except ValueError:
            raise TableError(f"--prior takes AXIS=MEAN:SIGMA, such as z=1.5:0.2, not {quoted(text)}") from None
        prior[name.strip().lower()] = mean, sigma
    return prior


def parse_bounds(sides: Sides, option: str) -> Bounds:
    """Return the limits of each axis, from texts such as `x=0:50`, `z=1.5` or `z=0:`. A missing limit is None."""
    bounds: dict[str, tuple[float | None, float | None]] = {}
    if isinstance(sides, Mapping):
        try:
            for name, side in sides.items():
                ends = [None if end is None else float(end) for end in _each(side)]
                low, high = ends * 2 if len(ends) == 1 else ends
                bounds[name] = low, high
        except (TypeError, ValueError):
            raise TableError(f"{option} takes a number or (low, high) for each axis, not {quoted(sides)}") from None
        return bounds
    for text in _each(sides or ()):
        try:
            axis, interval = text.split("=")
            low, high = interval.split(":") if ":" in interval or not interval else (interval, interval)
            before = bounds.get(name := axis.strip().lower(), (None, None))
            bounds[name] = float(low) if low else before[0], float(high) if high else before[1]
        except ValueError:
            raise TableError(f"{option} takes AXIS=LOW:HIGH, such as z=0: or x=-50:50, not {quoted(text)}") from None
    return bounds


def parse_within(texts: list[str]) -> tuple[list[float], list[float]] | Bounds:
    """Return the lower and upper corners in x, y and z, with infinities for missing limits.

    If any other axis is named, return the bounds by name instead.
    """
    bounds = parse_bounds(texts, "--within")
    check_bounds(bounds)
    if not bounds.keys() <= set(AXES):
        return bounds
    lower, upper = zip(*(bounds.get(axis, (None, None)) for axis in AXES))
    return [-math.inf if low is None else low for low in lower], [math.inf if high is None else high for high in upper]


def check_bounds(bounds: Bounds) -> None:
    """Check the bounds of `--within`. A range of longitudes may decrease, and then crosses the date line."""
    for name, sides in bounds.items():
        if name not in (*AXES, *GEODETIC):
            raise TableError(f"--within names {quoted(name)}, but can name only {listed((*AXES, *GEODETIC))}")
        try:
            low, high = (
                open_side if side is None else float(side)
                for side, open_side in zip(sides, (-math.inf, math.inf), strict=True)
            )
        except (TypeError, ValueError):
            raise TableError(f"--within takes (low, high) for {name}, not {quoted(sides)}") from None
        if low == high:
            raise TableError(f"--within takes a range of {name}; for a known value, give --prior {name}=MEAN:SIGMA")
        if not (low < high or (name == "longitude" and math.isfinite(low - high))):
            raise TableError("--within needs each lower bound to be at most its upper bound")
        for side in filter(math.isfinite, (low, high)):
            _check_degrees("--within", name, side)


def check_corners(corners: Any) -> None:
    """Check a `within` that is given as two corners."""
    try:
        rising = all(low <= high for low, high in zip(*corners))
    except (TypeError, ValueError):
        raise TableError(f"within takes (lower, upper), or (low, high) for each name, not {quoted(corners)}") from None
    if not rising:
        raise TableError("--within needs each lower bound to be at most its upper bound")


def check_prior(prior: Any) -> None:
    try:
        known = [(name, float(mean), float(sigma)) for name, (mean, sigma) in prior.items()]
    except (AttributeError, TypeError, ValueError):
        raise TableError(f"prior takes (mean, sigma) for each name, not {quoted(prior)}") from None
    for name, mean, sigma in known:
        if not (math.isfinite(mean) and 0 < sigma < math.inf):
            raise TableError(f"--prior of {quoted(name)} needs a finite mean and a sigma above 0")
        _check_degrees("--prior", name, mean)


def _check_degrees(option: str, name: str, value: float) -> None:
    least, most = _DEGREES.get(name, (-math.inf, math.inf))
    if not least <= value <= most:
        raise TableError(f"{option} has {name} {value:g}, which is out of the range {least} to {most} degrees")
