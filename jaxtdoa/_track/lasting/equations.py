"""The normal equations of the lasting errors, once the track's own unknowns are eliminated.

Near a path, an epoch's whitened residuals are b − A Δs − B Δe. If an error rises by one sigma, the best states fall by
G, which is one pass of the smoother with the score AᵀB. The errors then have the information ΣBᵀ(B − A G) beside that
of their prior, and their covariance Σ adds G Σ Gᵀ to the track's.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._arrays import exact_products
from ..._equations.likelihood import normalisation, weighed
from ..._equations.linalg import Column, across, product, solve_pivoted
from ..._equations.shared import design, prior_design, shift_slopes
from ..fit.layout import Path
from ..fit.step import response
from ..fit.terms import CostTerms, Nuisances, tempered
from ..fit.tracks import EpochData, TrackProblem, screened
from ..flow import PerEpoch, PerTrack, States, each, is_numpy, matvec, namespace, stacked_over
from .colouring import Colouring, find_colouring
from .errors import BySlot, Errors, as_shifts, over_labels, prior_terms

Square = Float[Array, "tracks errors errors"]
ByRow = Float[Array, "tracks epochs rows"]

FIRST_GAP, WIDENING = 32, 4  # Epochs between stations that share a pass, and the factor by which that grows.
# If such stations are too near, the information matrix comes out asymmetric. This much is allowed; the prior's
# information is 1.
LOPSIDED = 1e-3


class Rows(NamedTuple):
    """Each epoch's whitened rows, with the weights of a loss, and less what its nuisances can absorb."""

    states: Float[Array, "tracks epochs rows states"]
    """A, the derivative of the rows with respect to the states."""
    errors: Float[Array, "tracks epochs rows slots own"]
    """B, the derivative of the rows with respect to the errors."""
    residual: ByRow
    gains: Float[Array, "tracks epochs nuisances slots own"] | None
    """Minus the derivative of the nuisances' best values with respect to the errors."""
    normalisation: PerEpoch
    """What V, the priors and a loss add to −2 log likelihood."""

    def of_errors(self, errors: BySlot) -> ByRow:
        """B times some errors."""
        return _applied(self.errors, errors)

    def score_of_states(self, values: ByRow) -> States:
        """Aᵀ times some values."""
        return matvec(self.states.swapaxes(-1, -2), values)

    def score_of_errors(self, values: ByRow) -> BySlot:
        """Bᵀ times some values."""
        return matvec(namespace(values).moveaxis(self.errors, 2, -1), values[:, :, None])


class Eliminated(NamedTuple):
    """The problem in the errors alone, once every state is at its best value for them."""

    covariance: Square
    """Σ, the errors' posterior covariance."""
    log_determinant: PerTrack
    """The log determinant of the errors' information matrix."""
    gains: Float[Array, "tracks epochs unknowns columns"]
    """G, for the nuisances too. It has a column for each error, or for each error of a colour."""
    owners: Int[np.ndarray, "tracks epochs columns"] | None
    """With colours, the error that a column stands for at each epoch."""

    def moves(self, errors: Errors) -> Path:
        """G times a change in the errors, which is minus the resulting change in the unknowns."""
        if self.owners is None:
            return matvec(self.gains, errors[:, None])
        return matvec(self.gains, np.take_along_axis(errors[:, None], self.owners, 2))  # pyright: ignore

    @exact_products()
    def spread(self) -> Float[Array, "tracks epochs unknowns unknowns"]:
        """G Σ Gᵀ, the covariance that the errors add to the track."""
        if self.owners is None:
            return self.gains @ self.covariance[:, None] @ self.gains.mT
        spread = np.empty((*self.gains.shape[:3], self.gains.shape[2]), self.gains.dtype)
        for own, gains, covariance, owners in zip(spread, self.gains, self.covariance, self.owners):
            edges = [0, *np.flatnonzero((owners[1:] != owners[:-1]).any(1)) + 1, len(owners)]
            for start, stop in itertools.pairwise(edges):
                part = gains[start:stop]
                own[start:stop] = part @ covariance[np.ix_(owners[start], owners[start])] @ part.mT
        return spread  # pyright: ignore


def rows_at(tracks: TrackProblem, terms: CostTerms | None, x: Path, *, temper: bool = True) -> Rows:
    """The rows of a corrected problem at the path `x`. Without `terms`, the nuisances are not eliminated."""
    assert tracks.lasting is not None
    return each(
        _rows if temper else _untempered_rows,
        tracks.epochs,
        tracks.lasting.scale,
        x,
        None if terms is None else terms.nuisances,
    )


def error_score(tracks: TrackProblem, rows: Rows, x: Path, errors: Errors, step: States | None = None) -> Errors:
    """Minus half the cost's gradient with respect to the errors, after a `step` in the states."""
    assert tracks.lasting is not None
    residual = rows.residual
    if step is not None:
        residual, x = residual - matvec(rows.states, step), x[..., : step.shape[-1]] + step
    count = errors.shape[-1] // rows.errors.shape[-1]
    measured = over_labels(tracks.lasting.labels, rows.score_of_errors(residual), count)
    return measured.reshape(errors.shape) + prior_terms(tracks.lasting, x, errors)[1]


def pull_on_states(tracks: TrackProblem, rows: Rows, in_slots: BySlot, errors: Errors | None) -> States:
    """Minus the change in the states' score that a change in the errors causes.

    The change is given `in_slots`; only the filter also needs it as `errors`.
    """
    assert tracks.lasting is not None
    score = rows.score_of_states(rows.of_errors(in_slots))
    if (arrival := tracks.lasting.arrival) is None or errors is None:
        return score
    states = score.shape[-1]
    return score.at[:, 0].add(matvec(arrival.information[:, :states, states:], errors))


def eliminate(tracks: TrackProblem, terms: CostTerms, rows: Rows, count: int) -> Eliminated:
    """Eliminate the states, leaving the errors of `count` stations.

    On NumPy arrays, stations that are heard far apart share their passes of the smoother.
    """
    assert tracks.lasting is not None
    xp, own, arrival = namespace(rows.residual), rows.errors.shape[-1], tracks.lasting.arrival
    found = _with_colours(tracks, terms, rows, count) if is_numpy(rows.residual) else None
    information, gains, owners = found or _by_own_passes(tracks, terms, rows, count)
    if arrival is None:
        information = information + np.eye(count * own, dtype=information.dtype)
    else:
        states = tracks.layout.states
        with exact_products():
            absorbed = arrival.information[:, states:, :states] @ gains[:, 0, :states]
        information = information + arrival.information[:, states:, states:] - absorbed
    # A track that has failed gets no information at all, and so no NaN that a batch's gradient could share.
    sound = xp.isfinite(information).all((1, 2), keepdims=True)
    information = xp.where(sound, (information + information.mT) / 2, np.eye(count * own, dtype=information.dtype))
    return Eliminated(*_inverted(information), gains, owners)


def _inverted(information: Square) -> tuple[Square, PerTrack]:
    if is_numpy(information):
        return np.linalg.inv(information), np.linalg.slogdet(information)[1]  # pyright: ignore
    inverse, _, log_determinant = each(solve_pivoted, information, information[:, 0], axes=1)
    return inverse, log_determinant


def _with_colours(
    tracks: TrackProblem, terms: CostTerms, rows: Rows, count: int
) -> tuple[Square, Array, np.ndarray] | None:
    """Try shared passes, widening the gap between stations of one colour until the result is accurate.

    Return None if that would save too few passes.
    """
    assert tracks.lasting is not None
    heard, gap = np.asarray((rows.errors != 0).any((2, 4))), FIRST_GAP
    while (colouring := find_colouring(np.asarray(tracks.lasting.labels), heard, count, gap)) is not None:
        information, gains, owners = _by_shared_passes(tracks, terms, rows, colouring, heard)
        sound = np.nan_to_num(information, posinf=0, neginf=0)  # Failed tracks are ignored.
        rounding = 100 * np.finfo(sound.dtype).eps * np.abs(sound).max()
        if np.abs(sound - sound.mT).max() <= LOPSIDED + rounding:
            return information, gains, owners
        gap *= WIDENING
    return None


def _by_own_passes(tracks: TrackProblem, terms: CostTerms, rows: Rows, count: int) -> tuple[Square, Array, None]:
    """The measurements' information on the errors, and the gains, by one pass of the smoother for each error."""
    assert tracks.lasting is not None
    xp, labels, total = namespace(rows.residual), tracks.lasting.labels, count * rows.errors.shape[-1]

    def column(index: Array | int) -> tuple[Array, Array]:
        unit = (xp.arange(total) == index).astype(rows.residual.dtype)[None]
        pulled, move = _one_pass(tracks, terms, rows, labels, index, unit)
        return over_labels(labels, pulled, count).reshape(-1, total), move

    return *stacked_over(total, column, rows.residual), None


def _by_shared_passes(
    tracks: TrackProblem, terms: CostTerms, rows: Rows, colouring: Colouring, heard: np.ndarray
) -> tuple[Any, Any, np.ndarray]:
    """The information and the gains, by one pass for each error of a colour.

    Also return, for each epoch, the errors that those passes stand for.
    """
    assert tracks.lasting is not None
    labels, own = np.broadcast_to(tracks.lasting.labels, heard.shape), rows.errors.shape[-1]
    colours, owners = np.take_along_axis(colouring.colours[:, None], labels, 2), colouring.owners(labels, heard)
    batch, count = colouring.colours.shape
    # An owner of −1 is no station, and has the last of these columns.
    information, gains = np.zeros((batch, count, own, count + 1, own), rows.residual.dtype), []
    for index in range(colouring.passes * own):
        pulled, move = _one_pass(tracks, terms, rows, colours, index, None)
        where: Any = np.arange(batch)[:, None, None], labels, slice(None), owners[..., index // own, None]
        np.add.at(information[..., index % own], where, pulled)
        gains.append(move)
    errors = (np.maximum(owners, 0)[..., None] * own + np.arange(own)).reshape(*owners.shape[:2], -1)
    return information[:, :, :, :count].reshape(batch, count * own, -1), np.stack(gains, -1), errors


def _one_pass(
    tracks: TrackProblem, terms: CostTerms, rows: Rows, names: Any, index: Array | int, errors: Errors | None
) -> tuple[BySlot, Path]:
    """Each epoch's Bᵀ(B − A G), and G, for one error of the stations that have one name: a label, or a colour."""
    xp, own = namespace(rows.residual), rows.errors.shape[-1]
    unit = (names[..., None] * own + xp.arange(own, dtype="int32") == index).astype(rows.residual.dtype)
    score = pull_on_states(tracks, rows, unit, errors)
    move = response(tracks.dynamics(terms.density), terms.information, terms.scale, score, xp.zeros_like(score)).mean
    pulled = rows.score_of_errors(rows.of_errors(unit) - matvec(rows.states, move))
    if rows.gains is not None and terms.nuisances is not None:
        move = xp.concatenate([move, _applied(rows.gains, unit) - matvec(terms.nuisances.gains, move)], -1)
    return pulled, move


def _applied(slopes: Array, errors: BySlot) -> Array:
    return matvec(slopes.reshape(*slopes.shape[:3], -1), errors.reshape(*errors.shape[:2], -1))


def _untempered_rows(epochs: EpochData, scale: Array, path: Column, nuisances: Nuisances | None) -> Rows:
    return _rows(epochs, scale, path, nuisances, temper=False)


def _rows(
    epochs: EpochData,
    scale: Float[Array, "slots own lanes"],
    path: Column,
    nuisances: Nuisances | None,
    temper: bool = True,
) -> Rows:
    system, counts = screened(epochs)
    layout, (slots, own, _) = epochs.layout, scale.shape
    x = layout.to_solver(path)
    measured, others = design(system, x), prior_design(system, x)
    rows = jnp.concatenate([measured, others])
    weight = jnp.ones_like(measured[:, -1]) if epochs.loss is None else weighed(system, epochs.loss, measured[:, -1])[1]
    root = jnp.concatenate([jnp.sqrt(weight), jnp.ones_like(others[:, -1])])

    def slopes(unit: Float[Array, "slots own"]) -> Column:
        shifts = as_shifts(system.problem, unit[..., None] * scale, 1)
        return shift_slopes(system, x, shifts)(shifts)

    units = jnp.eye(slots * own, dtype=x.dtype).reshape(-1, slots, own)
    b = jnp.pad(jax.vmap(slopes, out_axes=1)(units), ((0, len(others)), (0, 0), (0, 0))) * root[:, None]
    a = layout.from_solver(rows[:, :-1].swapaxes(0, 1)).swapaxes(0, 1) * root[:, None]
    residual, (a, rest), gains = rows[:, -1] * root, jnp.split(a, [layout.states], 1), None
    if nuisances is not None:
        gains = product(nuisances.covariance, across(jnp.add, rest[:, :, None] * b[:, None]))
        a, b = a - product(rest, nuisances.gains), b - product(rest, gains)
        residual = residual - product(rest, nuisances.step)
    chi2 = across(jnp.add, residual**2)
    counts &= jnp.isfinite(chi2 + across(jnp.add, across(jnp.add, a)) + across(jnp.add, across(jnp.add, b)))
    root = jnp.sqrt(tempered(jnp.where(counts, chi2, 0))[1]) if temper and epochs.loss is None else 1.0
    return Rows(
        states=jnp.where(counts, a * root, 0),
        errors=jnp.where(counts, b * root, 0).reshape(len(b), slots, own, -1),
        residual=jnp.where(counts, residual * root, 0),
        gains=None if gains is None else jnp.where(counts, gains, 0).reshape(len(gains), slots, own, -1),
        normalisation=jnp.where(counts, normalisation(system, x, epochs.loss), 0),
    )
