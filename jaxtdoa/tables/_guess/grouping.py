"""Deciding which rows make one fix, from the columns that could separate the fixes."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import polars as pl

from .._checked.conversions import FIX
from .._checked.epochs import NumberedFixes
from .._checked.fix_labels import Codes, FixLabels, paired
from .._checked.loading import SPARE
from .._checked.sources import Gathered
from .._checked.timing import SMALL_UNITS
from .._columns import AXES, FIX_LABELS, GEODETIC, REFERENCED, TIMES
from .._errors import quoted
from .._files import label_codes
from .._plan import DOUBTFUL, Doubt, Grouping
from .._refusals import Offer, column_form, column_offer, shown
from .draft import rivals

# The suggested window is shorter than the period by half a station's turn, counting at most this many stations.
_MOST_TURNS = 8
# A log runs one way in time, but for late rows and restarts. If more steps go the other way, it has no period.
_MOST_REVERSALS = 0.1
_NO_ORDER = (
    f"as the times jump to and fro, name the column that separates the fixes with {column_form('epoch')}, or if they "
    "are true times, give --window SECONDS"
)


class _Evidence(FixLabels):
    """What the rows show about each column that could tell the fixes apart."""

    def __init__(self, source: Gathered, notes: list[str]) -> None:
        super().__init__(source, notes)
        self.own_names_only = all(layout.own_names_only for layout in source.layouts)
        self.adopted: list[str] = []

    def has_spare(self, name: str) -> bool:
        return name not in self.table and any(name in layout.spare for layout in self.source.layouts)

    @property
    def timed(self) -> bool:
        return "time" in self.table or self.has_spare("time")

    def varies(self, name: str) -> bool:
        if SPARE[name] in self.table:
            return self.table.rows[SPARE[name]].drop_nulls().n_unique() > 1
        # Where several columns could be it, none was read.
        layout = self.source.layouts[0]
        samples = [set(layout.sheet.filled(column.places[0])) for column in layout.spare.get(name, ())]
        return min(map(len, samples), default=0) > 1

    def call_on(self, name: str, needed: bool = True) -> bool:
        """Adopt the spare column for `name`, with a note, and return whether the table now has that column."""
        for layout in self.source.layouts if needed and name not in self.table else ():
            if len(cells := [layout.cell(column) for column in layout.spare.get(name, ())]) > 1:
                raise rivals(layout.sheet, name, cells)
        if SPARE[name] in self.table:
            layout = self.adopt(name)
            self.adopted.append(name)
            text = f"column {quoted(layout.cell(self.columns[name]))} is read as '{name}'"
            self.notes.append(layout.sheet.origin.message(text))
        return name in self.table

    def note_ignored(self, name: str) -> None:
        layout = self.source.layouts[0]
        spare = next(iter(layout.spare.get("time" if name == "epoch" else name, ())), None)
        if column := self.columns.get("time", spare) if name == "epoch" else spare:
            cell = layout.cell(column)
            text = f"column {quoted(cell)} is ignored; to separate the fixes by it, give --column {name}={cell}"
            self.notes.append(self.table.origin.message(text))

    def station_codes(self, by_position: bool = False) -> Codes | None:
        """Number the stations. Rows with no label are identified by position, unless the standard names were enough."""
        if "station" in self.table and self.table.rows["station"].is_not_null().any():
            return self.codes("station", "reference", "transmitter", "signal_speed", required=False)
        return self.codes(*AXES, *GEODETIC, required=False) if by_position or not self.own_names_only else None

    def recur(self, *labels: str, by_position: bool = False) -> bool:
        """Whether a station has two rows with the same labels."""
        if (stations := self.station_codes(by_position)) is None:
            return False
        codes = paired(self.codes(*labels, required=False), stations)
        if "station" in self.table and (labelled := self.table.rows["station"].is_not_null()).any():
            return bool(np.bincount(codes[labelled.to_numpy()]).max() > 1)
        # A ship that ranges to one target may well be at one place twice.
        return bool(np.median(np.bincount(codes)[codes]) > 1)

    def gathers(self, name: str) -> bool:
        """Return whether most rows share their value in this column with another row of the same target."""
        if name not in self.table:
            return True  # Several columns could be it, which `call_on` refuses.
        codes = self.codes("target", name, required=False)
        return bool(np.median(np.bincount(codes)[codes]) > 1)

    def shares_unknowns(self) -> bool:
        """Whether the rows of an epoch mean something only together."""
        biased = ("range", *TIMES) if self.options.bias else ()
        return self.options.drift or bool(self.table.among(*biased, *REFERENCED))

    def counter_serves(self) -> bool:
        """Return whether a spare counter can be the epoch.

        It cannot if it counts rows or restarts, and a `time` that groups the rows takes precedence.
        """
        if not (self.has_spare("epoch") and self.gathers(SPARE["epoch"])):
            return False
        if "time" in self.table and self.gathers("time"):
            return False
        return not (self.timed and self.recur("target", SPARE["epoch"], *AXES, *GEODETIC))


def guess_grouping(source: Gathered, by_time: bool, notes: list[str]) -> Grouping:
    """Choose the grouping. With `by_time`, the rows of one target and time make one fix, however few they are."""
    evidence = _Evidence(source, notes)
    grouping = _first_rule(evidence, by_time)
    return Grouping(grouping.rule, grouping.reason, tuple(evidence.adopted))


def _first_rule(evidence: _Evidence, by_time: bool) -> Grouping:
    source, windowed = evidence.source, evidence.options.window is not None
    if windowed and "epoch" in evidence.table:
        evidence.notes.append(source.table.origin.message("--window is left out, as the table has 'epoch'"))
        windowed = False
    if evidence.has_spare("target"):
        varies = evidence.varies("target")
        needed = by_time or windowed or source.by_rows or evidence.recur(*FIX_LABELS)
        if needed or (varies and not evidence.own_names_only):
            evidence.call_on("target")
        elif varies:
            evidence.note_ignored("target")
    if by_time or windowed:
        evidence.call_on("time")

    if windowed:
        return Grouping("window", "--window is given")
    if by_time and "time" in evidence.table and not ("epoch" in evidence.table and evidence.shares_unknowns()):
        return Grouping("time", "a track has one fix for each time")
    if "epoch" in evidence.table:
        return Grouping("epoch", "the table has an epoch")
    if source.by_rows:
        if not evidence.call_on("time", needed=False):  # Either would only label the lines.
            evidence.call_on("epoch", needed=False)
        return Grouping("line", "there is a column for each station")
    # In a table with alternative names, a column of events separates the fixes even if no station appears twice.
    events = not evidence.own_names_only and evidence.varies("epoch")
    if by_time or evidence.recur("target") or (events and evidence.counter_serves()):
        if evidence.counter_serves() and evidence.call_on("epoch"):
            return Grouping("epoch", "a column counts the fixes")
        if evidence.call_on("time"):
            if not by_time:
                evidence.notes.append(source.table.origin.message("with no 'epoch', the rows of one time are a fix"))
            return Grouping("time", "there is no epoch, and the stations recur")
    elif evidence.timed and "station" not in evidence.table and evidence.recur("target", by_position=True):
        evidence.note_ignored("epoch")
        return Grouping("all", "there is no epoch, and no label shows that a station recurs")
    else:
        return Grouping("all", "there is no epoch, and no station is seen to recur")
    return Grouping("all", "there is neither an epoch nor a time")


def doubt_grouping(source: Gathered, grouping: Grouping, epochs: NumberedFixes, by_time: bool) -> list[Doubt]:
    """Return any signs that a grouping gave the wrong fixes."""
    sizes = np.bincount(epochs.table.rows[FIX].to_numpy())
    doubts = list(_unread_targets(source, epochs, by_time))
    if grouping.rule == "time" and np.median(sizes) == 1 and not by_time:
        window = _window(epochs)
        cause = "most rows have a time of their own, and so are a fix of their own"
        remedy = f"give {shown(window) or '--window SECONDS'} to gather them, or use jaxtdoa track"
        if _out_of_order(epochs):
            window, remedy = (), _NO_ORDER
        doubts.append(Doubt(f"{cause}: {remedy}", [*_other_epochs(source), *filter(None, [window])]))
    elif grouping.rule == "all" and _places_recur(epochs):
        window = _window(epochs) if epochs.clock is not None and epochs.clock.name in TIMES else ()
        doubts.append(Doubt(None, [*_other_epochs(source), *filter(None, [window])]))
    return doubts


def _station_of_each_row(epochs: NumberedFixes) -> Codes:
    """Number the pairs of a target and a station. A station is identified by its label, or else by its position."""
    table, labels = epochs.table, epochs.labels
    codes = np.zeros(table.rows.height, np.int32)
    if "target" in labels.columns:
        codes = label_codes(labels["target"])[0][table.rows[FIX].to_numpy()]
    labelled = "station" in table and table.rows["station"].is_not_null().any()
    for name in table.among(*(("station", "reference") if labelled else (*AXES, *GEODETIC))):
        codes = paired(codes, label_codes(table.rows[name])[0])
    return codes


def _places_recur(epochs: NumberedFixes) -> bool:
    codes = _station_of_each_row(epochs)
    return bool(np.median(np.bincount(codes)[codes]) > 1)


def _other_epochs(source: Gathered) -> list[Offer]:
    """The unread columns whose cells come in runs, as those of an epoch do."""
    layout, found = source.layouts[0], []
    for place in layout.unread():
        cells = layout.sheet.sample[place]
        runs = 1 + sum(a != b for a, b in pairwise(cells))
        if layout.sheet.cells[place] and all(cells) and 1 < runs == len(set(cells)) <= len(cells) / 2:
            found.append(column_offer(("epoch", layout.sheet.cells[place])))
    return found


def _out_of_order(epochs: NumberedFixes) -> bool:
    """Whether each station's times jump to and fro, as the ticks of a counter that keeps wrapping do."""
    if epochs.clock is None or (times := epochs.clock.read_if_times()) is None:
        return False
    rows = pl.DataFrame({"station": _station_of_each_row(epochs), "at": times.seconds})
    steps = rows.select(pl.col("at").diff().over("station").cast(pl.Float64)).to_series().drop_nulls()
    back, forth = int((steps < 0).sum()), int((steps > 0).sum())
    return min(back, forth) > _MOST_REVERSALS * (back + forth)


def _window(epochs: NumberedFixes) -> Offer:
    """Suggest a window that is a little shorter than the time after which a station hears the same target again."""
    if epochs.clock is None or (times := epochs.clock.read_if_times()) is None:
        return ()
    stations = _station_of_each_row(epochs)
    rows = pl.DataFrame({"station": stations, "at": times.seconds}).sort("at")
    gaps = rows.select(pl.col("at").diff().over("station").cast(pl.Float64)).to_series()
    if not (period := gaps.filter(gaps > 0).quantile(0.25)):
        return ()
    unit = times.unit_since_1970()
    width = period / SMALL_UNITS.get(unit or "", 1) * (1 - 0.5 / min(stations.max() + 1, _MOST_TURNS))
    step = 10 ** (math.floor(math.log10(width)) - 1)
    window: Offer = (("window", f"{width // step * step:g}"),)
    return (("unit", f"{epochs.clock.name}={unit}"), *window) if unit else window


def _unread_targets(source: Gathered, epochs: NumberedFixes, by_time: bool) -> Iterator[Doubt]:
    """Warn of an unread column such as `device` that may name targets, which would then be merged in a track or fix."""
    table, layout = epochs.table, source.layouts[0]
    if DOUBTFUL not in table or "target" in epochs.labels.columns or DOUBTFUL not in layout.spare:
        return
    label = label_codes(table.rows[DOUBTFUL])[0]
    stations, fix = _station_of_each_row(epochs), table.rows[FIX].to_numpy()
    names_stations = paired(stations, label).max() == stations.max()
    counts_rows = 2 * (label.max() + 1) > max(epochs.labels.height, table.rows.height / 2)
    mixes = paired(fix, label).max() > fix.max()
    if label.max() > 0 and not names_stations and not counts_rows and (by_time or mixes):
        cell = layout.cell(layout.spare[DOUBTFUL][0])
        merged = "they all make one track" if by_time else "some fixes mix them"
        text = f"column {quoted(cell)} has {label.max() + 1:,} labels but is not read, so {merged}"
        offer = column_offer(("target", cell))
        yield Doubt(f"{text}: if they are targets, give {shown(offer)}", [offer])
