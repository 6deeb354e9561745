"""What the models are checked against: SciPy's fit of a cost that is written out, and pyproj's Earth."""

import numpy as np
import pyproj
from scipy import stats

from tests import reference

WGS84 = pyproj.Geod(ellps="WGS84")
_TO_ECEF = pyproj.Transformer.from_crs("EPSG:4979", "EPSG:4978")


def ecef(latitude, longitude, height=0.0):
    return np.stack(_TO_ECEF.transform(*np.broadcast_arrays(latitude, longitude, height)), -1)


def geodetic(position):
    return _TO_ECEF.transform(*np.moveaxis(np.asarray(position), -1, 0), direction="INVERSE")


def travel(latitude, longitude, bearing, distance):
    """The latitude and longitude that a geodesic leads to."""
    longitude, latitude, _ = WGS84.fwd(*np.broadcast_arrays(longitude, latitude, bearing, distance))
    return latitude, longitude


def geodesic(start, end):
    """The distance and the bearing from one (latitude, longitude) to another."""
    bearing, _, distance = WGS84.inv(*np.broadcast_arrays(start[1], start[0], end[1], end[0]))
    return distance, bearing % 360


def east_north(latitude, longitude):
    phi, lam = np.radians(latitude), np.radians(longitude)
    north = [-np.sin(phi) * np.cos(lam), -np.sin(phi) * np.sin(lam), np.cos(phi)]
    return np.array([[-np.sin(lam), np.cos(lam), 0], north])


def fit(whitened, start):
    """The minimum near `start`, its covariance and its chi2."""
    best = reference.scipy_fit(whitened, np.asarray(start, float))
    a = reference.slopes(whitened, best, 1e-2)
    return best, np.linalg.inv(a.T @ a), np.sum(whitened(best) ** 2)


def assert_same_fit(expected, estimate, covariance, chi2):
    best, spread, least = expected
    sigma = np.sqrt(np.diag(spread))
    np.testing.assert_allclose((np.asarray(estimate) - best) / sigma, 0, atol=2e-3)
    np.testing.assert_allclose((np.asarray(covariance) - spread) / np.outer(sigma, sigma), 0, atol=2e-3)
    np.testing.assert_allclose(chi2, least, atol=1e-4)


def assert_honest(error, covariance, ok, share=0.97):
    """Most fixes are OK, none of those is far off, and their errors are as large as their covariances say."""
    error, covariance, ok = np.asarray(error), np.asarray(covariance), np.asarray(ok)
    assert ok.mean() >= share
    squares = np.vecdot(error[ok], np.linalg.solve(covariance[ok], error[ok][..., None])[..., 0])
    assert squares.max() < stats.chi2(error.shape[-1]).isf(1e-7)
    assert stats.kstest(squares, stats.chi2(error.shape[-1]).cdf).pvalue > 1e-3
