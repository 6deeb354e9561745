"""What `sync` reports about each station's clock, as a table, a picture and messages."""

from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl

from ..._errors import inert, listed, quoted
from ..instants import Instants, as_cells
from .detections import Indices, Mask, runs
from .inputs import SyncInputs
from .keeper import KeptTime
from .synchronise import Fate, Synchronised

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REASONS = {
    Fate.ECHO: "as echoes or repeats",
    Fate.OWN_BEACON: "of a station's own beacon",
    Fate.AT_A_JUMP: "around a jump",
    Fate.UNTIED: "not tied to the keeper",
    Fate.PERIODIC: "left open by a periodic beacon",
    Fate.OVERLAP: "of pings that overlap",
    Fate.IMPOSSIBLE: "too late or early for their ping",
    Fate.ALONE: "heard by no other station",
}
# A step between two pieces is reported as a jump only if it exceeds this many standard deviations.
_LEAST_JUMP = 4
# The most jumps or stretches that one message names.
_MOST_NAMED = 8
# An untied stretch with fewer detections than this is counted, but not named.
_LEAST_STRETCH = 3
# A jump loses the detections between two beacon pings. If more than this many are lost, the stretch is named.
_AROUND_A_JUMP = 50
# A reason that takes this share of all detections gets a warning, with its likely cause.
_SIZEABLE = 0.1
_CAUSES = {
    Fate.OVERLAP: "a target repeats faster than its signal crosses the array, so number the pings in a column 'epoch'",
    Fate.IMPOSSIBLE: "check --speed and the stations' positions",
    Fate.ALONE: "they may be false, or from a target that is out of the other stations' reach",
}
_POINTS_DRAWN, _MOST_IN_LEGEND = 400, 24
_UNITS = ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))


class _Jump(NamedTuple):
    station: int
    row: int
    """The first tied detection after the jump."""
    size: float


class ClockReport:
    """Describes the fitted clocks and the detections that were left out."""

    def __init__(self, inputs: SyncInputs, synced: Synchronised, kept: KeptTime) -> None:
        self.inputs, self.synced, self.kept = inputs, synced, kept
        self.detections, self.labels, rough = inputs.detections, inputs.stations.labels, synced.fit.rough
        tied = np.flatnonzero(synced.tied)
        self.pieces: list[list[Indices]] = [[] for _ in self.labels]
        """For each station, the tied detections of each of its pieces."""
        for station, own in zip(rough.station, runs(rough.piece[tied], len(rough.station))):
            if own.stop > own.start:
                self.pieces[station].append(tied[own])
        for pieces in self.pieces:  # The pieces of a clock that was reset are out of order.
            pieces.sort(key=lambda rows: kept.of_rows(rows[:1]).since(synced.fit.origin)[0])
        self.jumps = list(self._find_jumps())

    def _lead(self, rows: Indices) -> np.ndarray:
        """Return the seconds by which these readings are ahead of the keeper's clock."""
        return self.detections.reading[rows].after(self.kept.of_rows(rows))

    def _find_jumps(self) -> Iterator[_Jump]:
        fit = self.synced.fit
        for station, pieces in enumerate(self.pieces):
            for earlier, later in pairwise(pieces):
                # What the earlier piece would have read at the later one's first detection.
                rows, piece = np.array([earlier[-1], later[0]]), fit.rough.piece[[earlier[-1], later[0]]]
                reading = self.detections.reading[rows]
                time = fit.common(reading, piece)
                expected = reading[:1].less(time[:1].after(time[1:]))
                size = float((reading[1:].after(expected) + fit.common(expected, piece[:1]).after(time[1:]))[0])
                if abs(size) * fit.network.speed > _LEAST_JUMP * fit.noise[station]:
                    yield _Jump(station, later[0], size)

    def table(self) -> pl.DataFrame:
        """Return a row for each station. A station that was never tied has no offset, drift or residual."""
        synced, fit, count = self.synced, self.synced.fit, len(self.labels)
        offset, drift = np.full((2, count), np.nan)
        for station, pieces in enumerate(self.pieces):
            if pieces:
                ends = max(pieces, key=len)[[0, -1]]
                offset[station] = self._lead(pieces[0][:1])[0]
                drift[station] = np.diff(self._lead(ends))[0] / np.diff(self.kept.of_rows(ends).since(fit.origin))[0]
        station, of_ties = self.detections.station, self.detections.station[fit.ties.rows[fit.inlier]]
        heard = np.bincount(station, minlength=count)
        unmatched = ~np.isin(synced.fate, (Fate.KEPT, Fate.OWN_BEACON))
        with np.errstate(invalid="ignore"):
            squares = np.bincount(of_ties, fit.residual[fit.inlier] ** 2, count) / np.bincount(of_ties, None, count)
            columns = {
                "offset": offset,
                "drift": drift,
                "jumps": np.bincount([each.station for each in self.jumps], minlength=count),
                "residual": np.where(np.isnan(offset), np.nan, np.sqrt(squares)),
                "unmatched": np.bincount(station, unmatched, count) / heard,
                "detections": heard,
            }
        return pl.DataFrame({"station": self.inputs.stations.given["station"], **columns}, nan_to_null=True)

    def draw(self, ax: "Axes") -> None:
        """Draw what each clock has gained on the keeper since its first tied detection.

        A jump is a break in its line.
        """
        lines = {}
        for label, pieces in zip(self.labels, self.pieces):
            if pieces:
                parts = [rows[np.unique(np.linspace(0, len(rows) - 1, _POINTS_DRAWN).astype(int))] for rows in pieces]
                rows, breaks = np.concatenate(parts), np.cumsum([len(each) for each in parts[:-1]], dtype=int)
                time, lead = self.kept.of_rows(rows).since(self.synced.fit.origin), self._lead(rows)
                name = f"{inert(label)[:24]} ({lead[0]:+.4g} s)".replace("$", r"\$").lstrip("_")
                lines[name] = np.insert(np.stack([time, lead - lead[0]]), breaks, np.nan, axis=1)
        everything = np.concatenate([*lines.values()], axis=1)
        start, span = np.nanmin(everything[0]), np.nanmax(everything[0]) - np.nanmin(everything[0])
        per_step, steps = next(
            each
            for each in ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))
            if span > 3 * each[0] or each[0] == 1
        )
        size, unit = next((each for each in _UNITS if np.nanmax(np.abs(everything[1])) >= each[0]), _UNITS[-1])
        for number, (name, (time, lead)) in enumerate(lines.items()):
            ax.plot((time - start) / per_step, lead / size, ("-", "--", ":")[number // 10 % 3], label=name)
        ax.set(xlabel=f"{steps} since the start", ylabel=f"gained on the keeper since then ({unit})")
        ax.grid(alpha=0.3)
        if len(lines) <= _MOST_IN_LEGEND:
            ax.legend()

    def summary(self, pings: int) -> list[str]:
        """Return the summary, which accounts for every row of the input."""
        counts, fit = np.bincount(self.synced.fate, minlength=len(Fate)), self.synced.fit
        left = self.inputs.unread | {text: counts[fate] for fate, text in _REASONS.items()}
        reasons = ", ".join(f"{count:,} {text}" for text, count in left.items() if count)
        tied = [bool(each) for each in self.pieces]
        noise = np.median(fit.noise[tied])
        return [
            f"{sum(tied):,} of {len(tied):,} clocks tied, with a noise of {noise:.2g} m on the beacons",
            f"{counts[Fate.KEPT] + sum(left.values()):,} detections: {counts[Fate.KEPT]:,} in {pings:,} pings"
            + f"; left out: {reasons}" * bool(reasons),
        ]

    def _when(self, time: Instants) -> str:
        return str(as_cells(time, self.inputs.notation, 1)[0])

    def notes(self) -> Iterator[str]:
        jumps = [
            f"{quoted(self.labels[station])} by {size:+.5g} s before {self._when(self.kept.of_rows(np.array([row])))}"
            for station, row, size in self.jumps[:_MOST_NAMED]
        ]
        if jumps:
            yield f"clocks jump: {_some(jumps, len(self.jumps))}"
        if silent := [label for label, rows in zip(self.labels, self.detections.slices) if rows.stop == rows.start]:
            yield f"there are no detections at {listed(silent)}"

    def warnings(self) -> Iterator[str]:
        """Yield warnings about the stations and stretches of time that were left out, and about other large losses."""
        synced, station = self.synced, self.detections.station
        never = np.isin(np.arange(len(self.labels)), station) & ~np.array([bool(each) for each in self.pieces])
        is_open = np.isin(np.arange(len(self.labels)), station[synced.fate == Fate.PERIODIC])
        if (names := np.flatnonzero(never & ~is_open)).size:
            named = listed(self.labels[each] for each in names)
            yield f"no beacon ties {named} to the keeper, so those detections are left out"
        if (names := np.flatnonzero(is_open)).size:
            yield f"{periodic([self.labels[each] for each in names])}, so those detections are left out"
        yield from self._stretches(never)
        if (beacons := synced.misfits.beacons).size and "target" in self.inputs.labels.columns:
            named = listed(
                self.inputs.labels["target"][int(np.argmax(self.detections.target == each))] for each in beacons
            )
            yield f"the times of the beacon {named} disagree with the others, and get little weight: check its position"
        if (names := np.flatnonzero(synced.misfits.stations)).size:
            named, most = listed(self.labels[each] for each in names), synced.misfits.stations.max()
            yield (
                f"the beacons disagree on the clock of {named}, by up to {most:.3g} m, so its sigma is at least "
                "that: it may be misplaced, which --position-sigma can fit, or hear a reflection"
            )
        for fate, cause in _CAUSES.items():
            if (share := np.mean(synced.fate == fate)) > _SIZEABLE:
                yield f"{share:.0%} of the detections are left out, {_REASONS[fate]}: {cause}"

    def _stretches(self, never: Mask) -> Iterator[str]:
        """Yield a warning about the untied stretches of stations that are tied at other times."""
        synced = self.synced
        lost = np.isin(synced.fate, (Fate.UNTIED, Fate.PERIODIC, Fate.AT_A_JUMP)) & ~never[self.detections.station]
        rows = np.flatnonzero(lost)
        # A stretch ends at a tied detection, or with its station.
        stretch = np.cumsum(synced.tied)[rows] + self.detections.station[rows] * (len(lost) + 1)
        found = sorted(np.split(rows, np.flatnonzero(np.diff(stretch)) + 1), key=len, reverse=True)
        at_jump = synced.fate == Fate.AT_A_JUMP
        found = [each for each in found if len(each) >= (_AROUND_A_JUMP if at_jump[each].any() else _LEAST_STRETCH)]
        named = [
            f"{quoted(self.labels[self.detections.station[each[0]]])} from "
            + " to ".join(self._when(self.detections.reading[end]) for end in (each[:1], each[-1:]))
            for each in found[:_MOST_NAMED]
        ]
        if named:
            cause = "no beacon ties some stretches to the keeper, so they are left out. By each station's own clock"
            yield f"{cause}, they are {_some(named, len(found))}"


def periodic(labels: list[str]) -> str:
    return (
        f"a periodic beacon leaves whole periods open at {listed(labels)}: the clock's offset is ambiguous, "
        "and the other targets do not resolve it"
    )


def _some(named: list[str], count: int) -> str:
    return "; ".join(named) + f"; and {count - len(named):,} more" * (count > len(named))
