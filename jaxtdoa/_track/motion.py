"""The motion's terms of the cost, and the linear step over a whole track.

With white acceleration the next state is F s + w, and w has the covariance Q. A track carries the multipliers
λ = Q⁻¹w beside its states. Then w = Qλ, its cost is λᵀQλ, and nothing is divided by dt.
"""

from jaxtyping import Array, Float

from .._equations.linalg import rank_tolerance
from .flow import PerEpoch, inner, is_numpy, namespace, times
from .kalman import Smoothed, Stage, smooth
from .kalman_derivative import differentiable_smooth
from .paths import Path, States
from .series import earlier, later
from .terms import Terms


def noise_times(dt: PerEpoch, density: Array, multiplier: States) -> States:
    """Qλ."""
    xp, dt = namespace(multiplier), dt[..., None]
    first, second = (times(density, part) for part in xp.split(multiplier, 2, -1))
    first = first * dt
    return xp.concatenate([(first / 3 + second / 2) * dt**2, (first / 2 + second) * dt], -1)


def motion_cost(dt: PerEpoch, density: Array, multiplier: States) -> PerEpoch:
    return inner(multiplier, noise_times(dt, density, multiplier))


def defect(dt: PerEpoch, states: States, noise: States | float) -> States:
    """By how much F s + Qλ misses the next state."""
    xp = namespace(states)
    _, velocity = xp.split(states, 2, -1)
    return (states - later(states)) + xp.concatenate([dt[..., None] * velocity, xp.zeros_like(velocity)], -1) + noise


def motion_score(dt: PerEpoch, multiplier: States) -> States:
    """Half the downward slope, in an epoch's state, of the cost of the motion before and after it."""
    xp = namespace(multiplier)
    position, velocity = xp.split(multiplier, 2, -1)
    onward = xp.concatenate([position, velocity + dt[..., None] * position], -1)
    return onward - earlier(multiplier, xp.zeros_like(multiplier[:, :1]))


def ridge(scale: Float[Array, "tracks epochs 2"]) -> Float[Array, "tracks epochs 2"]:
    """Information at the level of rounding, in every direction. It keeps the smoother exact across a gap of hours."""
    return scale * rank_tolerance(scale.dtype)


def total_score(dt: PerEpoch, terms: Terms, multiplier: States) -> States:
    """Half the downward slope of the whole cost. It is zero at a minimum."""
    return terms.score + motion_score(dt, multiplier)


def linear_step(
    dt: PerEpoch,
    terms: Terms,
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
    xp = namespace(x)
    offset = defect(dt, x[..., : multiplier.shape[-1]], noise_times(dt, terms.density, multiplier))
    added = ridge(terms.scale) * stiffer
    if damping is not None:
        added = added + xp.stack([damping, xp.zeros_like(damping)], -1)
    score = total_score(dt, terms, multiplier) if score is None else score
    links = Stage(terms.information, score, added, offset, dt, terms.density)
    return (smooth if is_numpy(x) else differentiable_smooth)(
        links, xp.full(len(x), rank_tolerance(x.dtype) * stiffer, x.dtype)
    )


def moved(x: Path, terms: Terms, step: States) -> Path:
    """After a step in the states, with the nuisances at their best for it."""
    if (own := terms.nuisances) is None:
        return x + step
    return x + namespace(x).concatenate([step, own.step - times(own.gains, step)], -1)
