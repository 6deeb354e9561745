"""Finding where clocks jump.

A series of offsets between two clocks drifts, wanders and has outliers. A jump is a lasting change that none of those
explains. It is assigned to the station that shows it against most of its partners.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from .detections import Mask, Seconds

# A change of more than this many standard deviations of one step is a jump. The margin allows for heavy tails.
_JUMP = 6.0
# A new level must hold for this many points. Echoes seldom agree so many times in a row.
LASTING = 4
# The drift is the running median of slopes over a few points, so that one jump spoils few of them.
_LAG, _SLOPES = 4, 31
# However long the silence, a clock's rate is taken to change by no more than this.
_MOST_CHANGE = 2e-5


class Jump(NamedTuple):
    """A jump of `size` seconds, which lies between two readings of a station's clock."""

    before: float
    after: float
    size: float


class Series(NamedTuple):
    """The inliers of a series: their times, the change from each to the next, and the limit that a jump exceeds."""

    time: Seconds
    change: Seconds
    limit: Seconds

    def jumps(self) -> Iterator[Jump]:
        for place in np.flatnonzero(np.abs(self.change) > self.limit):
            yield Jump(self.time[place], self.time[place + 1], self.change[place])

    def shows(self, jump: Jump) -> Jump | None:
        """Return this series' own jump at the same time as `jump`, if it has one."""
        return next((own for own in self.jumps() if own.before < jump.after and jump.before < own.after), None)

    def denies(self, jump: Jump) -> bool:
        """Return whether this series covers the time of `jump` precisely enough that it would have shown it."""
        first, last = np.searchsorted(self.time, jump.before, "right") - 1, np.searchsorted(self.time, jump.after)
        return bool(0 <= first < last < len(self.time) and self.limit[first:last].max() < abs(jump.size))


def examine(time: Seconds, offset: Seconds, resolution: float) -> Series:
    """Remove the drift and the outliers from a series of offsets that is in order of time."""
    distinct = np.diff(time, prepend=-np.inf) > 0
    time, offset = time[distinct], offset[distinct]
    if len(time) < 2 * LASTING:
        return Series(time[:0], time[:0], time[:0])
    lag, gaps = int(np.clip(len(time) // 8, 1, _LAG)), np.diff(time)
    slopes = ndimage.median_filter((offset[lag:] - offset[:-lag]) / (time[lag:] - time[:-lag]), _SLOPES, mode="mirror")
    steps = np.diff(offset) - np.pad(slopes, ((lag - 1) // 2, lag // 2), "edge") * gaps
    # This quantile tolerates one outlier in six points, as each outlier spoils two steps.
    noise = max(np.quantile(np.abs(steps), 0.6) / 0.84, resolution / 2, 4 * np.spacing(np.abs(offset).max()))
    level, usual = np.concatenate([[0], np.cumsum(steps)]), np.quantile(gaps, 0.75)

    def limit(gap: Seconds) -> Seconds:
        """Allow for the noise, the error of the slope, and wander, which grows as the time to the power 3/2."""
        wander = np.minimum(noise * (gap / usual) ** 1.5, _MOST_CHANGE * gap)
        return _JUMP * noise * np.hypot(1, gap / (lag * usual)) + wander

    sound = np.flatnonzero(_has_company(time, level, limit))
    # A level that does not last is a run of outliers.
    breaks = np.abs(np.diff(level[sound])) > limit(np.diff(time[sound]))
    stretch = np.concatenate([[0], np.cumsum(breaks)])[: len(sound)]
    sound = sound[np.bincount(stretch)[stretch] >= LASTING]
    return _confirmed(Series(time[sound], np.diff(level[sound]), limit(np.diff(time[sound]))))


def _has_company(time: Seconds, level: Seconds, limit: Callable[[Seconds], Seconds]) -> Mask:
    """Whether a point agrees, well within the limit, with most of the next few on one side or the other."""
    earlier, later = np.zeros((2, len(time)), int)
    for lag in range(1, LASTING + 2):
        agrees = np.abs(level[lag:] - level[:-lag]) < limit(time[lag:] - time[:-lag]) / 2
        earlier[lag:] += agrees
        later[:-lag] += agrees
    return np.maximum(earlier, later) >= LASTING - 1


def _confirmed(series: Series) -> Series:
    """Measure each change that exceeds its limit again, between the medians of the points on its two sides."""
    level, change = np.concatenate([[0], np.cumsum(series.change)]), series.change.copy()
    for place in np.flatnonzero(np.abs(change) > series.limit):
        sides = level[max(place + 1 - LASTING, 0) : place + 1], level[place + 1 : place + 1 + LASTING]
        change[place] = np.median(sides[1]) - np.median(sides[0])
    return series._replace(change=change)


def own_jumps(against_partners: Sequence[Series], is_keeper: bool) -> list[Jump]:
    """Return the jumps that a station shows against at least half of the partners that could have shown them.

    For the keeper, a strict majority of at least two partners is needed.
    """
    found: list[Jump] = []
    for jump in sorted((jump for each in against_partners for jump in each.jumps()), key=_length):
        if any(other.before < jump.after and jump.before < other.after for other in found):
            continue
        shown = [each.shows(jump) for each in against_partners]
        denials = sum(own is None and each.denies(jump) for own, each in zip(shown, against_partners))
        # If two partners had each jumped at that time, they would hardly have done so by the same amount.
        alike = [own for own in shown if own is not None and abs(own.size - jump.size) < abs(jump.size) / 2]
        if len(alike) > max(denials, 1) if is_keeper else len(alike) >= denials:
            before, after = max(own.before for own in alike), min(own.after for own in alike)
            found.append(Jump(before, after, jump.size) if before < after else jump)
    return sorted(found)


def _length(jump: Jump) -> float:
    return jump.after - jump.before


def doubtful_spans(jumps: Sequence[Jump]) -> Float[np.ndarray, "spans 2"]:
    """Return the readings that could lie on either side of a jump, as spans that do not overlap.

    A clock that is set back shows some readings twice. Unless the jump's own span covers those, the jump lies somewhere
    among them, so the span is widened.
    """
    spans: list[list[float]] = []
    margins = [-jump.size if -jump.size > _length(jump) else 0 for jump in jumps]
    for before, after in sorted((jump.before - margin, jump.after + margin) for jump, margin in zip(jumps, margins)):
        if spans and before < spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], after)
        else:
            spans.append([before, after])
    return np.array(spans).reshape(-1, 2)
