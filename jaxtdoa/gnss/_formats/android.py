"""Android's raw measurements: GnssLogger's logs, and the tables of Google's Smartphone Decimeter Challenge.

Names, flags and time scales are those of Android's `GnssClock` and `GnssMeasurement`.
"""

import numpy as np
import polars as pl

from .. import _time
from .._omissions import Omissions
from .._signals import BANDS, L5, SPEED_OF_LIGHT, SYSTEM
from .android_orbits import HAS_ORBIT, as_corrected, logged_ionospheres, with_logged_orbits
from .android_text import read_fields
from .observations import NO_ORBITS, OTHER_BAND, OTHER_SYSTEM, Observations, to_millisecond
from .unpack import File

_UNIX_EPOCH = np.array("1970-01-01", "datetime64[ns]")

_CONSTELLATIONS = {1: "G", 3: "R", 4: "J", 5: "C", 6: "E"}
# QZSS's codes for J01 to J10. Four of them may send L1 C/B in place of L1 C/A, under a code of its own.
_QZSS_NUMBERS = {192 + number: number for number in range(1, 11)} | {203: 4, 204: 5, 205: 8, 206: 9}
# These are the codes of its augmentation signal, L1S.
_QZSS_L1S = (183, 192)
# A GLONASS satellite whose slot is not yet known has its channel plus 100 for a number.
_FIRST_CHANNEL_NUMBER = 93

# Bits of `State`.
_CODE_LOCK = 1 | 1024  # the second is Galileo E1's
_TIME_OF_WEEK = 8 | 16384  # decoded, or known from elsewhere; on GLONASS it stands for the time of day
_TIME_OF_DAY = 128 | 32768  # the same, for GLONASS alone
_MILLISECOND_AMBIGUOUS = 16
_E1C_SECONDARY_CODE, _SECONDARY_CODE = 2048, 65536

# The secondary codes of Galileo's pilots repeat this often, and give the time only within that. The phone's clock has
# to supply the rest. At this uncertainty, in ns, a wrong period is nearly four sigmas away.
_PILOT_PERIOD = 100 * _time.MILLISECOND
_MAX_CLOCK_ERROR = 10 * _time.MILLISECOND

# A signal takes 64 to 140 ms to come, and Galileo's 77 to 100 ms.
_USUAL_FLIGHT = 88 * _time.MILLISECOND
# If the phone's clock is right, at least one signal of GPS, GLONASS or Galileo has a flight time in this range.
_SOME_FLIGHT = (64 * _time.MILLISECOND - _MAX_CLOCK_ERROR, 100 * _time.MILLISECOND)

# Above these uncertainties the phone is searching, not tracking. They are the limits of Google's own analysis tools.
_MAX_TIME_UNCERTAINTY = 500.0  # ns
_MAX_RATE_UNCERTAINTY = 10.0  # m/s

# GLONASS's channels lie within 4 MHz of their band's carrier, and no two bands are within 14 MHz.
_BAND_HALF_WIDTH = 5e6

_RATE = pl.when(pl.col("PseudorangeRateUncertaintyMetersPerSecond").fill_null(0) <= _MAX_RATE_UNCERTAINTY).then(
    "PseudorangeRateMetersPerSecond"
)


def read_android(file: File, omissions: Omissions, notes: list[str], own_orbits: bool = False) -> Observations:
    """A file's measurements. A log gives its own orbits only if `own_orbits` asks for them; a table always does."""
    rows, cut = read_fields(file, notes)
    if file.kind == "log":
        has_orbits = rows.select(HAS_ORBIT.any()).item()
        if own_orbits and not has_orbits:
            raise file.origin.error(NO_ORBITS)
        if has_orbits and not own_orbits:
            notes.append(file.origin.message("the orbits are taken from --nav, so the log's own are not used"))
    rows = _with_times(rows)
    untimed = _by_the_phones_clock(rows)
    rows = omissions.keep(rows, pl.col("time").is_not_null(), "from before the phone knew the time")
    if rows.is_empty():
        raise file.origin.error("the log has no raw measurement with a time: there is no Raw line with FullBiasNanos")
    epochs = to_millisecond(rows["time"].to_numpy())
    if cut:
        notes.append(file.origin.message("the file is cut off, so only its whole epochs are read"))
        rows, epochs = rows.filter(epochs != epochs[-1]), epochs[epochs != epochs[-1]]
        if rows.is_empty():
            raise file.origin.error("the file has no whole epoch")

    ionospheres = logged_ionospheres(rows) if own_orbits else []
    rows = _with_signals(rows, omissions).with_columns(rate=_RATE, cn0="Cn0DbHz", phone=True)
    rows = as_corrected(rows, omissions) if file.kind == "decimeter" else _with_pseudoranges(rows, omissions)
    if file.kind == "log" and own_orbits:
        rows = with_logged_orbits(rows, omissions)
    rows = rows.select(name for name in rows.columns if name.islower())
    return Observations(rows, np.append(untimed, epochs), ionospheres)


def _with_times(rows: pl.DataFrame) -> pl.DataFrame:
    """Add `time`, in whole nanoseconds, and leave the fraction in `BiasNanos`.

    Each epoch takes its own `FullBiasNanos`. The fix has a bias of its own at each epoch, so nothing is carried
    across a discontinuity of the hardware clock, as when the receiver sleeps between epochs.
    """
    bias = pl.col("BiasNanos").fill_null(0)
    whole_bias = pl.col("FullBiasNanos") + bias.floor().cast(pl.Int64, strict=False)
    clock = pl.when(pl.col("FullBiasNanos") < 0).then(pl.col("TimeNanos") - whole_bias)
    # The tables of 2021 label most rows with the next epoch's time, so theirs is transmission plus flight. Rounding
    # scatters that by microseconds within an epoch.
    arrival = pl.col("ReceivedSvTimeInGpsNanos") + (pl.col("RawPseudorangeMeters") * 1e9 / SPEED_OF_LIGHT)
    epoch = (arrival.fill_null(0).diff().fill_null(0) > _time.MILLISECOND).cum_sum().over(order_by=arrival)
    time = pl.coalesce(clock, arrival.median().over(epoch).cast(pl.Int64, strict=False))
    return rows.with_columns(time=pl.when(time.is_between(0, _time.LATEST)).then(time), BiasNanos=bias % 1)


def _by_the_phones_clock(rows: pl.DataFrame) -> _time.GpsTimes:
    """The times of the epochs that have no GPS time, where the log has the phone's UTC for them."""
    untimed = rows.filter(pl.col("time").is_null().all().over("TimeNanos")).unique("TimeNanos", keep="first")
    utc = untimed["utcTimeMillis"].drop_nulls().to_numpy() + _time.from_dates(_UNIX_EPOCH) // _time.MILLISECOND
    return _time.from_utc(utc[(utc > 0) & (utc < _time.LATEST // _time.MILLISECOND)] * _time.MILLISECOND)


def _with_signals(rows: pl.DataFrame, omissions: Omissions) -> pl.DataFrame:
    """Add `satellite` and `band`."""
    system = pl.col("ConstellationType").replace_strict(_CONSTELLATIONS, default=None, return_dtype=pl.String)
    rows = omissions.keep(rows, system.is_not_null(), OTHER_SYSTEM)
    number = pl.col("Svid")
    known = (system != "R") | (number < _FIRST_CHANNEL_NUMBER)
    rows = omissions.keep(rows, known, "of a GLONASS satellite that the phone had not identified")
    rows = omissions.keep(rows, (system != "J") | ~number.is_between(*_QZSS_L1S), OTHER_BAND)
    number = pl.when(system == "J").then(number.replace(_QZSS_NUMBERS)).otherwise(number)
    rows = rows.with_columns(satellite=system + number.cast(pl.String).str.zfill(2))

    # The tables of 2021 name the signal in place of its frequency. Older phones have one band, and give neither.
    named = pl.when(pl.col("SignalType").str.contains("_[LEJ]5|_B2A")).then(L5)
    frequency = pl.when(pl.col("CarrierFrequencyHz") > 0).then("CarrierFrequencyHz").otherwise(named)
    band = pl.coalesce(
        pl.when(
            SYSTEM.eq(letter), (frequency.fill_null(next(iter(bands.values()))) - carrier).abs() < _BAND_HALF_WIDTH
        ).then(pl.lit(name))
        for letter, bands in BANDS.items()
        for name, carrier in bands.items()
    )
    return omissions.keep(rows.with_columns(band=band), pl.col("band").is_not_null(), OTHER_BAND)


def _with_pseudoranges(rows: pl.DataFrame, omissions: Omissions) -> pl.DataFrame:
    def has(bits: int) -> pl.Expr:
        return pl.col("State") & bits != 0

    whole_time = has(_TIME_OF_WEEK) | ((SYSTEM == "R") & has(_TIME_OF_DAY))
    on_e1 = (pl.col("band") == "E1") & has(_E1C_SECONDARY_CODE)
    on_either = pl.col("band").is_in(["E1", "E5a"]) & has(_CODE_LOCK) & has(_SECONDARY_CODE)
    tracked = ((has(_CODE_LOCK) & whole_time) | on_e1 | on_either) & ~has(_MILLISECOND_AMBIGUOUS)
    rows = omissions.keep(rows, tracked, "whose tracking state has no code lock or no full time")
    certain = pl.col("ReceivedSvTimeUncertaintyNanos").fill_null(0) <= _MAX_TIME_UNCERTAINTY
    rows = omissions.keep(rows, certain, f"uncertain by over {_MAX_TIME_UNCERTAINTY:g} ns")

    # A satellite's time counts from the start of its own week, or for GLONASS its day. The difference is taken in
    # integers, since a float holds a GPS time only to 256 ns, which is 77 m.
    time, system = rows["time"].to_numpy(), rows.select(SYSTEM).to_series().to_numpy()
    lead = np.select([system == "C", system == "R"], [-_time.BEIDOU_LAG, _time.MOSCOW - _time.leap_offset(time)], 0)
    whole_period = np.where(system == "R", _time.DAY, _time.WEEK)
    period = np.where(rows.select(whole_time).to_series(), whole_period, _PILOT_PERIOD)
    elapsed = time + lead - rows["ReceivedSvTimeNanos"].to_numpy()
    rows = rows.with_columns(Flight=(elapsed - _USUAL_FLIGHT + period // 2) % period - period // 2 + _USUAL_FLIGHT)
    reason = f"on Galileo's pilot code alone, under a clock that is not good to {_MAX_CLOCK_ERROR / 1e6:g} ms"
    rows = omissions.keep(rows, whole_time | _clock_is_good(whole_time), reason)

    # A measurement that was made `TimeOffsetNanos` after the epoch is carried back to it.
    offset = pl.col("TimeOffsetNanos").fill_null(0)
    flight = pl.col("Flight") + offset - pl.col("BiasNanos")
    return rows.with_columns(pseudorange=(flight * SPEED_OF_LIGHT - pl.col("rate").fill_null(0) * offset) / 1e9)


def _clock_is_good(whole_time: pl.Expr) -> pl.Expr:
    """Whether the phone's clock is good enough to say which period of a pilot code was received.

    The uncertainty that the phone states must be small. If any of the epoch's signals have a full time, one of them
    must also have a plausible flight time.
    """
    witness = whole_time & SYSTEM.is_in(["G", "R", "E"])
    agrees = pl.col("Flight").is_between(*_SOME_FLIGHT)
    borne_out = (~witness.any() | (witness & agrees).any()).over("time")
    return borne_out & (pl.col("BiasUncertaintyNanos").fill_null(0) <= _MAX_CLOCK_ERROR)
