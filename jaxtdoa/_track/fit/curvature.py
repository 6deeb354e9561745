"""Testing whether an error ellipse describes a position's uncertainty.

Where few stations hear a target, its likely positions lie along an arc, and the covariance describes only the tangent.
The test moves every epoch a few sigmas along its weakest axis, both ways. The measurements bend away from their
tangents there, and one linear step tells how far off the axis the track would have to lie to meet them again.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._equations.linalg import Column, Mask, Matrix, across, matrix_vector, trace, transposed
from ..._equations.operands import Problem
from ..._equations.rows import changes, map_rows, predicted
from ..._problem.channel import TRANSMITTER
from ..._problem.vector import Scalar, dot, total
from ..._solver.implicit import downhill
from ..._solver.verdict import WELL_CONDITIONED
from ..flow import EpochMask, among, each, namespace
from ..series import earlier, later
from .distances import information_of, squared_sigmas, weakest_axis
from .posterior import Posterior
from .step import response
from .terms import Nuisances
from .tracks import EpochData, TrackProblem, screened

# If the arc leaves the axis by BENT sigmas at PROBE sigmas along it, then one error in a million is ten sigmas off.
PROBE, BENT = 4.0, 5.0
# A bend is capped at this many of the measurements' sigmas. That refuses its own epoch but spares distant ones.
LARGEST_BEND = 30.0
# A range bends by (PROBE × sigma)² / (2 × distance). Where that is below this share of BENT, nothing is probed.
WORTH_PROBING = 0.2
# Within this many of the neighbouring epochs' sigmas of a station, a rate or an angle has no useful slope.
ON_STATION = 2.0


def is_curved(tracks: TrackProblem, posterior: Posterior) -> EpochMask:
    """The epochs whose error may be many sigmas, because the measurements are far from linear across it."""
    x, terms = posterior.x, posterior.terms
    xp, axes, measured = namespace(x), tracks.layout.axes, terms.dof > 0
    covariance, scale = posterior.covariance()[..., :axes, :axes], terms.scale[..., 0]
    nearest, bend = each(_range_bend, _places(tracks.epochs.problem), x[..., :axes], covariance)
    variance = xp.einsum("...ii", covariance)
    # The second test is for kinds whose curvature no station's distance tells.
    suspect = measured & (~(bend < WORTH_PROBING * BENT) | (variance * scale > WELL_CONDITIONED))
    on_station = scale == 0
    if any(channel.is_steep_at_station for channel in tracks.structure.channels):
        # A fit can find any value there by a tiny move, and that slope then makes its own epoch look certain.
        on_station |= nearest**2 < xp.minimum(earlier(variance), later(variance)) * ON_STATION**2
    return among(suspect.any(1), _probed, (tracks, posterior), measured & on_station)


def _places(problem: Problem) -> list[Array]:
    """The positions of the stations and of any transmitters."""
    return [problem.position, *(own[TRANSMITTER] for own in problem.station_parameters if TRANSMITTER in own)]


def _range_bend(places: list[Array], position: Column, covariance: Matrix) -> tuple[Scalar, Scalar]:
    """The distance to the nearest station, and the most by which a range from that could bend, in sigmas."""
    lines = jnp.concatenate([place - position for place in places])
    squares = total(lines[:, axis] ** 2 for axis in range(len(position)))
    nearest = jnp.sqrt(across(jnp.minimum, jnp.where(jnp.isnan(squares), jnp.inf, squares)))
    return nearest, PROBE**2 * trace(covariance) / (2 * nearest) * jnp.sqrt(trace(information_of(covariance)))


def _probed(given: tuple[TrackProblem, Posterior], curved: EpochMask) -> EpochMask:
    tracks, posterior = given
    x, terms, covariance = posterior.x, posterior.terms, posterior.covariance()
    xp, axes = namespace(x), tracks.layout.axes
    score, hopeless = each(_bend, tracks.epochs, x, covariance, terms.nuisances)
    shift = response(tracks.dynamics(terms.density), terms.information, terms.scale, score, xp.zeros_like(score)).mean
    return curved | (hopeless & (terms.dof > 0)) | (squared_sigmas(covariance, shift[..., :axes]) > BENT**2)


def _bend(epochs: EpochData, path: Column, covariance: Matrix, nuisances: Nuisances | None) -> tuple[Column, Mask]:
    """The score of the measurements' second differences along the weakest axis, and whether to refuse the epoch.

    It is refused outright if they are not finite, or if they exceed `LARGEST_BEND` and the probe reaches past all the
    stations. A bias or a clock would take up most of such a bend, and the rest, once scaled down, would look harmless.
    """
    system, counts = screened(epochs)
    layout, axes, problem = epochs.layout, epochs.layout.axes, system.problem
    step = jnp.concatenate([PROBE * weakest_axis(covariance, axes), jnp.zeros_like(path[layout.states :])])
    points = jnp.stack([layout.to_solver(path + side * step) for side in (-1, 0, 1)])

    bends = [(forth - back) / 2 for back, forth in changes(system, points)]
    size = jnp.sqrt(total(across(jnp.add, bend**2) for bend in bends))
    kept = LARGEST_BEND / jnp.maximum(size, LARGEST_BEND)
    values = map_rows(system, lambda site, index: predicted(problem, site, index, points[1]))

    def score_with(share: Scalar) -> Column:
        observed = tuple(
            jnp.where(weight > 0, value + share * kept * bend / weight, 0)
            for value, bend, weight in zip(values, bends, system.weight)
        )
        return downhill(system._replace(observed=observed), None, points[1])

    # The difference leaves out the pull of a prior.
    straight, bent = jax.vmap(score_with)(jnp.arange(2, dtype=path.dtype))
    score, rest = jnp.split(layout.from_solver(bent - straight), [layout.states])
    if nuisances is not None:
        score = score - matrix_vector(transposed(nuisances.gains), rest)
    sound = jnp.isfinite(total(score))
    stations, used = system.places()
    squares = total((stations[:, axis] - path[axis]) ** 2 for axis in range(axes))
    overshoots = dot(step[:axes], step[:axes]) > across(jnp.maximum, jnp.where(used, squares, 0))
    return jnp.where(counts & sound, score, 0), ~sound | (overshoots & (size > LARGEST_BEND))
