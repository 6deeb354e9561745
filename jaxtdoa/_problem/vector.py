"""Vectors stored as separate components, which XLA fuses and vectorises across targets, unlike an axis of length 3."""

import functools
import math
import operator
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, "*lanes"]


def total(terms: Iterable[Any]) -> Array:
    """Sum the terms without starting from zero, which would cost an addition."""
    return functools.reduce(operator.add, terms)


class Vector:
    """Two or three components, each an array over targets."""

    def __init__(self, components: Iterable[Any]) -> None:
        self.components: tuple[Scalar, ...] = tuple(components)

    def __iter__(self) -> Iterator[Scalar]:
        return iter(self.components)

    def __getitem__(self, axis: int) -> Scalar:
        return self.components[axis]

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(map(operator.add, self, other))

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(map(operator.sub, self, other))

    def __mul__(self, factor: Scalar | float) -> "Vector":
        return Vector(component * factor for component in self)


def dot(a: Iterable[Scalar], b: Iterable[Scalar]) -> Scalar:
    return total(map(operator.mul, a, b))


def cross(a: Vector, b: Vector) -> Vector:
    return Vector(a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1)))


@jax.custom_jvp
def _root(square: Scalar) -> tuple[Scalar, Scalar]:
    """Return √square and its reciprocal. At zero both are zero, with zero slope, so a target may sit on a station."""
    least = float(jnp.finfo(square.dtype).tiny) ** 0.25  # The reciprocal's cube must not overflow.
    root = jnp.where(square < least**2, 0, jnp.sqrt(square))
    return root, jnp.where(root == 0, 0, 1 / root)


@_root.defjvp
def _root_slope(primals: tuple[Scalar], tangents: tuple[Scalar]) -> tuple[tuple[Scalar, Scalar], tuple[Scalar, Scalar]]:
    # One square root and one division serve a station's values and all their derivatives.
    root, reciprocal = _root(*primals)
    return (root, reciprocal), (tangents[0] * (0.5 * reciprocal), tangents[0] * (-0.5 * reciprocal**3))


def norm(vector: Vector) -> Scalar:
    return _root(dot(vector, vector))[0]


def reciprocal_norm(vector: Vector) -> Scalar:
    return _root(dot(vector, vector))[1]


def unit(vector: Vector) -> Vector:
    return vector * reciprocal_norm(vector)


def angle(y: Scalar, x: Scalar) -> Scalar:
    """Compute atan2, with a finite derivative at the origin."""
    return _arctan2(y, jnp.where((x == 0) & (y == 0), 1, x))


@jax.custom_jvp
def _arctan2(y: Scalar, x: Scalar) -> Scalar:
    """Compute atan2 by Gregory's series. XLA's is not vectorised, and would double the cost of a fix from angles."""
    low, high = jnp.minimum(jnp.abs(x), jnp.abs(y)), jnp.maximum(jnp.abs(x), jnp.abs(y))
    widest = math.tan(math.pi / 8)
    diagonal = low > widest * high  # The angle is then measured from the diagonal, and otherwise from the axis.
    tangent = jnp.where(diagonal, low - high, low) / jnp.where(diagonal, low + high, high)
    square, series = tangent * tangent, 0.0
    for term in reversed(range(round(math.log(jnp.finfo(tangent.dtype).eps, widest**2)))):
        series = 1 / (2 * term + 1) - square * series
    result = tangent * series + jnp.where(diagonal, math.pi / 4, jnp.zeros_like(tangent))
    result = jnp.where(jnp.abs(y) > jnp.abs(x), math.pi / 2 - result, result)
    result = jnp.where(x < 0, math.pi - result, result)
    return jnp.where(y < 0, -result, result)


@_arctan2.defjvp
def _arctan2_slope(primals: tuple[Scalar, Scalar], tangents: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
    (y, x), per_square = primals, 1 / dot(primals, primals)
    return _arctan2(y, x), tangents[0] * (x * per_square) - tangents[1] * (y * per_square)
