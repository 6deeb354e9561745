"""Projections for `optimize_placement`. Each maps (n, d) points to allowed ones, and moves no allowed point."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import Numbers, common_batch, floats
from ..checks import require

Points = Float[Array, "stations axes"]


def _spread(name: str, value: Array, shape: tuple[int, ...], points: Points) -> Array:
    if value.ndim > len(shape) or any(own not in (1, size) for own, size in zip(value.shape[::-1], shape[::-1])):
        raise ValueError(f"{name} has shape {value.shape}, but must broadcast to {shape}, for points of {points.shape}")
    return jnp.broadcast_to(value.astype(points.dtype), shape)


class Box(eqx.Module):
    """A projection for `optimize_placement` that keeps the stations inside a box whose sides follow the axes.

    A side may be infinite, and equal bounds hold a coordinate at that value.

    Args:
        lower: The lower corner, in metres: a scalar, (d,), or (n, d) to give each station its own box.
        upper: The upper corner, in the same forms.

    Raises:
        ValueError: If the shapes do not broadcast, `lower` is above `upper`, or either holds a NaN.

    Example:
        >>> jt.Box([0, 0], [30, 20])([[35.0, 5], [10, -2]]).tolist()
        [[30.0, 5.0], [10.0, 0.0]]
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        self.lower, self.upper = floats("Box.lower", lower), floats("Box.upper", upper)
        shape = common_batch({"Box.lower": (self.lower.shape, 0), "Box.upper": (self.upper.shape, 0)})
        low, high = (jnp.broadcast_to(corner.astype(float), shape) for corner in (self.lower, self.upper))
        require(low <= high, "Box.lower must not be above Box.upper, and neither may be NaN")

    def __call__(self, points: Numbers) -> Points:
        """Move each of the (n, d) points to the nearest point of its box."""
        points = floats("points", points)
        lower = _spread("Box.lower", self.lower, points.shape, points)
        upper = _spread("Box.upper", self.upper, points.shape, points)
        # `jnp.clip` would halve the derivative of a point that lies on a side.
        return jnp.where(points < lower, lower, jnp.where(points > upper, upper, points))


class Sphere(eqx.Module):
    """A projection for `optimize_placement` that keeps the stations on a sphere, or in 2D on a circle.

    Args:
        radius: A scalar, or (n,) with one for each station, in metres. It is in m/s for `project_velocity`.
        centre: (d,), or (n, d) with one for each station, in the same unit. By default it is the origin.
        solid: Whether the inside is allowed too.

    Raises:
        ValueError: If `radius` is negative or NaN.

    Example:
        >>> jt.Sphere(5.0)([[6.0, 8], [0, 1]]).tolist()
        [[3.0, 4.0], [0.0, 5.0]]
    """

    radius: Float[Array, "..."]
    centre: Float[Array, "..."]
    solid: bool = eqx.field(static=True)

    def __init__(self, radius: Numbers, centre: Numbers = 0.0, *, solid: bool = False) -> None:
        self.radius, self.centre = floats("Sphere.radius", radius), floats("Sphere.centre", centre)
        self.solid = bool(solid)
        require(self.radius >= 0, f"Sphere.radius must not be negative, but is {radius}")

    def __call__(self, points: Numbers) -> Points:
        """Move each of the (n, d) points to the nearest allowed point."""
        points = floats("points", points)
        centre = _spread("Sphere.centre", self.centre, points.shape, points)
        radius = _spread("Sphere.radius", self.radius, points.shape[:-1], points)[..., None]
        line = points - centre
        square = (line**2).sum(-1, keepdims=True)
        line = jnp.where(square > 0, line, jnp.zeros_like(line).at[..., 0].set(1))
        surface = centre + radius * line / jnp.linalg.norm(line, axis=-1, keepdims=True)
        return jnp.where(square <= radius**2, points, surface) if self.solid else surface


class Terrain(eqx.Module):
    """A projection for `optimize_placement` that keeps the stations on the ground, as a height map gives it.

    The map is in a local 3D frame. Heights between its nodes are interpolated bilinearly.

    Args:
        x: (columns,), the increasing x coordinates of the map's nodes, in metres.
        y: (rows,), their increasing y coordinates, in metres.
        height: (rows, columns), the z of each node in metres, as `numpy.meshgrid(x, y)` lays them out. Add the height
            of the masts to it.

    Raises:
        ValueError: If `x` or `y` has fewer than two values or does not increase, or `height` has the wrong shape or is
            not finite.

    Example:
        >>> slope = jt.Terrain(x=[0, 10], y=[0, 10], height=[[0, 4], [0, 4]])
        >>> slope([[5.0, 5, 100]]).tolist()
        [[5.0, 5.0, 2.0]]
    """

    x: Float[Array, " columns"]
    y: Float[Array, " rows"]
    height: Float[Array, "rows columns"]

    def __init__(self, x: Numbers, y: Numbers, height: Numbers) -> None:
        self.x, self.y, self.height = floats("Terrain.x", x), floats("Terrain.y", y), floats("Terrain.height", height)
        for name, axis in (("Terrain.x", self.x), ("Terrain.y", self.y)):
            require(axis.ndim == 1 and axis.size > 1, f"{name} has shape {axis.shape}, but needs a row of two or more")
            require(jnp.diff(axis) > 0, f"{name} must increase")
        shape, wanted = self.height.shape, (self.y.size, self.x.size)
        require(shape == wanted, f"Terrain.height has shape {shape}, but needs (len(y), len(x)), {wanted}")
        require(jnp.isfinite(self.height), "Terrain.height must be finite: fill its gaps")

    def __call__(self, points: Numbers) -> Points:
        """Move each of the (n, 3) points within the map's edges, and then vertically onto the ground."""
        points = floats("points", points)
        require(points.shape[-1:] == (3,), f"Terrain needs points with three axes, but they have shape {points.shape}")
        x, column, across = _cell(self.x.astype(points.dtype), points[..., 0])
        y, row, up = _cell(self.y.astype(points.dtype), points[..., 1])
        height = self.height.astype(points.dtype)
        near, far = ((1 - across) * height[line, column] + across * height[line, column + 1] for line in (row, row + 1))
        return jnp.stack([x, y, (1 - up) * near + up * far], axis=-1)


def _cell(nodes: Float[Array, " nodes"], value: Array) -> tuple[Array, Array, Array]:
    """The value clipped to the nodes' span, the node before it, and its fraction of the way to the next node."""
    value = jnp.where(value < nodes[0], nodes[0], jnp.where(value > nodes[-1], nodes[-1], value))
    index = jnp.clip(jnp.searchsorted(nodes, value, method="compare_all") - 1, 0, len(nodes) - 2)
    return value, index, (value - nodes[index]) / (nodes[index + 1] - nodes[index])
