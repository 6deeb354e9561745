"""`jaxtdoa demo`: what Doppler adds to a fix, on simulated targets."""

import time

import jax
import numpy as np
from jaxtyping import ArrayLike, Float
from rich import box
from rich.console import Console
from rich.table import Table

import jaxtdoa as jt
from jaxtdoa.tables import Report

_RANGE_SIGMA, _RATE_SIGMA = 3.0, 0.1
# The stations are eight aircraft on a ring around the targets, at alternate heights and with alternate headings.
_STATIONS, _RING_RADIUS, _STATION_HEIGHT, _STATION_SPEED = 8, 1000.0, 500.0, 100.0
_TARGET_BOX, _TARGET_SPEED, _TARGET_BIAS = (500.0, 500.0, 200.0), 30.0, 100.0


def compare(targets: int, seed: int, report: Report) -> None:
    """Print each error beside its bound, with and without Doppler."""
    stations, truth = _scene(targets, seed)
    ranges, rates = jt.Range(_RANGE_SIGMA), jt.RangeRate(_RATE_SIGMA)
    models = {"ranges": jt.Model(stations, [ranges]), "ranges + Doppler": jt.Model(stations, [ranges, rates])}
    with report.stage("Compiling and solving"):
        observed = [
            np.asarray(values) for values in jt.simulate(jax.random.key(seed), models["ranges + Doppler"], truth)
        ]
        results = [_measure(model, observed[: len(model.kinds)], truth) for model in models.values()]

    table = Table("", box=box.SIMPLE_HEAD)
    for name in models:
        table.add_column(name, justify="right")
    for row in results[-1]:
        table.add_row(row, *(result.get(row, "-") for result in results))
    console = Console(highlight=False)
    console.print(f"{targets:,} moving targets with unknown clocks, seen by {_STATIONS} moving stations.")
    console.print(f"Noise is {_RANGE_SIGMA:g} m in range and {_RATE_SIGMA:g} m/s in range rate.")
    console.print(table)
    console.print("Errors are RMS. No unbiased estimator can beat the Cramer-Rao bound.")


def _scene(targets: int, seed: int) -> tuple[jt.Stations, jt.State]:
    angle = 2 * np.pi * np.arange(_STATIONS) / _STATIONS
    side = (-1.0) ** np.arange(_STATIONS)
    position = np.stack([_RING_RADIUS * np.cos(angle), _RING_RADIUS * np.sin(angle), _STATION_HEIGHT * side], axis=-1)
    velocity = _STATION_SPEED * side[:, None] * np.stack([-np.sin(angle), np.cos(angle), np.cos(2 * angle)], axis=-1)
    random = np.random.default_rng(seed)
    truth = jt.State(
        random.uniform(-1, 1, (targets, 3)) * _TARGET_BOX,
        random.uniform(-1, 1, (targets, 3)) * _TARGET_SPEED,
        random.uniform(-1, 1, targets) * _TARGET_BIAS,
    )
    return jt.Stations(position, velocity), truth


def _measure(model: jt.Model, observed: list[Float[np.ndarray, "targets stations"]], truth: jt.State) -> dict[str, str]:
    """Return one column of the table. The first call compiles, so the second is timed."""
    jax.block_until_ready(jt.solve(model, observed))
    start = time.perf_counter()
    fix = jax.block_until_ready(jt.solve(model, observed))
    seconds = time.perf_counter() - start
    bound = jt.crlb(model, truth)
    rows: dict[str, str] = {}
    for part, unit in (("position", "m"), ("velocity", "m/s")):
        if (estimate := getattr(fix, part)) is not None:
            error = np.asarray(estimate) - np.asarray(getattr(truth, part))
            rows[f"{part} error ({unit})"] = _root_mean(np.sum(error**2, axis=-1))
            rows[f"{part} bound ({unit})"] = _root_mean(np.trace(np.asarray(getattr(bound, part)), axis1=-2, axis2=-1))
    return rows | {
        "status ok": f"{np.mean(np.asarray(fix.ok)):.1%}",
        "fixes a second": f"{len(observed[0]) / seconds:,.0f}",
    }


def _root_mean(squares: Float[ArrayLike, " targets"]) -> str:
    return f"{np.sqrt(np.mean(squares)):.3f}"
