"""Fixes for the epochs that have none of their own, from short windows that are fitted as tracks."""

import functools

import jax
from jaxtyping import Array

from ..fit.gauss_newton import Limits
from ..fit.starts import NEAR_SIGMAS, Fixes, at_rest
from ..fit.tracks import TrackProblem
from ..fit.verdict import TRACK_MARGIN, variances
from ..flow import EpochMask, TrackMask, among, choose, namespace, when
from ..series import at, neighbours, places, typical
from ..smoother.dynamics import idle_where
from .candidates import SHORT_WINDOW, Scene, search

WINDOW = 32  # Epochs: enough for one measurement at a time from a dozen stations, with outliers among them.
# An epoch needs no fix of its own if a certain one is so few epochs away, and within `NEAR_SIGMAS`.
NEAR_EPOCHS = 8
DOUBTFUL_SHARE = 0.1  # With more ambiguous fixes than this in a window, the others there may be mirrored too.


def complete(tracks: TrackProblem, fixes: Fixes, given: TrackMask, limits: Limits) -> Fixes:
    """The fixes, with those of windows wherever single epochs give none."""
    lost = _unsupported(tracks, fixes) & ~fixes.found & ~given[:, None]

    def cut(array: Array) -> Array:
        return array if array.shape[1] == 1 else array.reshape(-1, WINDOW, *array.shape[2:])

    def fit() -> Fixes:
        ends = namespace(lost).broadcast_to(places(lost) % WINDOW == WINDOW - 1, lost.shape)
        apart = tracks._replace(steps=idle_where(ends, tracks.steps), process=None)
        windows, known = jax.tree.map(cut, (apart, fixes))
        fitted = among(cut(lost).any(1), functools.partial(_window_fixes, limits.loosened()), windows, known)
        fitted = jax.tree.map(lambda new, old: new.reshape(old.shape), fitted, fixes)
        return choose(fixes.found, fixes, fitted)

    return when(lost.any(), fit, fixes)


def _window_fixes(limits: Limits, windows: TrackProblem, known: Fixes) -> Fixes:
    xp, always = namespace(windows.dt), namespace(windows.dt).ones(len(windows.dt), "bool")
    scene = Scene.of(windows, known, always, ~always)
    best, rival, margin, _ = search(SHORT_WINDOW, scene, at_rest(scene.geometry, 0, known.best), limits)
    sigma = xp.sqrt(variances(windows.layout, best.covariance)[..., 0])
    found = windows.measured() & xp.isfinite(best.cost + sigma)
    # A window's few starts do not show where a path changes sides, so under flat stations its fixes are never certain.
    flat = scene.mirrors.exists
    rival = choose(flat, scene.mirrors.image(best.x), rival)
    return Fixes(best.x, rival, found, flat | (margin < TRACK_MARGIN), known.ok, sigma)


def _unsupported(tracks: TrackProblem, fixes: Fixes) -> EpochMask:
    """The measured epochs that no certain fix vouches for."""
    xp, certain = namespace(tracks.dt), fixes.certain()
    lacking = tracks.measured() & ~certain

    def far() -> EpochMask:
        (before, after), elapsed, result = neighbours(certain), tracks.elapsed(), lacking
        # The level of a white acceleration that would wander as far, over a few epochs.
        seconds = NEAR_EPOCHS * typical(tracks.dt, tracks.dt > 0)
        level = xp.nan_to_num(xp.sqrt(3 * tracks.wander_over(seconds) / seconds**3))[:, None]
        # It takes a second fix to give the first a velocity.
        pairs = (before, at(before, before - 1)), (before, after), (after, before), (after, at(after, after + 1))
        for first, second in pairs:
            ahead, span = xp.abs(elapsed - at(elapsed, first)), xp.abs(at(elapsed, second) - at(elapsed, first))
            wander = level * ahead * xp.sqrt(xp.maximum(ahead, span))
            near = (wander <= NEAR_SIGMAS * at(fixes.sigma, first)) & (ahead <= NEAR_SIGMAS * span)
            near |= tracks.structure.static
            result = result & ~(near & (xp.abs(first - places(elapsed)) <= NEAR_EPOCHS) & at(certain, first))
        return result

    return when(lacking.any(), far, lacking)


def in_doubt(tracks: TrackProblem, fixes: Fixes) -> TrackMask:
    """Whether the track through the certain fixes may have a rival."""
    paired = fixes.found & fixes.rivalled
    crowded = paired.reshape(len(paired), -1, WINDOW).sum(-1) > DOUBTFUL_SHARE * WINDOW
    return _unsupported(tracks, fixes).any(1) | crowded.any(1)
