"""1,000 events of eight channels, beside scipy.fft and pyroomacoustics: `python -m benchmarks.signals.speed`.

The rivals correlate all pairs by GCC-PHAT and combine them by least squares. Each is tried in several ways, on all
cores, and each line is its best of several runs. None of them tests for detection or states a sigma.
"""

import functools
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.fft
from pyroomacoustics.experimental.localization import tdoa

from jaxtdoa import signals
from jaxtdoa._batch.xla.threads import cores

from . import scenes

# A quarter of a second at 16 kHz, in an array 3.4 m wide.
EVENTS, STATIONS, LENGTH, MAX_DELAY = 1000, 8, 4096, 160
FIRST, SECOND = np.triu_indices(STATIONS, 1)
LEAST_SQUARES = np.linalg.pinv(np.eye(STATIONS)[FIRST] - np.eye(STATIONS)[SECOND]).T
# Events that go through scipy.fft together. More of them fall out of the cache.
CHUNK = 4
# pyroomacoustics is so much slower that it is timed on the first events only, and its time is scaled.
FEWER_EVENTS = 100


def by_scipy(samples, upsampling, workers):
    size = scipy.fft.next_fast_len(LENGTH + MAX_DELAY, real=True)
    spectra = scipy.fft.rfft(samples, size, workers=workers)
    spectra *= 1 / np.abs(spectra)
    cross = spectra[:, FIRST]
    cross *= spectra.conj()[:, SECOND]
    circular = scipy.fft.irfft(cross, upsampling * size, workers=workers, overwrite_x=True)
    reach = upsampling * MAX_DELAY + 1
    correlation = np.concatenate([circular[..., -reach:], circular[..., : reach + 1]], -1)
    best = correlation[..., 1:-1].argmax(-1)[..., None]
    before, top, after = (np.take_along_axis(correlation, best + step, -1)[..., 0] for step in range(3))
    lags = best[..., 0] + 1 - reach + (after - before) / (2 * (2 * top - before - after))
    return lags / upsampling @ LEAST_SQUARES


def by_pyroomacoustics(samples, interp):
    lags = [[tdoa(event[i], event[j], interp=interp) for i, j in zip(FIRST, SECOND)] for event in samples]
    return np.array(lags) @ LEAST_SQUARES


def in_chunks(function, samples, chunk, threads):
    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(list(pool.map(function, np.split(samples, len(samples) // chunk))))


def contenders():
    """Each one's name, its function of the samples, and how many events it gets."""
    yield "jaxtdoa", lambda samples: np.asarray(signals.arrivals(samples, 1, MAX_DELAY).time), EVENTS
    for upsampling in (2, 1):
        for way, workers, chunk, threads in (("workers=-1", -1, 5 * CHUNK, 1), ("a thread a core", 1, CHUNK, cores())):
            function = functools.partial(by_scipy, upsampling=upsampling, workers=workers)
            run = functools.partial(in_chunks, function, chunk=chunk, threads=threads)
            yield f"scipy.fft, upsampled x{upsampling}, {way}", run, EVENTS
    for interp in (4, 1):
        function = functools.partial(by_pyroomacoustics, interp=interp)
        run = functools.partial(in_chunks, function, chunk=1, threads=cores())
        yield f"pyroomacoustics, interp={interp}, a thread a core", run, FEWER_EVENTS


def main():
    rng = np.random.default_rng(0)
    parts = [scenes.white(rng, EVENTS // 10, STATIONS, LENGTH, MAX_DELAY) for _ in range(10)]
    samples, truth, _ = map(np.concatenate, zip(*parts))
    start = time.perf_counter()
    signals.arrivals(samples[:1], 1, MAX_DELAY)
    print(f"{cores()} cores. jaxtdoa's first call, which compiles, took {time.perf_counter() - start:.1f} s.")

    runs = {}
    for _ in range(3):  # In turn, so that a busy moment does not fall on one of them alone.
        for name, function, events in contenders():
            wall, cpu = time.perf_counter(), time.process_time()
            times = function(samples[:events])
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            error = scenes.rms(np.diff(times - truth[:events])) / scenes.stein_bound(LENGTH, STATIONS)
            runs.setdefault(name, []).append((wall * EVENTS / events, cpu * EVENTS / events, error))
    print("| | seconds | CPU seconds | error / bound |\n|---|--:|--:|--:|")
    for name, figures in runs.items():
        print(f"| {name} | " + " | ".join(f"{figure:.2f}" for figure in np.min(figures, 0)) + " |")


if __name__ == "__main__":
    main()
