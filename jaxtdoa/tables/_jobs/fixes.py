"""The fixes of a table's batches, laid out as a table."""

from typing import Any

import jax
import numpy as np
import polars as pl
from jaxtyping import Float, Shaped

import jaxtdoa as jt

from .._checked.measurement_table import Measurements
from .._columns import GEODETIC, VELOCITY
from .packing.batches import Batch

Columns = dict[str, Shaped[np.ndarray, " fixes"]]

_LOCAL_AXES, _LOCAL_VELOCITY = ("east", "north", "up"), ("ve", "vn", "vu")
_VERTICAL = ("height", "sigma_up", "vu", "sigma_vu", "alternate_height")


def fix_table(labels: pl.DataFrame, columns: Columns) -> pl.DataFrame:
    names = {status.value: status.name.lower() for status in jt.Status}
    fixes = pl.DataFrame(columns, nan_to_null=True).with_columns(pl.col("status").replace_strict(names))
    return pl.DataFrame([*labels, *fixes])


def fix_columns(fix: jt.Fix, batch: Batch, measurements: Measurements) -> Columns:
    """Return the columns of one batch's fixes. Programs may read columns by position, so add any new one at the end."""
    count, axes = len(batch.fixes), measurements.axes
    biases = [f"bias_{clock}" for clock in measurements.clocks] or ["bias"]
    # For each part of the state, in the covariance's order: its values, all its columns, and those that this batch has.
    parts = [
        (fix.position, axes, axes),
        (fix.bias, biases, [biases[clock] for clock in batch.clocks]),
        (fix.velocity, VELOCITY[: len(axes)], VELOCITY[: len(axes)]),
        (fix.drift, ["drift"], ["drift"]),
    ]
    matrix = np.asarray(fix.covariance.matrix)
    deviations = iter(np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1)).T)
    estimates: Columns = {}
    sigmas: Columns = {}
    for values, names, present in parts:
        if values is not None:
            found = dict(zip(present, zip(np.asarray(values).reshape(count, -1).T, deviations)))
            for name in names:
                estimates[name], sigmas[f"sigma_{name}"] = found.get(name, np.full((2, count), np.nan))
    columns = {
        "status": np.asarray(fix.status),
        **_position(fix.position, measurements),
        **estimates,
        **sigmas,
        "chi2": np.asarray(fix.chi2),
        "dof": np.asarray(fix.dof, np.int64),
        "used": np.sum([np.count_nonzero(np.asarray(used), axis=-1) for used in fix.used], axis=0),
        **(_east_north_up(fix) if measurements.frame == "ecef" else {}),
        **{f"alternate_{name}": values for name, values in _position(fix.alternate.position, measurements).items()},
    }
    if fix.signal_speed is not None:
        columns |= {"signal_speed": np.asarray(fix.signal_speed), "sigma_signal_speed": np.sqrt(matrix[:, -1, -1])}
    # On the surface these are zero but for rounding.
    return columns | {name: 0 * np.abs(columns[name]) for name in _VERTICAL if measurements.surface and name in columns}


def _position(position: Any, measurements: Measurements) -> Columns:
    columns = dict(zip(measurements.axes, np.asarray(position).T))
    if measurements.frame == "ecef":
        columns |= dict(zip(GEODETIC, map(np.asarray, jt.ecef_to_geodetic(position))))
    return columns


def _east_north_up(fix: jt.Fix) -> Columns:
    """Return the sigmas and the velocity in each fix's own east, north and up."""
    rotation = np.asarray(jt.enu_rotation(fix.position))
    # Slicing NumPy arrays avoids compiling a JAX operation.
    covariance = jax.tree.map(np.asarray, fix.covariance)
    columns = sigma_columns(_LOCAL_AXES, rotation, covariance.position)
    if fix.velocity is not None:
        columns |= dict(zip(_LOCAL_VELOCITY, np.einsum("fij,fj->if", rotation, np.asarray(fix.velocity))))
        columns |= sigma_columns(_LOCAL_VELOCITY, rotation, covariance.velocity)
    return columns


def sigma_columns(names: tuple[str, ...], rotation: Float[np.ndarray, "fixes 3 3"], covariance: Any) -> Columns:
    """The standard deviations along the rows of each fix's `rotation`."""
    # On the surface the vertical variance is zero, and rounding can make it negative.
    variances = np.maximum(((rotation @ covariance) * rotation).sum(-1), 0)
    return {f"sigma_{name}": values for name, values in zip(names, np.sqrt(variances).T)}
