"""Refining a given start, and running out of steps."""

import numpy as np

import jaxtdoa as jt
from jaxtdoa import Status
from tests import reference
from tests.reference import assert_close, assert_status

STATIONS = np.array([(0, 0), (10, 0), (-7, -4.2)])
RANGES = reference.ranges(STATIONS, np.array([5.0, 5]))
MODEL = jt.Model(jt.Stations(STATIONS), [jt.Range(0.01, bias=False)])


def refine(starts, ranges=RANGES, **options):
    return jt.solve(MODEL, [np.broadcast_to(ranges, (len(starts), 3))], initial=jt.State(starts), **options)


def test_a_start_is_refined_into_its_own_minimum():
    fix = refine([STATIONS.mean(0), (3, 8)])
    assert fix.status.tolist() == [Status.POOR_FIT, Status.OK]
    assert_close(fix.position, [(6.58, -5.20), (5, 5)], 0.005)
    assert np.isnan(fix.alternate.position).all()


def test_a_start_gets_no_rival():
    fix = refine([(4, 4), (4, -4)], RANGES * (1, 1, np.nan))
    assert_status(fix, Status.OK)
    assert_close(fix.position, [(5, 5), (5, -5)], 1e-6)


def test_a_start_at_a_station_or_very_far_away_still_reaches_a_minimum():
    fix = refine([*STATIONS, (3e6, 8e6), (1e9, 1e9)])
    assert_status(fix, Status.OK, Status.POOR_FIT)
    assert_close(fix.position, np.where(fix.ok[:, None], np.array([5, 5]), np.array([6.58, -5.20])), 0.005)


def test_a_fix_passed_back_stays_where_it_is():
    first = refine([(3, 8), (9, 2)], RANGES + np.array([0.01, -0.01, 0]))
    again = refine(first.state.position, RANGES + np.array([0.01, -0.01, 0]))
    assert_close(again.position, first.position, 1e-6)
    assert (again.steps == 0).all() and (first.steps > 1).all()


def test_running_out_of_steps_gives_the_last_iterate_and_a_nan_start_is_a_cold_one():
    start = np.array([3.0, 8])
    fix = refine([start, (5, 5), (np.nan, np.nan)], max_steps=1)
    assert fix.status.tolist() == [Status.NOT_CONVERGED, Status.OK, Status.OK]
    step = np.linalg.lstsq(reference.directions(STATIONS, start), RANGES - reference.ranges(STATIONS, start))[0]
    assert_close(fix.position, [start + step, (5, 5), (5, 5)], 1e-6)
    assert fix.steps[0] == 1


def test_one_target_in_plain_lists_gives_results_with_no_batch_axis():
    model = jt.Model(jt.Stations([[0, 0], [6, 0], [0, 8]]), [jt.Range(sigma=[1, 1, 2], bias=False)])
    fix = jt.solve(model, [[10, 8, 6]], within=([0, 0], [np.inf, 7]))
    assert_close(fix.position, (6, 8), 1e-6)
    assert fix.status == Status.OUTSIDE and not fix.ok
    assert (fix.position.shape, fix.covariance.position.shape, fix.chi2.shape) == ((2,), (2, 2), ())
    assert (fix.residuals[0].shape, fix.used[0].shape, fix.alternate.position.shape) == ((3,), (3,), (2,))
    assert fix.bias is None and fix.alternate.bias is None
    reference.assert_same_covariance(jt.crlb(model, fix.state).matrix, fix.covariance.matrix)
