"""Mistakes in shapes and types raise at once, and the message names the argument and both shapes."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxtdoa as jt

POSITION = np.random.default_rng(0).normal(size=(5, 3))
STATIONS, FLAT = jt.Stations(POSITION), jt.Stations(POSITION[:, :2])
MODEL = jt.Model(STATIONS, [jt.Range()])
GROUPED = jt.Model(STATIONS, [jt.Range(groups=[0, 0, 0, 1, 1])])
STATE, RANGES = jt.State(np.zeros(3)), np.ones(5)
ones = np.ones


def model(*kinds, **options):
    return jt.Model(STATIONS, kinds or [jt.Range()], **options)


def solve(**options):
    return jt.solve(MODEL, [RANGES], **options)


# Each mistake, and what its message must hold, parted by "|".
WRONG_VALUES = {
    "Stations.position|(5, 4)|(..., 3)": lambda: jt.Stations(ones((5, 4))),
    "Stations.position|(3,)|(..., n, d)": lambda: jt.Model(jt.Stations(ones(3)), [jt.Range()]),
    "Stations.position|(0, 3)": lambda: jt.Model(jt.Stations(ones((0, 3))), [jt.Range()]),
    "Stations.position|rectangular": lambda: jt.Stations([[0, 0], [1, 1, 1]]),
    "Stations.position|(5, 2)|ecef": lambda: jt.Stations(ones((5, 2)), frame="ecef"),
    "Stations.velocity|(5, 2)|(5, 3)": lambda: jt.Stations(POSITION, ones((5, 2))),
    "Stations.velocity|(4, 3)|(5, 3)": lambda: jt.Stations(POSITION, ones((4, 3))),
    "Stations.position_sigma|(3,)|(5, 3)": lambda: jt.Model(jt.Stations(POSITION, None, ones(3)), [jt.Range()]),
    "Stations.frame|'enu'": lambda: jt.Stations(POSITION, frame="enu"),
    "State.position|(4,)": lambda: jt.State(ones(4)),
    "State.velocity|(2,)|(3,)": lambda: jt.State(ones(3), ones(2)),
    "Range.sigma|(4,)|(5, 3)|(..., 1)": lambda: model(jt.Range(ones(4))),
    "Range.offset|(7, 4)|(5, 3)": lambda: model(jt.Range(offset=ones((7, 4)))),
    "Range.groups|(3,)|(5, 3)": lambda: model(jt.Range(groups=[0, 1, 0])),
    "Range.groups|integers|float": lambda: jt.Range(groups=[0.5, 1]),
    "Range.groups|from 0": lambda: jt.Range(groups=[-1, 0]),
    "Range.groups|(0,)": lambda: model(jt.Range(groups=np.zeros(0, int))),
    "Range.groups|bias=True": lambda: jt.Range(bias=False, groups=[0, 1]),
    "Range.groups|same": lambda: jt.predict(model(*GROUPED.kinds, jt.Range(groups=[0, 1, 0, 1, 0])), STATE),
    "TimeOfArrival.groups|from 0": lambda: jt.TimeOfArrival(1.0, groups=[-1, 0]),
    "TimeOfArrival.groups|bias=True": lambda: jt.TimeOfArrival(1.0, bias=False, groups=[0, 1]),
    "RangeDifference.sigma|(4,)|(5, 3)": lambda: model(jt.RangeDifference(ones(4))),
    "RangeDifference.reference|5|(5, 3)": lambda: model(jt.RangeDifference(reference=5)),
    "RangeRateDifference.reference|(1, 3)": lambda: jt.Model(jt.Stations(POSITION[:1]), [jt.RangeRateDifference()]),
    "Altitude.sigma|(5,)|(..., 1)": lambda: model(jt.Altitude(ones(5))),
    "Altitude|(5, 2)": lambda: jt.Model(FLAT, [jt.Altitude()]),
    "Elevation|(5, 2)": lambda: jt.Model(FLAT, [jt.Elevation(0.1)]),
    "Custom.uses|speed": lambda: jt.Custom(lambda target, station: 0.0, uses=["speed"]),
    "Custom.function|()|(3,)": lambda: jt.predict(model(jt.Custom(lambda target, station: target.position)), STATE),
    "Model.covariance|(5, 5)|10, 10": lambda: model(jt.Range(), jt.RangeRate(), covariance=np.eye(5)),
    "Model.covariance|(5, 5)|4, 4": lambda: model(jt.RangeDifference(), covariance=np.eye(5)),
    "Model.covariance|(5,)|5, 5": lambda: model(covariance=ones(5)),
    "Model.earth_rotation|ecef": lambda: model(earth_rotation=True),
    "Prior|sigma|covariance": lambda: jt.Prior(STATE),
    "Prior|one of": lambda: jt.Prior(STATE, sigma=STATE, covariance=np.eye(3)),
    "Prior.covariance|(5, 5)|4, 4": lambda: jt.crlb(model(prior=jt.Prior(STATE, covariance=np.eye(5))), STATE),
    "Prior.mean.position|(2,)|3": lambda: jt.crlb(model(prior=jt.Prior(jt.State(ones(2)), sigma=STATE)), STATE),
    "observed[0]|(4,)|(5, 3)": lambda: jt.solve(MODEL, [ones(4)]),
    "observed[0]|(5, 9)|(5, 3)": lambda: jt.solve(MODEL, [ones((5, 9))]),
    "observed[0]|()|(5, 3)": lambda: jt.solve(MODEL, [1.0]),
    "observed[0]|(5,)|(..., 4)": lambda: jt.solve(model(jt.RangeDifference()), [RANGES]),
    "observed[1]|(9,)|(..., 1)": lambda: jt.solve(model(jt.Range(), jt.Altitude()), [ones((9, 5)), ones(9)]),
    "observed|2|1": lambda: jt.solve(MODEL, [RANGES, RANGES]),
    "observed|5|1": lambda: jt.solve(MODEL, [1.0, 2, 3, 4, 5]),
    "observed[0]|(9, 5)|Range.sigma|(7, 1)": lambda: jt.solve(model(jt.Range(ones((7, 1)))), [ones((9, 5))]),
    "observed[0]|(9, 5)|observed[1]|(7, 5)": lambda: jt.solve(
        model(jt.Range(), jt.RangeRate()), [ones((9, 5)), ones((7, 5))]
    ),
    "observed[0]|(9, 5)|loss.scale|(5,)": lambda: jt.solve(MODEL, [ones((9, 5))], loss=jt.Huber(ones(5))),
    "initial.position|(2,)|3": lambda: solve(initial=jt.State(ones(2))),
    "initial.bias|(3,)|2": lambda: jt.solve(GROUPED, [RANGES], initial=jt.State(ones(3), bias=ones(3))),
    "within[1]|(2,)|3": lambda: solve(within=(ones(3), ones(2))),
    "exclude|-1": lambda: solve(exclude=-1),
    "max_steps|-1": lambda: solve(max_steps=-1),
    "state.position|(2,)|3": lambda: jt.crlb(MODEL, jt.State(ones(2))),
    "state.position|(4, 3)|state.bias|(6,)": lambda: jt.predict(MODEL, jt.State(ones((4, 3)), bias=ones(6))),
    "Range.sigma|(3,)|(5, 3)": lambda: jt.crlb(eqx.tree_at(lambda m: m.kinds[0].sigma, MODEL, ones(3)), STATE),
}
WRONG_TYPES = {
    "Stations.position|real numbers": lambda: jt.Stations([["a", "b"]]),
    "Range.sigma|complex": lambda: jt.Range(1j),
    "Range.bias|True or False": lambda: jt.Range(bias=3.0),
    "Range.groups|concrete": lambda: jax.jit(lambda groups: jt.Range(groups=groups))(np.arange(5)),
    "TimeOfArrival.offset|complex": lambda: jt.TimeOfArrival(1.0, offset=1j),
    "TimeOfArrival.offset_sigma|complex": lambda: jt.TimeOfArrival(1.0, offset_sigma=1j),
    "TimeOfArrival.bias|True or False": lambda: jt.TimeOfArrival(1.0, bias=3.0),
    "RangeRate.drift|True or False": lambda: jt.RangeRate(drift=0.1),
    "RangeDifference.reference|integer": lambda: jt.RangeDifference(reference=1.5),
    "Custom.function|callable": lambda: jt.Custom(1.0),
    "Model.stations|Stations|ndarray": lambda: jt.Model(POSITION, [jt.Range()]),
    "Model.kinds|[]": lambda: jt.Model(STATIONS, []),
    "Model.kinds|class": lambda: jt.Model(STATIONS, [jt.Range]),
    "Model.prior|Prior|State": lambda: model(prior=STATE),
    "Prior.mean|State": lambda: jt.Prior(ones(3), covariance=np.eye(3)),
    "model|Model|Stations": lambda: jt.solve(STATIONS, [RANGES]),
    "observed|list|ndarray": lambda: jt.solve(MODEL, RANGES),
    "observed[0]|NaN": lambda: jt.solve(MODEL, [[1, 2, None, 4, 5]]),
    "initial|State|ndarray": lambda: solve(initial=ones(3)),
    "within|pair": lambda: solve(within=ones(3)),
    "loss|Huber|'huber'": lambda: solve(loss="huber"),
    "exclude|integer": lambda: solve(exclude=1.5),
    "state|State|ndarray": lambda: jt.crlb(MODEL, ones(3)),
}


@pytest.mark.parametrize("words", WRONG_VALUES | WRONG_TYPES)
def test_a_mistake_is_named(words):
    with pytest.raises(ValueError if words in WRONG_VALUES else TypeError) as raised:
        (WRONG_VALUES | WRONG_TYPES)[words]()
    assert [word for word in words.split("|") if word not in str(raised.value)] == []
