"""`kernel.c`, compiled for this processor and this problem. It shows the limit of the hardware."""

import ctypes
import functools
import platform
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..scene import RANGE_SIGMA, RATE_SIGMA, Scene
from .contract import LAST_STEP, MAX_STEPS, Solver

FLAGS = ["-O3", "-fno-math-errno", "-fopenmp", "-shared", "-fPIC"]
FLAGS += ["-march=native", "-mprefer-vector-width=512"] if platform.machine() == "x86_64" else ["-mcpu=native"]


@functools.cache
def _kernel(**constants: str | float) -> Callable[..., None]:
    with tempfile.TemporaryDirectory() as folder:
        library, definitions = Path(folder, "kernel.so"), [f"-D{name}={value}" for name, value in constants.items()]
        subprocess.run(["cc", *FLAGS, *definitions, Path(__file__).with_name("kernel.c"), "-o", library], check=True)
        solve = ctypes.CDLL(str(library)).solve
    solve.argtypes, solve.restype = [ctypes.c_long, ctypes.c_int, ctypes.c_double, *[ctypes.c_void_p] * 7], None
    return solve


def prepare(scene: Scene, fixed_steps: int | None = None) -> Solver:
    start, seen = scene.with_bias()
    solve = _kernel(
        REAL="double" if start.dtype == np.float64 else "float",
        STATIONS=len(scene.position),
        RATES=int(scene.rates),
        RANGE_SIGMA=RANGE_SIGMA,
        RATE_SIGMA=RATE_SIGMA,
    )
    targets, unknowns = start.shape
    results = np.empty_like(start), np.empty((targets, unknowns, unknowns), start.dtype), np.empty(targets, np.intc)
    # Each of these pointers keeps its array alive.
    pointers = [
        array.ctypes.data_as(ctypes.c_void_p) for array in (scene.position, scene.velocity, start, seen, *results)
    ]
    stop = (MAX_STEPS, LAST_STEP) if fixed_steps is None else (fixed_steps, 0.0)

    def run() -> tuple[np.ndarray, ...]:
        solve(targets, *stop, *pointers)
        return results

    return Solver(run)
