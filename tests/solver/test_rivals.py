"""An `OK` fix is the best fit and has no rival, also beside a station. `benchmarks.rivals` is the whole sweep."""

import numpy as np
import pytest

import jaxtdoa as jt
from benchmarks import rivals
from jaxtdoa import Status
from tests import reference


@pytest.mark.parametrize(
    "family",
    [
        rivals.Family(2, "narrow", False, "beside", 1.0),
        rivals.Family(2, "wide", False, "beside", 0.2),
        rivals.Family(2, "wide", True, "beside", 0.2),
        rivals.Family(3, "wide", False, "beside", 0.2),
    ],
    ids=str,
)
def test_an_independent_search_finds_nothing_that_an_ok_fix_missed(family):
    rng = np.random.default_rng(0)
    scene = rivals.draw(family, 600, rng)
    fix = rivals.solve(family, scene)
    beaten, rivalled = rivals.faults(fix, *rivals.many_starts(family, scene, rng))
    ok = np.asarray(fix.ok)
    assert rivalled.sum() > 10
    assert not (ok & (beaten | rivalled)).any()
    assert ok[~rivalled].mean() > 0.98


def test_a_rival_on_the_other_side_of_an_anchor_is_reported():
    anchors = np.array([(0, 0), (14, 1), (27, -1.5), (-16, 2), (-30, -1), (9, -2)], float)
    ranges = np.array([2.6, 14.0, 27.3, 15.9, 30.3, 9.9])
    fits = [reference.scipy_fit(lambda x: reference.ranges(anchors, x) - ranges, np.array([0.0, y])) for y in (3, -3)]
    model = jt.Model(jt.Stations(reference.padded(anchors, 8, 0)), [jt.Range(0.5, bias=False)])
    fix = jt.solve(model, [reference.padded(ranges, 8)])
    assert fix.status == Status.AMBIGUOUS
    reference.assert_close([fix.position, fix.alternate.position], fits, 1e-3)
