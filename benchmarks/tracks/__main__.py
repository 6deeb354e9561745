"""What an epoch of a track costs, beside a single fix, GTSAM and Stone Soup.

    python -m benchmarks.tracks length     # one long track, many short ones, and memory
    python -m benchmarks.tracks options    # a fitted level, a loss, the jackknife, offsets, one range at a time
    python -m benchmarks.tracks motions    # each motion, and a clock
    python -m benchmarks.tracks stations   # 1,000 stations, of which six are heard at a time
    python -m benchmarks.tracks tracker    # causal=True and Tracker.update
    python -m benchmarks.tracks others --python PYTHON   # an interpreter that has gtsam and stonesoup

Each time is the best of a few calls, after one that compiles. `--shrink N` divides the sizes, for a quick try.
"""

import argparse
import functools
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxtdoa as jt
from jaxtdoa._batch.xla import early

STATIONS = np.random.default_rng(0).uniform(-1000, 1000, (8, 3))
RANGE_SIGMA, RATE_SIGMA, ACCELERATION, LAPSE = 1.0, 0.1, 0.5, 0.1
MODEL = jt.Model(jt.Stations(STATIONS), [jt.Range(RANGE_SIGMA), jt.RangeRate(RATE_SIGMA)])
LARGE_BATCH = 65_536


def scene(tracks: int, epochs: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Times, true states and observations of targets that weave among the stations at some 10 m/s."""
    rng, times = np.random.default_rng(1), np.arange(epochs) * LAPSE
    pace = rng.uniform(0.01, 0.03, (tracks, 1, 3))
    phase = pace * times[:, None] + rng.uniform(0, 2 * np.pi, (tracks, 1, 3))
    position, velocity = 400 * np.sin(phase), 400 * pace * np.cos(phase)
    lines = position[..., None, :] - STATIONS
    ranges = np.linalg.norm(lines, axis=-1)
    rates = (lines * velocity[..., None, :]).sum(-1) / ranges
    ranges += rng.uniform(-100, 100, (tracks, epochs, 1))
    noisy = [exact + rng.normal(0, sigma, exact.shape) for exact, sigma in ((ranges, RANGE_SIGMA), (rates, RATE_SIGMA))]
    return times, np.concatenate([position, velocity], -1), noisy


def seconds(function: Callable[[], object], calls: int = 2) -> float:
    def once() -> float:
        start = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - start

    return min(once() for _ in range(calls))


def fix_cost() -> float:
    observed = scene(1, LARGE_BATCH)[2]
    cost = seconds(lambda: jt.solve(MODEL, observed), 6) / LARGE_BATCH
    print(f"{'':44}{'µs an epoch':>12}{'fixes':>8}{'ok':>9}\n{'solve, 65,536 fixes':44}{1e6 * cost:12.2f}{1:8.1f}")
    return cost


def row(name: str, function: Callable[[], jt.Track], unit: float, calls: int = 2) -> None:
    """Time compiled code. Left to itself, a short track would be evaluated by NumPy for its first several calls."""
    with mock.patch.object(early, "MOST_TARGETS", 0):
        ok = np.asarray(function().ok)
        cost = seconds(function, calls) / ok.size
    print(f"{name:44}{1e6 * cost:12.2f}{cost / unit:8.1f}{ok.mean():9.2%}", flush=True)


def tracking(tracks: int, epochs: int, **options: object) -> Callable[[], jt.Track]:
    times, _, observed = scene(tracks, epochs)
    return lambda: jt.track(MODEL, observed, times, **{"acceleration": ACCELERATION} | options)


def length(shrink: int) -> None:
    print(f"first call, 1 track of 300: {seconds(tracking(1, 300), 1):.1f} s")
    print(f"then a first call on 1 track of 400: {seconds(tracking(1, 400), 1):.3f} s")
    unit = fix_cost()
    for tracks, epochs in ((1, 300), (1, 30_000 // shrink), (1, 300_000 // shrink), (1000 // shrink, 300)):
        row(f"{tracks:,} × {epochs:,} epochs", tracking(tracks, epochs), unit)
    for epochs in (30_000 // shrink, 300_000 // shrink):
        function = tracking(1, epochs)
        tracemalloc.start()
        function()
        print(
            f"peak of NumPy's arrays, 1 × {epochs:,}: {tracemalloc.get_traced_memory()[1] / epochs:,.0f} bytes an epoch"
        )
        tracemalloc.stop()


def options(shrink: int) -> None:
    unit, epochs = fix_cost(), 30_000 // shrink
    row(f"1 × {epochs:,} epochs", tracking(1, epochs), unit)
    row("  fitting the acceleration", tracking(1, epochs, acceleration=None), unit, 1)
    row("  Cauchy()", tracking(1, epochs, loss=jt.Cauchy()), unit, 1)
    row("  jackknife, 8 stations", tracking(1, epochs, jackknife=True), unit, 1)
    times, _, observed = scene(1, epochs)
    delayed = jt.Model(MODEL.stations, [jt.Range(RANGE_SIGMA, offset_sigma=1.0), jt.RangeRate(RATE_SIGMA)])
    row("  lasting offsets", lambda: jt.track(delayed, observed, times, acceleration=ACCELERATION), unit, 1)
    times, truth, _ = scene(1, epochs // 3)
    ranges = np.linalg.norm(truth[..., None, :3] - STATIONS, axis=-1)
    ranges += np.random.default_rng(2).normal(0, RANGE_SIGMA, ranges.shape)
    single = np.where(np.arange(len(times))[:, None] % 8 == np.arange(8), ranges, np.nan)
    model = jt.Model(MODEL.stations, [jt.Range(RANGE_SIGMA, bias=False)])
    row(
        "  one range at a time, with no bias",
        lambda: jt.track(model, [single], times, acceleration=ACCELERATION),
        unit,
        1,
    )


def motions(shrink: int) -> None:
    unit, epochs = fix_cost(), 30_000 // shrink
    for motion in (
        jt.ConstantVelocity(ACCELERATION),
        jt.ConstantAcceleration(0.1),
        jt.OrnsteinUhlenbeck(ACCELERATION, 100.0),
    ):
        row(type(motion).__name__, tracking(1, epochs, acceleration=None, motion=motion), unit)
    times, truth, (_, rates) = scene(1, epochs)
    rng, clock = np.random.default_rng(2), jt.Clock(0.1, 0.01)
    bias = 100 + rng.normal(0, clock.bias * LAPSE**0.5, (1, epochs, 1)).cumsum(1)
    ranges = np.linalg.norm(truth[..., None, :3] - STATIONS, axis=-1) + bias + rng.normal(0, RANGE_SIGMA, rates.shape)
    options = {"acceleration": ACCELERATION, "clock": clock}
    row("ConstantVelocity and a Clock", lambda: jt.track(MODEL, [ranges, rates], times, **options), unit)


def stations(shrink: int) -> None:
    """A target drives along a road that is lined with stations, and hears the nearest six."""
    unit, rng, number = fix_cost(), np.random.default_rng(0), np.arange(1000 // shrink)
    times = np.arange(10_000 // shrink) * LAPSE
    places = np.stack([5.0 * number, np.where(number % 2, 15, -15) + rng.uniform(-3, 3, len(number))], 1)
    ranges = np.linalg.norm(np.stack([4.9 * times, 5 * np.sin(times / 5)], 1)[:, None] - places, axis=-1)
    heard = ranges <= np.partition(ranges, 5, 1)[:, 5:6]
    observed = [np.where(heard, ranges + rng.normal(0, 0.1, ranges.shape), np.nan)]
    model = jt.Model(jt.Stations(places), [jt.Range(0.1, bias=False)])
    run = functools.partial(jt.track, model, observed, times, acceleration=ACCELERATION)
    row(f"{len(number):,} stations, {len(times):,} epochs", run, unit, 1)
    row("  with the jackknife", functools.partial(run, jackknife=True), unit, 1)


def tracker(shrink: int) -> None:
    unit = fix_cost()
    print(f"first causal call: {seconds(tracking(1, 300, causal=True), 1):.1f} s")
    row("causal=True", tracking(1, 3000 // shrink, causal=True), unit, 1)
    times, _, observed = scene(1, 1000 // shrink)
    current, costs = jt.Tracker(ACCELERATION), []
    for epoch, now in enumerate(times):
        start = time.perf_counter()
        current, fix = current.update(MODEL, [values[0, epoch] for values in observed], now)
        jax.block_until_ready(fix)
        costs.append(time.perf_counter() - start)
    first, second = (1e3 * np.median(half) for half in np.array_split(costs[1:], 2))
    print(f"Tracker.update: {costs[0]:.1f} s for the first; median {first:.2f} ms early, {second:.2f} late")


def others(shrink: int, python: str) -> None:
    """On ranges with a bias, for which GTSAM has a compiled factor."""
    times, truth, (ranges, _) = scene(1, 10_000 // shrink)
    model = jt.Model(MODEL.stations, [jt.Range(RANGE_SIGMA)])

    def function() -> jt.Track:
        return jt.track(model, [ranges[0]], times, acceleration=ACCELERATION)

    ours = function()
    cost = seconds(function, 3) / len(times)
    print(f"{'':52}{'µs an epoch':>12}{'ratio':>8}{'RMS error':>11}{'from ours':>11}")

    def report(name: str, own: float, position: np.ndarray) -> None:
        error, apart = (
            np.sqrt(((position - np.asarray(a)[: len(position)]) ** 2).sum(-1).mean())
            for a in (truth[0, :, :3], ours.position)
        )
        print(f"{name:52}{1e6 * own:12.1f}{own / cost:8.1f}{error:11.3f}{apart:11.1e}", flush=True)

    report("jaxtdoa, with no start, and covariances", cost, np.asarray(ours.position))
    with tempfile.TemporaryDirectory() as folder:
        problem, results = Path(folder, "problem.npz"), Path(folder, "results.npz")
        start = np.asarray(jt.solve(model, [ranges[0]]).position)
        numbers = {"sigma": RANGE_SIGMA, "acceleration": ACCELERATION, "lapse": LAPSE}
        np.savez(problem, stations=STATIONS, ranges=ranges[0], start=start, **numbers)
        subprocess.run([python, Path(__file__).with_name("others.py"), problem, results], check=True)
        for name, (own, *position) in np.load(results).items():
            report(name, own, np.reshape(position, (-1, 3)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    sections = {section.__name__: section for section in (length, options, motions, stations, tracker)}
    parser.add_argument("section", choices=[*sections, "others"])
    parser.add_argument("--shrink", type=int, default=1)
    parser.add_argument("--python", default=sys.executable)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.section == "others":
        others(arguments.shrink, arguments.python)
    else:
        sections[arguments.section](arguments.shrink)
