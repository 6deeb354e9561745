"""Records that version 0.1.0 stored open whole, and still work. The files hold `records`, as that version made them."""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxtdoa as jt

STORED = Path(__file__).parent / "stored"
STATIONS = np.array([[0.0, 0, 0], [100, 0, 9], [0, 100, 30], [100, 100, 2], [50, 130, 60], [-20, 40, 80]])
POSITION, VELOCITY = np.array([[30.0, 40, 10], [60, 20, 25]]), np.array([[1.0, 2, 0], [0, -3, 1]])


def ranging():
    return jt.Model(jt.Stations(STATIONS), [jt.Range(0.5, offset=0.25), jt.RangeRate(0.1)])


def every_other_kind():
    stations = jt.Stations(STATIONS, STATIONS / 50, position_sigma=0.1)
    differences = [jt.RangeDifference(2.0, reference=1), jt.RangeRateDifference(0.3)]
    kinds = [*differences, jt.Altitude(4.0), jt.Azimuth(0.01), jt.Elevation(0.02)]
    return jt.Model(stations, kinds, prior=jt.Prior(jt.State([1.0, 2, 3]), sigma=jt.State([50.0, 60, 70])))


def observed():
    lines = POSITION[:, None] - STATIONS
    distances = np.linalg.norm(lines, axis=-1)
    return [distances + 0.25 + 7, np.sum(lines * VELOCITY[:, None], -1) / distances]


@pytest.fixture(scope="module")
def records():
    return ranging(), every_other_kind(), jt.Huber(2.0), jt.Cauchy(3.0), jt.solve(ranging(), observed())


@pytest.fixture(params=["pickle", "eqx"])
def opened(request, records):
    path = STORED / f"0.1.0.{request.param}"
    if request.param == "pickle":
        return pickle.loads(path.read_bytes())
    with path.open("rb") as file:
        opened = eqx.tree_deserialise_leaves(file, jax.tree.map(np.zeros_like, records))
        assert file.read() == b""
    return opened


def test_stored_records_equal_those_made_today(opened, records):
    assert jax.tree.structure(opened) == jax.tree.structure(records)
    assert repr(opened[-1]).startswith("Fix(")
    for (path, old), new in zip(jax.tree.leaves_with_path(opened), jax.tree.leaves(records), strict=True):
        if not jax.tree_util.keystr(path).endswith("steps"):
            np.testing.assert_allclose(old, new, atol=1e-5, strict=True)


def test_a_stored_model_solves_and_a_stored_fix_has_every_attribute(opened, records):
    model, *_, fix = opened
    np.testing.assert_allclose(jt.solve(model, observed()).position, POSITION, atol=1e-5)
    np.testing.assert_allclose(fix.velocity, VELOCITY, atol=1e-5)
    for old, new in zip((*opened, *model.kinds, fix.state), (*records, *records[0].kinds, records[-1].state)):
        assert [name for name in dir(new) if not name.startswith("_") and not hasattr(old, name)] == []
