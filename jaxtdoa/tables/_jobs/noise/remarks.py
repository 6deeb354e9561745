"""The messages about a fitted level: its value, a warning that the file was misread, or why it cannot be fitted."""

import math

from ..._checked.measurement_table import Measurements
from ..._errors import TableError
from ..._options import flag
from ..satellites import is_gnss
from .levels import Level
from .scales import range_spread, station_spread

# These are standard errors of a level's logarithm. The first matches 200 degrees of freedom, and above it the note
# gives an interval. The second matches four or five, where one estimate in twenty is less than half the truth.
WELL_KNOWN, UNKNOWN = 0.05, 0.34
# No network is designed to have noise above this share of its stations' spread, but a wrong unit or column causes it.
_SIZEABLE = 0.05
# Only at the very centre of a ring do ranges differ by under this share of that spread. Ranges in too large a unit all
# fit there, and their level is then as small as they are.
_ALIKE = 0.01
# The poorest direction finders have errors of 15°. Angles in the wrong unit or sense give larger ones.
_WIDE_ANGLE = math.radians(15)


def level_note(table: Measurements, level: Level, sigma: float, factor: float, error: float, causal: bool) -> str:
    """Describe a fitted level. `sigma` is the median in the kinds' unit, and `factor` multiplied the table's sigmas."""
    value = level.for_user(sigma)
    text = f"{flag(level.option)} auto finds {value:.3g} {level.unit}"
    if {level.option, *(f"{kind}_sigma" for kind in level.kinds)} & table.headers.keys():
        text += f" in the median, which is {factor:.3g} times the table's sigmas"
    if error > WELL_KNOWN:
        low, high = value * math.exp(-2 * error), value * math.exp(2 * error)
        text += f"; the residuals pin it only loosely, and it may be anywhere from {low:.2g} to {high:.2g}"
    if "range" in level.kinds and is_gnss(table):
        text += "; much of a satellite's error moves the fix and leaves no residual, so fixes are worse than they say"
    if causal:
        text += "; that is fitted to the whole recording, so with --causal give a number to use only the past"
    return text


def doubt(sample: Measurements, level: Level, sigma: float) -> str | None:
    """Return a warning if the level suggests that the file was read wrongly, and otherwise None."""
    stations, ranges = station_spread(sample, level), range_spread(sample, level)
    if level.unit in ("rad", "deg") and sigma > _WIDE_ANGLE:
        cause = "is more than direction finders have"
    elif 0 < _SIZEABLE * stations < sigma:
        of = "the stations" if level.unit == "m" else "the stations' velocities"
        cause = f"is {sigma / stations:.0%} of the spread of {of}"
    elif 0 < ranges < _ALIKE * stations:
        cause = "comes from measurements that hardly differ between stations"
    else:
        return None
    return (
        f"the fitted {flag(level.option)} of {level.for_user(sigma):.3g} {level.unit} {cause}. A wrong unit, column or "
        "station gives such a level, and its fixes are then ok though they are wrong: check how the file is read"
    )


def cannot_know(table: Measurements, level: Level, exact: bool) -> TableError:
    """Return the error for a level that cannot be fitted, because the measurements are `exact` or else too few."""
    cause = "too few fixes both converge and have a measurement to spare"
    if exact:
        cause = "the measurements fit exactly"
    elif len(table.kinds) > 1 or table.options.prior or {"position_sigma", "offset_sigma"} & {*table.rows.columns}:
        cause += ", or the other errors hide it"
    option = flag(level.option)
    return table.origin.error(
        f"{option} auto cannot know the noise, as {cause}: give {option} a number, in {level.unit}"
    )
