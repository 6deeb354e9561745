"""Ready projections. Each maps (n, d) points to allowed ones, and leaves an allowed point where it is."""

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
    """Between two corners: scalars, (d,), or (n, d) for a box for each station. Sides may be infinite or flat."""

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        self.lower, self.upper = floats("Box.lower", lower), floats("Box.upper", upper)
        shape = common_batch({"Box.lower": (self.lower.shape, 0), "Box.upper": (self.upper.shape, 0)})
        low, high = (jnp.broadcast_to(corner.astype(float), shape) for corner in (self.lower, self.upper))
        require(low <= high, "Box.lower must not be above Box.upper, and neither may be NaN")

    def __call__(self, points: Numbers) -> Points:
        points = floats("points", points)
        lower = _spread("Box.lower", self.lower, points.shape, points)
        upper = _spread("Box.upper", self.upper, points.shape, points)
        # Not `clip`, which halves the slope of a point on a side.
        return jnp.where(points < lower, lower, jnp.where(points > upper, upper, points))


class Sphere(eqx.Module):
    """On a sphere, or in 2D a circle.

    Args:
        radius: A scalar, or (n,).
        centre: (d,), or (n, d). The origin by default.
        solid: Whether the inside is allowed too.
    """

    radius: Float[Array, "..."]
    centre: Float[Array, "..."]
    solid: bool = eqx.field(static=True)

    def __init__(self, radius: Numbers, centre: Numbers = 0.0, *, solid: bool = False) -> None:
        self.radius, self.centre = floats("Sphere.radius", radius), floats("Sphere.centre", centre)
        self.solid = bool(solid)
        require(self.radius >= 0, f"Sphere.radius must not be negative, but is {radius}")

    def __call__(self, points: Numbers) -> Points:
        points = floats("points", points)
        centre = _spread("Sphere.centre", self.centre, points.shape, points)
        radius = _spread("Sphere.radius", self.radius, points.shape[:-1], points)[..., None]
        line = points - centre
        square = (line**2).sum(-1, keepdims=True)
        line = jnp.where(square > 0, line, jnp.zeros_like(line).at[..., 0].set(1))
        surface = centre + radius * line / jnp.linalg.norm(line, axis=-1, keepdims=True)
        return jnp.where(square <= radius**2, points, surface) if self.solid else surface


class Terrain(eqx.Module):
    """On the ground, within a height map in a local frame. Heights between its nodes are bilinear.

    Args:
        x, y: The map's increasing coordinates.
        height: (len(y), len(x)), as `numpy.meshgrid(x, y)` lays them out. Add the masts' height to it.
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
        points = floats("points", points)
        require(points.shape[-1:] == (3,), f"Terrain needs points with three axes, but they have shape {points.shape}")
        x, column, across = _cell(self.x.astype(points.dtype), points[..., 0])
        y, row, up = _cell(self.y.astype(points.dtype), points[..., 1])
        height = self.height.astype(points.dtype)
        near, far = ((1 - across) * height[line, column] + across * height[line, column + 1] for line in (row, row + 1))
        return jnp.stack([x, y, (1 - up) * near + up * far], axis=-1)


def _cell(nodes: Float[Array, " nodes"], value: Array) -> tuple[Array, Array, Array]:
    """The value within the nodes' span, the node before it, and its share of the way to the next."""
    value = jnp.where(value < nodes[0], nodes[0], jnp.where(value > nodes[-1], nodes[-1], value))
    index = jnp.clip(jnp.searchsorted(nodes, value, method="compare_all") - 1, 0, len(nodes) - 2)
    return value, index, (value - nodes[index]) / (nodes[index + 1] - nodes[index])
