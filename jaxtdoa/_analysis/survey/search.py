"""The search for the best layout, and for the rivals that fit about as well."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from .descent import Loss, cauchy, descend, squares, truncated
from .links import LONG_PRICE, Mesh, Points
from .moves import mirrored_parts, moved_stations, other_links
from .starts import starts

# A rival's cost is within this margin of the best. The margin is wider than that of a fix, because a network has many
# stations that could each be wrong. It is below the price of a reflection, or leaving any link out would give a rival.
_MARGIN = 12.0
# Where this many reflections are seen, one more may fit a wrong layout by chance. The margin then widens to allow a
# rival one more reflection.
_MANY_REFLECTIONS, _WIDE_MARGIN = 2, LONG_PRICE + 4
_STARTS = 12
# No more starts are tried once this many have ended at the best cost.
_AGREEING = 5
# Costs that differ by less than this are the same minimum, to the precision of a descent.
_SAME_COST = 0.5
# Each round tries all moves of the best layout. A search that still improves after this many has not converged.
_MOST_ROUNDS = 10
# This many layouts of another shape have their moves tried too, if they miss the margin by about one wrong station.
_RUNNERS_UP, _ONE_MOVE = 2, 2 * LONG_PRICE
# Two layouts differ in shape if more than this fraction of all distances differ by more than this fraction.
_OTHER_SHAPE = 0.1
# From a start, the Cauchy loss takes these scales in turn, in sigmas, so that a reflection loses its weight gradually.
_SCALES = (30.0, 8.0, 2.5)


class _Tried(NamedTuple):
    cost: float
    layout: Points


class BestLayouts(NamedTuple):
    layout: Points
    rivals: list[Points]
    """The layouts that fit about as well. Many of them are copies of the best."""
    settled: bool


def search(mesh: Mesh, random: np.random.Generator) -> BestLayouts:
    """Descend from several starts, and then try moves of the best layout, and of the best of other shapes."""
    tried: list[_Tried] = []
    for index, start in enumerate(starts(mesh, _STARTS, random)):
        # Plain least squares is best at undoing a fold, and a robust loss from the start is best against a gross error.
        losses = [squares()] * (index % 2) + [cauchy(scale) for scale in _SCALES]
        layout = descend(mesh, start, *losses, truncated(mesh))
        tried.append(_Tried(mesh.cost(layout), layout))
        costs = np.array([each.cost for each in tried])
        if np.count_nonzero(costs < costs.min() + _SAME_COST) >= _AGREEING:
            break
    best, settled = _improve(mesh, min(tried, key=lambda each: each.cost), tried, random)
    for other in _runners_up(mesh, best, tried):
        # Every move starts from the runner-up itself, since one of them will lead back to the best.
        for shift in _moves(mesh, other.layout, random):
            _try(mesh, other.layout + shift, best.cost + _margin(mesh, best.layout), tried)
    if (least := min(tried, key=lambda each: each.cost)).cost < best.cost - _SAME_COST:
        best, settled = _improve(mesh, least, tried, random)
    layout = descend(mesh, best.layout, truncated(mesh), exact=True)
    most = mesh.cost(layout) + _margin(mesh, layout)
    return BestLayouts(layout, [each.layout for each in tried if each.cost < most], settled)


def _improve(mesh: Mesh, best: _Tried, tried: list[_Tried], random: np.random.Generator) -> tuple[_Tried, bool]:
    """Make moves until none lowers the cost, and say whether that happened. Near misses are added to `tried`."""
    for _ in range(_MOST_ROUNDS):
        before, margin = best, _margin(mesh, best.layout)
        for shift in _moves(mesh, best.layout, random):
            moved = _try(mesh, best.layout + shift, best.cost + margin, tried)
            if moved.cost < best.cost - _SAME_COST:
                best = moved
        if best is before:
            return best, True
    return best, False


def _moves(mesh: Mesh, layout: Points, random: np.random.Generator) -> Iterator[Points]:
    yield from moved_stations(mesh, layout, random)
    yield from mirrored_parts(mesh, layout, random)
    yield from other_links(mesh, layout, _margin(mesh, layout))


def _try(mesh: Mesh, start: Points, goal: float, tried: list[_Tried]) -> _Tried:
    """Descend after a move. If that misses `goal`, a softer loss lets the broken links pull the rest along."""

    def attempt(*losses: Loss) -> _Tried:
        layout = descend(mesh, start, *losses, truncated(mesh))
        end = _Tried(mesh.cost(layout), layout)
        if end.cost < goal + _ONE_MOVE:
            tried.append(end)
        return end

    end = attempt()
    return end if end.cost < goal else attempt(cauchy(_SCALES[1]))


def _runners_up(mesh: Mesh, best: _Tried, tried: list[_Tried]) -> list[_Tried]:
    """The layouts of another shape that cost too much to be rivals, but that a move or two may turn into rivals."""
    chosen, least = [best], best.cost + _margin(mesh, best.layout)
    for other in sorted(tried, key=lambda each: each.cost):
        if least <= other.cost < least + _ONE_MOVE and len(chosen) <= _RUNNERS_UP:
            apart = pdist(other.layout)
            changed = (np.abs(apart - pdist(each.layout)) > _OTHER_SHAPE * apart for each in chosen)
            if all(np.mean(each) > _OTHER_SHAPE for each in changed):
                chosen.append(other)
    return chosen[1:]


def _margin(mesh: Mesh, best: Points) -> float:
    return _WIDE_MARGIN if np.count_nonzero(~mesh.fitting(best)) >= _MANY_REFLECTIONS else _MARGIN
