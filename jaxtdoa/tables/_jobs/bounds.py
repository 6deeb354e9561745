"""A table of the Cramér-Rao bound over an area."""

import numpy as np
import polars as pl

import jaxtdoa as jt

from .._errors import TableError
from .area import Area
from .packing.network import Network


def bound_table(network: Network, area: Area, nodes: int) -> pl.DataFrame:
    """One row for each of `nodes` by `nodes` points, with the RMS error that a target at rest there must expect."""
    for axis, (name, low, high) in enumerate(zip(area.names, area.lower, area.upper)):
        if axis < 2 and low == high:
            raise TableError(f"a map needs some width: give --area {name}=LOW:HIGH")
        if axis == 2 and low < high:
            raise TableError(f"a map is at one height: give --area {name}=VALUE")
    coordinates = area.grid([np.linspace(0, 1, nodes)] * len(area.names))
    position = area.position(coordinates)
    bound = jt.crlb(network.model, jt.State(position))
    block = np.asarray(bound.position)
    if area.earth_fixed:
        rotation = np.asarray(jt.enu_rotation(position))
        block = rotation @ block @ rotation.swapaxes(-1, -2)
    variances = {"horizontal": block[:, 0, 0] + block[:, 1, 1]}
    if len(area.names) == 3:
        variances["vertical"] = block[:, 2, 2]
    if bound.velocity is not None:
        variances["velocity"] = np.trace(np.asarray(bound.velocity), axis1=-2, axis2=-1)
    sigmas = {f"sigma_{name}": np.sqrt(variance) for name, variance in variances.items()}
    return pl.DataFrame(dict(zip(area.names, coordinates.T)) | sigmas, nan_to_null=True)
