"""The correlations of a few events, with the delays that were chosen."""

from typing import TYPE_CHECKING

import numpy as np

from jaxtdoa import signals

from .measure import Correlator, blank, shape_of
from .take import Faults
from .timed import Timed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A picture with more events, stations or columns than these would be unreadable.
_MOST_EVENTS, _MOST_STATIONS, _COLUMNS = 6, 10, 3
_UNITS = ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
# The tallest peak of an event fills this share of its row, and the mark of a delay shows this far below it.
_HEIGHT, _TICK = 0.8, 0.12


def draw_correlations(ax: "Axes", timed: Timed, correlator: Correlator) -> None:
    """Draw a panel for each event. A station's row shows its correlation with the station that heard the event best."""
    figure, heard = ax.figure, np.flatnonzero(np.isfinite(timed.found.time).any(-1))
    ax.set_axis_off()
    # Events that were heard are preferred, and are chosen evenly from among all of them.
    shown = heard[np.unique(np.linspace(0, len(heard) - 1, min(len(heard), _MOST_EVENTS)).round().astype(int))]
    unheard = np.setdiff1d(np.arange(len(timed.events)), heard)
    shown = np.sort(np.append(shown, unheard[: _MOST_EVENTS - len(shown)]))
    columns = min(len(shown), _COLUMNS)
    grid = ax.get_subplotspec()
    assert grid is not None
    cells = grid.subgridspec(-(-len(shown) // columns), columns)
    count = max(timed.best[each].length for each in shown)
    for place, number in enumerate(shown):
        _draw_event(figure.add_subplot(cells[place]), timed, correlator, number, count)
    ax.plot([], [], "C0", label="correlation")
    ax.plot([], [], ":", color="0.5", label="detection threshold")
    ax.plot([], [], "C3", label="chosen delay")
    ax.legend()
    if len(shown) < len(timed.events):
        figure.suptitle(f"{len(shown)} of {len(timed.events):,} events")


def _draw_event(ax: "Axes", timed: Timed, correlator: Correlator, number: int, count: int) -> None:
    """Draw one event. Its samples are padded to `count`, so that all panels share one compiled program."""
    event, piece, labels = timed.events[number], timed.best[number], timed.array.labels
    shape = shape_of(event.take, count)
    samples = blank(shape, len(labels))
    late = event.take.cut(piece.begin, piece.length, samples, Faults())
    for source in event.take.sources:
        source.recording.close()
    order = np.lexsort((~samples.any(-1), np.nan_to_num(timed.found.time_sigma[number], nan=np.inf)))
    chosen = np.append(order[0], np.sort(order[1:_MOST_STATIONS]))
    reach = correlator.reach(shape)[np.ix_(chosen, chosen)]
    np.fill_diagonal(reach, correlator.reach(shape).max())  # The largest entry sets the program's shapes.
    found = signals.correlations(samples[chosen], shape.rate, reach, event.band, correlator.max_shift)

    # The first pairs are those of the reference with each of the others.
    reference, others = chosen[0], chosen[1:]
    envelope, threshold = (np.asarray(each)[: len(others)] for each in (found.envelope, found.threshold))
    size, unit = next((each for each in _UNITS if reach.max() >= each[0]), _UNITS[-1])
    scale = _HEIGHT / (np.nan_to_num(np.append(envelope, threshold), posinf=0).max() or 1)
    for row, station in enumerate(others):
        base, lag = -row, (late[station] - late[reference] - np.asarray(found.lag)) / size
        ax.plot(lag, base + scale * envelope[row], "C0", linewidth=0.6)
        ax.plot(lag, base + scale * threshold[row] + 0 * envelope[row], ":", color="0.5", linewidth=0.8)
        delay = (timed.found.time[number, station] - timed.found.time[number, reference]) / size
        ax.plot([delay, delay], [base - _TICK, base + _HEIGHT], "C3", linewidth=1, zorder=1)
    ax.set_yticks(-np.arange(len(others)), [labels[each] for each in others], parse_math=False, fontsize="small")
    ax.set_xlabel(f"{unit} after {labels[reference]}", parse_math=False)
    is_heard = np.isfinite(timed.found.time[number]).any()
    ax.set_title(event.epoch + " (not heard)" * (not is_heard), parse_math=False, fontsize="medium")
