"""The one-sided loss."""

import numpy as np
import pytest
from scipy import optimize

import jaxtdoa as jt
from tests import reference

STATIONS = 8


def cost(residuals, scale):
    """Of whitened ranges, then rates."""
    ranges, rates = np.split(residuals, 2)
    short = np.where(ranges > -1.345, ranges**2, -2 * 1.345 * ranges - 1.345**2)
    long = scale**2 * np.log1p((ranges / scale) ** 2)
    return np.where(ranges < 0, short, long).sum() + (2.385**2 * np.log1p((rates / 2.385) ** 2)).sum()


@pytest.mark.parametrize("full_covariance", [False, True])
def test_long_ranges_get_cauchy_short_ones_huber_and_rates_the_usual_cauchy(full_covariance):
    rng = np.random.default_rng(0)
    scene, scale = reference.surrounded_scene(rng, 4, STATIONS), np.array([0.7, 1.0, 1.5, 3.0])
    observed = scene.observe() + 0.5 * rng.normal(size=(4, 2 * STATIONS))
    observed[:, [1, 4, STATIONS + 2, STATIONS + 5]] += [8.0, -4.0, 5.0, -5.0]
    stations = jt.Stations(scene.stations, scene.station_velocity)
    model = jt.Model(stations, [jt.Range(), jt.RangeRate()], np.eye(2 * STATIONS) if full_covariance else None)
    found = reference.unknowns(jt.solve(model, np.split(observed, 2, -1), loss=jt.Nlos(scale)))
    for k, x in enumerate(found):
        best = optimize.minimize(
            lambda step, k=k, x=x: cost(observed[k] - scene.pick(k).observe(x + step), scale[k]), 0 * x
        )
        reference.assert_close(best.x, 0 * x, 3e-3)
