"""A scene: a model for the solver, and the same model again as residuals in NumPy.

A formula takes points (axes, stencil, 1, n) and the n targets that they belong to. It gives its rows' values
(stencil, rows, n), and their slopes in each unknown that enters linearly. The judge fits those unknowns exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxtdoa as jt

Formula = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, dict[str, Any]]]
EQUATOR, FLATTENING = 6_378_137.0, 1 / 298.257223563  # WGS84
SEMIAXES = EQUATOR * np.array([1, 1, 1 - FLATTENING])


class Space:
    """The judge's coordinates, whose origin is the middle of the array. These are the solver's too."""

    edge = np.inf
    """What lies beyond this distance is no candidate."""
    horizon = 250.0
    """In array sizes. What lies farther out is a plane wave, which is a rival only within 1 of chi2."""
    reach = 60.0
    """In array sizes, how far out the search starts."""

    def from_solver(self, position: np.ndarray) -> np.ndarray:
        return position


class Ground(Space):
    """A stereographic chart of the ellipsoid's auxiliary sphere, about the reduced latitude 45° on the meridian 0°."""

    edge = 4 * EQUATOR**2 / 1500e3  # 1,500 km from the antipode, where Lambert's formula fails.
    horizon, reach = np.inf, 500.0
    axes = np.array([[0, 2**0.5, 0], [-1, 0, 1], [1, 0, 1]]) / 2**0.5

    def on_sphere(self, x: np.ndarray) -> np.ndarray:
        """Unit vectors, with the axes first as they are in `x`."""
        square = (x**2).sum(0) / (2 * EQUATOR) ** 2
        return np.tensordot(self.axes.T, np.stack([*(x / EQUATOR), 1 - square]) / (1 + square), 1)

    def to_solver(self, x: np.ndarray) -> np.ndarray:
        return self.on_sphere(x.T).T * SEMIAXES

    def from_solver(self, position: np.ndarray) -> np.ndarray:
        local = (position / SEMIAXES) @ self.axes.T
        return 2 * EQUATOR * local[..., :2] / (1 + local[..., 2:])


class Term(NamedTuple):
    """One kind of measurement, or a prior."""

    kind: Any
    """None for a prior."""
    formula: Formula
    sigma: np.ndarray
    """(targets, rows) or (targets, 1), with everything that adds to the noise."""
    period: float | None = None
    differenced: bool = False
    """Whether the solver is given each row less the first."""
    is_continuous: bool = True
    """Whether it has a value at a station."""


class Scene(NamedTuple):
    model: jt.Model
    observed: list[np.ndarray]
    truth: np.ndarray
    places: np.ndarray
    """The stations and transmitters, (targets, places, axes)."""
    size: float
    space: Space
    terms: list[Term]
    measured: list[np.ndarray]
    """By term, (rows, targets)."""
    speed_spread: float
    """The sigma of a fitted speed as a share of that speed, or zero."""

    @property
    def is_continuous(self) -> bool:
        return all(term.is_continuous for term in self.terms)

    def residuals(self, x: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Whitened, (stencil, rows, n), with every unknown but the position at its best."""
        rows = []
        for term, measured in zip(self.terms, self.measured):
            value, slopes = term.formula(x, target)
            miss, weight = measured[:, target] - value, 1 / term.sigma.T[:, target]
            if term.period:
                miss -= term.period * np.round(miss / term.period)
            parts = slopes | {"residual": miss} | ({"slowness": value} if self.speed_spread else {})
            rows.append({name: np.broadcast_to(part * weight, miss.shape) for name, part in parts.items()})
        columns = {
            name: np.concatenate([row[name] if name in row else 0 * row["residual"] for row in rows], 1)
            for name in sorted(set().union(*rows))
        }
        for name in [name for name in columns if name not in ("residual", "slowness")]:  # Gram-Schmidt
            column = columns.pop(name)
            square = _dot(column, column) + 1e-300
            for other in columns.values():
                other -= column * (_dot(column, other) / square)
        if self.speed_spread:
            return _with_best_speed(columns["residual"], columns["slowness"], self.speed_spread)
        return columns["residual"]


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("prn,prn->pn", a, b)[:, None]


def _with_best_speed(residual: np.ndarray, column: np.ndarray, spread: float) -> np.ndarray:
    """Paths are linear in the slowness, but its prior is on the speed, so that takes a few Gauss-Newton steps."""
    square, product, slowness = _dot(column, column), _dot(column, residual), 1.0
    for _ in range(8):
        prior, slope = (1 / slowness - 1) / spread, 1 / (spread * slowness * slowness)
        step = (product - square * (slowness - 1) + prior * slope) / (square + slope**2)
        slowness = np.maximum(slowness + step, slowness / 2)
    return np.concatenate([residual - column * (slowness - 1), (1 / slowness - 1) / spread], 1)


def measure(terms: list[Term], truth: np.ndarray, rng: np.random.Generator, speed_spread: float) -> list[np.ndarray]:
    """Noisy values by term, with each linear unknown drawn for each target."""
    count, unknowns, measured = len(truth), {}, []
    slowness = 1 / (1 + speed_spread * rng.normal(size=count))
    for term in terms:
        value, slopes = term.formula(truth.T[:, None, None], np.arange(count))
        value = value * slowness
        for name, slope in slopes.items():
            value = value + slope * unknowns.setdefault(name, rng.normal(0, 10, count))
        measured.append(rng.normal(value[0], term.sigma.T))
    return measured
