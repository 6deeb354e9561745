"""The same track by GTSAM and by Stone Soup. It needs only those and NumPy, so it can run in an environment of its own.

Both are given each epoch's own fix to start from, at no charge. GTSAM gets compiled factors alone, and Gauss-Newton in
the order of time. Stone Soup gets a hand-derived Jacobian, and makes one pass of its extended Kalman smoother.
"""

import datetime
import importlib.metadata
import sys
import time

import numpy as np

SOUP_EPOCHS = 2000  # Its cost for each is constant, and all of them would take long.


def motion_factor(gtsam, keys, acceleration, lapse):
    """White acceleration between four keys: position and velocity, before and after.

    From Python a linear factor takes three keys at most, so this one is made by eliminating the mean velocity.
    """
    eye, zero, mean, (p, v, next_p, next_v) = np.eye(3), np.zeros(3), 0, keys
    graph, order, origin = gtsam.GaussianFactorGraph(), gtsam.Ordering(), gtsam.Values()

    def noise(variance):
        return gtsam.noiseModel.Isotropic.Sigma(3, acceleration * variance**0.5)

    graph.add(gtsam.JacobianFactor(p, -eye, next_p, eye, mean, -lapse * eye, zero, noise(lapse**3 / 24)))
    graph.add(gtsam.JacobianFactor(v, -eye / 2, next_v, -eye / 2, mean, eye, zero, noise(lapse / 24)))
    graph.add(gtsam.JacobianFactor(v, -eye, next_v, eye, zero, noise(lapse)))
    order.push_back(mean)
    for key in keys:
        origin.insert(key, zero)
    return gtsam.LinearContainerFactor(gtsam.EliminateQR(graph, order)[1], origin)


def with_gtsam(stations, ranges, start, sigma, acceleration, lapse):
    import gtsam
    from gtsam.symbol_shorthand import B, V, X

    began = time.perf_counter()
    noise = gtsam.noiseModel.Isotropic.Sigma(1, sigma)
    graph, values, order = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.Ordering()
    for k, row in enumerate(ranges):
        values.insert(X(k), start[k])
        values.insert(V(k), np.zeros(3))
        values.insert(B(k), 0.0)
        for key in (B(k), X(k), V(k)):
            order.push_back(key)
        for station, value in zip(stations, row):
            graph.add(gtsam.PseudorangeFactor(X(k), B(k), value, station, 0.0, noise))
        if k:
            graph.add(motion_factor(gtsam, (X(k - 1), V(k - 1), X(k), V(k)), acceleration, lapse))
    built = time.perf_counter()
    settings = gtsam.GaussNewtonParams()
    settings.setOrdering(order)
    best = gtsam.GaussNewtonOptimizer(graph, values, settings).optimize()
    optimised = time.perf_counter()
    marginals = gtsam.Marginals(graph, best)
    position = np.array([best.atPoint3(X(k)) for k in range(len(ranges))])
    for k in range(len(ranges)):
        marginals.marginalCovariance(X(k))
    name = f"GTSAM {importlib.metadata.version('gtsam')}"
    spans = {"optimize() alone": optimised - built, "with the graph and covariances": time.perf_counter() - began}
    return {f"{name}, {part}": [span / len(ranges), *position.ravel()] for part, span in spans.items()}


def with_stone_soup(stations, ranges, start, sigma, acceleration, lapse):
    from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
    from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.smoother.kalman import KalmanSmoother
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track
    from stonesoup.updater.kalman import ExtendedKalmanUpdater

    # Orthonormal combinations of the ranges that a common bias drops out of.
    contrasts, ranges = np.linalg.svd(np.ones((1, len(stations))))[2][1:], ranges[:SOUP_EPOCHS]

    class Contrasts(NonLinearGaussianMeasurement):
        ndim_meas = len(contrasts)

        def function(self, state, noise=False, **_):
            return contrasts @ np.linalg.norm(np.asarray(state.state_vector)[::2, 0] - stations, axis=1)[:, None]

        def jacobian(self, state, **_):
            lines = np.asarray(state.state_vector)[::2, 0] - stations
            return np.kron(contrasts @ (lines / np.linalg.norm(lines, axis=1)[:, None]), [1, 0])

    began = time.perf_counter()
    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(acceleration**2)] * 3)
    sensor = Contrasts(ndim_state=6, mapping=(0, 2, 4), noise_covar=sigma**2 * np.eye(len(contrasts)))
    # Left alone, its covariance loses its symmetry over a long track, and the filter diverges.
    updater = ExtendedKalmanUpdater(sensor, force_symmetric_covariance=True)
    predictor, track = KalmanPredictor(motion), Track()
    first = datetime.datetime(2020, 1, 1)
    state = GaussianState(np.kron(start[0], [1, 0]), 1e6 * np.eye(6), first)
    for k, row in enumerate(ranges):
        now = first + datetime.timedelta(seconds=k * lapse)
        detection = Detection(contrasts @ row, timestamp=now, measurement_model=sensor)
        state = updater.update(SingleHypothesis(predictor.predict(state, timestamp=now), detection))
        track.append(state)
    position = np.array([np.asarray(state.state_vector)[::2, 0] for state in KalmanSmoother(motion).smooth(track)])
    cost = (time.perf_counter() - began) / len(ranges)
    return {f"Stone Soup {importlib.metadata.version('stonesoup')}, {len(ranges):,} epochs": [cost, *position.ravel()]}


if __name__ == "__main__":
    problem = {name: value if value.ndim else value.item() for name, value in np.load(sys.argv[1]).items()}
    np.savez(sys.argv[2], **with_gtsam(**problem), **with_stone_soup(**problem))
