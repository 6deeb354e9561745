"""Every kind, loss and option gives the same fixes whether NumPy evaluates the solver or XLA compiles it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa._batch.xla import early, primitive

rng = np.random.default_rng(0)
TARGETS = 60
POSITION, VELOCITY = rng.normal(0, 3000, (7, 3)), rng.normal(0, 50, (7, 3))
TRUTH = jt.State(rng.normal(0, 800, (TARGETS, 3)), rng.normal(0, 30, (TARGETS, 3)))
EARTH = np.array([4_000_000.0, 1_000_000, 4_850_000])
STATIONS, TRANSMITTER = jt.Stations(POSITION, VELOCITY), jt.Stations([[9000.0, 0, 100]])
PAIRS = [(index + 1, index) for index in range(6)]


def power(target, station, row):
    return row[0] - 20 * jnp.log10(jnp.linalg.norm(target.position - station.position))


def on_earth(kinds, **options):
    return jt.Model(jt.Stations(POSITION + EARTH, VELOCITY, frame="ecef"), kinds, **options)


CASES = {
    "range, rate, exclusion": lambda: (jt.Model(STATIONS, [jt.Range(3.0), jt.RangeRate(0.1)]), {"exclude": 1}),
    "differences, Huber": lambda: (
        jt.Model(STATIONS, [jt.RangeDifference(3.0), jt.RangeRateDifference(0.1, pairs=PAIRS)]),
        {"loss": jt.Huber()},
    ),
    "times, a fitted speed, Nlos": lambda: (
        jt.Model(STATIONS, [jt.TimeOfArrival(0.002)], speed=1500.0, speed_sigma=15.0),
        {"loss": jt.Nlos()},
    ),
    "angles, altitude, a box": lambda: (
        jt.Model(STATIONS, [jt.Azimuth(1e-3), jt.Elevation(1e-3), jt.Bearing(0.1), jt.Altitude(5.0)]),
        {"within": ([-1e4] * 3, [1e4] * 3)},
    ),
    "bistatic, Cauchy": lambda: (
        jt.Model(STATIONS, [jt.BistaticRange(TRANSMITTER, 3.0), jt.BistaticRangeRate(TRANSMITTER, 0.1)]),
        {"loss": jt.Cauchy()},
    ),
    "Custom, a full V, a prior": lambda: (
        jt.Model(
            STATIONS,
            [jt.Custom(power, data=np.arange(7.0)[:, None])],
            covariance=1e-4 * (np.eye(7) + 0.1),
            prior=jt.Prior(jt.State([0, 0, 0]), sigma=jt.State([800] * 3)),
        ),
        {},
    ),
    "the rotating Earth, groups": lambda: (on_earth([jt.Range(3.0, groups=[0, 1] * 3 + [0])], earth_rotation=True), {}),
    "the surface, time differences": lambda: (on_earth([jt.TimeDifference(1e-8)], surface=True), {}),
}


@pytest.fixture
def both_ways(monkeypatch, compilations):
    """Call a function with NumPy alone, and then with XLA alone."""

    def both_ways(function):
        with monkeypatch.context() as patch:
            patch.setattr(early, "UNITS_PER_OPERATION", 10**9)
            patch.setattr(primitive, "ready_program", lambda *_: None)
            compilations.clear()
            evaluated = function()
            assert "jit(run_chunk)" not in compilations
        monkeypatch.setattr(primitive, "evaluated", lambda *_: None)
        return evaluated, function()

    return both_ways


def assert_agree(evaluated, compiled):
    np.testing.assert_array_equal(evaluated.status, compiled.status)
    ok = np.asarray(compiled.ok)
    for got, want in zip(*map(jax.tree.leaves, (evaluated, compiled)), strict=True):
        got, want = (np.asarray(each)[ok] if each.shape[:1] == ok.shape else np.asarray(each) for each in (got, want))
        np.testing.assert_allclose(got, want, rtol=1e-4, atol=1e-4, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_fixes_agree(name, both_ways):
    model, options = CASES[name]()
    position = np.asarray(TRUTH.position) + (EARTH if model.stations.frame == "ecef" else 0)
    observed = [np.array(part) for part in jt.simulate(jax.random.key(0), model, jt.State(position, TRUTH.velocity))]
    observed[0][1::7, 0], observed[0][2::20, 1] = np.nan, np.inf
    observed[0][3::10, 2] += 0.1 * np.nanmedian(np.abs(observed[0]))
    for part in observed:
        part[4::20, 1:] = np.nan
    evaluated, compiled = both_ways(lambda: jt.solve(model, observed, **options))
    assert len(set(compiled.status.tolist())) >= 2 and np.mean(np.asarray(compiled.ok)) > 0.5
    assert_agree(evaluated, compiled)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_gradients_agree(both_ways, dtype):
    anchors = np.array([[0, 0], [30, 0], [30, 20], [0, 20]], dtype)
    ranges = (np.linalg.norm(rng.uniform(0, 20, (20, 1, 2)) - anchors, axis=-1) + rng.normal(0, 0.1, (20, 4))).astype(
        dtype
    )

    def loss(anchors, ranges):
        fix = jt.solve(jt.Model(jt.Stations(anchors), [jt.Range(dtype(0.1), bias=False)]), [ranges])
        return fix.position.sum() + fix.covariance.position.sum()

    for got, want in zip(*both_ways(lambda: jax.grad(loss, (0, 1))(anchors, ranges))):
        np.testing.assert_allclose(got, np.asarray(want), atol=1e-8 if dtype is np.float64 else 1e-3, strict=True)


@pytest.mark.slow
def test_tracks_agree(both_ways):
    anchors, time = np.array([[0.0, 0], [30, 0], [30, 20], [0, 20]]), np.arange(64.0) / 4
    truth = np.stack([15 + 10 * np.cos(time / 7), 10 + 6 * np.sin(time / 3.5)], 1)
    ranges = np.linalg.norm(truth[:, None] - anchors, axis=-1) + rng.normal(0, 0.1, (64, 4))
    ranges[5, 0], ranges[20:30, 1:] = ranges[5, 0] + 3, np.nan
    model = jt.Model(jt.Stations(anchors), [jt.Range(0.1, bias=False)])
    evaluated, compiled = both_ways(lambda: jt.track(model, [ranges], time, loss=jt.Nlos(), jackknife=True))
    assert np.mean(np.asarray(compiled.ok)) > 0.5
    assert_agree(evaluated, compiled)
