"""Learning through the solver: a small network sets each satellite's sigma, and is trained on the fix's own error.

    JAXTDOA_RECORDINGS=FOLDER python benchmarks/learned_sigmas.py

It trains on the first half of the `gnss_city` recording (smartLoc, TU Chemnitz) and is judged on the second. The
network sees only what a receiver has: the given sigma, and the elevation and residual at a first, plain fix.
"""

import os
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import polars as pl

import jaxtdoa as jt

FOLDER = Path(os.environ.get("JAXTDOA_RECORDINGS") or Path(__file__).resolve().parents[2] / "shared" / "recordings")
WIDTH, STEPS, RATE, SEEDS = 16, 300, 0.01, 3


class Epochs(NamedTuple):
    """NaN where a satellite is not heard."""

    satellites: np.ndarray
    ranges: np.ndarray
    sigmas: np.ndarray
    truth: np.ndarray


def load(folder: Path) -> tuple[Epochs, np.ndarray]:
    """The epochs in order of time, and each satellite's clock group."""
    rows, truth = pl.read_csv(folder / "measurements.csv"), pl.read_csv(folder / "truth.csv").sort("epoch")
    _, first, satellite = np.unique(rows["station"].to_numpy(), return_index=True, return_inverse=True)
    table = np.full((len(truth), len(first), 5), np.nan)
    table[np.searchsorted(truth["epoch"], rows["epoch"]), satellite] = rows["x", "y", "z", "range", "range_sigma"]
    groups = np.unique(rows["clock"].to_numpy()[first], return_inverse=True)[1]
    return Epochs(table[..., :3], table[..., 3], table[..., 4], truth["x", "y", "z"].to_numpy()), groups


def horizontal_error(fix: jt.Fix, epochs: Epochs) -> jax.Array:
    return jnp.linalg.norm(jt.ecef_to_enu(fix.position, epochs.truth)[:, :2], axis=1)


def features(epochs: Epochs, plain: jt.Fix) -> jax.Array:
    """(epochs, satellites, 3), each of a size near one."""
    line = jt.ecef_to_enu(epochs.satellites, plain.position[:, None])
    sine_of_elevation = line[..., 2] / jnp.linalg.norm(line, axis=-1)
    columns = [jnp.log(epochs.sigmas), sine_of_elevation, jnp.arcsinh(plain.residuals[0] / epochs.sigmas)]
    return jnp.nan_to_num(jnp.stack(columns, axis=-1))


def main() -> None:
    if not (FOLDER / "gnss_city").is_dir():
        raise SystemExit(f"no gnss_city recording in {FOLDER}; set JAXTDOA_RECORDINGS")
    jax.config.update("jax_enable_x64", True)
    epochs, groups = load(FOLDER / "gnss_city")
    half = len(epochs.truth) // 2

    def solve(epochs: Epochs, sigmas: jax.Array | np.ndarray, **options) -> jt.Fix:
        stations = jt.Stations(epochs.satellites, frame="ecef")
        model = jt.Model(stations, [jt.Range(sigmas, groups=groups)], earth_rotation=True)
        return jt.solve(model, [epochs.ranges], **options)

    def sigmas(network: eqx.nn.MLP, epochs: Epochs, inputs: jax.Array) -> jax.Array:
        return jnp.nan_to_num(epochs.sigmas, nan=1.0) * jnp.exp(jax.vmap(jax.vmap(network))(inputs))

    def report(name: str, fix: jt.Fix) -> None:
        error = np.asarray(horizontal_error(fix, epochs))
        halves = ("{:.1f} / {:.1f}".format(*np.percentile(part, [50, 95])) for part in (error[:half], error[half:]))
        print("{:26}{:>14}{:>14}".format(name, *halves), flush=True)

    optimizer = optax.adam(RATE)

    @eqx.filter_jit
    def train(network: eqx.nn.MLP, state: optax.OptState, epochs: Epochs, inputs: jax.Array):
        def mean_error(network: eqx.nn.MLP) -> jax.Array:
            return horizontal_error(solve(epochs, sigmas(network, epochs, inputs)), epochs).mean()

        updates, state = optimizer.update(eqx.filter_grad(mean_error)(network), state)
        return eqx.apply_updates(network, updates), state

    print("Horizontal error in metres, as median / 95th percentile")
    print(f"{'first half':>40}{'second half':>14}")
    plain = solve(epochs, epochs.sigmas)
    report("given sigmas", plain)
    report("given sigmas, Cauchy", solve(epochs, epochs.sigmas, loss=jt.Cauchy()))
    inputs = features(epochs, plain)
    seen = jax.tree.map(lambda array: jnp.asarray(array[:half]), (epochs, inputs))
    for seed in range(SEEDS):
        network = eqx.nn.MLP(inputs.shape[-1], "scalar", WIDTH, depth=1, activation=jnp.tanh, key=jax.random.key(seed))
        state = optimizer.init(eqx.filter(network, eqx.is_array))
        for _ in range(STEPS):
            network, state = train(network, state, *seen)
        report(f"learned sigmas, seed {seed}", solve(epochs, sigmas(network, epochs, inputs)))


if __name__ == "__main__":
    main()
