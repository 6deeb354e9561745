"""How far each range and rate can be believed.

A range has an error that lasts, from orbit, clock and atmosphere, and the receiver's noise, which grows as the signal
weakens and the satellite sinks. A phone's noise is ten times a survey receiver's, and a file does not say which it
came from. So the model gives the proportions, and the file's own residuals set the levels.
"""

import numpy as np
import polars as pl

from ._rough import Column, Labels, Vectors, fit, sight
from ._signals import SYSTEM

# The error of broadcast orbit and clock along the line of sight, with the code biases that no message corrects, in
# metres. GLONASS's channels each have a delay of their own in the receiver.
_SIGNAL_IN_SPACE = {"G": 0.6, "E": 0.4, "J": 1.0, "C": 1.0, "R": 2.0}
# These bands' group delays are known only this well.
_GROUP_DELAY = {"L5": 1.5, "B1C": 1.0, "G2": 2.0}
# A satellite in good order announces an accuracy of no more than this many metres. More is a warning.
_USUAL_ACCURACY = 4.0

# The shares of the modelled delays that count as error. Klobuchar's model misses more than this, but mostly alike
# for all satellites, which the bias takes up. With no coefficients, only the small delay by night is modelled.
_TROPOSPHERE, _IONOSPHERE, _NIGHT_IONOSPHERE = 0.04, 0.2, 1.0

# The least noise overhead at the reference strength, in m and m/s: of a receiver, and of a phone.
_REFERENCE_CN0 = 45.0
_LEAST_NOISE = {False: (0.25, 0.015), True: (2.0, 0.04)}
# A code that is ten times as fast, or GLONASS's at half the speed, has this much of the noise.
_CODE_NOISE = {**dict.fromkeys(("L5", "E5a", "E5b", "E5", "B3I"), 0.4), "G1": 1.5, "G2": 1.5}

# Small residuals may shrink the ranges' sigmas to this share. Large ones never widen them: that would hide a fault.
_LEAST_SCALE = 0.5

# Lasting errors are alike in neighbouring parts of the sky, so beyond this many satellites they average no further.
# A table has no place for that correlation, and the variances are widened instead.
_INDEPENDENT_SATELLITES = 7

# Fewer residuals than this say little of a level.
_LEAST_SAMPLE = 20
# Shares of |x| for a unit normal x, and the sizes below which they lie. Noise is judged by most of its values, which
# leaves out the reflections; the whole error by nearly all, since it decides which fixes are good.
_MOST, _NEARLY_ALL = (0.8, 1.2816), (0.95, 1.96)


def with_sigmas(rows: pl.DataFrame, ionosphere_known: bool, notes: list[str]) -> pl.DataFrame:
    """Add the sigmas of ranges and rates, and the part of a range's that lasts, to corrected and located rows."""
    least_range, least_rate = _LEAST_NOISE[bool(rows["phone"].any())]
    epoch, clock = rows["index"].to_numpy(), rows["group"].to_numpy()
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
    changes = rows.select("station", residual=residuals(code * fading)).select(
        pl.col("residual").diff().over("station")
    )
    noise = code * fading * _level(changes.to_series().to_numpy() / np.sqrt(2), least_range)
    variance = lasting + noise**2
    spread = _spread(residuals(np.sqrt(variance)), _NEARLY_ALL) or 1.0
    scale = 2 ** (np.rint(4 * np.log2(np.clip(spread, _LEAST_SCALE, 1))) / 4)
    count = np.bincount(epoch)
    shared = np.bincount(epoch, lasting / variance) / count
    widening = 1 + shared * np.maximum(count / _INDEPENDENT_SATELLITES - 1, 0)
    rows = rows.with_columns(range_sigma=scale * np.sqrt(variance * widening[epoch]))
    rows = rows.with_columns(lasting_sigma=pl.col("range_sigma") * np.sqrt(lasting / variance))

    rate, closing = rows["range_rate"].to_numpy(), (direction * rows["vx", "vy", "vz"].to_numpy().T).sum(axis=0)
    opposite = 2 * rows["satellite_drift"].to_numpy() - rate
    level, turned = (_rate_level(direction, each - closing, fading, epoch, least_rate) for each in (rate, opposite))
    if 100 * turned < level:
        notes.append("the Doppler shifts have the wrong sign, and are turned round")
        level, rows = turned, rows.with_columns(range_rate=pl.Series(opposite).fill_nan(None))
    return rows.with_columns(range_rate_sigma=pl.when(pl.col("range_rate").is_not_null()).then(level * fading))


def _fading() -> pl.Expr:
    """The noise, as a multiple of that overhead at the reference strength."""
    sine = pl.col("sky_elevation").fill_null(90).clip(3.0).radians().sin()
    # Where a file gives no strength, that of an ordinary antenna stands in.
    cn0 = pl.col("cn0").fill_null(35 + 15 * sine).clip(0, 65)
    return (10 ** ((_REFERENCE_CN0 - cn0) / 10) * (1 + 1 / sine) / 2).sqrt()


def _lasting_variance(ionosphere_known: bool) -> pl.Expr:
    return (
        SYSTEM.replace_strict(_SIGNAL_IN_SPACE, return_dtype=pl.Float64) ** 2
        + _by_band(_GROUP_DELAY, 0.0) ** 2
        + (pl.col("accuracy") ** 2 - _USUAL_ACCURACY**2).clip(0)
        + ((_IONOSPHERE if ionosphere_known else _NIGHT_IONOSPHERE) * pl.col("ionosphere")) ** 2
        + (_TROPOSPHERE * pl.col("troposphere")) ** 2
    )


def _by_band(values: dict[str, float], default: float) -> pl.Expr:
    return pl.col("band").replace_strict(values, default=default, return_dtype=pl.Float64)


def _rate_level(direction: Vectors, excess: Column, fading: Column, epoch: Labels, least: float) -> float:
    weight = np.where(np.isnan(excess), 0, fading**-2)
    return _level(fit(-direction, np.nan_to_num(excess), weight, epoch, epoch).residual / fading, least)


def _level(sample: Column, least: float) -> float:
    """The sample's standard deviation. Levels go in steps, so that part of a file is weighted as the whole is."""
    return least * 2 ** (np.ceil(2 * np.log2(max(_spread(sample, _MOST) / least, 1))) / 2)


def _spread(sample: Column, quantile: tuple[float, float]) -> float:
    """The standard deviation of a normal distribution that has this quantile of the sample; 0 if that is too small."""
    sizes = abs(sample[np.isfinite(sample)])
    return float(np.quantile(sizes, quantile[0])) / quantile[1] if len(sizes) >= _LEAST_SAMPLE else 0.0
