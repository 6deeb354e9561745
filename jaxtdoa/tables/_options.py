"""The options that say how a table is read and solved.

Each field of `Options` is both a keyword of the functions and an option of the command, which builds its parameters
and help from them. So this module imports neither JAX nor Polars.
"""

import codecs
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, get_args, get_origin

from ._columns import NOISE_SIGMAS
from ._errors import TableError, quoted
from ._option_values import (
    check_bounds,
    check_corners,
    check_prior,
    parse_columns,
    parse_names,
    parse_prior,
    parse_selection,
    parse_sigma,
    parse_units,
    parse_within,
    parse_words,
)

READING, MODEL, SIGMAS, SOLVING = "Reading", "Model", "Standard deviations, where the table has none", "Solving"
GNSS = "GNSS files"
# This word may replace the sigma of a measurement, which is then fitted to the table.
AUTO = "auto"
_FIXING = ("solve", "track")
_MEASURING = (*_FIXING, "calibrate")
_OF_TABLES = ("column", "header", "stations_header", "unit", "missing", "only", "encoding", "decimal")
_OF_PLACES = ("frame", "crs", "station_height", "position_sigma")
# The jobs that locate no target use only these options.
OWN_OPTIONS = {
    "delays": (*_OF_TABLES, *_OF_PLACES, "surface", "speed", "carrier"),
    "survey": (*_OF_TABLES, *_OF_PLACES, "range_sigma"),
    "sync": (*_OF_TABLES, *_OF_PLACES, "dates", "surface", "speed", "speed_sigma", "range_sigma", "altitude_sigma"),
}


@dataclass(frozen=True)
class Declaration:
    """How the command presents an option, and which values it may have.

    If its `type` is `bool`, it is a switch, which is spelled `--no-...` if the default is true. A `Literal` is a
    choice.
    """

    group: str
    help: str
    metavar: str | None
    default: Any = None
    positive: bool = False
    parse: Callable[[list[str]], Any] | None = None  # converts the command's texts to the option's value
    jobs: tuple[str, ...] | None = None  # the subcommands that use it, or None if all do
    # `list_options` fills in the rest.
    keyword: str = ""
    type: Any = None
    used: bool = True  # whether the job has a use for it

    @property
    def flag(self) -> str:
        return flag(f"no_{self.keyword}" if self.default is True else self.keyword)


def option(group: str, help: str, metavar: str | None = None, **more: Any) -> Any:
    """Make a field of `Options` from the arguments of its `Declaration`."""
    declared = Declaration(group, help, metavar, **more)
    return field(default=declared.default, metadata={Declaration: declared})


def _sigma(help: str, metavar: str, jobs: tuple[str, ...] | None = None) -> Any:
    return option(SIGMAS, help, metavar, positive=True, jobs=jobs)


def _noise(help: str, metavar: str) -> Any:
    """Make the field for the sigma of a measurement, which may be `AUTO`."""
    return option(SIGMAS, help, f"{metavar}|{AUTO}", positive=True, parse=parse_sigma)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that the jobs on tables share. The docstring of `list_options` gives their units."""

    column: Mapping[str, Sequence[str]] | None = option(
        READING,
        "Read the column HEADER as NAME, such as range=dist. If each station has a column, use 'range={station} (mm)'.",
        "NAME=HEADER",
        parse=parse_columns,
    )
    header: Sequence[str] | None = option(
        READING,
        "Comma-separated column names for a file that has none. An empty name skips its column.",
        "NAMES",
        parse=parse_names,
    )
    stations_header: Sequence[str] | None = option(
        READING, "Column names for the stations table.", "NAMES", parse=parse_names
    )
    unit: Mapping[str, str] | None = option(
        READING,
        "A column's unit or conversion factor, such as range=mm, x,y,z=ft or time=ns.",
        "NAME=UNIT",
        parse=parse_units,
    )
    missing: Sequence[str] | None = option(
        READING, "A value that marks a missing cell, such as 99999.", "VALUE", parse=parse_words
    )
    only: Mapping[str, Sequence[str]] | None = option(
        READING,
        "Read only the rows with this value, such as phase=P.",
        "HEADER=VALUE",
        parse=parse_selection,
        jobs=_MEASURING,
    )
    window: float | None = option(
        READING,
        "If there is no epoch, a fix takes the rows within this time of its first row.",
        "SECONDS",
        positive=True,
        jobs=_MEASURING,
    )
    carrier: float | None = option(
        READING, "The carrier frequency, for rows with no carrier_hz.", "HZ", positive=True, jobs=_MEASURING
    )
    reference: str | None = option(
        READING, "The reference station, for differences that name none.", "STATION", jobs=_MEASURING
    )
    dates: Literal["day-first", "month-first", "year-first"] | None = option(READING, "What 03/04/26 means.")
    encoding: str | None = option(READING, "The code page of text that is not Unicode, such as cp1251.", "NAME")
    decimal: Literal["point", "comma"] | None = option(READING, "The decimal mark, if the numbers do not show it.")

    nav: Sequence[str] | None = option(
        GNSS, "A RINEX navigation file for the same hours. Repeatable.", "FILE", parse=tuple, jobs=_MEASURING
    )
    systems: str | None = option(
        GNSS, "Which of GPS, GLONASS, Galileo, BeiDou and QZSS to use; all by default.", "GRECJ", jobs=_MEASURING
    )
    mask: float | None = option(GNSS, "The elevation mask for satellites; 10 by default.", "DEGREES", jobs=_MEASURING)

    bias: bool = option(MODEL, "Ranges have no clock bias, and times are flight times.", default=True)
    drift: bool = option(MODEL, "Range rates share an unknown clock drift.", default=False)
    static: bool = option(MODEL, "The target is at rest.", default=False)
    earth_rotation: bool = option(MODEL, "Correct for the Earth's rotation during the signal's flight.", default=False)
    uplink: bool = option(MODEL, "Correct for the Earth's rotation, where the target transmits.", default=False)
    frame: Literal["local", "ecef"] | None = option(MODEL, "Whether z is up, or x y z are Earth-fixed.")
    crs: str | None = option(
        MODEL, "The projected system of x y z, such as EPSG:32617. Fixes are written in it, and in degrees.", "SYSTEM"
    )
    surface: bool = option(
        MODEL, "Signal and target are on the ground. Implied if the stations have no heights.", default=False
    )
    station_height: float | None = option(MODEL, "The height of stations that have none.", "M")
    speed: float | None = option(MODEL, "The speed of the signal; that of light by default.", "M_PER_S", positive=True)
    speed_sigma: float | None = option(
        MODEL, "The standard deviation of --speed, which each fix then fits.", "M_PER_S", positive=True
    )
    prior: Mapping[str, tuple[float, float]] | None = option(
        MODEL,
        "A Gaussian prior on x, y, z, latitude, longitude, height, vx, vy or vz, such as z=1.5:0.2. The sigma of a "
        "latitude or longitude is in metres. Repeatable.",
        "AXIS=MEAN:SIGMA",
        parse=parse_prior,
        jobs=(*_MEASURING, "map", "place"),
    )

    range_sigma: float | str | None = _noise("For a range or a time of arrival; 1 by default. auto fits it.", "M")
    range_rate_sigma: float | str | None = _noise("For a range rate or a Doppler shift; 1 by default.", "M_PER_S")
    range_difference_sigma: float | str | None = _noise(
        "For one station of a difference; --range-sigma by default.", "M"
    )
    range_rate_difference_sigma: float | str | None = _noise(
        "For one station of a difference; --range-rate-sigma by default.", "M_PER_S"
    )
    bistatic_range_sigma: float | str | None = _noise("For a bistatic range; 1 by default.", "M")
    bistatic_range_rate_sigma: float | str | None = _noise("For a bistatic range rate; 1 by default.", "M_PER_S")
    altitude_sigma: float | str | None = _noise("For an altitude, which is ignored without one.", "M")
    azimuth_sigma: float | str | None = _noise("For an azimuth, which is ignored without one.", "RADIANS")
    bearing_sigma: float | str | None = _noise("For a bearing, which is ignored without one.", "DEGREES")
    elevation_sigma: float | str | None = _noise("For an elevation, which is ignored without one.", "RADIANS")
    position_sigma: float | None = _sigma("For a station's position, on each axis.", "M")
    velocity_sigma: float | None = _sigma("For a station's velocity, on each axis.", "M_PER_S")
    offset_sigma: float | None = _sigma("For a station's delay. A track fits one for each station.", "M")

    loss: Literal["huber", "cauchy", "nlos"] | None = option(
        SOLVING, "Give outliers less weight; nlos is for late arrivals.", jobs=_FIXING
    )
    loss_scale: float | None = option(
        SOLVING, "The residual beyond which the loss discounts a measurement.", "SIGMAS", positive=True, jobs=_FIXING
    )
    exclude: int = option(SOLVING, "Drop up to K measurements from a poor fit.", "K", default=0, jobs=_FIXING)
    within: tuple[Sequence[float], Sequence[float]] | Mapping[str, Any] | None = option(
        SOLVING,
        "Where the target can be, such as z=0:, x=-50:50 or latitude=45.8:. Repeat for more axes.",
        "AXIS=LOW:HIGH",
        parse=parse_within,
        jobs=_MEASURING,
    )
    max_steps: int | None = option(SOLVING, "The most iterations for one fix.", "N", positive=True, jobs=_MEASURING)

    @property
    def signal_speed(self) -> float:
        """The speed of the signal in m/s: `speed` if it was given, and otherwise the speed of light."""
        from jaxtdoa import SPEED_OF_LIGHT  # Imported here, so that the command's help need not load JAX.

        return SPEED_OF_LIGHT if self.speed is None else self.speed

    @property
    def fitted_sigmas(self) -> list[str]:
        """The names of the sigmas that are `AUTO`."""
        return [name for name in NOISE_SIGMAS if isinstance(getattr(self, name), str)]

    @property
    def rotation_flag(self) -> str | None:
        """The flag that asks for the correction for the Earth's rotation, or None if none was given."""
        return "--uplink" if self.uplink else "--earth-rotation" if self.earth_rotation else None

    def __post_init__(self) -> None:
        for each in fields(self):
            if (value := getattr(self, each.name)) is not None:
                declared = each.metadata[Declaration]
                _check_value(each.name, value, each.type, declared)
                if declared.group == READING and declared.parse:
                    # Python may give these as the command does, or as numbers, lists and dictionaries.
                    object.__setattr__(self, each.name, declared.parse(value))
        if self.exclude < 0:
            raise TableError(f"--exclude must be 0 or more, not {self.exclude}")
        if self.loss_scale is not None and self.loss is None:
            raise TableError("--loss-scale needs --loss")
        if self.crs is not None:
            object.__setattr__(self, "crs", str(self.crs))  # Python may give a number, or pyproj's own object.
            if self.frame is not None:
                raise TableError(f"--crs and --frame {self.frame} each say what x, y and z are: give only one")
        if self.rotation_flag and self.frame == "local":
            raise TableError(f"{self.rotation_flag} needs Earth-fixed coordinates, but --frame is local")
        if self.surface and self.frame == "local":
            raise TableError("--surface needs places on the Earth, but --frame is local")
        if self.station_height is not None and not math.isfinite(self.station_height):
            raise TableError(f"--station-height must be a number, not {self.station_height}")
        if isinstance(self.within, Mapping):
            check_bounds(self.within)
        elif self.within is not None:
            check_corners(self.within)
        check_prior(self.prior or {})
        if self.encoding is not None:
            try:
                b"\0\0\0\0".decode(codecs.lookup(self.encoding).name, "ignore")
            except (LookupError, ValueError):
                raise TableError(f"--encoding {quoted(self.encoding)} is not a known text encoding") from None


def _check_value(name: str, value: Any, annotation: Any, declaration: Declaration) -> None:
    may_be_fitted = declaration.parse is parse_sigma
    if may_be_fitted and value == AUTO:
        return
    if isinstance(value, str) and declaration.positive:
        raise TableError(f"{flag(name)} must be a number above 0{', or auto' * may_be_fitted}, not {quoted(value)}")
    if declaration.positive and not 0 < float(value) < math.inf:
        raise TableError(f"{flag(name)} must be a number above 0, not {value}")
    for part in (annotation, *get_args(annotation)):
        if get_origin(part) is Literal and value not in get_args(part):
            raise TableError(f"{flag(name)} must be {' or '.join(get_args(part))}, not {quoted(value)}")


def list_options(job: str) -> list[Declaration]:
    """List the options that the jobs on tables share. The functions take these as `**options`.

    Each keyword is also a flag of the command: `range_sigma=0.1` is `--range-sigma 0.1`, and `bias=False` is
    `--no-bias`. A job ignores, with a note, any option that it has no use for.

    **Reading a file**

    - `column`: The header to read each standard column from, as `{"range": "dist"}`. A header that contains `{station}`
      matches one column for each station, and an empty header leaves the column unread.
    - `header`, `stations_header`: Column names for a measurements or stations file, as `"time,A,B"` or a list.
    - `unit`: Each column's unit, or a factor that converts it, as `{"range": "mm", "x,y,z": "ft"}`.
    - `missing`: A further value, or a list of them, that marks a missing cell, such as `99999`.
    - `only`: The rows to read, by their value under a header, as `{"phase": "P"}`.
    - `window` (s): In a table with no `epoch`, a fix takes all rows within this time of its first row.
    - `carrier` (Hz), `reference` (a station's label): Defaults for the columns `carrier_hz` and `reference`.
    - `dates`: `"day-first"`, `"month-first"` or `"year-first"`, for dates such as 03/04/26.
    - `encoding`: The code page of text that is not Unicode, such as `"cp1251"`.
    - `decimal`: `"point"` or `"comma"`, where the numbers do not show which is the decimal mark.

    **GNSS files**

    - `nav`: The paths of the RINEX navigation files for the same hours.
    - `systems`: The constellations to use, as letters of `"GRECJ"`. By default all are used.
    - `mask` (degrees): The elevation mask. The default is 10.

    **The model**

    - `bias`: Whether ranges have an unknown clock bias. It is true by default. If false, times are times of flight.
    - `drift`: Whether range rates share an unknown clock drift.
    - `static`: Whether the target is at rest.
    - `earth_rotation`: Whether to correct for the Earth's rotation during the signal's flight (the Sagnac effect).
    - `uplink`: The same correction, for a target that transmits to the stations.
    - `frame`: `"local"` if z is up, or `"ecef"` if x, y and z are Earth-fixed.
    - `crs`: The projected system of x, y and z, such as `"EPSG:32617"`.
    - `surface`: Whether target and signal follow the Earth's surface. Latitudes and longitudes with no heights imply
      it.
    - `station_height` (m): The height of stations that have none.
    - `speed` (m/s): The speed of the signal. The default is the speed of light.
    - `speed_sigma` (m/s): The standard deviation of `speed`. With it, the speed is fitted.
    - `prior`: A Gaussian prior on every fix, as `{"z": (mean, sigma)}`. It may name `x`, `y`, `z` and `height` (m),
      `vx`, `vy` and `vz` (m/s), and `latitude` and `longitude`, whose means are in degrees and whose sigmas are in
      metres.

    **Standard deviations of measurements**, for rows that have none in the tables. In `solve_table` and `track_table`,
    each may be `"auto"`, which fits it to the data.

    - `range_sigma` (m): For ranges and times of arrival. The default is 1.
    - `range_rate_sigma` (m/s): For range rates and Doppler shifts. The default is 1.
    - `range_difference_sigma` (m), `range_rate_difference_sigma` (m/s): The noise of one station of a difference. The
      defaults are `range_sigma` and `range_rate_sigma`.
    - `bistatic_range_sigma` (m), `bistatic_range_rate_sigma` (m/s): The defaults are 1.
    - `altitude_sigma` (m), `azimuth_sigma` (radians), `elevation_sigma` (radians), `bearing_sigma` (degrees): These
      measurements are ignored unless they have a sigma.

    **Standard deviations of the stations' own values**, which are otherwise taken as exact.

    - `position_sigma` (m), `velocity_sigma` (m/s): For a station's position and velocity, on each axis.
    - `offset_sigma` (m): For a station's range offset. A track fits one offset for each station.

    **Solving**

    - `loss`: `"huber"`, `"cauchy"` or `"nlos"`, a robust loss that gives outliers less weight.
    - `loss_scale` (standard deviations): The scale of the loss. The default is that of `Huber`, `Cauchy` or `Nlos`.
    - `exclude`: How many measurements may be dropped from a fix that fits poorly. The default is 0.
    - `within`: Where the target can be, as two corners `(lower, upper)` in metres, or by axis as `{"z": (0, None)}`.
      Latitude and longitude are in degrees. Solutions outside it are discarded, and none is moved.
    - `max_steps`: The most iterations for one fix.

    With `crs`, the x, y and z of `prior` and `within` are in the unit of the stations' coordinates.

    Args:
        job: The name of a subcommand, such as `"solve"` or `"sync"`.

    Returns:
        A record for every option, with its `keyword`, `flag`, `type`, `default` and `help`. Its attribute `used` says
        whether this job has a use for the option.

    Example:
        >>> from jaxtdoa.tables import list_options
        >>> [option.flag for option in list_options("survey") if option.used and "sigma" in option.keyword]
        ['--range-sigma', '--position-sigma']
    """
    declared = {each: each.metadata[Declaration] for each in fields(Options)}
    return [
        replace(option, keyword=each.name, type=each.type, used=_is_used(job, each.name, option))
        for each, option in declared.items()
    ]


def _is_used(job: str, keyword: str, option: Declaration) -> bool:
    return keyword in OWN_OPTIONS[job] if job in OWN_OPTIONS else option.jobs is None or job in option.jobs


def flag(name: str) -> str:
    """An option's name on the command line."""
    return "--" + name.replace("_", "-")
