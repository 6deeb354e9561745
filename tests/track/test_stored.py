"""A `Tracker` or `Track` that a release stored opens whole, and a `Tracker` of today is stored as plain arrays."""

import pickle
import pickletools
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxtdoa as jt
from tests.reference import assert_close
from tests.track import stored_scenes
from tests.track.stored_scenes import EPOCHS, SAVED_AFTER, SQUARE, TIME, follow

STORED = Path(__file__).parent / "stored"
ONWARD = range(SAVED_AFTER, EPOCHS)


@pytest.fixture(scope="module")
def format_2():
    return pickle.loads((STORED / "format_2.pickle").read_bytes())


def names_in(content):
    """The modules of the package that a pickle names."""
    texts = (argument for _, argument, _ in pickletools.genops(content) if isinstance(argument, str))
    return {text for text in texts if text.startswith("jaxtdoa")}


def test_a_stored_track_is_the_one_made_today(format_2):
    today = stored_scenes.smoothed()
    with (STORED / "format_2_track.eqx").open("rb") as file:
        by_leaves = eqx.tree_deserialise_leaves(file, today)
        assert file.read() == b""
    for old in (format_2["track"], by_leaves):
        assert jax.tree.structure(old) == jax.tree.structure(today)
        for (path, before), now in zip(jax.tree.leaves_with_path(old), jax.tree.leaves(today), strict=True):
            if not jax.tree_util.keystr(path).endswith("steps"):
                np.testing.assert_allclose(before, now, atol=1e-5, strict=True)


def test_a_fitted_track_has_no_more_leaves_than_a_stored_one(format_2):
    _, model, observed = stored_scenes.scenes()["in turn"]
    assert jax.tree.structure(jt.track(model, [observed], TIME)) == jax.tree.structure(format_2["track"])


@pytest.mark.parametrize("name", ["in turn", "mirrored", pytest.param("options", marks=pytest.mark.slow)])
def test_a_tracker_of_format_2_goes_on_as_it_did_and_is_then_stored_plainly(format_2, name):
    (tracker, expected), (_, model, observed) = format_2[name], stored_scenes.scenes()[name]
    last, fixes = follow(tracker, model, observed, ONWARD)
    assert np.array_equal(fixes.status, expected.status)
    assert_close(fixes.position, expected.position, 1e-5)
    assert_close(fixes.covariance.matrix, expected.covariance.matrix, 1e-7)
    if tracker.loss is None:  # Under a loss, format 2 had a likelihood that was not normalised.
        assert_close(fixes.log_likelihood, expected.log_likelihood, 1e-4)
    assert jax.tree.structure(last) == jax.tree.structure(tracker)  # So it can be carried through `lax.scan` at once.

    content = pickle.dumps(tracker)
    assert names_in(content) == {jt.Tracker.__module__}
    again = pickle.loads(content)
    assert jax.tree.structure(again) == jax.tree.structure(tracker)
    assert np.array_equal(follow(again, model, observed, ONWARD)[1].position, fixes.position)


def test_a_tracker_of_format_3_goes_on_as_it_did(format_2):
    """It is the mirrored one of format 2, as commit f6c7d54 saved it again."""
    tracker, expected = pickle.loads((STORED / "format_3.pickle").read_bytes()), format_2["mirrored"][1]
    last, fixes = follow(tracker, *stored_scenes.scenes()["mirrored"][1:], ONWARD)
    assert np.array_equal(fixes.status, expected.status)
    assert_close(fixes.position, expected.position, 1e-5)
    assert jax.tree.structure(last) == jax.tree.structure(tracker)


def test_an_unused_tracker_of_format_2_keeps_its_settings(format_2):
    old, new = format_2["unused"], stored_scenes.scenes()["options"][0]
    assert jax.tree.structure(old) == jax.tree.structure(new)
    assert all(map(np.array_equal, jax.tree.leaves(old), jax.tree.leaves(new)))


def test_a_tracker_of_a_later_format_is_refused():
    state = jt.Tracker(0.1).__getstate__()
    with pytest.raises(ValueError, match="needs a later version"):
        object.__new__(jt.Tracker).__setstate__(state | {"format": state["format"] + 1})


@pytest.mark.slow
def test_a_tracker_with_a_motion_a_clock_a_control_and_a_custom_kind_goes_on_exactly():
    def pseudorange(target, station):
        return ((target.position - station.position) ** 2).sum() ** 0.5 + target.bias

    model, observed = (
        jt.Model(jt.Stations(SQUARE), [jt.Custom(pseudorange, 0.1, "bias")]),
        stored_scenes.ranges(SQUARE, 4),
    )
    tracker = jt.Tracker(motion=jt.OrnsteinUhlenbeck(0.1, 20.0), clock=jt.Clock(0.1, 0.01))
    for epoch in range(SAVED_AFTER):
        tracker, _ = tracker.update(model, [observed[epoch]], TIME[epoch], control=[0.01, 0])
    content = pickle.dumps(tracker)
    assert names_in(content) == {jt.Tracker.__module__}
    expected, fixes = (follow(each, model, observed, ONWARD)[1] for each in (tracker, pickle.loads(content)))
    assert expected.ok.all()
    assert np.array_equal(fixes.position, expected.position)
