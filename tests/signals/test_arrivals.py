"""What `arrivals` measures. Nearly all events have one of two shapes, since each shape takes seconds to compile."""

import numpy as np
import pytest
import scipy.signal

from benchmarks.signals import scenes
from benchmarks.signals.accuracy import plain_phat
from benchmarks.signals.scenes import errors, rms
from jaxtdoa import signals
from jaxtdoa.signals import _grid

RATE, STATIONS, LENGTH, MAX_DELAY, MAX_SHIFT = 8000.0, 4, 2048, 100, 0.01
CLOCK = np.arange(LENGTH)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def listen(samples, band=None, max_delay=MAX_DELAY):
    """Times and their sigmas in samples, and for IQ shifts and their sigmas in cycles per sample."""
    iq = np.iscomplexobj(samples)
    samples = samples.astype(np.complex64 if iq else np.float32)
    heard = signals.arrivals(samples, RATE, max_delay / RATE, band, MAX_SHIFT * RATE if iq else None)
    assert heard.time.dtype == np.float32
    times, shifts = np.array([heard.time, heard.time_sigma]), np.array([heard.shift, heard.shift_sigma])
    return *(times * RATE), *(shifts / RATE)


def white(rng, events, iq=False, snr_db=0.0, length=LENGTH):
    return scenes.white(rng, events, STATIONS, length, MAX_DELAY, snr_db, MAX_SHIFT if iq else 0, iq)


def assert_near(bound, values, sigmas, truth, factor=1.2):
    assert np.isfinite(values).all()
    error, sigma = errors(values, sigmas, truth)
    assert 0.85 < rms(error) / bound < factor
    assert 0.8 < rms(error / sigma) < 1.25


def test_real_times_reach_the_bound_and_state_their_errors(rng):
    scene = white(rng, 150)
    time, sigma, shift, _ = listen(scene.samples)
    assert_near(scenes.stein_bound(LENGTH, STATIONS), time, sigma, scene.time)
    np.testing.assert_allclose(time.mean(1), 0, atol=1e-3)
    assert np.isnan(shift).all()


def test_times_and_shifts_of_iq_reach_the_bound_and_state_their_errors(rng):
    scene = white(rng, 50, iq=True)
    time, time_sigma, shift, shift_sigma = listen(scene.samples + 30)  # A receiver's spike at the centre frequency.
    bound = scenes.stein_bound(LENGTH, STATIONS, iq=True)
    assert_near(bound, time, time_sigma, scene.time, 1.25)
    assert_near(bound / LENGTH, shift, shift_sigma, scene.shift, 1.3)


def test_the_bound_is_steins_for_two_stations():
    gamma = 2 / (1 + 1 + 1)
    assert scenes.stein_bound(LENGTH, 2, iq=True) == pytest.approx(0.55 / np.sqrt(LENGTH * gamma), rel=0.01)


def test_padding_changes_neither_the_errors_nor_the_sigmas(rng):
    scene = white(rng, 150, length=LENGTH // 4)
    time, sigma, *_ = listen(np.pad(scene.samples + 50, ((0, 0), (0, 0), (0, 3 * LENGTH // 4))), max_delay=MAX_DELAY)
    assert_near(scenes.stein_bound(LENGTH // 4, STATIONS), time, sigma, scene.time, 1.4)


def test_a_faint_station_has_the_larger_sigma(rng):
    scene = white(rng, 100, snr_db=[10, 10, 10, -10])
    time, sigma, *_ = listen(scene.samples)
    assert np.median(sigma[:, 3] / sigma[:, 0]) > 5
    assert 0.75 < rms(np.divide(*errors(time[:, 2:], sigma[:, 2:], scene.time[:, 2:]))) < 1.3


def test_hum_and_an_inverted_microphone_move_no_time(rng):
    scene = white(rng, 20, snr_db=5)
    hum = sum(100 / order * np.sin(2 * np.pi * 50 * order * CLOCK / RATE) for order in (1, 3, 5))
    time, sigma, *_ = listen(scene.samples * np.array([1, -1, 1, 1])[:, None] + hum)
    assert np.isfinite(time).all()
    assert np.abs(errors(time, sigma, scene.time)[0]).max() < 0.2


@pytest.mark.parametrize("iq", [False, True])
@pytest.mark.parametrize("fault", ["zeros", "nan", "inf", "noise"])
def test_a_station_that_did_not_hear_is_nan_and_the_others_are_kept(rng, fault, iq):
    samples, truth, _ = white(rng, 3, iq)
    if fault in ("nan", "inf"):
        samples[:, 0, 700] = float(fault)
    else:
        samples[:, 0] = scenes.noise(rng, (3, LENGTH), iq) * (fault == "noise")
    time, sigma, shift, _ = listen(samples)
    assert np.isnan([time[:, 0], sigma[:, 0], shift[:, 0]]).all()
    np.testing.assert_allclose(np.diff(time[:, 1:]), np.diff(truth[:, 1:]), atol=0.15)


def test_noise_alone_is_seldom_heard_and_never_by_enough_stations_for_a_fix(rng):
    noise = scenes.noise(rng, (4, 100, STATIONS, LENGTH))
    noise[1] = np.cumsum(noise[1], -1)
    noise[2] *= CLOCK < LENGTH // 8
    noise[3] *= 1.1 + np.sin(CLOCK / 100)
    heard = np.isfinite(listen(noise)[0]).sum(-1)
    assert heard.shape == (4, 100)
    assert heard.max() <= 2
    assert (heard > 0).sum() <= 3
    assert np.isnan(listen(np.zeros((STATIONS, LENGTH)))[0]).all()


def test_a_gap_in_all_rows_does_not_make_noise_heard(rng):
    noise = scenes.noise(rng, (200, STATIONS, LENGTH))
    noise[:100, :, 200:-200] = 0
    noise[100:] *= CLOCK % 700 < 100
    assert np.isfinite(listen(noise)[0]).any(-1).sum() <= 4


def test_a_side_lobe_of_a_shift_beyond_the_search_is_not_taken_for_it(rng):
    shifts = np.zeros((20, STATIONS))
    shifts[:, -1] = MAX_SHIFT + np.linspace(0, 3, len(shifts)) / LENGTH
    samples = scenes.noise(rng, (len(shifts), 1, LENGTH), True) * np.exp(2j * np.pi * shifts[..., None] * CLOCK)
    *_, shift, sigma = listen(samples + 0.1 * scenes.noise(rng, samples.shape, True))
    error, sigma = errors(shift, sigma, shifts)
    assert np.isfinite(shift[:, :-1]).all() and np.isfinite(shift[0]).all()
    assert (np.abs(error) < 5 * sigma).all()


@pytest.mark.parametrize("iq", [False, True])
@pytest.mark.parametrize("snr_db", [0, 60])
def test_tones_repeats_and_chirps_give_no_confident_wrong_time(rng, iq, snr_db):
    clock = np.arange(2 * LENGTH)
    tones = np.exp(2j * np.pi * rng.integers(200, 1800, (4, 1)) * clock / len(clock))
    repeats = np.tile(scenes.noise(rng, (6, 32), iq), len(clock) // 32)
    chirp = np.exp(1j * np.pi * 0.3 * (clock[None] - LENGTH / 2) ** 2 / LENGTH)  # Its delay passes for a shift.
    sources = np.concatenate([tones, repeats, chirp] if iq else [tones.real, repeats])
    scene = scenes.received(rng, sources, STATIONS, LENGTH, MAX_DELAY, snr_db, MAX_SHIFT)
    time, sigma, *_ = listen(scene.samples)
    assert np.isnan(time[:4]).all()
    error, sigma = errors(time, sigma, scene.time)
    assert np.abs(error).max() > 2  # Some did take the wrong peak.
    assert (np.abs(error) < 4 * sigma).all()


@pytest.mark.parametrize("iq", [False, True])
def test_each_event_has_its_own_band_and_compiles_nothing(rng, iq, compilations):
    """Two sources sound at once, in two bands."""
    bands = np.array([(-3000, -500) if iq else (300, 1700), (2200, 3700)])
    frequency = np.fft.fftfreq(2 * LENGTH, 1 / RATE)
    frequency = frequency if iq else np.abs(frequency)
    inside = (frequency > bands[:, :1]) & (frequency < bands[:, 1:])
    sources = np.fft.ifft(np.fft.fft(scenes.noise(rng, (2, 2 * LENGTH), iq)) * inside)
    scene = scenes.received(rng, sources if iq else sources.real, STATIONS, LENGTH, MAX_DELAY, 15)
    both = np.stack([scene.samples.sum(0)] * 2)
    listen(both)
    compilations.clear()
    for band in (bands, tuple(bands.T)):
        np.testing.assert_allclose(np.diff(listen(both, band)[0]), np.diff(scene.time), atol=0.3)
    assert compilations == []


def test_a_pair_is_searched_only_as_far_as_its_baseline_allows(rng):
    """A louder sound reaches the last station later than its baselines allow."""
    quiet, loud = scenes.noise(rng, (2, 2 * LENGTH))
    samples = np.stack([np.roll(quiet, a) + 2 * np.roll(loud, b) for a, b in [(0, 0), (5, 5), (9, 9), (12, 80)]])
    limits = np.full((STATIONS, STATIONS), MAX_DELAY)
    for limit, expected in ((MAX_DELAY, 80), (20, 12)):
        limits[3, :] = limits[:, 3] = limit
        time = listen(samples[:, :LENGTH], max_delay=limits)[0]
        assert time[3] - time[0] == pytest.approx(expected, abs=0.2)


def test_a_lone_click_with_no_noise_is_timed(rng):
    samples = np.zeros((STATIONS, LENGTH))
    samples[range(STATIONS), [500, 520, 470, 555]] = 1
    np.testing.assert_allclose(np.diff(listen(samples)[0]), [20, -50, 85], atol=0.1)


@pytest.mark.parametrize("kind", ["noise", "clap"])
def test_the_direct_sound_is_found_in_a_reverberant_room(rng, kind):
    scene, baselines = scenes.room(rng, 10, STATIONS, 3 * LENGTH, 0.25, kind)
    samples, truth = scipy.signal.resample_poly(scene.samples, 1, 3, axis=-1), scene.time / 3
    assert baselines.max() / 3 < MAX_DELAY
    error = np.abs(np.diff(listen(samples)[0] - truth))
    error_by_phat = np.abs(plain_phat(samples, np.full_like(baselines, MAX_DELAY)) - np.diff(truth))
    assert (error < 0.5).mean() >= 0.5  # Four microphones at 5 kHz are few, and some stay unheard.
    assert (error > 2).sum() < (error_by_phat > 2).sum()


def test_correlations_show_the_peaks_and_are_the_same_in_small_blocks(rng, monkeypatch):
    samples = white(rng, 1, snr_db=10).samples[0]
    samples[3] = scenes.noise(rng, LENGTH)
    time = listen(samples)[0]
    monkeypatch.setattr(_grid, "BLOCK", 2 * LENGTH)  # As if the event had millions of samples.
    found = signals.correlations(samples, RATE, MAX_DELAY / RATE)
    lag, envelope, peak = np.array(found.lag) * RATE, np.array(found.envelope), np.array(found.peak) * RATE
    for pair, (i, j) in enumerate(np.array(found.pairs)):
        assert (np.nanmax(envelope[pair]) > found.threshold[pair]) == (j != 3) == np.isfinite(peak[pair])
        if j != 3:
            plain = scipy.signal.correlate(samples[i], samples[j]).argmax() - (LENGTH - 1)
            assert lag[np.nanargmax(envelope[pair])] == pytest.approx(plain, abs=1)
            assert peak[pair] == pytest.approx(time[i] - time[j], abs=0.02)
            assert 0.7 < np.nanmax(envelope[pair]) < 1
    assert np.isnan(envelope[:, np.abs(lag) > MAX_DELAY + 2.5]).all()
