"""What `solve_table` and `track_table` gather from their batches, write and give back."""

from typing import Any

import jax
import numpy as np
import polars as pl

import jaxtdoa as jt

from .._checked.measurement_table import Measurements
from .._files import is_pandas, to_pandas
from .._files.table import LINE
from . import pictures
from .fixes import Columns, fix_columns, fix_table
from .job import like
from .outputs import Outputs
from .packing.batches import Batch
from .residuals import batch_residuals, residual_table


class Results:
    """Keeps of each batch only what was asked for. `returns_residuals` asks for them as a frame."""

    def __init__(self, measurements: Measurements, files: Outputs, returns_residuals: bool) -> None:
        files.check_frame(measurements.frame)
        self.measurements, self.files, self.returns_residuals = measurements, files, returns_residuals
        self.labels = measurements.labels.drop(LINE)
        self.columns: Columns = {}
        self.residuals: list[pl.DataFrame] = []
        self.drawn: list[jt.Fix] = []

    def add(self, batch: Batch, fix: jt.Fix, **more: np.ndarray) -> None:
        for name, values in (fix_columns(fix, batch, self.measurements) | more).items():
            if name not in self.columns:
                self.columns[name] = np.empty(self.measurements.labels.height, values.dtype)
            self.columns[name][batch.fixes] = values
        self.columns["status"][batch.fixes[self.measurements.low_precision[batch.fixes]]] = jt.Status.LOW_PRECISION
        if self.returns_residuals or self.files.residuals is not None:
            self.residuals.append(batch_residuals(fix, batch, self.measurements))
        if self.files.picture is not None:
            self.drawn.append(pictures.positions_only(fix))

    def write(self, source: object) -> tuple[pl.DataFrame, Any]:
        """Gives the table of fixes, and what the caller gets: in pandas if `source` is, and with any residuals."""
        table, fixes = self.measurements, fix_table(self.labels, self.columns)
        residuals = residual_table(self.residuals, self.labels, table) if self.residuals else None

        def draw(ax: Any) -> None:
            pictures.fixes(ax, table, jax.tree.map(lambda *parts: np.concatenate(parts), *self.drawn))

        self.files.write(fixes, draw, residuals)
        given = to_pandas(fixes, source, table.label_columns, table.labels[LINE]) if is_pandas(source) else fixes
        return fixes, (given, like(source, residuals)) if self.returns_residuals and residuals is not None else given


def count_statuses(fixes: pl.DataFrame) -> str:
    counts = fixes["status"].value_counts().sort("count", "status", descending=[True, False])
    each = ", ".join(f"{count:,} {status}" for status, count in counts.iter_rows())
    return f"{fixes.height:,} {'fix' if fixes.height == 1 else 'fixes'}: {each}"
