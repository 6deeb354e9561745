"""Sigmas that are too small make a fit poor. They must not hide a rival that the data leave open."""

import numpy as np
import pytest

import jaxtdoa as jt

NOISE, TARGET = 2.0, np.array([120.0, -80, -1000])


def soundings(relief, understated):
    """Fixes of a target on the seabed, from twelve places whose heights differ by about `relief`."""
    rng = np.random.default_rng(0)
    places = np.column_stack([rng.uniform(-700, 700, (12, 2)), relief * rng.normal(size=12)])
    ranges = np.linalg.norm(places - TARGET, axis=1) + NOISE * rng.normal(size=(100, 12))
    return jt.solve(jt.Model(jt.Stations(places), [jt.Range(NOISE / understated, bias=False)]), [ranges])


@pytest.mark.parametrize("understated", [10, 1000])
def test_the_mirror_is_shown_however_small_the_sigmas_are(understated):
    fix = soundings(0.2, understated)
    assert np.all(fix.status == jt.Status.POOR_FIT)
    heights = np.sort(np.stack([fix.position[:, 2], fix.alternate.position[:, 2]]), axis=0)
    assert np.allclose(heights, [[-1000], [1000]], atol=10)


def test_a_mirror_that_the_data_rule_out_is_not_shown():
    fix = soundings(30.0, 10)
    assert np.all(fix.status == jt.Status.POOR_FIT)
    assert np.allclose(fix.position, TARGET, atol=20)
    assert np.isnan(fix.alternate.position).all()


def test_about_as_many_rivals_are_shown_as_with_the_true_sigmas():
    honest, poor = (np.isfinite(soundings(1.5, factor).alternate.position[:, 0]).mean() for factor in (1, 30))
    assert 0.1 < honest < 0.9
    assert poor == pytest.approx(honest, abs=0.15)
