"""Converting the columns of Earth-fixed fixes to the system of `--crs`."""

import jax
import numpy as np
from jaxtyping import Bool, Float

import jaxtdoa as jt

from .._checked.measurement_table import Measurements
from .._checked.projected_system import Points
from .._checked.projection import Box, area_notes
from .._columns import AXES, VELOCITY
from .fixes import Columns, sigma_columns

_ACCELERATION = ("ax", "ay", "az")
_ALTERNATE = tuple(f"alternate_{axis}" for axis in AXES)
# A target on the ground has x and y alone, as in any 2D table.
_VERTICAL = ("z", "sigma_z", "vz", "sigma_vz", "az", "alternate_z")
# The statuses over which `OUTSIDE` takes precedence.
_JUDGED_LATER = (jt.Status.OK, jt.Status.POOR_FIT, jt.Status.AMBIGUOUS)


def in_system(columns: Columns, fix: jt.Fix, measurements: Measurements) -> Columns:
    """Put x, y and z, their rates and their sigmas on the grid. The east, north and up columns are not changed."""
    if (projection := measurements.projection) is None:
        return columns
    system, units = projection.system, projection.units[None]
    grid, rival = (system.grid(_vectors(columns, names)) for names in (AXES, _ALTERNATE))
    slopes = system.slopes(grid) * units[None]
    known = np.isfinite(slopes).all((-2, -1))
    to_grid = np.full_like(slopes, np.nan)
    to_grid[known] = np.linalg.inv(slopes[known])

    covariance = jax.tree.map(np.asarray, fix.covariance)  # Slicing NumPy arrays avoids compiling.
    found = dict(zip(AXES, (grid / units).T)) | dict(zip(_ALTERNATE, (rival / units).T))
    found |= sigma_columns(AXES, to_grid, covariance.position)
    if fix.velocity is not None:
        found |= sigma_columns(VELOCITY, to_grid, covariance.velocity)
    for names in (VELOCITY, _ACCELERATION):
        if names[0] in columns:
            found |= dict(zip(names, np.einsum("fij,fj->if", to_grid, _vectors(columns, names))))
    if (box := projection.within) is not None:
        outside = np.isin(columns["status"], _JUDGED_LATER) & ~_inside(box, grid) & ~_inside(box, rival)
        found["status"] = np.where(outside, int(jt.Status.OUTSIDE), columns["status"])
    flat = _VERTICAL if measurements.surface else ()
    return {name: values for name, values in (columns | found).items() if name not in flat}


def far_fix_notes(columns: Columns, measurements: Measurements) -> list[str]:
    """Note any fixes that are far outside the system's area.

    If the stations are satellites, only the fixes show that.
    """
    if (projection := measurements.projection) is None or len(projection.site):
        return []
    return area_notes(projection.system, _vectors(columns, ("longitude", "latitude", "height")), "the fixes")


def _vectors(columns: Columns, names: tuple[str, ...]) -> Float[np.ndarray, "fixes 3"]:
    return np.column_stack([columns[name] for name in names])


def _inside(box: Box, grid: Points) -> Bool[np.ndarray, " fixes"]:
    return np.asarray(((box[:1] <= grid[:, :2]) & (grid[:, :2] <= box[1:])).all(-1))
