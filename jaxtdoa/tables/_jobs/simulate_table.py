"""The job `simulate`, which makes a table of measurements from stations and targets."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import polars as pl
from jaxtyping import Float

import jaxtdoa as jt

from .._checked.projected_system import ProjectedSystem
from .._checked.target_table import Targets
from .._columns import STATION_SIGMAS, VELOCITY
from .._errors import Origin, TableError
from .._files import Source
from .._files.write import Destination, is_map
from .._limits import MAX_ROWS
from .._option_values import Sides, parse_bounds
from .._reading import read_targets
from .._report import Report
from .area import Area
from .job import Job, check_count, like, source_name
from .packing.network import Network, read_network

_COUNT = 100


def simulate_table(
    stations: Source,
    targets: "Source | None" = None,
    *,
    area: Sides = None,
    count: int | None = None,
    seed: int = 0,
    output: Destination = None,
    report: Report | None = None,
    **options: Any,
) -> Any:
    """Simulate a table of noisy measurements, as `jaxtdoa simulate` does.

    The stations measure every kind that has a sigma, in the stations table or in `options`. If no kind but altitude
    has one, they measure ranges with a sigma of 1 m.

    Args:
        stations: A table of `station` and its position, as for `solve_table`.
        targets: A table of the targets' positions, and optionally their labels, velocity (m/s), `bias` (m) and `drift`
            (m/s). Without it, targets at rest are drawn uniformly over `area`.
        area: Where to draw the targets, as `(low, high)` or a single value for each axis: `{"x": (0, 40), "z": 1.5}`.
            The axes are `x`, `y` and `z` in metres, or on the Earth `latitude` and `longitude` in degrees and `height`
            in metres. With `crs` they are the grid's, in the stations' unit. The default is the stations' bounding box.
        count: How many targets to draw. The default is 100.
        seed: The random seed for the targets and the noise, from 0 to 2³² − 1.
        output: A file for the measurements: `.csv`, `.tsv` or `.parquet`.
        report: Receives the notes, hints and summary. By default all but the summary become a `UserWarning`.
        **options: The shared options, which `list_options` describes with their units.

    Returns:
        One row for each target and station, with the measurements and their sigmas, which `solve_table` reads. Targets
        that were drawn have their positions in `true_x`, `true_y` and so on. It is a pandas frame if `stations` is one.

    Raises:
        TableError: If a table cannot be read or written, an option has an invalid value, `targets` is given together
            with `area` or `count`, or the result would have more than 40 million rows.

    Example:
        >>> import polars as pl
        >>> from jaxtdoa.tables import simulate_table
        >>> anchors = pl.DataFrame({"station": list("ABCD"), "x": [0, 30, 30, 0], "y": [0, 0, 20, 20]})
        >>> ranges = simulate_table(anchors, count=20, range_sigma=0.1, bias=False)
        >>> ranges.height, ranges.columns
        (80, ['epoch', 'station', 'range', 'range_sigma', 'true_x', 'true_y'])
    """
    job, bounds = Job("simulate", options, report, [stations, targets], output), parse_bounds(area, "--area")
    if targets is not None and (bounds or count is not None):
        raise TableError("--area and --count draw targets, so they cannot go with --targets")
    count = _COUNT if count is None else count
    check_count("--count", count, 1, MAX_ROWS)
    check_count("--seed", seed, 0, 2**32 - 1)
    if is_map(job.files.table):
        raise Origin(str(output)).error(
            "measurements cannot be written as a map; name the output .csv, .tsv or .parquet"
        )
    with job.stage("Simulating"):
        network = read_network(stations, job.options, job.notes)
        known = None if targets is None else read_targets(targets, network.stations, job.options, job.notes)
        count = count if known is None else known.table.rows.height
        if count * (heard := len(network.position)) > MAX_ROWS:
            raise TableError(f"{count:,} targets and {heard:,} stations make more than {MAX_ROWS:,} rows")
        if known is None:
            box = Area.around(network).with_bounds(bounds, "--area")
            rows, source = _over_area(network, box, count, seed), f"over {box}"
        else:
            labels = known.table.rows.select(known.label_names) if known.label_names else None
            rows, source = _measure(network, known.state, seed, labels), source_name(targets)
            job.notes.extend(_left_out(network, known))
    job.files.write(rows)
    job.finish(summary=[f"{rows.height:,} rows of {', '.join(network.kinds)}, for targets {source}"])
    return like(stations, rows)


def _left_out(network: Network, targets: Targets) -> Iterator[str]:
    """Yield a note for each column of the targets that the model does not use."""
    model, causes = network.model, {}
    if not any(getattr(kind, "drift", False) for kind in model.kinds):
        causes["drift"] = "it needs --drift and --range-rate-sigma"
    if not all(getattr(kind, "bias", True) for kind in model.kinds):
        causes["bias"] = "with --no-bias there is none"
    if model.static:
        causes |= dict.fromkeys(VELOCITY, "with --static the targets are at rest")
    table = targets.table
    return (table.origin.message(f"{name} is left out; {cause}") for name, cause in causes.items() if name in table)


def _over_area(network: Network, area: Area, count: int, seed: int) -> pl.DataFrame:
    """Simulate targets at rest, drawn uniformly over `area`. Each row ends with the truth, which `solve` ignores."""
    drawn = np.random.default_rng(seed).uniform(area.lower, area.upper, (count, len(area.names)))
    truth = pl.DataFrame({f"true_{name}": values for name, values in zip(area.names, drawn.T)})
    truth = truth.drop("true_z") if area.projection is not None and area.surface else truth
    rows = _measure(network, jt.State(area.position(drawn)), seed)
    return rows.hstack(truth[np.repeat(np.arange(count), rows.height // count)])


def _along_grid(
    azimuth: Float[np.ndarray, "targets stations"], system: ProjectedSystem, stations: Float[np.ndarray, "stations 3"]
) -> Float[np.ndarray, "targets stations"]:
    """Convert true azimuths to azimuths from the grid's x towards its y, which is how `solve` reads them."""
    slopes = system.ground_slopes(system.grid(stations))
    to_grid = np.linalg.inv(np.where(np.isfinite(slopes), slopes, np.eye(2)))
    x, y = np.einsum("sij,jts->its", to_grid, np.stack([np.cos(azimuth), np.sin(azimuth)]))
    return np.arctan2(y, x)


def _measure(network: Network, state: jt.State, seed: int, labels: pl.DataFrame | None = None) -> pl.DataFrame:
    """Simulate one epoch for each target. The rows carry their sigmas, so that `solve` need not be given them again."""
    labels = pl.DataFrame({"epoch": np.arange(1, len(state.position) + 1)}) if labels is None else labels
    model, shape = network.model, (labels.height, len(network.position))
    first = model.kinds[0]
    if isinstance(first, jt.Range) and first.groups is not None and state.bias is not None:
        each = np.repeat(np.asarray(state.bias)[:, None], max(first.groups) + 1, axis=1)
        state = jt.State(state.position, state.velocity, each, state.drift)
    columns, reference = {}, None
    for name, kind, values in zip(network.kinds, model.kinds, jt.simulate(jax.random.key(seed), model, state)):
        if isinstance(kind, jt.RangeDifference | jt.RangeRateDifference):
            # The reference has a row too, with no difference but with its sigma.
            values, reference = np.insert(values, kind.reference, np.nan, axis=1), kind.reference
        if isinstance(kind, jt.RangeDifference):
            offset = network.stations.table.filled("range_offset", 0.0)
            values = values + offset - offset[kind.reference]
        if name == "azimuth" and network.projection is not None and network.projection.projected:
            values = _along_grid(np.asarray(values), network.projection.system, network.position)
        columns[name], columns[f"{name}_sigma"] = values, kind.sigma
    spreads = model.stations.position_sigma, model.stations.velocity_sigma, getattr(first, "offset_sigma", None)
    columns |= {name: sigma for name, sigma in zip(STATION_SIGMAS, spreads) if sigma is not None}

    present = np.flatnonzero(np.isfinite(network.position).all(-1))
    numbers = pl.DataFrame({name: np.broadcast_to(cells, shape)[:, present].ravel() for name, cells in columns.items()})
    numbers = numbers.select(pl.when(pl.col(name).is_finite()).then(pl.col(name)) for name in columns)
    names = network.stations.given["station"]
    stations = [names.gather(np.tile(present, labels.height))]
    if reference is not None:
        stations.append(names.new_from_index(reference, numbers.height).alias("reference"))
    return pl.DataFrame([*labels[np.repeat(np.arange(labels.height), len(present))], *stations, *numbers])
