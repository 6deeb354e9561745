"""An `OK` fix has no rival where no closed form is the whole problem. `benchmarks.rivals` has the whole sweep."""

import numpy as np
import pytest

import jaxtdoa as jt
from benchmarks.rivals import judge, models
from jaxtdoa import Status


def solved(name, count):
    scene = models.FAMILIES[name].draw(count, seed=0)
    fix = jt.solve(scene.model, scene.observed)
    return scene, fix, np.asarray(fix.position), np.asarray(fix.ok)


@pytest.mark.parametrize("name", ["two disjoint pairs", "rate differences alone", "ranges and rates", "clock groups"])
def test_an_independent_search_finds_nothing_that_an_ok_fix_missed(name):
    scene, fix, position, ok = solved(name, 400)
    beaten, rivalled = judge.faults(scene, position, judge.many_starts(scene))
    np.testing.assert_allclose(judge.chi2_and_information(scene, position)[0][ok], fix.chi2[ok], atol=1e-4)
    assert rivalled.sum() > 10
    assert not (ok & (beaten | rivalled)).any()
    assert ok[~rivalled].mean() > 0.8


def test_a_better_fit_at_another_speed_is_found():
    """The closed form's roots, which are at the stated speed, lead only to the rival."""
    stations = np.array([[-12.8929, 0.7219], [-4.3908, 10.1745], [-5.1061, -5.4711], [3.0741, 10.3807]])
    times = np.array([0.0, 0.020241, 0.0282319, 0.041516])
    model = jt.Model(jt.Stations(stations), [jt.TimeOfArrival(1.01e-04)], speed=343.0, speed_sigma=10.0)
    fix = jt.solve(model, [times])
    assert fix.status == Status.AMBIGUOUS
    np.testing.assert_allclose([fix.position, fix.alternate.position], [[-24.99, 7.24], [-13.67, 4.77]], atol=0.05)


def test_a_distant_source_on_the_surface_converges_and_is_not_ok_near_the_antipode():
    scene, fix, position, ok = solved("surface within 80 km", 100)
    from_antipode = np.linalg.norm(position + scene.model.stations.position[:, 0], axis=-1)
    assert (np.asarray(fix.status) != Status.NOT_CONVERGED).all()
    assert (from_antipode < 2000e3).sum() > 3
    assert not ok[from_antipode < 2000e3].any()
    assert ok.mean() > 0.6
