"""Check a GPU's fixes against the CPU's, and time both. The exit status is 1 if they differ.

python -m benchmarks.speed.gpu [--targets N ...]
python -m benchmarks.speed.gpu --on-cpu    # with no GPU: its program, compiled for the CPU, which shows no GPU's speed
"""

import argparse
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxtdoa as jt

from . import scene
from .case import Case
from .problems import clock
from .report import MIB, number, table

TOLERANCE = 1e-3  # Of a standard deviation.


def lowered_for_cuda(function: Callable[[Any], Any], observed: Any) -> Callable[[Any], Any]:
    """The program that a GPU would get, as a function that runs anywhere."""
    flat = jax.jit(lambda observed: jax.tree.leaves(function(observed)))
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    exported = jax.export.export(flat, platforms=["cuda"], disabled_checks=anywhere)(observed)
    return lambda observed: jax.tree.structure(jax.eval_shape(function, observed)).unflatten(exported.call(observed))


def timed(function: Callable[[Any], Any], observed: Any) -> tuple[float, Any]:
    times = []
    for _ in range(2):
        began = clock()
        result = jax.block_until_ready(function(observed))
        times.append(clock() - began)
    return min(times), jax.tree.map(np.asarray, result)


def differences(fix: jt.Fix, expected: jt.Fix) -> int:
    """How many targets differ in `ok`, or where they are `ok` in their position."""
    sigma = np.sqrt(np.einsum("tii->ti", expected.covariance.position))
    apart = ~(np.abs(fix.position - expected.position) < TOLERANCE * sigma).all(-1)
    return int(np.sum((fix.ok != expected.ok) | (expected.ok & apart)))


def compare(targets: int, device: Any) -> tuple[list[list[str]], int]:
    scenes = [scene.build(Case("", targets, trouble=trouble)) for trouble in (None, "garbage")]
    cpu, kinds = jax.devices("cpu")[0], [jt.Range(scene.RANGE_SIGMA), jt.RangeRate(scene.RATE_SIGMA)]
    model = jt.Model(jt.Stations(scenes[0].position, scenes[0].velocity), kinds)
    solve, first = functools.partial(jt.solve, model), jax.device_put(scenes[0].observed, device)
    began = clock()
    program = jax.jit(lowered_for_cuda(solve, first) if device == cpu else solve).lower(first).compile()
    compiling, working = clock() - began, program.memory_analysis().temp_size_in_bytes
    rows, wrong, clean = [], 0, None
    for name, built in zip(("clean", "1% garbage"), scenes):
        seconds, fix = timed(program, jax.device_put(built.observed, device))
        host_seconds, expected = timed(functools.partial(jt.solve, jax.device_put(model, cpu)), built.observed)
        clean, differ = clean or seconds, differences(fix, expected)
        figures = targets / seconds, host_seconds / seconds, seconds / clean, compiling, working / MIB
        rows.append(
            [f"{targets:,}, {name}", *map(number, figures), str(differ), str(np.sum(fix.status != expected.status))]
        )
        wrong += differ
    return rows, wrong


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.gpu", description=__doc__.splitlines()[0])
    parser.add_argument("--targets", type=int, nargs="+", help="65,536 and, on a GPU, 1,048,576 by default")
    parser.add_argument("--on-cpu", action="store_true", help="run the GPU's program on the CPU")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    device = jax.devices("cpu" if options.on_cpu else None)[0]
    if device.platform == "cpu" and not options.on_cpu:
        parser.error('JAX sees no GPU. Install with `pip install ".[cuda]"`, or give --on-cpu')
    print(f"JAX {jax.__version__} on {device.device_kind}: range with rate, 8 stations, float64, no start.\n")
    results = [compare(targets, device) for targets in options.targets or [2**16, 2**20][: 1 if options.on_cpu else 2]]
    header = ["targets", "fixes/s", "× the CPU's speed", "time × clean", "compiling, s", "working memory, MiB"]
    print(table([*header, "fixes that differ", "statuses that differ"], [row for rows, _ in results for row in rows]))
    return int(any(wrong for _, wrong in results))


if __name__ == "__main__":
    sys.exit(main())
