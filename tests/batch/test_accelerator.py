"""Work that is led from the host, with the CPU standing in for the accelerator."""

import jax
import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa._batch import Operand, accelerator, per_target
from jaxtdoa._batch.xla import offload

CPU = jax.devices("cpu")[0]


def test_large_batches_go_in_chunks_of_one_size_and_small_ones_stay(monkeypatch, compilations):
    def scaled(x, scale):
        return per_target(_product, (Operand("x", x, 1), Operand("scale", scale, 0)))

    monkeypatch.setattr(offload, "CHUNK_BYTES", 80 * 16)
    for count, compiled in ((9, 0), (10, 1), (80, 1), (333, 1)):
        x = np.arange(2.0 * count).reshape(count, 2)
        result = accelerator.led_from_the_host(CPU, scaled, {"x": x, "scale": np.array(3.0)})
        np.testing.assert_array_equal(result, 3 * x)
        assert len(compilations) == compiled
    assert accelerator.assisting.get() is None


def _product(pair):
    return pair[0] * pair[1]


@pytest.mark.slow
def test_a_new_length_of_track_compiles_nothing_and_gives_the_cpus_answer(monkeypatch, compilations):
    anchors, time = np.array([[0.0, 0], [30, 0], [30, 20], [0, 20]]), np.arange(400.0) / 10
    truth = np.stack([15 + 10 * np.cos(time / 7), 10 + 6 * np.sin(time / 3.5)], 1)
    ranges = np.linalg.norm(truth[:, None] - anchors, axis=-1) + np.random.default_rng(0).normal(0, 0.1, (400, 4))
    model = jt.Model(jt.Stations(anchors), [jt.Range(0.1, bias=False)])

    def assisted(epochs):
        arguments = {"model": model, "observed": [ranges[:epochs]], "time": time[:epochs], "acceleration": 0.5}
        return accelerator.led_from_the_host(CPU, jt.track, arguments)

    expected = jt.track(model, [ranges], time, acceleration=0.5)
    monkeypatch.setattr(offload.wide, "WIDEST", 16)
    assisted(270)
    assert len(compilations) > 5
    compilations.clear()
    track = assisted(400)
    assert compilations == []
    np.testing.assert_array_equal(track.status, expected.status)
    np.testing.assert_allclose(track.position, expected.position, atol=1e-7)
    np.testing.assert_allclose(track.covariance.matrix, expected.covariance.matrix, atol=1e-9)
