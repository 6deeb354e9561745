"""Collecting, writing and returning the results of `solve_table` and `track_table`."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import polars as pl
from jaxtyping import Int

import jaxtdoa as jt

from .._checked.conversions import FIX
from .._checked.measurement_table import Measurements
from .._files import is_pandas, to_pandas
from .._files.table import LINE
from .._files.write import is_map
from . import pictures
from .fixes import Columns, fix_columns, fix_table
from .job import Job, like
from .map_dates import map_dates
from .packing.batches import Batch
from .packing.tracks import target_numbers
from .projected_fixes import far_fix_notes, in_system
from .residuals import batch_residuals, residual_table


class Results:
    """Collects the results of a job's batches, and keeps only what was asked for.

    `returns_residuals` asks for the residuals as a frame. For tracks, `time` has the time of each fix, and `order` is
    the order of the output's rows.
    """

    def __init__(
        self,
        measurements: Measurements,
        job: Job,
        returns_residuals: bool,
        time: pl.Series | None = None,
        order: Int[np.ndarray, " fixes"] | None = None,
    ) -> None:
        self.measurements, self.returns_residuals = measurements, returns_residuals
        self.files, self.notes = job.files, job.notes
        self.labels = pl.DataFrame([*measurements.labels.drop(LINE), *([] if time is None else [time.alias("time")])])
        self.order = slice(None) if order is None else order
        self.tracked = time is not None
        self.columns: Columns = {}
        self.residuals: list[pl.DataFrame] = []
        self.first: tuple[Batch, jt.Fix] | None = None
        self.drawn: list[tuple[Int[np.ndarray, " fixes"], jt.Fix]] = []

    def add(self, batch: Batch, fix: jt.Fix, **more: np.ndarray) -> None:
        if self.first is None and np.any(np.asarray(fix.status) == jt.Status.POOR_FIT):
            self.first = batch, fix
        columns = fix_columns(fix, batch, self.measurements) | more
        for name, values in in_system(columns, fix, self.measurements).items():
            if name not in self.columns:
                self.columns[name] = np.empty(self.measurements.labels.height, values.dtype)
            self.columns[name][batch.fixes] = values
        self.columns["status"][batch.fixes[self.measurements.low_precision[batch.fixes]]] = jt.Status.LOW_PRECISION
        if self.returns_residuals or self.files.residuals is not None:
            self.residuals.append(batch_residuals(fix, batch, self.measurements))
        if self.files.picture is not None:
            self.drawn.append((batch.fixes, pictures.positions_only(fix)))

    def write(self, source: object, offsets: pl.DataFrame | None = None) -> tuple[pl.DataFrame, Any]:
        """Write the files.

        Return the table of fixes, and the job's result: in pandas if `source` is, with any residuals.
        """
        table, fixes = self.measurements, fix_table(self.labels, self.columns)[self.order]
        self.notes.extend(far_fix_notes(self.columns, table))
        residuals = residual_table(self.residuals, self.labels, table) if self.residuals else None
        dates = map_dates(table, self.notes) if is_map(self.files.table) else None
        dates = None if dates is None else dates[self.order]
        self.files.write(fixes, self._draw, residuals, self.tracked, dates, offsets)
        given = fixes
        if is_pandas(source):
            given = to_pandas(fixes, source, table.label_columns, table.labels[LINE][self.order])
        return fixes, (given, like(source, residuals)) if self.returns_residuals and residuals is not None else given

    def misfits(self) -> dict[str, float]:
        """Return each kind's median residual in sigmas, among the poor fits of the first batch that has any."""
        if self.first is None:
            return {}
        batch, fix = self.first
        poor = batch.fixes[np.asarray(fix.status) == jt.Status.POOR_FIT]
        rows = batch_residuals(fix, batch, self.measurements).filter(pl.col(FIX).is_in(poor), pl.col("used"))
        sizes = dict(rows.group_by("kind").agg((pl.col("residual") / pl.col("sigma")).abs().median()).iter_rows())
        named = {kind: sizes.get(kind, sizes.get(name)) for kind, name in self.measurements.given.items()}
        return {kind: size for kind, size in named.items() if size is not None}

    def _draw(self, ax: Any) -> None:
        places, parts = zip(*self.drawn)
        rows = np.argsort(np.concatenate(places))[self.order]
        fix = jax.tree.map(lambda *arrays: np.concatenate(arrays)[rows], *parts)
        fix = replace(fix, status=self.columns["status"][self.order])
        pictures.fixes(
            ax, self.measurements, fix, target_numbers(self.measurements)[self.order] if self.tracked else None
        )


def count_statuses(fixes: pl.DataFrame) -> str:
    counts = fixes["status"].value_counts().sort("count", "status", descending=[True, False])
    each = ", ".join(f"{count:,} {status}" for status, count in counts.iter_rows())
    return f"{fixes.height:,} {'fix' if fixes.height == 1 else 'fixes'}: {each}"
