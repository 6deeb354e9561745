"""Boxes in a network's own coordinates: x, y and z, which may be projected, or longitude, latitude and height."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

import jaxtdoa as jt

from .._checked.projection import Projection
from .._columns import AXES
from .._errors import TableError, listed, quoted
from .._option_values import Bounds
from .packing.network import Network

Points = Float[np.ndarray, "points axes"]

# These follow the order of x, y and z, so that the last axis is up in both cases.
_ON_EARTH = ("longitude", "latitude", "height")
# The largest coordinate, in metres. It is beyond the planets, yet far from where squares overflow.
_FARTHEST = 1e15
_LIMITS = {"latitude": 90, "longitude": 540}
# Rounding to these decimals removes the error of converting to ECEF and back, so that level stations give a flat box.
_GRID_DECIMALS = 6


class Area(eqx.Module):
    """A box of target or station positions."""

    lower: Float[np.ndarray, " axes"]
    upper: Float[np.ndarray, " axes"]
    earth_fixed: bool = eqx.field(static=True)
    surface: bool = eqx.field(static=True, default=False)
    projection: Projection | None = eqx.field(static=True, default=None)
    """If there is one, the box's coordinates are x, y and z in its system and units."""

    @classmethod
    def around(cls, network: Network, *others: Points) -> Self:
        """Return the stations' bounding box, widened horizontally to hold the points in `others`."""
        stations = network.position[np.isfinite(network.position).all(-1)]
        points = np.concatenate([stations, *others])
        if (projection := network.projection) is not None:
            points = (projection.system.grid(points) / projection.units[None]).round(_GRID_DECIMALS)
        elif network.earth_fixed:
            points = np.asarray(to_geodetic(points, jt.ecef_to_geodetic(points[0])[1]))
        lower, upper = points.min(0), points.max(0)
        lower[2:], upper[2:] = points[: len(stations), 2:].min(0), points[: len(stations), 2:].max(0)
        if network.model.surface:
            lower[2] = upper[2] = 0
        return cls(lower, upper, network.earth_fixed, network.model.surface, projection)

    @property
    def names(self) -> tuple[str, ...]:
        return _ON_EARTH if self.in_degrees else AXES[: len(self.lower)]

    @property
    def in_degrees(self) -> bool:
        return self.earth_fixed and self.projection is None

    def __str__(self) -> str:
        sides = zip(self.names, self.lower, self.upper)
        return " ".join(f"{name}={low:.8g}" + (f":{high:.8g}" if high > low else "") for name, low, high in sides)

    def level(self, margin: float) -> "Area":
        """Return the floor of the box, widened on all sides by `margin` times its longer side."""
        extra = margin * (self.upper - self.lower)[:2].max()
        lower, upper = self.lower.copy(), self.lower.copy()
        lower[:2], upper[:2] = self.lower[:2] - extra, self.upper[:2] + extra
        if self.in_degrees:
            lower[1], upper[1] = max(lower[1], -90), min(upper[1], 90)
        return replace(self, lower=lower, upper=upper)

    def with_bounds(self, bounds: Bounds, option: str) -> "Area":
        """Return the box with the limits that the user gave in place of its own."""
        lower, upper = self.lower.copy(), self.upper.copy()
        for name, (low, high) in bounds.items():
            if name not in self.names:
                raise TableError(f"{option} names {quoted(name)}, but here it can name only {listed(self.names)}")
            axis = self.names.index(name)
            lower[axis], upper[axis] = lower[axis] if low is None else low, upper[axis] if high is None else high
        if self.surface and (lower[2] or upper[2]):
            raise TableError(
                f"{option} gives a height, but targets on the surface have none; give the stations' heights"
            )
        for name, low, high in zip(self.names, lower, upper):
            most = _LIMITS.get(name, _FARTHEST)
            if not -most <= low <= high <= most:
                raise TableError(f"{option} needs {name} to rise, within ±{most:g}, but it is {low:g}:{high:g}")
        area = replace(self, lower=lower, upper=upper)
        if self.projection is not None and not np.isfinite(area.position(np.stack([lower, upper]))).all():
            raise TableError(f"{option} is {area}, which lies far outside the area of {self.projection.system.name}")
        return area

    def grid(self, shares: list[Float[np.ndarray, " _"]]) -> Points:
        """Return the coordinates at the given fractions of each side, the first axis fastest.

        A flat side has one point.
        """
        sides = [np.unique(low + share * (high - low)) for low, high, share in zip(self.lower, self.upper, shares)]
        return np.stack(np.meshgrid(*sides[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, len(sides))

    def position(self, coordinates: Float[ArrayLike, "points axes"]) -> Float[Array, "points axes"]:
        """Convert coordinates such as `lower` and `upper` to positions in the model's frame."""
        if self.projection is not None:
            return jnp.asarray(self.projection.system.position(np.asarray(coordinates) * self.projection.units[None]))
        points = jnp.asarray(coordinates)
        return jt.geodetic_to_ecef(points[:, 1], points[:, 0], points[:, 2]) if self.earth_fixed else points

    def __call__(self, position: Float[Array, "points axes"]) -> Float[Array, "points axes"]:
        """Project positions into the box, for `optimize_placement`. With `--crs`, `ProjectedBox` does this instead."""
        points = to_geodetic(position, (self.lower[0] + self.upper[0]) / 2) if self.earth_fixed else position
        return self.position(jt.Box(self.lower, self.upper)(points))


def to_geodetic(position: Points | Array, near: float | Array) -> Float[Array, "points 3"]:
    """Return longitude, latitude and height. Longitudes are within 180° of `near`, so a box can cross the date line."""
    latitude, longitude, height = jt.ecef_to_geodetic(position)
    return jnp.stack([longitude - 360 * jnp.round((longitude - near) / 360), latitude, height], axis=-1)
