"""Check a GPU's fixes, gradients, tracks and signals against the CPU's, in both float types, and time them.

python -m benchmarks.speed.gpu [WORD ...] [--targets N] [--quick]
python -m benchmarks.speed.gpu --on-cpu    # with no GPU: its programs, compiled for the CPU, which show no GPU's speed

With --on-cpu, `signals` and the track without `jit` run as they do on any CPU.
The exit status is 1 if results differ or a row fails. Only JAX, NumPy, SciPy, Equinox, jaxtyping and Optax are needed.
"""

import argparse
import math
import sys
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxtdoa as jt
from jaxtdoa import signals

from . import scene, tracking
from .case import Case
from .report import MIB, number, table
from .timing import clock

# Results agree within this share of a standard deviation, or for a gradient of its largest entry.
TOLERANCE = {"float64": 1e-3, "float32": 0.1}
# This share of the results may differ. In float32, rounding decides the status of a fit at the limit of its chi2.
ALLOWED = {"float64": 0.0, "float32": 1e-3}
SAMPLES, SAMPLE_RATE = 4096, 16_000


class Work(NamedTuple):
    name: str
    function: Callable[[Any], Any]
    inputs: dict[str, Any]
    """The function's argument, under a description of each case."""
    differ: Callable[[Any, Any, float], np.ndarray]
    """From the device's results, the CPU's and a tolerance, this marks the targets, epochs or events that differ."""
    jitted: bool = True
    portable: bool = True
    """Whether a CPU can run the GPU's program, which it cannot if that calls one of CUDA's libraries."""


def lowered_for_cuda(function: Callable[[Any], Any], observed: Any) -> Callable[[Any], Any]:
    """Return the program that a GPU would get, as a function that runs anywhere."""
    flat = jax.jit(lambda observed: jax.tree.leaves(function(observed)))
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    exported = jax.export.export(flat, platforms=["cuda"], disabled_checks=anywhere)(observed)
    return lambda observed: jax.tree.structure(jax.eval_shape(function, observed)).unflatten(exported.call(observed))


def fixes_differ(fix: jt.Fix, expected: jt.Fix, tolerance: float) -> np.ndarray:
    sigma = np.sqrt(np.einsum("...ii->...i", expected.covariance.position))
    apart = ~(np.abs(fix.position - expected.position) < tolerance * sigma).all(-1)
    return (fix.ok != expected.ok) | (expected.ok & apart)


def gradients_differ(gradient: list[np.ndarray], expected: list[np.ndarray], tolerance: float) -> np.ndarray:
    found, wanted = np.hstack(gradient), np.hstack(expected)
    return ~(np.abs(found - wanted).max(-1) <= tolerance * np.abs(wanted).max(-1))


def arrivals_differ(heard: signals.Arrivals, expected: signals.Arrivals, tolerance: float) -> np.ndarray:
    return ~(np.abs(heard.time - expected.time) < tolerance * expected.time_sigma).all(-1)


def works(targets: int, precision: str) -> list[Work]:
    """List the rows for one float type. The number of epochs and of events grows with `targets`."""
    clean, garbage = (scene.build(Case("", targets, precision=precision, trouble=bad)) for bad in (None, "garbage"))
    epochs, events = max(targets // 64, 32), max(targets // 1024, 2)
    path = tracking.Scene(*(part.astype(precision) for part in tracking.build(epochs)))

    def solve(observed: list[Any]) -> jt.Fix:
        kinds = [jt.Range(scene.RANGE_SIGMA), jt.RangeRate(scene.RATE_SIGMA)]
        return jt.solve(jt.Model(jt.Stations(clean.position, clean.velocity), kinds), observed)

    def track(given: list[Any]) -> jt.Track:
        kinds = [jt.Range(tracking.RANGE_SIGMA), jt.RangeRate(tracking.RATE_SIGMA)]
        model = jt.Model(jt.Stations(path.stations), kinds)
        return jt.track(model, given[1:], given[0], acceleration=tracking.ACCELERATION)

    def listen(samples: Any) -> signals.Arrivals:
        return signals.arrivals(samples, SAMPLE_RATE, max_delay=0.01)

    random = np.random.default_rng(0)
    source = random.normal(size=(events, SAMPLES))
    samples = random.normal(np.stack([np.roll(source, lag, -1) for lag in random.integers(100, size=8)], 1))
    gradient = jax.grad(lambda observed: jnp.nansum(solve(observed).position))
    batches = {f"{targets:,} targets": clean.observed, "1% garbage": garbage.observed}
    whole, shorter = ({f"{count:,} epochs": [part[:count] for part in path[1:]]} for count in (epochs, epochs - 5))
    return [
        Work("fixes", solve, batches, fixes_differ),
        Work("gradients", gradient, {f"{targets:,} targets": clean.observed}, gradients_differ),
        Work("track under jit", track, whole, fixes_differ),
        # The first call on the second length shows whether a new length compiles anew.
        Work("track without jit", track, whole | shorter, fixes_differ, jitted=False),
        Work("signals", listen, {f"{events:,} events": samples.astype(precision)}, arrivals_differ, portable=False),
    ]


def timed(function: Callable[[Any], Any], given: Any, device: Any) -> tuple[float, float, Any]:
    """Return the time of the first call and of the better of two more, and the result."""
    times = []
    with jax.default_device(device):
        given = jax.device_put(given, device)
        for _ in range(3):
            began = clock()
            result = jax.block_until_ready(function(given))
            times.append(clock() - began)
    return times[0], min(times[1:]), jax.tree.map(np.asarray, result)


def compare(work: Work, precision: str, device: Any) -> Iterator[tuple[str, list[float], np.ndarray]]:
    """Yield each case's description, its figures, and which of its results differ from the CPU's."""
    cpu, program, compiling, working = jax.devices("cpu")[0], work.function, 0.0, math.nan
    if work.jitted:
        began, example = clock(), jax.device_put(next(iter(work.inputs.values())), device)
        function = lowered_for_cuda(work.function, example) if device == cpu and work.portable else work.function
        program = jax.jit(function).lower(example).compile()
        compiling, working = clock() - began, program.memory_analysis().temp_size_in_bytes
    for case, given in work.inputs.items():
        first, later, result = timed(program, given, device)
        _, on_cpu, expected = timed(work.function, given, cpu)
        differing = work.differ(result, expected, TOLERANCE[precision])
        yield case, [compiling + first, differing.size / later, on_cpu / later, working / MIB], differing
        compiling = 0.0


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.gpu", description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", metavar="WORD", help='only the rows with one of these, as "fixes, float32"')
    parser.add_argument("--targets", type=int, help="1,048,576 on a GPU and 65,536 on the CPU by default")
    parser.add_argument("--on-cpu", action="store_true", help="run the GPU's programs on the CPU")
    parser.add_argument("--quick", action="store_true", help="small sizes, only to check the results")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    device = jax.devices("cpu" if options.on_cpu else None)[0]
    if device.platform == "cpu" and not options.on_cpu:
        parser.error('JAX sees no GPU. Install with `pip install ".[cuda]"`, or give --on-cpu')
    targets = options.targets or (2**8 if options.quick else 2**16 if options.on_cpu else 2**20)
    print(f"JAX {jax.__version__} on {device.device_kind}: 8 stations, range with rate, and no start.\n")
    figures = ["first call, s", "later, each second", "× the CPU's speed", "working memory, MiB"]
    print(table(["work", "case", *figures, "results that differ"], []), flush=True)
    failed = False
    for precision in TOLERANCE:
        for work in works(targets, precision):
            name = f"{work.name}, {precision}"
            if not any(word in name for word in options.words or [""]):
                continue
            try:
                for case, found, differing in compare(work, precision, device):
                    print(f"| {name} | {case} | {' | '.join(map(number, found))} | {differing.sum()} |", flush=True)
                    failed |= bool(differing.mean() > ALLOWED[precision])
            except Exception:  # The device may run out of memory, for example. The other rows still count.
                traceback.print_exc()
                print(f"| {name} | **failed** | | | | | |", flush=True)
                failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
