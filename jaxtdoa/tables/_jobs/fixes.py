"""Solving a table's batches, and laying the fixes out as a table."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Shaped

import jaxtdoa as jt

from .._checked.measurement_table import Measurements
from .._columns import GEODETIC, VELOCITY
from .._files.table import LINE
from .._options import Options
from .packing.batches import Batch, batches

_Columns = dict[str, Shaped[np.ndarray, " fixes"]]


def solve_measurements(
    measurements: Measurements, options: Options, watch: Callable[[jt.Fix], None] = lambda fix: None
) -> pl.DataFrame:
    """One row for each fix, in order of first appearance. `watch` is shown each batch as it is done."""
    columns: _Columns = {}
    for batch in batches(measurements, options):
        fix = jt.solve(batch.model, batch.observed, **solver_arguments(options, len(measurements.axes)))
        for name, values in _columns(fix, batch, measurements).items():
            if name not in columns:
                columns[name] = np.empty(measurements.labels.height, values.dtype)
            columns[name][batch.fixes] = values
        watch(fix)
    names = {status.value: status.name.lower() for status in jt.Status}
    fixes = pl.DataFrame(columns, nan_to_null=True).with_columns(pl.col("status").replace_strict(names))
    return pl.DataFrame([*measurements.labels.drop(LINE), *fixes])


def solver_arguments(options: Options, dimension: int) -> dict[str, Any]:
    """The keywords of `solve`. Those that the user left alone keep the library's defaults."""
    arguments: dict[str, Any] = {"exclude": options.exclude}
    if options.loss is not None:
        loss = {"huber": jt.Huber, "cauchy": jt.Cauchy}[options.loss]
        arguments["loss"] = loss() if options.loss_scale is None else loss(options.loss_scale)
    if options.within is not None:
        arguments["within"] = tuple(np.asarray(corner[:dimension], float) for corner in options.within)
    if options.max_steps is not None:
        arguments["max_steps"] = options.max_steps
    return arguments


def _columns(fix: jt.Fix, batch: Batch, measurements: Measurements) -> _Columns:
    count, axes = len(batch.fixes), measurements.axes
    biases = [f"bias_{clock}" for clock in measurements.clocks] or ["bias"]
    # In the covariance's order: all the columns of each part, and those that this batch has.
    parts = [
        (fix.position, axes, axes),
        (fix.bias, biases, [biases[clock] for clock in batch.clocks]),
        (fix.velocity, VELOCITY[: len(axes)], VELOCITY[: len(axes)]),
        (fix.drift, ["drift"], ["drift"]),
    ]
    deviations = iter(np.sqrt(np.diagonal(np.asarray(fix.covariance.matrix), axis1=-2, axis2=-1)).T)
    estimates: _Columns = {}
    sigmas: _Columns = {}
    for values, names, present in parts:
        if values is not None:
            found = dict(zip(present, zip(np.asarray(values).reshape(count, -1).T, deviations)))
            for name in names:
                estimates[name], sigmas[f"sigma_{name}"] = found.get(name, np.full((2, count), np.nan))

    position = {axis: estimates.pop(axis) for axis in axes}
    if measurements.frame == "ecef":
        position |= dict(zip(GEODETIC, map(np.asarray, jt.ecef_to_geodetic(fix.position))))
    return {
        "status": np.asarray(fix.status),
        **position,
        **estimates,
        **sigmas,
        "chi2": np.asarray(fix.chi2),
        "dof": np.asarray(fix.dof, np.int64),
        "used": np.sum([np.count_nonzero(np.asarray(used), axis=-1) for used in fix.used], axis=0),
    }
