"""Allowing for residuals that persist from epoch to epoch, when a rival is judged.

The deviance counts every epoch as new evidence. A rival that differs from the best path by a small part of a sigma, as
the mirror image in nearly level stations does, is then ruled out by the sheer number of epochs. But an error that lasts
can favour either side, by about as much as its own chi2. So a rival stands unless its deviance exceeds the best path's
by more than the chi2 of the lasting errors along its stretch.

That chi2 is estimated by the products of each normalised residual with the one before it in the same row. Independent
noise adds nothing to their sum on average, so it leaves the ranking as it is. The residuals cannot show the part of
the errors that a wrong path has absorbed, so this catches only some of the wrong sides.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._equations.linalg import Column
from ..._equations.rows import map_rows, residual
from ..fit.distances import outside_cost, squared_sigmas
from ..fit.layout import Path
from ..fit.tracks import EpochData, TrackProblem, screened
from ..fit.verdict import TRACK_MARGIN
from ..flow import EpochMask, choose, each, finite, namespace, repeat, when
from ..series import at, earlier, interpolate, last_marked, run_totals, runs_holding
from .candidates import ASIDE
from .ranking import Ranking

LARGEST = 3.0  # A residual counts up to this many sigmas, so that a few outliers do not pass for a lasting error.
SIGNIFICANT = 3.0  # The sum of products counts by what it exceeds this many of its own standard deviations.
# To find their stretches, the rivals are sorted into this many classes by their margins, each this many times the last.
CLASSES, CLASS_RATIO = 9, 4.0


def allowing_for_persistence(tracks: TrackProblem, ranking: Ranking) -> Ranking:
    """Give a margin of zero along each rival that the errors which persist there could account for."""
    xp, margin, best = namespace(ranking.margin), ranking.margin, ranking.best.x
    ruled_out = (margin >= TRACK_MARGIN) & (margin < xp.inf)

    def reopened() -> Ranking:
        sums = _lagged_products(tracks, best).sum(1)
        trespass = outside_cost(tracks, ranking.best._replace(x=ranking.rival)) - outside_cost(tracks, ranking.best)
        # A start that was moved aside, and stopped short of the best path, is no other minimum. It costs at least its
        # squared distance.
        apart = squared_sigmas(ranking.best.covariance, (ranking.rival - best)[..., : tracks.layout.axes])
        distinct = apart > xp.minimum(margin, max(ASIDE) ** 2)

        def with_class(index: Any, found: tuple[EpochMask, EpochMask]) -> tuple[EpochMask, EpochMask]:
            """Mark the epochs along a rival that stands, and those of them at which it is the closest rival."""
            least = TRACK_MARGIN * CLASS_RATIO ** xp.asarray(index, margin.dtype)
            # Each epoch has the margin of its closest rival, so a rival's stretch lies where none is above its own.
            stretch = margin < CLASS_RATIO * least
            total, variance, outside = (run_totals(a, stretch != earlier(stretch)) for a in (sums, sums**2, trespass))
            lasting = total - SIGNIFICANT * xp.sqrt(xp.abs(variance))
            stands = stretch & distinct & (outside <= 0) & (margin >= least) & (margin - lasting < TRACK_MARGIN)
            along = runs_holding(stretch, stands)
            return choose(along, (along, stands), found)

        along, closest = repeat(CLASSES, with_class, (ruled_out & False, ruled_out & False))
        # Where a closer one hides the rival that stands, its distance from the best path is interpolated.
        bridged = best + interpolate(ranking.rival - best, closest, tracks.elapsed())
        rival = choose(along & ruled_out & ~closest, bridged, ranking.rival)
        return ranking._replace(rival=rival, margin=xp.where(along, 0, margin))

    return when(ruled_out.any(), reopened, ranking)


def _lagged_products(tracks: TrackProblem, x: Path) -> Float[Array, "tracks rows epochs"]:
    """Each residual times the last one before it in its row, or zero if either is missing."""
    xp, residuals = namespace(x), each(_normalised_residuals, tracks.epochs, x).swapaxes(1, 2)
    series = residuals.reshape(-1, x.shape[1])
    before = earlier(at(series, last_marked(series != 0)), xp.zeros_like(series[:, :1]))
    return (series * before).reshape(residuals.shape)


def _normalised_residuals(epochs: EpochData, path: Column) -> Column:
    """A tile's residuals in sigmas, with zero for a row that is not used."""
    system, counts = screened(epochs)
    x = epochs.layout.to_solver(path)
    rows = map_rows(system, lambda site, index: residual(system.problem, site, index, x) * site.weight[index])
    values = finite(jnp.concatenate(rows))
    if epochs.loss is not None:  # The model states its outliers, and late arrivals would add up as if they lasted.
        counts &= jnp.abs(values) < LARGEST
    return jnp.where(counts, jnp.clip(values, -LARGEST, LARGEST), 0)
