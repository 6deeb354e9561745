"""The search for a calibration: solve the targets, step what they share, and again."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import exact_products, is_traced
from ..._solver.fix import Status
from ..._solver.solve import solve
from .equations import Solved, solve_noise, solve_shifts, survey_information
from .linearise import Terms, Unknowns, flatten, linearise
from .parameters import Parameters, Point

Mask = Bool[Array, " targets"]

# A poor fit is what an uncalibrated model gives, and either of two mirror images tells the same of the stations.
USABLE = (Status.OK, Status.POOR_FIT, Status.AMBIGUOUS)
# A target is a blunder if its chi2 for each degree of freedom is this many times both 1 and the median target's.
# Gaussian noise does that about twice in a million, with one degree of freedom, and far less often with more.
BLUNDER = 50.0
SETTLED = 1e-4  # A fall in chi2 this small is a step of a hundredth of a standard deviation.
STALLED = 0.25  # A search that cannot go on has still converged if the minimum is within half a standard deviation.


class Survey(NamedTuple):
    """The fit at one point."""

    shifts: Solved
    noise: Solved | None
    chi2: Float[Array, " targets"]
    dof: Float[Array, " targets"]
    sound: Mask
    states: Unknowns
    covariance: Float[Array, "targets unknowns unknowns"]


class Search(NamedTuple):
    point: Point
    """The best so far."""
    survey: Survey
    kept: Mask
    """The targets that are no blunders."""
    trial: Point
    length: Float[Array, ""]
    """The share of the full step that `trial` takes; zero if it changes the cost itself, so that it stands untested."""
    steps: Int[Array, ""]
    done: Bool[Array, ""]
    converged: Bool[Array, ""]


class Data(eqx.Module):
    parameters: Parameters
    observed: list[Array]
    known: Unknowns
    """NaN where not surveyed."""
    within: Any
    surveyed: bool
    """Whether any target may be."""
    unsurveyed: bool

    def locate(self, point: Point) -> Unknowns:
        """Each target's best state at this point, or zero for a part that its linear fit will find. NaN for none."""
        if not self.unsurveyed:
            return jnp.nan_to_num(self.known)
        fix = solve(_model_at(self.parameters, point), self.observed, within=self.within)
        return _merge(self, fix.state, fix.status)

    def _terms(self, point: Point, x: Unknowns) -> Terms:
        """With the targets along one axis."""
        parameters, found = self.parameters, jnp.isfinite(x).all(-1)
        free = jnp.isnan(self.known)

        def refine(x: Unknowns, _: None) -> tuple[Unknowns, Terms]:
            terms = linearise(parameters, point, self.observed, x, free)
            return jnp.where(free[..., :1], x, terms.estimate), terms

        # A surveyed target's bias, velocity and drift are linear, so one pass finds them and the next stands on them.
        passes = 2 if self.surveyed and parameters.structure.public > parameters.structure.dimension else 1
        passes += self.surveyed and parameters.structure.fits_speed  # The speed is not quite linear.
        terms = jax.lax.scan(refine, jnp.nan_to_num(x), length=passes)[1]
        terms = jax.tree.map(lambda leaf: leaf[-1].reshape(found.size, *leaf.shape[1 + found.ndim :]), terms)
        return terms._replace(sound=terms.sound & found.ravel() & jnp.isfinite(terms.chi2))

    @eqx.filter_jit
    @exact_products()
    def sound_terms(self, point: Point, x: Unknowns) -> Terms:
        """The targets' terms, which are zero for one that has no fix."""
        terms = self._terms(point, x)
        return _only(terms, terms.sound)

    @eqx.filter_jit
    @exact_products()
    def survey(self, point: Point, x: Unknowns, kept: Mask) -> Survey:
        parameters, terms = self.parameters, self._terms(point, x)
        used = _only(terms, terms.sound & kept)
        shifts = solve_shifts(parameters, point, used)
        noise = solve_noise(point, used, shifts) if parameters.noise else None
        return Survey(shifts, noise, terms.chi2, terms.dof, terms.sound, x, terms.covariance)


def _only(terms: Terms, chosen: Mask) -> Terms:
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


def search(data: Data, start: Point, max_steps: int) -> Search:
    """Outside `jit` the loop is Python's, so that `solve` runs compiled as it is for any other caller."""

    def step(state: Search) -> Search:
        return _advance(data.parameters, state, data.survey(state.trial, data.locate(state.trial), state.kept))

    def goes_on(state: Search) -> Array:
        return ~state.done & (state.steps < max_steps)

    kept = jnp.ones(data.known[..., 0].size, bool)
    blank = jax.tree.map(jnp.zeros_like, eqx.filter_eval_shape(data.survey, start, data.known, kept))
    no = jnp.zeros((), bool)
    state = Search(start, blank, kept, start, jnp.zeros((), start.gain.dtype), jnp.zeros((), jnp.int32), no, no)
    if is_traced((data, state)):
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


@eqx.filter_jit
@exact_products()
def _advance(parameters: Parameters, state: Search, new: Survey) -> Search:
    """Take or refuse the trial, and choose the next.

    The shifts step until they settle, by half as far whenever chi2 rises. Only then do the noise and the list of
    blunders change, as each changes what chi2 means.
    """
    old, belief = state.survey, survey_information(parameters)
    compared = state.kept & old.sound & new.sound
    rise = jnp.where(compared, new.chi2 - old.chi2, 0).sum() + belief @ (state.trial.shift**2 - state.point.shift**2)
    taken = (state.length == 0) | ((rise <= 0) & (2 * compared.sum() >= (state.kept & old.sound).sum()))
    point, survey = jax.tree.map(lambda a, b: jnp.where(taken, a, b), (state.trial, new), (state.point, old))
    length = jnp.where(taken, 1, state.length / 2)

    misfit = jnp.where(survey.sound & (survey.dof > 0), survey.chi2 / jnp.maximum(survey.dof, 1), jnp.nan)
    level = jnp.fmax(jnp.nanmedian(misfit), 1)
    # The first step is always tried, so that exact data under a generous sigma are fitted exactly.
    settled = (length**2 * survey.shifts.fall < SETTLED * level) & (state.steps > 0)
    kept = jnp.where(settled, ~(misfit > BLUNDER * level), state.kept)
    steady = (kept == state.kept).all()
    gain, calm = point.gain, True
    if survey.noise is not None:
        gain, calm = jnp.where(settled & steady, gain * (1 + survey.noise.step), gain), survey.noise.fall < SETTLED
    done = settled & steady & calm
    trial = Point(point.shift + jnp.where(settled, 0, length) * survey.shifts.step, gain)
    converged = done & (survey.shifts.fall < STALLED * level) & (survey.sound & kept).any()
    return Search(point, survey, kept, trial, jnp.where(settled, 0, length), state.steps + 1, done, converged)
