"""What `--acceleration`, `--jerk`, `--damping`, `--clock-noise` and `--control` mean to `track`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

import jaxtdoa as jt

from .._checked.conversions import FIX, SPEED
from .._checked.epochs import fix_times
from .._checked.measurement_table import Measurements
from .._columns import TIMES
from .._errors import TableError, listed, quoted
from .packing.settings import DRIFTING
from .packing.tracks import target_numbers

Given = float | str | Sequence[float | str | None] | None
AUTO = "auto"
# The column in which each fitted level is written, by its name in `Track.levels`.
LEVEL_COLUMNS = {"seconds": "damping", "clock_bias": "clock_bias_noise", "clock_drift": "clock_drift_noise"}


@dataclass(frozen=True)
class MotionOptions:
    """The options, checked as far as they can be without a table. Each is None if it was not given.

    A level that is to be fitted is NaN.
    """

    acceleration: np.ndarray | None
    jerk: np.ndarray | None
    damping: np.ndarray | None
    clock_noise: np.ndarray | None
    control: np.ndarray | None
    motion: jt.Motion | None

    @staticmethod
    def of(
        acceleration: Given, jerk: Given, damping: Given, clock_noise: Given, control: Given, motion: Any
    ) -> "MotionOptions":
        per_axis = "a number above 0, or one for each axis, such as 1,1,0.1"
        parsed = MotionOptions(
            acceleration=_numbers("--acceleration", acceleration, per_axis),
            jerk=_numbers("--jerk", jerk, f"{per_axis}, or {AUTO}"),
            damping=_numbers("--damping", damping, f"a number of seconds above 0, or {AUTO}", count=1),
            clock_noise=_numbers(
                "--clock-noise",
                clock_noise,
                f"BIAS,DRIFT, each 0 or more or {AUTO}, such as 0.1,0.01",
                count=2,
                least=0,
            ),
            control=_numbers("--control", control, "a number for each axis, such as 0,0,-9.81", least=-math.inf),
            motion=motion,
        )
        if motion is not None and not isinstance(motion, jt.Motion):
            raise TableError(f"motion must be a jaxtdoa.Motion, not {quoted(motion)}")
        if (motion is not None or jerk is not None) and len(named := parsed._of_motion()) > 1:
            raise TableError(f"{named[0]} and {named[1]} belong to different models of the motion: give only one")
        return parsed

    def _of_motion(self) -> list[str]:
        given = {"--acceleration": self.acceleration, "--jerk": self.jerk, "--damping": self.damping}
        return [name for name, value in (given | {"motion": self.motion}).items() if value is not None]

    def too_stiff(self, table: Measurements) -> list[str]:
        """Return a clause of a hint for each motion or clock option that could cause poor fits by being too small."""
        given = {"--acceleration": self.acceleration, "--jerk": self.jerk}
        limits = [name for name, level in given.items() if _level(level) is not None and not table.gps_time]
        causes = [f"the target may also turn faster than {name} allows" for name in limits]
        if table.options.static:
            causes = [] if table.gps_time else ["the target may also move, which --static rules out"]
        if self.clock_noise is not None and np.isfinite(self.clock_noise).any():
            causes.append(
                f"the clock may also wander more than --clock-noise allows, and --clock-noise {AUTO} fits that"
            )
        return causes

    def keywords(self, table: Measurements, notes: list[str]) -> dict[str, Any]:
        """Return the keywords of `track` for a table."""
        axes, keywords = len(table.axes), {}
        if table.projection is not None and table.surface:
            # The user's table is 2D, so a level may have two values. On the ground, the value for the third axis is not
            # used.
            flat = {"acceleration": self.acceleration, "jerk": self.jerk}
            if whole := {
                name: level[[0, 1, 1]] for name, level in flat.items() if level is not None and level.shape == (2,)
            }:
                return replace(self, **whole).keywords(table, notes)
        for name, values in {"--acceleration": self.acceleration, "--jerk": self.jerk}.items():
            if values is not None and values.shape not in ((), (axes,)):
                raise TableError(f"{name} takes one number, or one for each of the {axes} axes")
        if self.control is not None and table.projection is not None:
            raise TableError("--control cannot go with --crs, whose axes change direction from place to place")
        if self.control is not None and self.control.shape != (axes,):
            raise TableError(f"--control takes one number for each of the {axes} axes")
        if self.control is not None and table.frame == "ecef":
            raise TableError(
                "--control is one constant along x, y and z, but on the Earth the direction of up varies: give the "
                "stations in local x y z, or call jaxtdoa.track with a control in Earth-fixed axes"
            )
        if self.clock_noise is not None:
            _expect_clock(table)
            keywords["clock"] = jt.Clock(*map(_level, self.clock_noise))
        if table.options.static:
            unused = [*self._of_motion(), *["--control"] * (self.control is not None)]
            notes += [f"{name} is left out: with --static the target is at rest" for name in unused]
            return keywords
        if self.control is not None:
            keywords["control"] = self.control
        if self.jerk is not None:
            return keywords | {"motion": jt.ConstantAcceleration(_level(self.jerk))}
        if self.damping is not None:
            return keywords | {"motion": jt.OrnsteinUhlenbeck(_level(self.acceleration), _level(self.damping))}
        return keywords | (
            {"acceleration": _level(self.acceleration)} if self.motion is None else {"motion": self.motion}
        )


def _numbers(flag: str, given: Given, wanted: str, count: int | None = None, least: float | None = None) -> Any:
    """Parse an option's numbers, which must be finite, and positive or else at least `least`. `auto` becomes NaN."""
    if given is None:
        return None
    parts = given.split(",") if isinstance(given, str) else np.ravel(np.asarray(given, object)).tolist()
    fitted = np.array(
        [part is None or (isinstance(part, str) and part.strip().lower() == AUTO) for part in parts], bool
    )
    try:
        values = np.array([1.0 if is_auto else float(part) for part, is_auto in zip(parts, fitted)])  # pyright: ignore
    except (TypeError, ValueError):
        values = np.full(len(parts), math.nan)
    sound = np.isfinite(values) & (values > 0 if least is None else values >= least)
    if count and fitted.tolist() == [True]:
        values, fitted = np.ones(count), np.ones(count, bool)
    # A motion's level is fitted as one number for all axes, and a control is never fitted.
    may_fit = count is not None or (len(values) == 1 and least is None)
    if not sound.all() or not len(values) or count not in (None, len(values)) or (fitted.any() and not may_fit):
        raise TableError(f"{flag} takes {wanted}, not {quoted(given)}")
    return np.squeeze(np.where(fitted, math.nan, values))


def _level(values: Any) -> Any:
    return None if values is None or np.isnan(values).any() else values


def _expect_clock(table: Measurements) -> None:
    options = table.options
    if not (("range" in table.kinds and options.bias) or (set(DRIFTING) & set(table.kinds) and options.drift)):
        raise TableError(
            "--clock-noise describes the target's clock, but here there is none: it needs ranges or times of arrival "
            "without --no-bias, or range rates with --drift"
        )
    if table.first_arrivals is not None and (table.clock is None or table.clock.name in TIMES):
        raise table.origin.error(
            "--clock-noise needs to know when each signal was due by the target's own clock, and times of arrival do "
            "not show it: give that as --column time=HEADER"
        )


def with_running_bias(table: Measurements) -> Measurements:
    """Return the table with ranges whose bias is continuous from one epoch to the next, as a clock's bias is.

    Ranges that were converted from times of arrival count from each epoch's earliest arrival. This adds that arrival
    back, relative to each target's first. If the arrivals advance with the epochs' times, those times are subtracted.
    """
    if (arrivals := table.first_arrivals) is None or (times := fix_times(table)) is None:
        return table
    fix = table.rows[FIX]
    rows = table.rows.select(
        "clock", target=pl.Series(target_numbers(table)).gather(fix), arrival=arrivals, time=times.seconds.gather(fix)
    )
    known = pl.col("arrival").is_not_null() & pl.col("time").is_not_null()
    # Clocks that are far apart each count from a time of their own.
    apart = rows.select((pl.col("arrival").n_unique().over(fix) > 1).any()).item()
    keys = ("target", "clock") if apart else ("target",)

    def since_first(values: pl.Expr) -> pl.Expr:
        first = values.filter(known).sort_by(pl.col("time").filter(known)).first().over(keys)
        return (values - first).cast(pl.Float64)

    rows = rows.with_columns(
        arrival=since_first(pl.col("arrival")), lag=since_first(pl.col("arrival") - pl.col("time"))
    )
    # No clock drifts by half a second per second, so the smaller of `lag` and `arrival` must be the bias.
    advances = pl.col("lag").abs().sum().over(keys) < pl.col("arrival").abs().sum().over(keys)
    seconds = rows.select(pl.when(advances).then("lag").otherwise("arrival").fill_null(0)).to_series()
    speed = pl.col(SPEED) if SPEED in table.rows.columns else table.options.signal_speed
    return replace(table, rows=table.rows.with_columns(pl.col("range") + seconds * speed))


def fitted_levels(track: jt.Track, keywords: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return the noise levels that were fitted to each track, by the names of their columns."""
    if "acceleration" in keywords and keywords["acceleration"] is None and track.levels is None:
        return {"acceleration": np.asarray(track.acceleration)[:, 0]}
    return {LEVEL_COLUMNS.get(name, name): np.asarray(level) for name, level in (track.levels or {}).items()}


def causal_note(levels: Sequence[str]) -> str:
    flags = dict.fromkeys("--clock-noise" if name.startswith("clock_") else f"--{name}" for name in levels)
    return (
        "with --causal, later epochs still affect earlier ones, as the whole recording is used to fit "
        f"{listed(levels)}; give numbers for {listed(flags)} to use only the past"
    )
