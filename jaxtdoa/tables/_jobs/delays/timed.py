"""The events' arrival times, as a table of measurements and as a summary and warnings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from ..._columns import STATION_SIGMAS, VELOCITY
from ..._errors import TableError, listed
from ..instants import Instants, as_cells
from .array import Array
from .combine import LEAST_SIGMA, combine
from .events import Event, events_named
from .measure import Correlator, Delays, Piece, runs_of

# A picosecond is 0.3 mm of light.
_DECIMALS = 12
# Over a long event, the air or the ionosphere moves a delay by about this share of the array's crossing time.
_WANDER = 0.002
# If fewer than this share of the pieces that were heard agree, the event has more than one source, or a moving one.
_LEAST_AGREEMENT = 0.75
# Times that differ by less than this share both of a sample and of the array's crossing time are one instant.
_SAME_INSTANT = 0.05


@dataclass(frozen=True)
class Timed:
    array: Array
    events: list[Event]
    found: Delays
    """The times and shifts, with a row for each event."""
    middle: Float[np.ndarray, " events"]
    """For each event, the time in its take at which its delays hold."""
    best: list[Piece]
    """The piece that shows each event best."""
    mixed: list[str]
    """The epochs whose pieces disagree."""
    has_shifts: bool
    """Whether Doppler shifts were searched for."""

    @staticmethod
    def of(array: Array, correlator: Correlator, pieces: list[Piece], found: Delays) -> "Timed":
        events, wander = correlator.events, _WANDER * correlator.max_delay.max()
        results, middle = np.empty((4, len(events), len(array.labels))), np.empty(len(events))
        best, mixed = [], []
        for number, (event, run) in enumerate(zip(events, runs_of(pieces))):
            own, parts = Delays(*(each[run] for each in found)), pieces[run]
            seconds = np.array([each.length for each in parts]) / event.take.rate
            results[:, number], used, core = combine(own, event.band[1] - event.band[0], seconds.max(), wander)
            middle[number] = (event.start + event.end) / 2
            if used.any() and len(parts) > 1:
                middles = np.array([each.begin for each in parts]) + seconds / 2
                middle[number] = np.average(middles[used], weights=seconds[used])
                mixed += [event.epoch] * bool(used.sum() < _LEAST_AGREEMENT * np.isfinite(own.time).any(-1).sum())
            best.append(parts[core])
        return Timed(array, events, Delays(*results), middle, best, mixed, correlator.max_shift is not None)

    def table(self, carriers: Float[np.ndarray, " events"] | None, is_moving: bool) -> pl.DataFrame:
        """Return a row for each event and each station that heard it, with the station's position when the delays hold.

        If `is_moving`, the stations table gives positions at the first sample, and otherwise at the middle of each
        event.
        """
        array, found, speed = self.array, self.found, self.array.options.signal_speed
        event, station = np.nonzero(np.isfinite(found.time))
        labels = {name: pl.Series([getattr(each, name) for each in self.events], dtype=pl.String) for name in _LABELS}
        position = array.position[station]
        if array.velocity is not None:
            given_at = np.array([0 if is_moving else (each.start + each.end) / 2 for each in self.events])
            position = position + array.velocity[station] * (self.middle - given_at)[event, None]
        rows = pl.DataFrame(
            {
                **{name: cells.gather(event) for name, cells in labels.items() if cells.count()},
                "station": array.stations.given["station"].gather(station),
                "toa": self._times(event, station),
                **array.places(position).to_dict(),
                "signal_speed": np.full(len(event), float(speed)),
                "range_sigma": np.maximum(found.time_sigma[event, station], LEAST_SIGMA) * speed,
            }
        )
        if carriers is not None:
            sigma = np.maximum(found.shift_sigma[event, station], LEAST_SIGMA) * speed / carriers[event]
            rows = rows.with_columns(
                doppler_hz=found.shift[event, station], carrier_hz=carriers[event], range_rate_sigma=sigma
            )
            if array.velocity is not None:
                rows = rows.hstack([pl.Series(*each) for each in zip(VELOCITY, array.velocity[station].T)])
        rows = rows.with_columns(pl.col("^range.*_sigma$").round_sig_figs(4))
        known = array.stations.table
        if array.options.position_sigma is not None:
            known = known.filled_with("position_sigma", float(array.options.position_sigma))
        passed = [name for name in known.among(*_PASSED_ON) if name != "velocity_sigma" or carriers is not None]
        return rows.hstack([known.rows[name].gather(station) for name in passed])

    def _times(self, event: Int[np.ndarray, " rows"], station: Int[np.ndarray, " rows"]) -> pl.Series:
        """Return the column `toa`.

        An event's first arrival is put at its middle, to a microsecond, and the others follow.
        """
        dated = all(each.take.first.clock == "UTC" for each in self.events)
        instants = (each.take.start + Fraction(middle) for each, middle in zip(self.events, self.middle.tolist()))
        whole, micro = np.array([divmod(round(each * 10**6), 10**6) for each in instants], np.int64).T
        after = self.found.time[event, station] - np.fmin.reduce(self.found.time, -1)[event]
        if not len(event):
            return pl.Series(dtype=pl.String if dated else pl.Decimal(38, _DECIMALS))
        time = Instants(whole[event], micro[event] * 1e-6 + after)
        return as_cells(time, "date with a zone" if dated else None, _DECIMALS)

    def summary(self) -> str:
        counts = np.isfinite(self.found.time).sum(-1)
        text = f"{len(counts):,} event{'s' * (len(counts) != 1)}: {np.count_nonzero(counts):,} heard"
        if counts.any():
            least, most = counts[counts > 0].min(), counts.max()
            text += f", by {least}{f' to {most}' * bool(most > least)} of {len(self.array.labels)} stations"
        return text

    def warnings(self) -> Iterator[str]:
        heard = np.isfinite(self.found.time)
        needs_search = self.events[0].take.first.is_complex and not self.has_shifts
        remedy = "; if anything moves, or the oscillators differ, give --max-shift" * needs_search
        if unheard := [each.epoch for each, row in zip(self.events, heard) if not row.any()]:
            yield (
                f"no two stations heard the same signal in {events_named(unheard)}, for which there are no rows; "
                f"if there was one, check --speed, --band and that the recordings share a clock, and see --plot{remedy}"
            )
        if self.mixed:
            yield (
                f"the delays change within {events_named(self.mixed)}, and those that last longest are given; "
                "for several sources or a moving one, give --every or shorter --events"
            )
        if at_once := self._heard_at_once():
            yield (
                f"all stations heard {events_named(at_once)} at the same instant; unless the source is as far from "
                "each, that is a click, hum or dropout in the recorder, which --events or --band can leave out"
            )
        sounding = {station for each in self._sounding() for station, flag in each.items() if flag}
        deaf = [label for at, label in enumerate(self.array.labels) if at in sounding and not heard[:, at].any()]
        if deaf and heard.any():
            yield (
                f"no event was heard at {listed(deaf)}; "
                f"if one should have been, check the position and the clock{remedy}"
            )

    def _heard_at_once(self) -> list[str]:
        """Return the epochs in which three or more stations all have one time, as electrical noise causes."""
        time, crossing = self.found.time, self.array.max_delay(0).max()
        spread = np.fmax.reduce(time, -1) - np.fmin.reduce(time, -1)
        instant = _SAME_INSTANT * np.minimum([1 / each.take.rate for each in self.events], crossing)
        at_once = (np.isfinite(time).sum(-1) > 2) & (spread < instant)
        return [self.events[each].epoch for each in np.flatnonzero(at_once)]

    def _sounding(self) -> list[dict[int, bool]]:
        """Return the `sounding` of each take."""
        return list({id(each.take): each.take.sounding for each in self.events}.values())


_LABELS = ("epoch", "target")
# The stations' columns that `solve` has a use for.
_PASSED_ON = (*STATION_SIGMAS, "range_offset", "clock")


def carriers_of(events: list[Event], given: float | None, notes: list[str]) -> Float[np.ndarray, " events"]:
    """The frequency whose Doppler shift was measured, in Hz: `given`, or else the middle of each event's band."""
    if given is not None:
        return np.full(len(events), float(given))
    carriers = np.array([_carrier(each) for each in events])
    if not (carriers > 0).all():
        lacking = "--band" if not events[np.argmin(carriers > 0)].take.first.is_complex else "a centre frequency"
        raise TableError(
            f"converting a shift to a speed needs the carrier frequency: without {lacking}, --max-shift needs --carrier"
        )
    if not all(each.take.first.is_complex for each in events):
        notes.append("carrier_hz is the middle of the band; --carrier gives another")
    return carriers


def _carrier(event: Event) -> float:
    take, middle = event.take, sum(event.band) / 2
    if take.first.is_complex:
        return math.nan if take.centre is None else take.centre + middle
    return math.nan if event.band == take.band else middle
