"""The linear step over a whole track: the epochs' terms and the motion, handed to the smoother."""

from jaxtyping import Array, Float

from ..._equations.linalg import rank_tolerance
from ..flow import PerEpoch, States, inner, is_numpy, matvec, namespace
from ..smoother.derivative import differentiable_smooth
from ..smoother.dynamics import Dynamics, defect, motion_cost, motion_score, noise_times
from ..smoother.kalman import Smoothed, Stage, smooth
from .layout import Path
from .terms import CostTerms
from .tracks import TrackProblem

Scale = Float[Array, "tracks epochs groups"]


def ridge(scale: Scale) -> Scale:
    """A small information that is added in every direction, at the level of rounding.

    It keeps the smoother accurate across a gap of hours.
    """
    return scale * rank_tolerance(scale.dtype)


def total_score(tracks: TrackProblem, terms: CostTerms, multiplier: States) -> States:
    """Minus half the gradient of the whole cost. It is zero at a minimum."""
    return terms.score + motion_score(tracks.steps, multiplier)


def linear_step(
    tracks: TrackProblem,
    terms: CostTerms,
    x: Path,
    multiplier: States,
    *,
    score: States | None = None,
    damping: PerEpoch | None = None,
    stiffer: float = 1.0,
) -> Smoothed:
    """The changes in the states and multipliers that minimise the linearised cost, and the covariance.

    Args:
        score: In place of the total score.
        damping: Added to the information of each axis of position.
        stiffer: What the ridge is multiplied by.
    """
    dynamics = tracks.dynamics(terms.density)
    offset = defect(dynamics, x[..., : tracks.layout.states], noise_times(dynamics, multiplier))
    score = total_score(tracks, terms, multiplier) if score is None else score
    return response(dynamics, terms.information, terms.scale, score, offset, damping=damping, stiffer=stiffer)


def response(
    dynamics: Dynamics,
    information: Float[Array, "tracks epochs states states"],
    scale: Scale,
    score: States,
    offset: States,
    *,
    damping: PerEpoch | None = None,
    stiffer: float = 1.0,
) -> Smoothed:
    """The changes in the states and multipliers that a `score` at each epoch and an `offset` in each step cause."""
    xp, added = namespace(score), ridge(scale) * stiffer
    if damping is not None:
        added = xp.concatenate([added[..., :1] + damping[..., None], added[..., 1:]], -1)
    links = Stage(information, score, added, offset, Dynamics(dynamics.blocks))
    first_ridge = xp.full((len(score), scale.shape[-1]), rank_tolerance(score.dtype) * stiffer, score.dtype)
    return (smooth if is_numpy(score) else differentiable_smooth)(links, first_ridge)


def cost_after(tracks: TrackProblem, terms: CostTerms, step: Smoothed) -> PerEpoch:
    """Each epoch's linearised cost after a `linear_step` that was taken from multipliers of zero."""
    gain = inner(step.mean, 2 * terms.score - matvec(terms.information, step.mean))
    return terms.cost - gain + motion_cost(tracks.dynamics(terms.density), step.multiplier)


def moved(x: Path, terms: CostTerms, step: States) -> Path:
    """Take a step in the states, and move the nuisances to their best values for it."""
    if (own := terms.nuisances) is None:
        return x + step
    return x + namespace(x).concatenate([step, own.step - matvec(own.gains, step)], -1)
