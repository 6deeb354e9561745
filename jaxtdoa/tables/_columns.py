"""The schema: one record for each standard column, and the groups of columns that follow from the records.

These records drive the matching of headers, the conversion of units, the checks on options and the output of `inspect`.
A column that gives a known kind of measurement in another form therefore needs only one more record. This module
imports neither JAX nor Polars, so that the command's help starts quickly.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from polars import Expr

Role = Literal["measurements", "stations", "targets", "events"]

# In the header of a wide table's column, these stand for a station's label.
STATION_SLOT, REFERENCE_SLOT = "{station}", "{reference}"


class Spellings(NamedTuple):
    """The common names of a column. A header matches if it has one of `words`, and its other words are in `beside`."""

    words: str
    beside: str = ""


@dataclass(frozen=True)
class Column:
    """The description of one standard column."""

    name: str
    meaning: str
    unit: str | None = None
    """The standard unit, which also determines the quantity. It is None for a label that is never a number."""
    tables: tuple[Role, ...] = ("measurements",)
    spellings: Spellings | None = None
    is_label: bool = False
    """Whether its cells are kept as they were typed."""
    kind: str | None = None
    """For a measurement, the column that it is converted to. A `range_rate` is solved as a `RangeRate`, and so on."""
    has_sigma: bool = False
    """Whether a column and an option named `<name>_sigma` exist. If not, the sigma of its kind is used."""
    is_remark: bool = False
    """Whether tables often carry the column only for information, so that it is used only if it has a sigma."""
    is_clock_reading: bool = False
    """Whether it is read exactly. If there is a bias, the fix's earliest value is subtracted before conversion."""
    needs: tuple[str, ...] = ()
    """The columns that this one requires. Those are in turn read only if the table has a column that requires them."""
    option: str | None = None
    """The option that fills its empty cells."""
    convert: "Callable[..., Expr] | None" = None
    """The conversion to its kind, as a function of its values and those of the numeric columns that it `needs`."""
    sigma_factor: float = 1.0
    """The factor that converts its sigma to the sigma of its kind."""


STATION_WORDS = (
    "station anchor receiver sensor beacon mic microphone hydrophone satellite sat sv svid prn ap bssid tower site rx "
    "recorder responder gateway sta observer"
)
IDENTITY_WORDS = "id name label no nr num number index idx code mac address addr serial"
PLACE_WORDS = f"pos position coord coordinate loc location utm gps local true ship {STATION_WORDS}"

_OF_STATIONS: tuple[Role, ...] = ("measurements", "stations")
_OF_TARGETS: tuple[Role, ...] = ("measurements", "targets")
_OF_BOTH: tuple[Role, ...] = ("measurements", "stations", "targets")

_LABELS = (
    Column(
        "epoch",
        "the label that the rows of one fix share",
        "s",
        _OF_TARGETS,
        Spellings(
            "event shot sample round seq sequence frame cycle scan ping fix strike message msg group gid",
            IDENTITY_WORDS,
        ),
        is_label=True,
    ),
    Column(
        "target",
        "the target's label",
        tables=_OF_TARGETS,
        spellings=Spellings("target tag emitter animal aircraft icao icao24 vehicle", IDENTITY_WORDS),
        is_label=True,
    ),
    Column(
        "station",
        "the station's label",
        tables=_OF_STATIONS,
        spellings=Spellings(STATION_WORDS, IDENTITY_WORDS),
        is_label=True,
    ),
    Column(
        "reference",
        "the station that a difference is taken against",
        spellings=Spellings("reference ref master", f"{IDENTITY_WORDS} {STATION_WORDS}"),
        is_label=True,
        option="reference",
    ),
    Column(
        "transmitter",
        "the station that transmitted the echo's signal",
        spellings=Spellings("transmitter tx", IDENTITY_WORDS),
        is_label=True,
    ),
    Column("clock", "the clock's label; each clock has its own bias", tables=_OF_STATIONS, is_label=True),
)

_TIME = Column(
    "time",
    "when the row was measured",
    "s",
    spellings=Spellings(
        "time timestamp stamp datetime t ts utc epoch", "date and time unix utc gps local sys system header elapsed"
    ),
)

_MEASUREMENTS = (
    Column(
        "range",
        "the distance from the station",
        "m",
        spellings=Spellings("range distance dist rng pseudorange", "measured meas slant from to tag anchor"),
        kind="range",
        has_sigma=True,
    ),
    Column(
        "range_rate",
        "how fast the range grows",
        "m/s",
        spellings=Spellings("rangerate radialvelocity pseudorangerate"),
        kind="range_rate",
        has_sigma=True,
    ),
    Column(
        "range_difference",
        "the range minus the reference station's range",
        "m",
        kind="range_difference",
        has_sigma=True,
        needs=("reference",),
    ),
    Column(
        "range_rate_difference",
        "the range rate minus the reference station's range rate",
        "m/s",
        kind="range_rate_difference",
        has_sigma=True,
        needs=("reference",),
    ),
    Column("altitude", "the target's z or height", "m", kind="altitude", has_sigma=True, is_remark=True),
    Column(
        "azimuth",
        "the target's direction, from east towards north",
        "rad",
        kind="azimuth",
        has_sigma=True,
        is_remark=True,
    ),
    Column(
        "elevation", "the target's angle above the horizon", "rad", kind="elevation", has_sigma=True, is_remark=True
    ),
    Column(
        "bistatic_range",
        "the echo's path minus the direct path",
        "m",
        kind="bistatic_range",
        has_sigma=True,
        needs=("transmitter",),
    ),
    Column(
        "bistatic_range_rate",
        "how fast the bistatic range grows",
        "m/s",
        kind="bistatic_range_rate",
        has_sigma=True,
        needs=("transmitter",),
    ),
    Column(
        "toa",
        "the time of arrival, or with --no-bias the time of flight",
        "s",
        spellings=Spellings("toa arrival tof flight travel traveltime pick phase onset", "time of utc"),
        kind="range",
        is_clock_reading=True,
        needs=("signal_speed",),
        convert=lambda seconds, speed: seconds * speed,
    ),
    Column(
        "toa_ns",
        "the time of arrival, or with --no-bias the time of flight",
        "ns",
        kind="range",
        is_clock_reading=True,
        needs=("signal_speed",),
        convert=lambda nanoseconds, speed: nanoseconds * (speed * 1e-9),
    ),
    Column(
        "doppler_hz",
        "the Doppler shift, which is negative when target and station move apart",
        "hz",
        spellings=Spellings("doppler", "shift"),
        kind="range_rate",
        needs=("signal_speed", "carrier_hz"),
        convert=lambda shift, speed, carrier: -speed * shift / carrier,
    ),
    Column(
        "tdoa",
        "the time of arrival minus that at the reference station",
        "s",
        spellings=Spellings("tdoa", "measured meas"),
        kind="range_difference",
        needs=("signal_speed", "reference"),
        convert=lambda seconds, speed: seconds * speed,
    ),
    Column(
        "bearing",
        "the target's direction, clockwise from north",
        "deg",
        spellings=Spellings("bearing compass brg", "true"),
        kind="azimuth",
        has_sigma=True,
        is_remark=True,
        convert=lambda degrees: (90 - degrees).radians(),
        sigma_factor=math.pi / 180,
    ),
)

_OF_SIGNALS = (
    Column(
        "carrier_hz", "the carrier's frequency", "hz", spellings=Spellings("carrier frequency freq"), option="carrier"
    ),
    Column("signal_speed", "the speed of the signal", "m/s", option="speed"),
    Column("lasting_sigma", "the part of a satellite's range_sigma that persists between epochs", "m"),
)

_PLACES = (
    Column("x", "a coordinate of the position", "m", _OF_BOTH, Spellings("x east easting", PLACE_WORDS)),
    Column("y", "a coordinate of the position", "m", _OF_BOTH, Spellings("y north northing", PLACE_WORDS)),
    Column("z", "a coordinate of the position", "m", _OF_BOTH, Spellings("z up", PLACE_WORDS)),
    Column("latitude", "WGS84", "deg", _OF_BOTH, Spellings("latitude lat", f"dd decimal wgs84 {PLACE_WORDS}")),
    Column(
        "longitude", "WGS84", "deg", _OF_BOTH, Spellings("longitude lon long lng", f"dd decimal wgs84 {PLACE_WORDS}")
    ),
    Column(
        "height",
        "above the WGS84 ellipsoid",
        "m",
        _OF_BOTH,
        Spellings("height hae hgt", f"ellipsoid ellipsoidal {PLACE_WORDS}"),
    ),
    Column("vx", "a component of the velocity", "m/s", _OF_BOTH),
    Column("vy", "a component of the velocity", "m/s", _OF_BOTH),
    Column("vz", "a component of the velocity", "m/s", _OF_BOTH),
)

_NOISE = tuple(
    Column(f"{each.name}_sigma", f"the standard deviation of {each.name}", each.unit, _OF_STATIONS)
    for each in _MEASUREMENTS
    if each.has_sigma
)

# The standard deviations of a station's own values. Zero, or an empty cell, means that the value is exact.
_STATION_ERRORS = (
    Column("position_sigma", "how well the station's position is known", "m", _OF_STATIONS),
    Column("velocity_sigma", "how well the station's velocity is known", "m/s", _OF_STATIONS),
    Column("offset_sigma", "how well the station's delay is known", "m", _OF_STATIONS),
)

_OFFSETS = (
    Column("range_offset", "the station's known delay, which is subtracted from its ranges", "m", _OF_STATIONS),
    Column("bias", "the target's clock bias", "m", ("targets",)),
    Column("drift", "the target's clock drift", "m/s", ("targets",)),
)

# Only `delays` reads these.
_OF_RECORDINGS = (
    Column("file", "the recording", tables=(), is_label=True),
    Column("channel", "the station's channel in the recording, from 1", tables=()),
    Column("start", "when the event begins", "s", ("events",)),
    Column("end", "when the event ends", "s", ("events",)),
    Column("low", "the event's lowest frequency", "hz", ("events",)),
    Column("high", "the event's highest frequency", "hz", ("events",)),
)

SCHEMA = {
    column.name: column
    for column in (*_LABELS, _TIME, *_MEASUREMENTS, *_OF_SIGNALS, *_PLACES, *_NOISE, *_STATION_ERRORS, *_OFFSETS)
} | {column.name: column for column in _OF_RECORDINGS}


def _where(holds: Callable[[Column], object]) -> tuple[str, ...]:
    return tuple(name for name, column in SCHEMA.items() if holds(column))


def users_of(name: str) -> tuple[str, ...]:
    """The columns that need this one."""
    return _where(lambda column: name in column.needs)


COLUMNS = tuple(SCHEMA)
MEASUREMENT_COLUMNS = _where(lambda column: "measurements" in column.tables)
STATION_COLUMNS = _where(lambda column: "stations" in column.tables)
TARGET_COLUMNS = _where(lambda column: "targets" in column.tables)

FIX_LABELS = ("epoch", "target")
AXES = ("x", "y", "z")
GEODETIC = ("latitude", "longitude", "height")
VELOCITY = ("vx", "vy", "vz")
LABELS = _where(lambda column: column.is_label)

MEASURED = _where(lambda column: column.kind)
KINDS = _where(lambda column: column.kind == column.name)
# For each kind, the other columns that are converted to it, such as `toa` for `range`.
STAND_INS = {
    kind: names for kind in KINDS if (names := _where(lambda column, kind=kind: column.kind == kind and column.convert))
}
TIMES = _where(lambda column: column.is_clock_reading)
RATES = _where(lambda column: column.kind and SCHEMA[column.kind].unit == "m/s")
REMARKS = _where(lambda column: column.is_remark)
# An altitude belongs to the target. Every other measurement is made by a station.
BY_STATIONS = tuple(name for name in MEASURED if name != "altitude")
REFERENCED = users_of("reference")
DIFFERENCES = tuple(name for name in REFERENCED if name in KINDS)
BISTATIC = users_of("transmitter")
TIMED = users_of("signal_speed")
# The columns that are read only if the table has a column that needs them.
NEEDED = _where(lambda column: users_of(column.name))

# The columns that `sync` reads.
DETECTION_COLUMNS = (*FIX_LABELS, "station", "time", *TIMES, "range_sigma", "altitude", "altitude_sigma")
BEACON_COLUMNS = (*FIX_LABELS, "station", *AXES, *GEODETIC)

# The columns that `delays` reads.
RECORDING_COLUMNS = tuple(column.name for column in _OF_RECORDINGS)
RECORDER_COLUMNS = (*STATION_COLUMNS, "file", "channel")
EVENT_COLUMNS = (*FIX_LABELS, "file", *_where(lambda column: "events" in column.tables))

STATION_SIGMAS = tuple(column.name for column in _STATION_ERRORS)
NOISE_SIGMAS = tuple(column.name for column in _NOISE)
SIGMAS = (*NOISE_SIGMAS, *STATION_SIGMAS)
