"""The iteration of a calibration: solve for the targets, take a step in what they share, and repeat."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import exact_products, is_traced
from ..._solver.fix import Status
from ..._solver.solve import solve
from .equations import Solved, prior_information, solve_noise, solve_shifts
from .linearise import ReducedTerms, Unknowns, flatten, linearise
from .parameters import Parameters, Point

Mask = Bool[Array, " targets"]

# These statuses still serve. An uncalibrated model gives poor fits, and either of two mirror images tells the same
# about the stations.
USABLE = (Status.OK, Status.POOR_FIT, Status.AMBIGUOUS)
# A target is a blunder if its chi2 for each degree of freedom is this many times both 1 and the median target's.
# Gaussian noise does that about twice in a million, with one degree of freedom, and far less often with more.
BLUNDER = 50.0
SETTLED = 1e-4  # A decrease in chi2 this small is a step of a hundredth of a standard deviation.
STALLED = 0.25  # A search that cannot go on has still converged if the minimum is within half a standard deviation.


class Evaluation(NamedTuple):
    """The fit at one point: the next steps in the shifts and the noise, and each target's state and chi2."""

    shifts: Solved
    noise: Solved | None
    chi2: Float[Array, " targets"]
    dof: Float[Array, " targets"]
    sound: Mask
    states: Unknowns
    covariance: Float[Array, "targets unknowns unknowns"]


class FitProgress(NamedTuple):
    """The state of the iteration."""

    point: Point
    """The best point so far."""
    evaluation: Evaluation
    kept: Mask
    """The targets that are not blunders."""
    trial: Point
    length: Float[Array, ""]
    """The fraction of the full step that `trial` takes. It is zero if the trial changes the cost function itself, and
    the trial is then accepted without a test.
    """
    steps: Int[Array, ""]
    done: Bool[Array, ""]
    converged: Bool[Array, ""]


class Data(eqx.Module):
    """The inputs of a calibration."""

    parameters: Parameters
    observed: list[Array]
    known: Unknowns
    """The targets' surveyed states, with NaN for what was not surveyed."""
    within: Any
    surveyed: bool
    """Whether any target may have been surveyed. `unsurveyed` says whether any may not have been."""
    unsurveyed: bool

    def locate(self, point: Point) -> Unknowns:
        """Each target's best state at this point, or NaN if it has no fix.

        The free parts of a surveyed target are zero here, because the linear fit in `_terms` finds them.
        """
        if not self.unsurveyed:
            return jnp.nan_to_num(self.known)
        fix = solve(_model_at(self.parameters, point), self.observed, within=self.within)
        return _merge(self, fix.state, fix.status)

    def _terms(self, point: Point, x: Unknowns) -> ReducedTerms:
        """The targets' terms, with all targets along one axis."""
        parameters, found = self.parameters, jnp.isfinite(x).all(-1)
        free = jnp.isnan(self.known)

        def refine(x: Unknowns, _: None) -> tuple[Unknowns, ReducedTerms]:
            terms = linearise(parameters, point, self.observed, x, free)
            return jnp.where(free[..., :1], x, terms.estimate), terms

        # A surveyed target's bias, velocity and drift are linear, so one pass finds them and the next linearises there.
        passes = 2 if self.surveyed and parameters.structure.public > parameters.structure.dimension else 1
        passes += self.surveyed and parameters.structure.fits_speed  # The speed is not quite linear.
        terms = jax.lax.scan(refine, jnp.nan_to_num(x), length=passes)[1]
        terms = jax.tree.map(lambda leaf: leaf[-1].reshape(found.size, *leaf.shape[1 + found.ndim :]), terms)
        return terms._replace(sound=terms.sound & found.ravel() & jnp.isfinite(terms.chi2))

    @eqx.filter_jit
    @exact_products()
    def sound_terms(self, point: Point, x: Unknowns) -> ReducedTerms:
        """The targets' terms, which are zero for one that has no fix."""
        terms = self._terms(point, x)
        return _only(terms, terms.sound)

    @eqx.filter_jit
    @exact_products()
    def evaluate(self, point: Point, x: Unknowns, kept: Mask) -> Evaluation:
        parameters, terms = self.parameters, self._terms(point, x)
        used = _only(terms, terms.sound & kept)
        shifts = solve_shifts(parameters, point, used)
        noise = solve_noise(point, used, shifts) if parameters.noise else None
        return Evaluation(shifts, noise, terms.chi2, terms.dof, terms.sound, x, terms.covariance)


def _only(terms: ReducedTerms, chosen: Mask) -> ReducedTerms:
    return jax.tree.map(
        lambda leaf: jnp.where(chosen.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, jnp.zeros_like(leaf)), terms
    )


_model_at = eqx.filter_jit(Parameters.model_at)


@eqx.filter_jit
def _merge(data: Data, state: Any, status: Array) -> Unknowns:
    usable = jnp.isin(status, jnp.array([int(value) for value in USABLE], status.dtype))
    x = jnp.where(
        usable[..., None], jnp.nan_to_num(flatten(data.parameters.structure, state, status.shape, 0)), jnp.nan
    )
    return jnp.where(jnp.isnan(data.known[..., :1]), jnp.broadcast_to(x, data.known.shape), jnp.nan_to_num(data.known))


def search(data: Data, start: Point, max_steps: int) -> FitProgress:
    """Iterate until the fit converges. Outside `jit` the loop runs in Python, so it reuses the compiled `solve`."""

    def step(state: FitProgress) -> FitProgress:
        return _advance(data.parameters, state, data.evaluate(state.trial, data.locate(state.trial), state.kept))

    def goes_on(state: FitProgress) -> Array:
        return ~state.done & (state.steps < max_steps)

    kept = jnp.ones(data.known[..., 0].size, bool)
    blank = jax.tree.map(jnp.zeros_like, eqx.filter_eval_shape(data.evaluate, start, data.known, kept))
    no = jnp.zeros((), bool)
    state = FitProgress(start, blank, kept, start, jnp.zeros((), start.gain.dtype), jnp.zeros((), jnp.int32), no, no)
    if is_traced((data, state)):
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


@eqx.filter_jit
@exact_products()
def _advance(parameters: Parameters, state: FitProgress, new: Evaluation) -> FitProgress:
    """Accept or reject the trial point, and choose the next.

    The shifts take steps until they settle, and a step is halved whenever chi2 rises. Only then do the noise and the
    list of blunders change, because each of those changes what chi2 means.
    """
    old, belief = state.evaluation, prior_information(parameters)
    compared = state.kept & old.sound & new.sound
    rise = jnp.where(compared, new.chi2 - old.chi2, 0).sum() + belief @ (state.trial.shift**2 - state.point.shift**2)
    taken = (state.length == 0) | ((rise <= 0) & (2 * compared.sum() >= (state.kept & old.sound).sum()))
    point, evaluation = jax.tree.map(lambda a, b: jnp.where(taken, a, b), (state.trial, new), (state.point, old))
    length = jnp.where(taken, 1, state.length / 2)

    testable = evaluation.sound & (evaluation.dof > 0)
    misfit = jnp.where(testable, evaluation.chi2 / jnp.maximum(evaluation.dof, 1), jnp.nan)
    level = jnp.fmax(jnp.nanmedian(misfit), 1)
    # The first step is always tried, so that exact data under a generous sigma are fitted exactly.
    settled = (length**2 * evaluation.shifts.fall < SETTLED * level) & (state.steps > 0)
    kept = jnp.where(settled, ~(misfit > BLUNDER * level), state.kept)
    steady = (kept == state.kept).all()
    gain, calm = point.gain, True
    if evaluation.noise is not None:
        gain = jnp.where(settled & steady, gain * (1 + evaluation.noise.step), gain)
        calm = evaluation.noise.fall < SETTLED
    done = settled & steady & calm
    trial = Point(point.shift + jnp.where(settled, 0, length) * evaluation.shifts.step, gain)
    converged = done & (evaluation.shifts.fall < STALLED * level) & (evaluation.sound & kept).any()
    return FitProgress(point, evaluation, kept, trial, jnp.where(settled, 0, length), state.steps + 1, done, converged)
