"""Fixes for the epochs that have none of their own, from short windows that are fitted as tracks."""

import functools
from collections.abc import Callable

import jax
from jaxtyping import Array

from ..fit.distances import squared_sigmas
from ..fit.gauss_newton import Candidate, Limits
from ..fit.mirrors import nearby_stations
from ..fit.starts import NEAR_SIGMAS, Fixes, at_rest, station_moments
from ..fit.tracks import TrackProblem
from ..fit.verdict import TRACK_MARGIN, variances
from ..flow import EpochMask, TrackMask, among, choose, is_numpy, namespace, when
from ..series import at, neighbours, places, typical
from ..smoother.dynamics import idle_where
from .candidates import SHORT_WINDOW, Scene, search

# The epochs in a window: enough for one measurement at a time from a dozen stations, some of them outliers.
WINDOW = 32
# An epoch needs no fix of its own if an unambiguous fix is within this many epochs, and within `NEAR_SIGMAS`.
NEAR_EPOCHS = 8
DOUBTFUL_SHARE = 0.1  # With more ambiguous fixes than this in a window, the others there may be mirrored too.
# A position is precise if its sigma is below this share of the stations' spread. A reflection in stations that are only
# just not flat then moves some of them by 15 sigmas.
PRECISE = 1 / 30
GOOD_FIT = 2.0  # A window fits well if its cost is below this for each degree of freedom.


def complete(tracks: TrackProblem, fixes: Fixes, given: TrackMask, limits: Limits) -> Fixes:
    """Complete the fixes by fitting windows wherever single epochs give none."""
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
    first = at_rest(scene.geometry, 0, known.best)
    best, rival, margin, _ = search(SHORT_WINDOW, scene, first, limits, _test_of_uniqueness(scene))
    sigma = xp.sqrt(variances(windows.layout, best.covariance)[..., 0])
    found = windows.measured() & xp.isfinite(best.cost + sigma)
    # A window's few starts do not show where a path changes sides, so under flat stations its fixes are never certain.
    flat = scene.mirrors.exists
    rival = choose(flat, scene.mirrors.image(best.x), rival)
    return Fixes(best.x, rival, found, flat | (margin < TRACK_MARGIN), known.ok, sigma)


def _test_of_uniqueness(scene: Scene) -> Callable[[Candidate], TrackMask] | None:
    """Make a test of whether a window's path can have no rival, so that its other starts may be skipped.

    Ranges and angles have a second solution only if the stations are flat or the target lies outside them. So a path
    is unique if it fits well with measurements to spare, and at every epoch is precise and lies among stations that
    have no mirror. "Among" means within the ellipsoid of their covariance that passes through the corners of a simplex:
    with a bias, the regions of two solutions begin at those corners. No such rule is known for other kinds, for pairs
    or for clock groups.
    """
    windows, structure, axes = scene.tracks, scene.tracks.structure, scene.tracks.layout.axes
    other_kinds = any(channel.closed_form in (None, "bistatic") for channel in structure.channels)
    # Traced code runs a start for all windows if any wants it, so there the test would only add to the compiling.
    if other_kinds or structure.has_pairs or structure.groups or not is_numpy(windows.dt):
        return None
    xp, measured = namespace(windows.dt), windows.measured()
    centre, scatter = nearby_stations(station_moments(windows), scene.geometry)
    largest_variance = PRECISE**2 * xp.einsum("...ii", scatter)

    def is_unique(path: Candidate) -> TrackMask:
        surrounded = squared_sigmas(scatter, path.x[..., :axes] - centre) < axes
        precise = variances(windows.layout, path.covariance)[..., 0] < largest_variance
        clear = (surrounded & precise & ~scene.mirrors.exists) | ~measured
        spare = path.dof.sum(1) - windows.layout.states
        fits = path.converged & (spare >= windows.layout.states) & (path.cost.sum(1) < GOOD_FIT * spare)
        return fits & clear.all(1)

    return is_unique


def _unsupported(tracks: TrackProblem, fixes: Fixes) -> EpochMask:
    """The measured epochs that neither have an unambiguous fix nor lie near one."""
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
