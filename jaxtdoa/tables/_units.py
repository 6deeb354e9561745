"""The spellings of units, and the factors that convert them to each column's standard unit."""

import math
import re
from fractions import Fraction

from ._columns import SCHEMA


def _spelled(sizes: dict[str, int | str | float]) -> dict[str, Fraction]:
    return {spelling: Fraction(size) for spellings, size in sizes.items() for spelling in spellings.split()}


# The first spelling of each unit is the one that messages use.
_LENGTH = _spelled(
    {
        "m metre metres meter meters": 1,
        "mm millimetre millimetres millimeter millimeters": "0.001",
        "cm centimetre centimetres centimeter centimeters": "0.01",
        "km kilometre kilometres kilometer kilometers": 1000,
        "ft foot feet": "0.3048",
        "inch inches": "0.0254",
        "nmi": 1852,
    }
)
_TIME = _spelled(
    {
        "s sec secs second seconds": 1,
        "ms msec millis millisecond milliseconds": "1e-3",
        "us μs usec micros microsecond microseconds": "1e-6",
        "ns nsec nanos nanosecond nanoseconds": "1e-9",
        "ps picosecond picoseconds": "1e-12",
        "min minute minutes": 60,
        "h hour hours": 3600,
    }
)
_SPEED = _spelled(
    {
        "m/s mps": 1,
        "km/h kmh kph": "1000/3600",
        "kn kt kts knot knots": "1852/3600",
        "mm/s": "0.001",
        "cm/s": "0.01",
        "km/s": 1000,
        "ft/s": "0.3048",
        "mph": "0.44704",
    }
)
_ANGLE = _spelled({"rad radian radians": 1, "deg degree degrees degs °": math.pi / 180})
_FREQUENCY = _spelled({"hz": 1, "khz": 10**3, "mhz": 10**6, "ghz": 10**9})

_QUANTITIES = (_LENGTH, _TIME, _SPEED, _ANGLE, _FREQUENCY)
_FACTOR = re.compile(r"\d{1,15}(\.\d{0,20})?(e[+-]?[01]?\d)?|\.\d{1,20}")
# A factor outside these limits is surely a mistake, and would overflow the exact type that holds times.
_LEAST_FACTOR, _MOST_FACTOR = Fraction(1, 10**15), 10**9


def is_unit(text: str) -> bool:
    return any(text in units for units in _QUANTITIES)


def _quantity(name: str) -> tuple[dict[str, Fraction], str]:
    """Return all the units of a column's quantity, and the column's standard unit."""
    own = (name in SCHEMA and SCHEMA[name].unit) or ""
    return next((units for units in _QUANTITIES if own in units), {}), own


def units_of(name: str) -> list[str]:
    """Return one spelling of each unit that a column may have, the standard one first. A label has none."""
    units, own = _quantity(name)
    first = {size: spelling for spelling, size in reversed(units.items())}
    return sorted(reversed(first.values()), key=lambda spelling: spelling != own)


def unit_label(unit: str) -> str:
    """Return a unit with its usual capitals."""
    return {"hz": "Hz", "khz": "kHz", "mhz": "MHz", "ghz": "GHz"}.get(unit, unit)


def size_of(name: str, unit: str) -> Fraction | None:
    """Return the factor from a named unit to the column's standard unit, or None if the unit does not apply."""
    units, own = _quantity(name)
    return units[unit] / units[own] if unit in units else None


def scale_of(name: str, unit: str) -> Fraction | None:
    """Like `size_of`, but for the value of `--unit`, which may also be a number and may have a minus sign."""
    sign, unit = (-1, unit[1:]) if unit.startswith("-") else (1, unit)
    if units_of(name) and _FACTOR.fullmatch(unit):
        return sign * Fraction(unit) if _LEAST_FACTOR <= Fraction(unit) <= _MOST_FACTOR else None
    size = size_of(name, unit)
    return size and sign * size
