import jax
import numpy as np
import pytest

from jaxtdoa import signals

GOOD = {"samples": np.ones((2, 3, 100)), "rate": 1000, "max_delay": 0.01}


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"samples": np.ones(100)}, ValueError, r"needs \(..., n, N\)"),
        ({"samples": np.ones((1, 100))}, ValueError, "at least 2 stations"),
        ({"samples": np.ones((100, 3))}, ValueError, "Transpose"),
        ({"samples": [[1.0] * 100, [1.0] * 99]}, ValueError, "pad them with zeros"),
        ({"samples": "birds.wav"}, TypeError, "real or complex numbers"),
        ({"rate": 0}, ValueError, "rate must be one positive number"),
        ({"rate": [1000, 2000]}, ValueError, "rate must be one positive number"),
        ({"max_delay": -1}, ValueError, "zero or more seconds"),
        ({"max_delay": np.nan}, ValueError, "zero or more seconds"),
        ({"max_delay": np.ones(3)}, ValueError, r"needs \(\) or \(3, 3\)"),
        ({"max_shift": -1}, ValueError, "max_shift must be one number from 0 to 250 Hz"),
        ({"band": 300}, ValueError, r"band must be \(low, high\)"),
        ({"band": (np.zeros(5), 300)}, ValueError, r"events' shape \(2,\)"),
        ({"band": [(100, 200), (300, 400)]}, ValueError, "a list of two pairs"),
        ({"band": (300, 200)}, ValueError, "it is 300 to 200 Hz"),
        ({"band": (600, 700)}, ValueError, "overlap the 0 to 500 Hz"),
        ({"band": (-200, -100)}, ValueError, "overlap the 0 to 500 Hz"),
    ],
)
def test_a_bad_argument_is_named(change, error, message):
    with pytest.raises(error, match=message):
        signals.arrivals(**GOOD | change)


@pytest.mark.parametrize("name", ["rate", "max_delay", "max_shift"])
def test_what_sizes_the_search_cannot_be_traced(name):
    with pytest.raises(TypeError, match=f"{name} sets the size of the search"):
        jax.jit(lambda value: signals.arrivals(**GOOD | {name: value}))(1.0)
