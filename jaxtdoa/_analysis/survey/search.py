"""The search for the best layout, and for the rivals that fit about as well."""

import itertools
from typing import NamedTuple

import numpy as np

from .descent import cauchy, descend, squares, truncated
from .links import Mesh, Points
from .moves import mirrored_parts, moved_stations, other_links
from .starts import starts

# A rival fits within this of the best cost. It is wider than a fix's margin, as a network has many stations that could
# each be wrong, but below the price of a reflection, or a rival could always be had by leaving a link out.
MARGIN = 12.0
_STARTS = 12
# The search stops starting once this many starts have ended at the best cost.
_AGREEING = 5
# Costs that differ by less than this are the same minimum, to the precision of a descent.
_SAME_COST = 0.5
# Each round tries all moves of the best layout. One that still gains after so many has not settled.
_MOST_ROUNDS = 10
# From a start the loss sets in at these many sigmas in turn, so that a reflection is let go of gradually.
_SCALES = (30.0, 8.0, 2.5)


class Found(NamedTuple):
    layout: Points
    rivals: list[Points]
    """The layouts that fit about as well. Many are the best one over again."""
    settled: bool


def search(mesh: Mesh, random: np.random.Generator) -> Found:
    """Descend from several starts, and then try moves of the best layout until none gains."""
    tried: list[tuple[float, Points]] = []
    for index, start in enumerate(starts(mesh, _STARTS, random)):
        # Plain squares undo a fold best, and a robust loss from the start withstands a gross error best.
        losses = [squares()] * (index % 2) + [cauchy(scale) for scale in _SCALES]
        layout = descend(mesh, start, *losses, truncated(mesh))
        tried.append((mesh.cost(layout), layout))
        costs = np.array([cost for cost, _ in tried])
        if np.count_nonzero(costs < costs.min() + _SAME_COST) >= _AGREEING:
            break
    least, best = min(tried, key=lambda each: each[0])

    settled = False
    for _ in range(_MOST_ROUNDS):
        before = least
        moves = moved_stations(mesh, best, random), mirrored_parts(mesh, best, random), other_links(mesh, best, MARGIN)
        for shift in itertools.chain(*moves):
            layout = descend(mesh, best + shift, truncated(mesh))
            if mesh.cost(layout) >= least + MARGIN:  # The links that the move broke may yet pull the rest along.
                layout = descend(mesh, best + shift, cauchy(_SCALES[1]), truncated(mesh))
            if (cost := mesh.cost(layout)) < least + MARGIN:
                tried.append((cost, layout))
            if cost < least - _SAME_COST:
                least, best = cost, layout
        if settled := least == before:
            break
    best = descend(mesh, best, truncated(mesh), exact=True)
    return Found(best, [layout for cost, layout in tried if cost < mesh.cost(best) + MARGIN], settled)
