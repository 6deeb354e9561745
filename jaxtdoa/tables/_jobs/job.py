"""What all jobs share: their options, output files and messages, and working in float64."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import jax
import numpy as np
import polars as pl

import jaxtdoa as jt

from .._checked.measurement_table import Measurements
from .._checked.projected_columns import with_degrees
from .._columns import AXES, BISTATIC, GEODETIC, REMARKS
from .._errors import TableError, listed, quoted
from .._files import is_pandas, to_pandas
from .._files.write import Destination, is_map
from .._options import MODEL, OWN_OPTIONS, SOLVING, Options, flag, list_options
from .._reading import Inputs
from .._refusals import Unclear
from .._report import Report
from .advice.offers import Finding, better_reading, with_advice
from .outputs import Outputs
from .packing.settings import DRIFTING

# A user who gives the sigma of one of these expects such a column to be read, so a note says if none was recognised.
EXPECTED = (*REMARKS, *BISTATIC)

_UNUSED = {
    "delays": "delays only measures arrivals, so if the option applies, give it to solve or track afterwards",
    "calibrate": "calibrate fits by least squares, and leaves out gross blunders by itself",
    "simulate": "simulate solves nothing, and only writes measurements of targets in --area",
    "map": "map solves nothing, and gives the bound in metres over --area",
    "place": "place solves nothing, and lowers the bound in metres over --area",
    "survey": "survey fits only distances between stations, and leaves out reflections by itself",
    "sync": "sync only corrects times of arrival, so if the option applies, give it to solve or track afterwards",
}


class Job:
    """One run of a job. Its messages wait until its files are written, so that a failure gives only one message."""

    def __init__(
        self,
        name: str,
        keywords: dict[str, Any],
        report: Report | None,
        sources: list[object],
        output: Destination,
        plot: Destination = None,
        residuals: Destination | bool = None,
        offsets: Destination = None,
        clocks: Destination | bool = None,
    ) -> None:
        self.notes: list[str] = []
        self.report = Report() if report is None else report
        given, unused = Options(**keywords), {}
        for option in list_options(name):
            if not option.used and getattr(given, option.keyword) != option.default:
                explained = option.group in (MODEL, SOLVING) or name in OWN_OPTIONS
                reason = _UNUSED[name] if explained else f"{name} reads no measurements"
                self.notes.append(f"{option.flag} is left out: {reason}")
                unused[option.keyword] = option.default
        self.options = Options(**keywords | unused)
        self.inputs: Inputs | None = None
        self.may_fit_sigmas = name in ("solve", "track", "sync")
        if self.options.fitted_sigmas and not self.may_fit_sigmas:
            sigma = flag(self.options.fitted_sigmas[0])
            remedy = "" if name in OWN_OPTIONS else f"; jaxtdoa solve with {sigma} auto finds one"
            raise TableError(f"{name} needs a number for {sigma}{remedy}")
        self.files = Outputs([*sources, self.options.nav], output, plot, residuals, offsets, clocks)

    @contextmanager
    def stage(self, name: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        with self.report.stage(name, total) as advance, jax.enable_x64(True):
            yield advance

    def read(self, measurements: Any, stations: Any, **how: bool) -> Measurements:
        """Read the tables.

        If they are refused, the error offers any options that a trial confirms. `how` holds the boolean fields of
        `Inputs`.
        """
        self.inputs = Inputs.of(measurements, stations, **how)
        try:
            table = self.inputs.read(self.options, self.notes)
        except Unclear as refusal:
            raise with_advice(refusal, self.inputs, self.options, self.may_fit_sigmas) from None
        self.files.check_frame(table.frame)
        for name in EXPECTED:
            if getattr(self.options, f"{name}_sigma") and name not in table.given.values():
                self.notes.append(f"{flag(name)}-sigma is left out, as no column is read as '{name}'")
        if self.options.drift and set(DRIFTING).isdisjoint(table.kinds):
            self.notes.append("--drift is left out, as no column is read as 'range_rate' or 'doppler_hz'")
        return table

    def retry(self) -> Finding | None:
        """Search for other options that make the tables fit. It returns None unless a trial confirms some."""
        with self.stage("Trying other units"):
            return self.inputs and better_reading(self.inputs, self.options)

    def write_stations(
        self, rows: pl.DataFrame, geodetic: bool, draw: Callable[[Any], object], residuals: pl.DataFrame | None = None
    ) -> None:
        """Write a new stations table. Unless it is `geodetic`, its positions are in the columns x, y and z."""
        if converted := [name for name in self.options.unit or () if name in rows.columns]:
            self.notes.append(
                f"the new table is in the standard units, so read it with no --unit for {listed(converted)}"
            )
        if is_map(self.files.table) and not geodetic:
            with jax.enable_x64(True):
                parts = jt.ecef_to_geodetic(rows.select(AXES).to_numpy())
            rows = rows.with_columns(pl.Series(name, np.asarray(part)) for name, part in zip(GEODETIC, parts))
        self.files.write(with_degrees(rows, self.options) if is_map(self.files.table) else rows, draw, residuals)

    def finish(self, **remarks: list[str]) -> None:
        """Report the notes, and then each other kind of message."""
        for kind, texts in ({"note": self.notes} | remarks).items():
            for text in texts:
                self.report.say(kind, text)


def check_count(option: str, value: object, least: int, most: int) -> None:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise TableError(f"{option} must be a whole number from {least} to {most:,}, not {quoted(value)}")


def source_name(targets: object) -> str:
    return f"in {targets}" if isinstance(targets, str | os.PathLike) else "as given"


def like(source: object, table: pl.DataFrame) -> Any:
    """Return `table` as a pandas frame if `source` is one, and otherwise unchanged."""
    return to_pandas(table, source, {}, pl.Series()) if is_pandas(source) else table
