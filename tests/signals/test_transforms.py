import doctest

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.signals import scenes
from jaxtdoa import signals
from jaxtdoa.signals import _arrivals, _envelopes


@pytest.mark.slow
@pytest.mark.parametrize("iq", [False, True])
def test_gradients_agree_with_differences_and_are_zero_for_a_silent_station(iq):
    rng = np.random.default_rng(0)
    samples = scenes.white(rng, 1, 3, 512, 10, 5, 0.01, iq).samples[0].astype(complex if iq else float)
    samples[2] = 0
    direction = scenes.noise(rng, samples.shape, iq) * np.array([1, 1, 0])[:, None]

    @jax.jit
    @jax.value_and_grad
    def measure(samples):
        heard = signals.arrivals(samples, 1, 10, max_shift=0.01 if iq else None)
        return heard.time[0] + (512 * heard.shift[0] if iq else 0)

    gradient = np.array(measure(samples)[1])
    slope = (measure(samples + 1e-6 * direction)[0] - measure(samples - 1e-6 * direction)[0]) / 2e-6
    assert abs(slope) > 1e-3
    assert (gradient * direction).sum().real == pytest.approx(float(slope), rel=1e-2)
    assert (gradient[2] == 0).all()


def test_it_lowers_for_cuda_under_vmap_with_a_traced_band():
    def listen(samples, low):
        heard = signals.arrivals(samples, 1e3, 0.02, (low, 400), max_shift=5)
        return heard.time, heard.shift_sigma

    shapes = jax.ShapeDtypeStruct((5, 3, 512), jnp.complex64), jax.ShapeDtypeStruct((5,), jnp.float32)
    exported = jax.export.export(jax.jit(jax.vmap(listen)), platforms=["cuda"])(*shapes)
    assert [(result.shape, result.dtype) for result in exported.out_avals] == [((5, 3), jnp.float32)] * 2
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_vmap_gives_what_a_batch_gives():
    samples = scenes.white(np.random.default_rng(0), 6, 4, 1024, 40, [0, 0, -8, -40]).samples
    batch, mapped = signals.arrivals(samples, 1, 40), jax.vmap(lambda event: signals.arrivals(event, 1, 40))(samples)
    assert np.isfinite(batch.time[:, :2]).all()
    np.testing.assert_allclose(mapped.time, batch.time, atol=1e-3)
    np.testing.assert_allclose(mapped.time_sigma, batch.time_sigma, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("iq", [False, True])
def test_large_shifts_are_found_in_several_passes(monkeypatch, iq):
    monkeypatch.setattr(_envelopes, "BLOCK", 2**14)
    rng, length = np.random.default_rng(0), 1500
    frequency = np.fft.fftfreq(2 * length)
    source = np.fft.ifft(np.fft.fft(scenes.noise(rng, (4, 2 * length), True)) * (np.abs(frequency - 0.25) < 0.15))
    scene = scenes.received(rng, source, 3, length, 30, 10, 0.15)
    heard = signals.arrivals(scene.samples if iq else scene.samples.real, 1, 30, max_shift=0.15)
    np.testing.assert_allclose(np.diff(heard.time), np.diff(scene.time), atol=0.4)
    np.testing.assert_allclose(np.diff(heard.shift), np.diff(scene.shift), atol=0.15 / length)


@pytest.mark.slow
def test_memory_grows_with_the_stations_and_not_with_their_pairs():
    samples = jax.ShapeDtypeStruct((32, 2**21), jnp.float32)
    program = jax.jit(lambda samples: signals.arrivals(samples, 48000, 0.05).time).lower(samples).compile()
    assert program.memory_analysis().temp_size_in_bytes < 5 * samples.size * 4  # The pairs' spectra would be 15 times.


@pytest.mark.slow
def test_the_examples_run():
    failed, tried = doctest.testmod(_arrivals)
    assert (failed, tried > 0) == (0, True)
