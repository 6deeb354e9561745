"""Which broadcast ephemeris serves each measurement, and what it says of the satellite's health and signals."""

import numpy as np
import polars as pl

from .._messages import Origin
from . import _time
from ._extra import sidereon
from ._formats.navigation import Ephemeris, reference_time
from ._omissions import Omissions
from ._signals import CARRIERS, L1, L2, SYSTEM, SYSTEMS

# How many seconds before and after its reference time an ephemeris is used. GPS fits four hours about that time,
# and Galileo the hours after it. GLONASS gives a state every half hour.
_VALIDITY = {"G": (7200, 7200), "J": (7200, 7200), "C": (7200, 7200), "E": (3600, 14400), "R": (1800, 1800)}
# A file that begins on the hour has signals that were sent just before it.
_GRACE = 60

# The ten-bit week number of GPS rolls over in this time. A receiver with old firmware dates its files this much early.
_ROLLOVER = 1024 * _time.WEEK

# GPS's CNAV has a health bit for each band, and that of L5 is set for as long as L5 is not declared operational.
_CNAV_L5 = 0b001

# QZSS sends either L1 C/A or L1 C/B, and marks the other as unhealthy.
_QZSS_EITHER = 0b010001


def catalogue(ephemerides: list[Ephemeris]) -> pl.DataFrame:
    """One row for each satellite and reference time, with the index in the list of the ephemeris to use.

    That ephemeris is valid from `first` to `last`. From `takeover` on it is nearer than the one before, where nearness
    is measured as a fraction of the period of validity.
    """
    rows = pl.DataFrame(
        [(place, one.satellite, reference_time(one), *_status(one)) for place, one in enumerate(ephemerides)],
        schema={
            "ephemeris": pl.Int32,
            "satellite": pl.String,
            "reference": pl.Int64,
            "healthy": pl.Boolean,
            "message": pl.String,
            "sent": pl.Float64,
            "accuracy": pl.Float64,
            "channel": pl.Int64,
        },
        orient="row",
    )
    # CNAV has reference times of its own, and serves only a satellite that has no other message. F/NAV shares the
    # reference times of I/NAV, and is the second choice.
    modern = pl.col("message").str.contains("CNAV")
    rows = rows.filter(~modern | modern.all().over("satellite"))
    rows = rows.with_columns(second_choice=pl.col("message").str.contains("FNAV")).drop("message")
    # Of several copies the last to be sent counts, and a warning in any of them holds.
    rows = rows.with_columns(pl.col("healthy").all().over("satellite", "reference", "second_choice"))
    rows = rows.sort("reference", "second_choice", "sent", descending=[False, True, False], maintain_order=True)
    rows = rows.unique(["satellite", "reference"], keep="last", maintain_order=True).drop("second_choice", "sent")

    reference, validity = pl.col("reference"), SYSTEM.replace_strict(_VALIDITY, return_dtype=pl.List(pl.Int64))
    before, after = ((validity.list.get(side) + _GRACE) * _time.SECOND for side in (0, 1))
    lead = (reference.diff().over("satellite") * (before / (before + after))).cast(pl.Int64)
    rows = rows.with_columns(first=reference - before, last=reference + after, takeover=(reference - lead).fill_null(0))
    return rows.sort("takeover")


def _status(one: Ephemeris) -> tuple[bool, str, float, float, int]:
    """An ephemeris's health, type of message, time of transmission, announced accuracy and GLONASS channel."""
    if isinstance(one, sidereon.GlonassRecord):
        return one.is_healthy, "FDMA", 0.0, 0.0, one.freq_channel
    health, accuracy = int(one.sv_health), one.sv_accuracy_m or 0.0
    if one.message == sidereon.NavMessage.GPS_CNAV:
        health &= ~_CNAV_L5
    elif one.message == sidereon.NavMessage.QZSS_LNAV and health & _QZSS_EITHER != _QZSS_EITHER:
        health &= ~_QZSS_EITHER
    # Galileo's negative accuracy means that there is no prediction of it.
    unpredicted = accuracy < 0 and one.satellite.startswith("E")
    return health == 0 and not unpredicted, repr(one.message), one.transmission_time_sow or 0.0, accuracy, 0


def alignment(epochs: _time.GpsTimes, known: pl.DataFrame, origin: Origin, notes: list[str]) -> int:
    """The time to add to the sorted epochs so that the navigation covers some: zero, or whole week roll-overs."""
    references = known["reference"].to_numpy()
    gap = int(np.median(references) - np.median(epochs))
    shift = round(gap / _ROLLOVER) * _ROLLOVER
    if shift > 0 and abs(gap - shift) < _time.WEEK:
        notes.append(f"the observations are dated {shift // _time.WEEK:,} weeks early, by a roll-over, and are moved")
    else:
        shift = 0
    if (np.searchsorted(epochs + shift, known["first"]) == np.searchsorted(epochs + shift, known["last"])).all():
        spans = _time.span(references), _time.span(epochs + shift)
        raise origin.error("the navigation is for another day or hour: {}, but the observations for {}".format(*spans))
    return shift


def assign(rows: pl.DataFrame, known: pl.DataFrame, omissions: Omissions) -> pl.DataFrame:
    """Add the catalogue's columns for the ephemeris that is nearest in time, as a share of its validity.

    `age` is the hours since its reference time, and is negative before it.
    """
    for letter, name in SYSTEMS.items():
        if known.filter(SYSTEM.eq(letter)).is_empty():
            rows = omissions.keep(rows, SYSTEM.ne(letter), f"of {name}, for which there is no navigation")
    rows = rows.sort("time", maintain_order=True).join_asof(
        known, left_on="time", right_on="takeover", by="satellite", allow_exact_matches=False, check_sortedness=False
    )
    rows = omissions.keep(rows, pl.col("time").is_between("first", "last"), "with no ephemeris for their time")
    rows = rows.with_columns(age=(pl.col("time") - pl.col("reference")) / (3600 * _time.SECOND))
    return omissions.keep(rows, pl.col("healthy"), "of a satellite that is marked unhealthy")


def group_delay(one: Ephemeris, band: str) -> float:
    """How many seconds later a band's signal leaves the satellite than its broadcast clock says."""
    if isinstance(one, sidereon.GlonassRecord):
        return (one.l1_l2_group_delay_s or 0.0) if band == "G2" else 0.0
    delays = one.group_delays
    if one.satellite.startswith("C"):
        # The clock is that of B3I. B1C's own delay is in another message, and is within a metre or so of B1I's.
        return {"B3I": 0.0, "B2I": delays.beidou_tgd2_s}.get(band, delays.beidou_tgd1_s) or 0.0
    if one.satellite.startswith("E"):
        # The clock is that of E1 with E5a in F/NAV, and with E5b in I/NAV (Galileo OS SIS ICD, 5.1.5).
        e5a, e5b = delays.galileo_bgd_e5a_e1_s or 0.0, delays.galileo_bgd_e5b_e1_s or 0.0
        free = one.message == sidereon.NavMessage.GALILEO_FNAV
        own = e5b if band == "E5b" and not free else e5a
        return (e5a if free else e5b) + ((L1 / CARRIERS[band]) ** 2 - 1) * own
    # IS-GPS-200, 20.3.3.3.3.2, and IS-GPS-705, 20.3.3.3.1.2. Only CNAV has the inter-signal corrections.
    delay = delays.gps_tgd_s or 0.0
    if band == "L2":
        return (L1 / L2) ** 2 * delay
    return delay - ((delays.cnav_isc_l5q5_s if band == "L5" else delays.cnav_isc_l1ca_s) or 0.0)
