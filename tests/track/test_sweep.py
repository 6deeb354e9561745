"""A small seeded part of `benchmarks.tracks.sweep`. In each of these families, commit 16337cc has wrong `OK` epochs."""

import numpy as np
import pytest

import jaxtdoa as jt
from benchmarks.tracks import families, sweep

FAMILIES = {str(family): family for family in sweep.all_families()}
RANGES, BIAS = "2D, ranges, plain", "2D, bias, plain"


def assert_honest(name, tracks, least_ok):
    """No track is wrong, and at least this share of the epochs that are well heard is `OK`."""
    drawn, track = sweep.run(FAMILIES[name], tracks, seed=0)
    assert sweep.sigmas_off(track, drawn.position).max() < sweep.WRONG
    assert np.asarray(track.ok)[sweep.well_heard(drawn)].mean() > least_ok


@pytest.mark.parametrize(
    ("name", "least_ok"),
    [
        (f"{RANGES}, smoothed, given, flat", 0.7),
        pytest.param(f"{RANGES}, smoothed, fitted, flat", 0.7, marks=pytest.mark.slow),
        (f"{RANGES}, smoothed, given, corridor", 0.7),
        (f"{RANGES}, smoothed, given, room, 1 heard at the end", 0.99),
        (f"{RANGES}, smoothed, fitted, room, 0 heard at the middle, strays", 0.99),
        (f"{RANGES}, smoothed, fitted, room, 1 heard at the middle, strays", 0.99),
        (f"{BIAS}, smoothed, given, outside", 0.7),
        pytest.param(f"{BIAS}, smoothed, fitted, outside", 0.7, marks=pytest.mark.slow),
    ],
)
def test_no_smoothed_track_is_wrong_and_ok(name, least_ok):
    assert_honest(name, 24, least_ok)


def test_a_short_track_does_not_prefer_a_far_solution_for_being_loosely_pinned():
    drawn, (ranges,), _ = sweep.simulate(FAMILIES[f"{BIAS}, filtered, given, corridor"], 100, seed=0)
    model = jt.Model(jt.Stations(drawn.stations[:, None]), [jt.Range(families.SIGMA)])
    track = jt.track(model, [ranges[:, :3]], families.TIME[:3], acceleration=drawn.level[:, None])
    assert sweep.sigmas_off(track, drawn.position[:, :3]).max() < sweep.WRONG


@pytest.mark.slow
def test_nor_does_it_prefer_one_once_lasting_errors_are_fitted():
    drawn, (ranges,), _ = sweep.simulate(FAMILIES[f"{BIAS}, filtered, given, corridor"], 100, seed=0)
    some, kind = [0, 3, 32, 40], jt.Range(families.SIGMA, offset_sigma=families.SIGMA / 10)
    model = jt.Model(jt.Stations(drawn.stations[some, None]), [kind])
    track = jt.track(model, [ranges[some, :3]], families.TIME[:3], acceleration=drawn.level[some, None])
    assert np.linalg.norm(track.position - drawn.position[some, :3], axis=-1).max() < 20


def test_an_outage_of_a_target_that_is_seen_to_wander_stays_ok():
    _, track = sweep.run(FAMILIES[f"{RANGES}, smoothed, fitted, room, 0 heard at the middle"], 24, seed=0)
    assert np.mean(track.ok) > 0.97


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least_ok"),
    [
        (f"{RANGES}, filtered, given, flat", 0.5),
        (f"{RANGES}, filtered, given, corridor", 0.4),
        (f"{RANGES}, filtered, given, room, 1 heard at the middle", 0.99),
        (f"{RANGES}, filtered, fitted, room, 0 heard at the middle, strays", 0.99),
    ],
)
def test_no_filtered_track_is_wrong_and_ok(name, least_ok):
    assert_honest(name, 12, least_ok)
