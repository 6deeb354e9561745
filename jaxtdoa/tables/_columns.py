"""The columns that mean something."""

FIX_LABELS = ("epoch", "target")
LABELS = (*FIX_LABELS, "station", "reference", "clock")
AXES = ("x", "y", "z")
GEODETIC = ("latitude", "longitude", "height")
VELOCITY = ("vx", "vy", "vz")
TIMES = ("toa", "toa_ns")
RATES = ("range_rate", "range_rate_difference", "doppler_hz")
DIFFERENCES = ("range_difference", "range_rate_difference")
# Tables often carry these as remarks, so each counts only where it has a sigma. So does `bearing`.
REMARKS = ("altitude", "azimuth", "elevation")
KINDS = ("range", "range_rate", *DIFFERENCES, *REMARKS)
# The columns that give each kind in other terms.
STAND_INS = {"range": TIMES, "range_rate": ("doppler_hz",), "range_difference": ("tdoa",), "azimuth": ("bearing",)}
MEASURED = (*KINDS, *(name for names in STAND_INS.values() for name in names))
# Of those: all that a station measures, those that need a reference, and those that need the signal's speed.
BY_STATIONS = tuple(name for name in MEASURED if name != "altitude")
REFERENCED = (*DIFFERENCES, "tdoa")
TIMED = (*TIMES, "tdoa", "doppler_hz")
# How well a station's own numbers are known. Zero is exactly, as an empty cell is.
STATION_SIGMAS = ("position_sigma", "velocity_sigma", "offset_sigma")
SIGMAS = (*(f"{name}_sigma" for name in (*KINDS, "bearing")), *STATION_SIGMAS)
STATION_COLUMNS = ("station", *AXES, *GEODETIC, *VELOCITY, *SIGMAS, "range_offset", "clock")
TARGET_COLUMNS = (*FIX_LABELS, *AXES, *GEODETIC, *VELOCITY, "bias", "drift")
_OF_SIGNALS = ("carrier_hz", "signal_speed", "lasting_sigma")
MEASUREMENT_COLUMNS = tuple(dict.fromkeys((*LABELS, "time", *MEASURED, *_OF_SIGNALS, *STATION_COLUMNS)))
COLUMNS = tuple(dict.fromkeys((*MEASUREMENT_COLUMNS, *TARGET_COLUMNS)))

# In the header of a wide table's column, these stand for a station's label.
STATION_SLOT, REFERENCE_SLOT = "{station}", "{reference}"
