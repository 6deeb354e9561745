"""Fitting the lasting errors together with the track, and the posterior of both.

Each round takes a Gauss-Newton step in the errors, and then refines the track for them. Their information costs a pass
of the smoother for each error, so it is worked out only while the steps are long. From then on the BFGS formula keeps
it up to date, which also makes up for the slow pace of a loss's reweighting.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._arrays import without_gradient
from ..._equations.linalg import solve_pivoted
from ..fit.distances import squared_sigmas
from ..fit.gauss_newton import LOOSE_TOLERANCE, ROUNDING_MARGIN, Candidate, Limits, minimise
from ..fit.implicit import solution
from ..fit.layout import Path
from ..fit.posterior import Posterior, posterior_at
from ..fit.step import linear_step, moved, total_score
from ..fit.terms import terms_at
from ..fit.tracks import TrackProblem
from ..fit.verdict import PULLED, is_outlier
from ..flow import (
    EpochMask,
    PerEpoch,
    PerTrack,
    TrackMask,
    among,
    choose,
    each,
    finite,
    inner,
    is_numpy,
    lenient,
    matvec,
    namespace,
    when,
    while_running,
)
from .equations import Eliminated, Rows, Square, eliminate, error_score, pull_on_states, rows_at
from .errors import Errors, corrected, in_slots, prior_terms

# Steps are measured by their squared length in the errors' posterior sigmas.
SHORT = 1.0  # A step this short is always accepted, since rounding may swamp its gain.
LONG = 100.0  # After a step longer than this, the information matrix is computed again.
INNER_SHARE = 1e-3  # The path's tolerance, as a share of the squared length of the last step in the errors.
HOPE = 10.0  # A fit is assumed able to gain at most this multiple of its next round's predicted gain.
MOST_ROUNDS, STEPS_IN_A_ROUND = 50, 30


class FittedErrors(NamedTuple):
    """Errors, the path that is best under them, and −2 log of the likelihood of that minimum, but for a constant."""

    errors: Errors
    best: Candidate
    deviance: PerTrack


class _Round(NamedTuple):
    fitted: FittedErrors
    cost: PerTrack
    score: Errors
    covariance: Square
    log_determinant: PerTrack
    step: Errors
    """The step in the errors to try next."""
    move: Path
    """The change in the path that goes with that step."""
    rounds: Int[Array, " tracks"]
    running: TrackMask


def fit_errors(tracks: TrackProblem, start: FittedErrors, wanted: TrackMask, limits: Limits) -> FittedErrors:
    """Fit the errors of the `wanted` tracks.

    The start's path is near the minimum, with the errors as given or as noise.

    The start's deviance is the most that is of any interest. A fit that cannot come under it is given up.
    """
    xp, errors = namespace(start.errors), start.errors
    zero, none = xp.zeros_like(errors), xp.zeros_like(errors[:, 0])
    first = _Round(
        fitted=start._replace(deviance=none + xp.inf),
        cost=none + xp.inf,
        score=zero,
        covariance=zero[..., None] + zero[:, None],
        log_determinant=none,
        step=zero,
        move=xp.zeros_like(start.best.x),
        rounds=none.astype("int32"),
        running=wanted,
    )
    limits = limits._replace(most_steps=limits.loosened(STEPS_IN_A_ROUND).most_steps)
    return while_running(
        lambda given, old: _improve(given[0], given[1], old, limits), (tracks, start.deviance), first
    ).fitted


def _improve(given: TrackProblem, ceiling: PerTrack, old: _Round, limits: Limits) -> _Round:
    """Try the step, and find the next. The first round only finds one, and so leaves the path where it is."""
    assert given.lasting is not None
    xp, errors, begins = namespace(old.cost), old.fitted.errors + old.step, old.rounds == 0
    tracks = corrected(given, errors)
    assert tracks.lasting is not None
    start = old.fitted.best._replace(x=old.fitted.best.x + old.move)
    last_length = inner(old.step, old.score)
    # The path need be no more precise than the errors are yet.
    precision = xp.where(old.running, last_length, xp.inf).min() * INNER_SHARE
    own = limits._replace(tolerance=xp.maximum(limits.tolerance, xp.minimum(precision, LOOSE_TOLERANCE)))
    best = among(~begins & old.running, lambda tracks, start: minimise(tracks, start.x, own), tracks, start)
    x, terms = best.x, terms_at(tracks, best.x)
    own_cost = prior_terms(tracks.lasting, x, errors)[0]
    cost = xp.where(begins, xp.inf, best.cost.sum(1) + own_cost)
    taken = begins | (cost <= old.cost) | ((last_length < SHORT) & xp.isfinite(cost))

    rows, smoothed = rows_at(tracks, terms, x), linear_step(tracks, terms, x, best.multiplier)
    score = error_score(tracks, rows, x, errors, smoothed.mean)
    count = errors.shape[-1] // rows.errors.shape[-1]
    known = _updated(old.covariance, old.step, old.score - score), old.log_determinant
    anew = taken & old.running & (begins | (last_length > LONG))
    covariance, log_determinant = among(
        anew, lambda given, _: eliminate(given[0], given[1], given[2], count)[:2], (tracks, terms, rows), known
    )

    step = matvec(covariance, score)
    shift = in_slots(tracks.lasting, step)
    driving = total_score(tracks, terms, best.multiplier) - pull_on_states(tracks, rows, shift, step)
    move = moved(x, terms, linear_step(tracks, terms, x, best.multiplier, score=driving).mean) - x
    if rows.gains is not None:
        move = move - xp.pad((rows.gains * shift[:, :, None]).sum((-2, -1)), ((0, 0), (0, 0), (given.layout.states, 0)))

    deviance = best.deviance().sum(1) + own_cost + log_determinant + rows.normalisation.sum(1)
    new = _Round(
        FittedErrors(errors, best, deviance), cost, score, covariance, log_determinant, step, move, old.rounds, taken
    )
    new = choose(taken, new, old._replace(step=old.step / 4, move=old.move / 4))
    length = inner(new.step, new.score)
    unsettled = length > limits.tolerance + ROUNDING_MARGIN * terms.rounding.sum(1)
    # Another round gains about the step's squared length, and a path that has not converged about what it last did.
    hope = HOPE * (length + xp.where(new.fitted.best.converged, 0, xp.abs(old.cost - new.cost)))
    unsettled &= ~(new.fitted.deviance - hope > ceiling)
    return new._replace(rounds=old.rounds + 1, running=begins | (unsettled & (old.rounds + 1 < MOST_ROUNDS)))


def _updated(covariance: Square, step: Errors, fall: Errors) -> Square:
    """The BFGS formula: the nearest inverse information for which this step gives this fall in the score."""
    xp, curvature, answer = namespace(step), inner(step, fall), matvec(covariance, fall)
    share = xp.where(curvature > 0, step.T / xp.where(curvature > 0, curvature, 1), 0).T
    along = (curvature + inner(fall, answer))[:, None] * share - answer
    return covariance + along[..., None] * share[:, None] - share[..., None] * answer[:, None]


class Joint(NamedTuple):
    """The posterior of a track and its errors."""

    tracks: TrackProblem
    """The corrected problem."""
    posterior: Posterior
    """The track's posterior given the errors. Its `spread` is the covariance that they add."""
    errors: Errors
    variances: Errors
    deviance: PerTrack
    """What the errors add to −2 log likelihood."""
    normalisation: PerEpoch
    """What V, the priors and a loss add to −2 log likelihood."""
    pulled: EpochMask
    """The epochs that outliers move far by biasing the errors, however distant in time those outliers are."""


def joint_posterior(given: TrackProblem, errors: Errors, best: Candidate) -> Joint:
    """The joint posterior at its minimum, as a differentiable function of the problem."""
    errors = finite(errors)
    if not is_numpy(errors):
        errors = _solution(given, errors, finite(best.x), finite(best.multiplier))
    tracks = corrected(given, errors)
    assert tracks.lasting is not None
    posterior = posterior_at(tracks, best)
    x, _, terms, smoothed, _ = posterior
    rows = rows_at(tracks, terms, x)
    eliminated = eliminate(tracks, terms, rows, errors.shape[-1] // rows.errors.shape[-1])
    # The step that is left tells whether the whole has converged.
    step = matvec(eliminated.covariance, error_score(tracks, rows, x, errors, smoothed.mean))
    left = without_gradient(eliminated.moves(step)[..., : tracks.layout.states])
    posterior = posterior._replace(smoothed=smoothed._replace(mean=smoothed.mean - left), spread=eliminated.spread())
    variances = namespace(errors).diagonal(eliminated.covariance, 0, -2, -1)
    deviance = prior_terms(tracks.lasting, x, errors)[0] + eliminated.log_determinant
    pulled = _pulled(*without_gradient((tracks, posterior, rows, eliminated, errors)))
    return Joint(tracks, posterior, errors, variances, deviance, rows.normalisation, pulled)


def _pulled(
    tracks: TrackProblem, posterior: Posterior, rows: Rows, eliminated: Eliminated, errors: Errors
) -> EpochMask:
    """Mark the epochs that one linear step without the outliers would move by over `PULLED` sigmas."""
    xp, (x, multiplier, terms, *_), axes = namespace(errors), posterior, tracks.layout.axes
    outlier = is_outlier(tracks, terms)

    def far() -> EpochMask:
        step = linear_step(tracks, terms.without(outlier), x, multiplier).mean
        others = rows._replace(errors=xp.where(outlier[..., None, None, None], 0, rows.errors))
        move = eliminated.moves(matvec(eliminated.covariance, error_score(tracks, others, x, errors, step)))
        return squared_sigmas(posterior.covariance(), move[..., :axes]) > PULLED**2

    return when(outlier.any(), far, outlier)


@jax.custom_jvp
def _solution(tracks: TrackProblem, errors: Errors, x: Path, multiplier: Array) -> Errors:
    """Return the errors, with the derivatives that they have as the minimum of the cost."""
    return errors


@_solution.defjvp
@lenient()
def _solution_change(
    primals: tuple[TrackProblem, Errors, Path, Array], tangents: tuple[Any, ...]
) -> tuple[Errors, Errors]:
    given, _, x, multiplier = primals
    errors = _solution(*primals)  # Calling the rule's own function makes higher derivatives work.

    def score(given: TrackProblem, errors: Errors) -> Errors:
        tracks = corrected(given, errors)
        path, _ = solution(tracks, x, multiplier)
        return error_score(tracks, rows_at(tracks, None, path), path, errors)

    def column(direction: Array) -> Errors:
        return jax.jvp(lambda errors: score(given, errors), (errors,), (jnp.broadcast_to(direction, errors.shape),))[1]

    # The true Hessian, as for the path. Tracks are independent, so one direction serves them all.
    hessian = -jnp.moveaxis(jax.lax.map(column, jnp.eye(errors.shape[-1], dtype=errors.dtype)), 0, -1)
    inverse = finite(each(solve_pivoted, hessian, errors, axes=1)[0])
    _, push = jax.jvp(lambda given: score(given, errors), (given,), (tangents[0],))
    return errors, matvec(inverse, push)
