"""The standard deviation of each range and range rate.

A range has a persistent error, from orbit, clock and atmosphere. It also has the receiver's noise, which grows as the
signal weakens and the elevation falls. A phone's noise is ten times a survey receiver's, and a file does not say which
it came from. So the model gives the proportions, and the file's own residuals set each system's level.
"""

from functools import partial

import numpy as np
import polars as pl

from ._levels import MOST, NEARLY_ALL, levels, spread
from ._rough import Column, Labels, fit, sight
from ._signals import SYSTEM, SYSTEMS

# The error of broadcast orbit and clock along the line of sight, with the code biases that no message corrects, in
# metres. GLONASS's channels each have a delay of their own in the receiver.
_SIGNAL_IN_SPACE = {"G": 0.6, "E": 0.4, "J": 1.0, "C": 1.0, "R": 2.0}
# A broadcast clock wanders from the true one by this many metres in an hour.
_CLOCK_WANDER = 0.1
# An ephemeris is a curve that is fitted to an arc of the orbit, and beyond that arc it strays as the square of the
# time. These are the hours from the reference time to each end of the arc, and the metres per hour squared. They were
# measured against precise orbits. Where there is no entry, the arc lasts as long as the ephemeris is used.
_BEFORE_ARC = {"E": (0.0, 1.0), "C": (1.0, 2.5), "J": (1.0, 2.0), "R": (0.25, 25.0)}
_AFTER_ARC = {"E": (3.0, 2.0), "J": (1.0, 2.0), "R": (0.25, 25.0)}
# These bands' group delays are known only to this many metres.
_GROUP_DELAY = {"L5": 1.5, "B1C": 1.0, "G2": 2.0}
# A satellite in good order announces an accuracy of no more than this many metres. More is a warning.
_USUAL_ACCURACY = 4.0

# These fractions of the modelled delays count as error. Klobuchar's model misses more than this, but mostly alike for
# all satellites, and the clock bias absorbs that part. With no coefficients, only the small night-time delay is
# modelled.
_TROPOSPHERE, _IONOSPHERE, _NIGHT_IONOSPHERE = 0.04, 0.2, 1.0

# The least noise at the zenith and at the reference C/N0, in m and m/s. The key says whether the receiver is a phone.
_REFERENCE_CN0 = 45.0
_LEAST_NOISE = {False: (0.25, 0.015), True: (2.0, 0.04)}
# A code that is ten times as fast, or GLONASS's at half the speed, has this much of the noise.
_CODE_NOISE = {**dict.fromkeys(("L5", "E5a", "E5b", "E5", "B3I"), 0.4), "G1": 1.5, "G2": 1.5}

# Small residuals may shrink the ranges' sigmas to this share. Large ones never widen them: that would hide a fault.
_LEAST_SCALE = 0.5

# Lasting errors are alike in neighbouring parts of the sky, so beyond this many satellites they average no further.
# A table has no place for that correlation, and the variances are widened instead.
_INDEPENDENT_SATELLITES = 7

# Healthy systems differ by less than this factor in their noise. One that is worse has a fault, and gets a note.
_NOTABLE = 10

# Rates that fit this many times better with the other sign were written with the wrong one.
_WRONG_SIGN = 100


def with_sigmas(rows: pl.DataFrame, ionosphere_known: bool, notes: list[str]) -> pl.DataFrame:
    """Add the sigmas of ranges and rates, and the persistent part of a range's sigma, to corrected and located rows."""
    least_range, least_rate = _LEAST_NOISE[bool(rows["phone"].any())]
    epoch, clock = rows["index"].to_numpy(), rows["group"].to_numpy()
    letters, system = np.unique(rows.select(SYSTEM).to_series().to_numpy().astype("U1"), return_inverse=True)
    direction, distance = sight(rows["x", "y", "z"].to_numpy().T, rows["rx", "ry", "rz"].to_numpy().T)
    excess = rows["range"].to_numpy() - distance
    fading, code, lasting = (
        rows.select(fading=_fading(), code=_by_band(_CODE_NOISE, 1.0), lasting=_lasting_variance(ionosphere_known))
        .to_numpy()
        .T
    )

    def residuals(sigma: Column) -> Column:
        return fit(-direction, excess, sigma**-2, epoch, clock).residual / sigma

    # Noise is what changes from one epoch to the next, so that a lasting fault cannot pass for it.
    earlier = rows.select(pl.int_range(pl.len()).alias("row"), "station").select(pl.col("row").shift().over("station"))
    earlier = earlier.to_series().fill_null(-1).to_numpy()

    def changes(level: Column) -> Column:
        residual = level * residuals(level * code * fading)
        return np.where(earlier >= 0, residual - residual[earlier], np.nan) / np.sqrt(2)

    level = levels(changes, system, least_range)
    _note_noisy_systems(letters, system, level, "ranges", notes)
    noise = level * code * fading
    variance = lasting + noise**2
    misfit = spread(residuals(np.sqrt(variance)), NEARLY_ALL) or 1.0
    scale = 2 ** (np.rint(4 * np.log2(np.clip(misfit, _LEAST_SCALE, 1))) / 4)
    count = np.bincount(epoch)
    shared = np.bincount(epoch, lasting / variance) / count
    widening = 1 + shared * np.maximum(count / _INDEPENDENT_SATELLITES - 1, 0)
    rows = rows.with_columns(range_sigma=scale * np.sqrt(variance * widening[epoch]))
    rows = rows.with_columns(lasting_sigma=pl.col("range_sigma") * np.sqrt(lasting / variance))

    rate, closing = rows["range_rate"].to_numpy(), (direction * rows["vx", "vy", "vz"].to_numpy().T).sum(axis=0)
    opposite = 2 * rows["satellite_drift"].to_numpy() - rate

    def rate_residuals(rate: Column, level: Column | float = 1.0) -> Column:
        weight = np.where(np.isnan(rate), 0, (level * fading) ** -2)
        return fit(-direction, np.nan_to_num(rate - closing), weight, epoch, epoch).residual / fading

    given, turned = (max(spread(rate_residuals(each), MOST), least_rate) for each in (rate, opposite))
    if _WRONG_SIGN * turned < given:
        notes.append("the Doppler shifts have the wrong sign, so their sign is reversed")
        rate, rows = opposite, rows.with_columns(range_rate=pl.Series(opposite).fill_nan(None))
    level = levels(partial(rate_residuals, rate), system, least_rate)
    _note_noisy_systems(letters, system, level, "rates", notes)
    return rows.with_columns(range_rate_sigma=pl.when(pl.col("range_rate").is_not_null()).then(level * fading))


def _fading() -> pl.Expr:
    """The noise, as a multiple of the noise at the zenith and at the reference C/N0."""
    sine = pl.col("sky_elevation").fill_null(90).clip(3.0).radians().sin()
    # Where a file gives no strength, that of an ordinary antenna stands in.
    cn0 = pl.col("cn0").fill_null(35 + 15 * sine).clip(0, 65)
    return (10 ** ((_REFERENCE_CN0 - cn0) / 10) * (1 + 1 / sine) / 2).sqrt()


def _lasting_variance(ionosphere_known: bool) -> pl.Expr:
    return (
        SYSTEM.replace_strict(_SIGNAL_IN_SPACE, return_dtype=pl.Float64) ** 2
        + _ageing_variance()
        + _by_band(_GROUP_DELAY, 0.0) ** 2
        + (pl.col("accuracy") ** 2 - _USUAL_ACCURACY**2).clip(0)
        + ((_IONOSPHERE if ionosphere_known else _NIGHT_IONOSPHERE) * pl.col("ionosphere")) ** 2
        + (_TROPOSPHERE * pl.col("troposphere")) ** 2
    )


def _ageing_variance() -> pl.Expr:
    """The variance that an ephemeris adds by being used before or after its reference time, in m²."""
    age, variance = pl.col("age"), (_CLOCK_WANDER * pl.col("age")) ** 2
    for sign, arcs in ((-1, _BEFORE_ARC), (1, _AFTER_ARC)):
        for letter, (end, growth) in arcs.items():
            beyond = pl.when(SYSTEM.eq(letter)).then((sign * age - end).clip(0)).otherwise(0.0)
            variance += (growth * beyond**2) ** 2
    return variance


def _by_band(values: dict[str, float], default: float) -> pl.Expr:
    return pl.col("band").replace_strict(values, default=default, return_dtype=pl.Float64)


def _note_noisy_systems(letters: np.ndarray, system: Labels, level: Column, what: str, notes: list[str]) -> None:
    ratios = np.bincount(system, level) / np.bincount(system) / level.min()
    best = SYSTEMS[str(letters[ratios.argmin()])]
    for letter, ratio in zip(letters, ratios):
        if ratio > _NOTABLE:
            notes.append(
                f"{SYSTEMS[letter]}'s {what} are about {ratio:,.0f} times as noisy as {best}'s, and count for little"
            )
