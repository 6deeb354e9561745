"""The figures of docs/signals.md on accuracy: `python -m benchmarks.signals.accuracy [bound|noise|repeats|rooms]`."""

import sys

import numpy as np

import jaxtdoa as jt
from jaxtdoa import signals

from . import scenes
from .scenes import errors, rms

LENGTH, MAX_DELAY, MAX_SHIFT = 2048, 100, 0.005
# Stations, whether the samples are IQ, and the greatest shift.
ARRAYS = [(2, False, None), (8, False, None), (2, True, MAX_SHIFT), (4, True, MAX_SHIFT)]


def name(stations, iq):
    return f"{stations} stations, {'IQ' if iq else 'real'}"


def bound(rng):
    print("White noise at 0 dB: rms error / bound, and rms error / rms sigma")
    for stations, iq, max_shift in ARRAYS:
        scene = scenes.white(rng, 1000, stations, LENGTH, MAX_DELAY, max_shift=max_shift or 0, iq=iq)
        heard = signals.arrivals(scene.samples, 1, MAX_DELAY, max_shift=max_shift)
        least = scenes.stein_bound(LENGTH, stations, iq=iq)
        error, sigma = errors(heard.time, heard.time_sigma, scene.time)
        line = (
            f"heard {np.isfinite(heard.time).mean():.1%}, times {rms(error) / least:.2f} {rms(error) / rms(sigma):.2f}"
        )
        if max_shift:
            error, sigma = errors(heard.shift, heard.shift_sigma, scene.shift)
            line += f", shifts {rms(error) * LENGTH / least:.2f} {rms(error) / rms(sigma):.2f}"
        print(f"  {name(stations, iq)}: {line}")


def noise(rng):
    print("Noise alone, in 2,000 events of 8 microphones: events with any station heard, and ok fixes")
    angles = np.arange(8) * np.pi / 4
    stations = jt.Stations(MAX_DELAY / 2 * np.stack([np.cos(angles), np.sin(angles)], 1))
    clock = np.arange(LENGTH)
    kinds = {
        "white": lambda x: x,
        "brown, with an offset": lambda x: np.cumsum(x, -1) + 1000,
        "with a hum that all share": lambda x: x + sum(30 / k * np.sin(0.04 * k * clock) for k in (1, 3, 5)),
        "in gusts that all share": lambda x: x * (1.1 + np.sin(0.01 * clock)),
        "padded to four times its length": lambda x: x * (clock < LENGTH // 4),
    }
    for kind, shape in kinds.items():
        draws = (shape(rng.standard_normal((1000, 8, LENGTH), np.float32)).astype(np.float32) for _ in range(2))
        time = np.concatenate([signals.arrivals(samples, 1, MAX_DELAY).time for samples in draws])
        fix = jt.solve(jt.Model(stations, [jt.Range(sigma=1.0)]), [time])
        print(f"  {kind}: {np.isfinite(time).any(1).sum()}, {int(fix.ok.sum())}")


def repeats(rng):
    print("Sources whose peaks cannot be told apart: differences heard, and off by over 5 sigmas and 1 sample")
    clock, events = np.arange(2 * LENGTH), 250
    for stations, iq, max_shift in ARRAYS[:3]:
        tone = np.exp(2j * np.pi * rng.integers(100, 1900, (events, 1)) * clock / len(clock))
        sources = {"tone": tone if iq else 2**0.5 * tone.real}
        for period in (16, 64):
            sources[f"period {period}"] = np.tile(scenes.noise(rng, (events, period), iq), len(clock) // period)
        if iq:
            sources["chirp"] = np.tile(np.exp(1j * np.pi * 0.4 * (clock - LENGTH / 2) ** 2 / LENGTH), (events, 1))
        for kind, source in sources.items():
            ratios = (-10, 0, 20, 60)
            parts = [scenes.received(rng, source, stations, LENGTH, MAX_DELAY, snr, max_shift or 0) for snr in ratios]
            samples, time, _ = map(np.concatenate, zip(*parts))
            heard = signals.arrivals(samples, 1, MAX_DELAY, max_shift=max_shift)
            error, sigma = errors(heard.time, heard.time_sigma, time)
            wrong = (np.abs(error) > np.maximum(5 * sigma, 1)).sum()
            print(f"  {name(stations, iq)}, {kind}: {len(error)} of {np.diff(time).size}, {wrong}")


def plain_phat(samples, baselines):
    """The lag from each station to the next by GCC-PHAT, upsampled four times."""
    spectra = np.fft.rfft(samples, 2 * samples.shape[-1])
    spectra /= np.abs(spectra)
    correlation = np.fft.irfft(spectra[:, 1:] * spectra[:, :-1].conj(), 8 * samples.shape[-1])
    lags = np.fft.fftfreq(correlation.shape[-1], 4 / correlation.shape[-1])
    return lags[np.where(np.abs(lags) <= np.diag(baselines, 1)[:, None] + 1, correlation, 0).argmax(-1)]


def rooms(rng):
    print("Rooms, 6 microphones, 0.5 s. Differences: found, median error, off by 10 cm, and by 5 sigmas too; by PHAT")
    metres = scenes.SOUND_SPEED / scenes.ROOM_RATE
    for reverberation in (0.3, 0.6):
        for kind in ("noise", "clap", "voice"):
            scene, baselines = scenes.room(np.random.default_rng(1), 40, 6, 8000, reverberation, kind)
            heard = signals.arrivals(scene.samples, 1, baselines)
            error, sigma = (np.abs(values) * metres for values in errors(heard.time, heard.time_sigma, scene.time))
            plain = np.abs(plain_phat(scene.samples, baselines) - np.diff(scene.time)) * metres
            print(
                f"  RT60 {reverberation} s, {kind}: {error.size / plain.size:.0%}, "
                f"{1000 * np.median(error):.1f} mm, {np.mean(error > 0.1):.1%}, "
                f"{np.mean(error > np.maximum(0.1, 5 * sigma)):.1%}; {np.mean(plain > 0.1):.1%}"
            )


if __name__ == "__main__":
    for section in (bound, noise, repeats, rooms):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section(np.random.default_rng(0))
