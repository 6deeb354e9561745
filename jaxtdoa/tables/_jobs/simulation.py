"""A measurement table made from a network and targets."""

import jax
import numpy as np
import polars as pl

import jaxtdoa as jt

from .._checked.target_table import Targets
from .._errors import TableError
from .._limits import MAX_ROWS
from .area import Area
from .packing.network import Network


def simulate_targets(network: Network, targets: Targets, seed: int, notes: list[str]) -> pl.DataFrame:
    """One fix for each target, under its labels."""
    count = _checked(network, targets.table.rows.height)
    if "drift" in targets.table and not any(getattr(kind, "drift", False) for kind in network.model.kinds):
        notes.append(targets.table.origin.message("drift is left out; it needs --drift and --range-rate-sigma"))
    labels = targets.table.rows.select(targets.label_names) if targets.label_names else _epochs(count)
    return _measure(network, labels, targets.state, seed)


def simulate_area(network: Network, area: Area, count: int, seed: int) -> pl.DataFrame:
    """Fixes of targets at rest, drawn evenly over `area`. Each row ends with the truth, which `solve` ignores."""
    drawn = np.random.default_rng(seed).uniform(area.lower, area.upper, (_checked(network, count), len(area.names)))
    truth = pl.DataFrame({f"true_{name}": values for name, values in zip(area.names, drawn.T)})
    rows = _measure(network, _epochs(count), jt.State(area.position(drawn)), seed)
    return rows.hstack(truth[np.repeat(np.arange(count), rows.height // count)])


def _checked(network: Network, count: int) -> int:
    if count * (stations := len(network.position)) > MAX_ROWS:
        raise TableError(f"{count:,} targets and {stations:,} stations make more than {MAX_ROWS:,} rows")
    return count


def _epochs(count: int) -> pl.DataFrame:
    return pl.DataFrame({"epoch": np.arange(1, count + 1)})


def _measure(network: Network, labels: pl.DataFrame, state: jt.State, seed: int) -> pl.DataFrame:
    """The rows carry their sigmas, so that `solve` need not be told them again."""
    model, shape = network.model, (labels.height, len(network.position))
    first = model.kinds[0]
    if isinstance(first, jt.Range) and first.groups is not None and state.bias is not None:
        each = np.repeat(np.asarray(state.bias)[:, None], max(first.groups) + 1, axis=1)
        state = jt.State(state.position, state.velocity, each, state.drift)
    columns = {}
    for name, kind, values in zip(network.kinds, model.kinds, jt.simulate(jax.random.key(seed), model, state)):
        columns[name], columns[f"{name}_sigma"] = values, kind.sigma
    if model.stations.position_sigma is not None:
        columns["position_sigma"] = model.stations.position_sigma

    present = np.flatnonzero(np.isfinite(network.position).all(-1))
    numbers = pl.DataFrame({name: np.broadcast_to(cells, shape)[:, present].ravel() for name, cells in columns.items()})
    numbers = numbers.select(pl.when(pl.col(name).is_finite()).then(pl.col(name)) for name in columns)
    stations = network.stations.given["station"].gather(np.tile(present, labels.height))
    return pl.DataFrame([*labels[np.repeat(np.arange(labels.height), len(present))], stations, *numbers])
