"""A box in the system of `--crs`, in a form that `optimize_placement` can trace and differentiate.

JAX cannot trace pyproj, so polynomials approximate the projection and its inverse around the box.
"""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxtdoa as jt

from .._errors import TableError
from .area import Area, to_geodetic

Plane = Float[np.ndarray, "points 2"]

# The polynomials' degree, and the number of points along each side that they are fitted to. They follow UTM over 1,000
# km.
_DEGREE, _NODES = 6, 17
# The polynomials may be wrong by this share of the box's size. No placement is sensitive to less.
_TOLERANCE = 1e-5
# This margin, in degrees, is about a metre. It gives a box with a flat side some width to fit to.
_MARGIN = 1e-5


class _Polynomial(eqx.Module):
    """A polynomial map from one plane to another."""

    centre: Float[np.ndarray, "1 2"]
    size: Float[np.ndarray, "1 2"]
    coefficients: Float[np.ndarray, "terms 2"]

    @classmethod
    def through(cls, points: Plane, values: Plane) -> Self:
        centre, size = points.mean(0, keepdims=True), np.ptp(points, axis=0, keepdims=True) / 2
        terms = np.stack(_monomials((points - centre) / size), axis=-1)
        return cls(centre, size, np.linalg.lstsq(terms, values)[0])

    def __call__(self, points: Float[Array, "points 2"]) -> Float[Array, "points 2"]:
        return jnp.stack(_monomials((points - self.centre) / self.size), axis=-1) @ self.coefficients


def _monomials(points: Plane | Array) -> list:
    return [points[:, 0] ** i * points[:, 1] ** j for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)]


class ProjectedBox(eqx.Module):
    """A box on the grid. Calling it projects Earth-fixed positions into the box."""

    corners: Float[np.ndarray, "2 3"]
    """The lower and upper corners, in metres of the grid."""
    degrees: Float[np.ndarray, "2 2"]
    """The lower and upper corners of the range of longitudes and latitudes that holds the box."""
    to_grid: _Polynomial
    to_degrees: _Polynomial

    @classmethod
    def of(cls, area: Area) -> Self:
        assert area.projection is not None
        system, corners = area.projection.system, np.stack([area.lower, area.upper]) * area.projection.units[None]
        places = system.geodetic(_nodes(corners[:, :2]))[:, :2]
        places[:, 0] -= 360 * np.round((places[:, 0] - places[0, 0]) / 360)  # It may lie across the date line.
        degrees = np.stack([places.min(0) - _MARGIN, places.max(0) + _MARGIN])
        places = _nodes(degrees)
        places, grid = places[:, :2], system.from_geodetic(places)[:, :2]
        if np.isfinite(grid).all():
            box = cls(corners, degrees, _Polynomial.through(places, grid), _Polynomial.through(grid, places))
            again = box.to_grid(box.to_degrees(jnp.asarray(grid)))
            missed = max(np.abs(np.asarray(each) - grid).max() for each in (box.to_grid(jnp.asarray(places)), again))
            if missed < _TOLERANCE * np.ptp(grid, axis=0).max():
                return box
        raise TableError(
            f"--allow is {area}, which is too wide or too near a pole to be followed in {system.name}; "
            "give the stations as latitude and longitude, with no --crs"
        )

    def __call__(self, position: Float[Array, "points 3"]) -> Float[Array, "points 3"]:
        places = to_geodetic(position, self.degrees[:, 0].mean())
        grid = jnp.column_stack([self.to_grid(jt.Box(*self.degrees)(places[:, :2])), places[:, 2]])
        inside = jt.Box(*self.corners)(grid)
        longitude, latitude = self.to_degrees(inside[:, :2]).T
        return jt.geodetic_to_ecef(latitude, longitude, inside[:, 2])


def _nodes(corners: Float[np.ndarray, "2 2"]) -> Float[np.ndarray, "points 3"]:
    """Return points that are spread evenly over a rectangle, at a height of 0."""
    sides = np.linspace(corners[0], corners[1], _NODES).T
    return np.stack(np.meshgrid(*sides, [0.0]), axis=-1).reshape(-1, 3)
