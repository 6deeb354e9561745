"""The table of residuals, which has a row for each measurement and says whether it was used."""

import numpy as np
import polars as pl

import jaxtdoa as jt

from .._checked.conversions import FIX, IS_REFERENCE
from .._checked.measurement_table import Measurements
from .._checked.transmitters import TRANSMITTER
from .._columns import BISTATIC, DIFFERENCES
from .._files.table import LINE
from .packing.batches import Batch


def batch_residuals(fix: jt.Fix, batch: Batch, measurements: Measurements) -> pl.DataFrame:
    """Return one batch's residuals, with fixes and stations as numbers, and the input line of each measurement."""
    parts = []
    for kind, source, residual, used in zip(measurements.kinds, batch.sources, fix.residuals, fix.used):
        rows = batch.rows.with_columns(kind=pl.lit(kind), sigma=f"{kind}_sigma")
        if kind in DIFFERENCES:
            rows = _against_references(rows)
        columns = [name for name in (FIX, LINE, "station", "reference", "kind", "sigma") if name in rows.columns]
        columns += [TRANSMITTER] * (kind in BISTATIC)
        present = source >= 0
        found = rows.select(*columns, measured=pl.col(kind).is_not_null())[source[present]].with_columns(
            pl.Series("residual", np.asarray(residual)[present], nan_to_null=True),
            pl.Series("used", np.asarray(used)[present]),
        )
        found = found.filter("measured").drop("measured")
        if kind not in DIFFERENCES:
            found = found.drop("reference", strict=False)
        if measurements.given[kind] == "bearing":
            # Bearings were solved as azimuths, which turn the other way.
            residual, sigma = pl.col("residual").degrees(), pl.col("sigma").degrees()
            found = found.with_columns(-residual, sigma, kind=pl.lit("bearing"))
        # An altitude belongs to the target, whichever station's row held it.
        parts.append(found.drop("station") if kind == "altitude" else found)
    return pl.concat(parts, how="diagonal")


def residual_table(parts: list[pl.DataFrame], labels: pl.DataFrame, measurements: Measurements) -> pl.DataFrame:
    """Join the batches' residuals in the order of the input lines. `labels` has a row for each fix."""
    rows = pl.concat(parts, how="diagonal").sort(LINE, maintain_order=True)
    stations = [
        measurements.stations.gather(rows[name]).alias(name) for name in ("station", "reference") if name in rows
    ]
    fixes = [column.gather(rows[FIX]) for column in labels]
    # Programs may read columns by position, so add any new one at the end.
    rest = [name for name in ("kind", "residual", "sigma", "used", TRANSMITTER) if name in rows]
    return pl.DataFrame([*fixes, *stations, *rows.select(rest)])


def _against_references(rows: pl.DataFrame) -> pl.DataFrame:
    """Combine each row's sigma with that of its reference, since a difference has the noise of both stations."""
    if "reference" not in rows.columns:
        rows = rows.with_columns(reference=pl.col("station").filter(IS_REFERENCE).first().over(FIX))
    others = rows.select(FIX, reference="station", other="sigma").unique([FIX, "reference"], keep="first")
    rows = rows.join(others, on=[FIX, "reference"], how="left", maintain_order="left")
    return rows.with_columns(sigma=(pl.col("sigma") ** 2 + pl.col("other") ** 2).sqrt())
