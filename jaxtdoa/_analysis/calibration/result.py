"""The result of `calibrate`: the fitted model, its uncertainty, and what the data left undetermined."""

import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import exact_products
from ..._equations.covariances import by_channel
from ..._equations.shared import Shifts
from ..._problem.model import Model
from ..._record import with_fields
from .equations import Square, prior_information
from .iterate import FitProgress
from .parameters import Parameters, Point

# A unit vector lies in the null space if the square of its part outside is below this. It is clear of the null space if
# the square of its part inside is below this.
OVERLAP = 1e-4
# A combination that rests on noise can be ten standard deviations off. So a value counts as undetermined if such
# combinations make up this fraction of its variance.
TAINT = 0.01
GAPS = (
    "{} common offset(s), which a free bias absorbs: each group's offsets were given zero mean",
    "{} shift(s) or turn(s) of the whole frame: the stations keep their given centre and orientation",
    "{} other combination(s) of offsets and positions: these stay as given, and their uncertainty is NaN",
    "{} combination(s) that rest on noise, as the targets spread too little: survey them, or move them about",
    "{} combination(s) of noise levels: these stay as given, and their uncertainty is NaN",
)


class Uncertainty(eqx.Module):
    """The standard deviations of the values that `calibrate` fitted, each in the unit of its value.

    An entry is NaN if the data do not determine that value, and `None` if it was not fitted.

    Attributes:
        offset: A list with an entry for each kind: (n,), or (..., n) if the offsets vary with time.
        position: (n, d), for the stations' coordinates.
        sigma: A list with an entry for each kind, (..., n), for the fitted sigmas.
        parameters: A dictionary with an array for each of the kinds' own parameters, by name and in its shape.
    """

    offset: list[Float[Array, "*targets stations"] | None]
    position: Float[Array, "stations axes"] | None
    sigma: list[Float[Array, "*targets stations"]] | None
    parameters: dict[str, Float[Array, "rows size"]] | None = None


class Calibration(eqx.Module):
    """The result of `calibrate`: the fitted model, its uncertainty, and what the data left undetermined.

    Attributes:
        model: The given model with the fitted values, ready for `solve` or `track`. Only these values carry a gradient.
        uncertainty: The standard deviations of the fitted values, each in its value's unit. `uncertainty.offset` and
            `uncertainty.sigma` are lists with an array for each kind, `uncertainty.position` is (n, d), and
            `uncertainty.parameters` is a dictionary by name. An entry is NaN if the data do not determine that value,
            and `None` if it was not fitted.
        covariance: (p, p), the covariance of the p fitted values. They are in this order: the n offsets of each
            `Range`, the n × d coordinates, and the kinds' own parameters in the alphabetical order of their names.
            Sigmas, and offsets that vary with time, are not among them.
        null_space: (p, p), the orthogonal projector onto the changes of those values that leave the fit the same.
        used: (...), whether each target counted. A target with no fix does not count. Nor does an outlier, whose
            chi-square per degree of freedom is over 50, and over 50 times that of the median target.
        chi2: (), the weighted sum of squared residuals of the targets that were used, and of the priors. The
            uncertainty rests on the model's sigmas, so if `chi2` is far from `dof`, fit them with `noise=True`.
        dof: (), the degrees of freedom of `chi2`.
        converged: (), whether the fit reached a minimum within `max_steps`.
        wander: With `time`, a list with an entry for each kind: (n,), by how much the rate of each offset wanders in
            one second, or `None` for a kind with no fitted offsets. Without `time` it is `None`.
    """

    model: Model
    uncertainty: Uncertainty
    covariance: Float[Array, "shifts shifts"]
    null_space: Float[Array, "shifts shifts"]
    used: Bool[Array, "*targets"]
    chi2: Float[Array, ""]
    dof: Int[Array, ""]
    converged: Bool[Array, ""]
    _gaps: Int[Array, " gaps"] = eqx.field(repr=False)
    wander: list[Float[Array, " stations"] | None] | None = None

    @property
    def undetermined(self) -> tuple[str, ...]:
        """What the data cannot determine, in words, or an empty tuple. Read it outside `jit` and `vmap`."""
        return tuple(text.format(count) for text, count in zip(GAPS, self._gaps.tolist()) if count)


@eqx.filter_jit
@exact_products()
def report(parameters: Parameters, point: Point, search: FitProgress, spurious: Square) -> Calibration:
    """Assemble the `Calibration`, and sort the null space into the kinds of gap that `GAPS` describes."""
    model, evaluation = parameters.model_at(point), search.evaluation
    shifts, used = evaluation.shifts, evaluation.sound & search.kept
    # A convention fixes the common offset and the frame, and all uncertainties are relative to that convention.
    rest, gaps = shifts.null, []
    for directions in _conventions(parameters, model, jnp.diag(shifts.null) < 1 - OVERLAP):
        before = jnp.trace(rest)
        for direction in directions:
            inside = rest @ direction
            size = inside @ inside
            null = direction @ shifts.null @ direction > (1 - OVERLAP) * (direction @ direction)
            fresh = null & (size > OVERLAP * (direction @ direction))
            rest -= jnp.where(fresh, jnp.outer(inside, inside) / jnp.where(fresh, size, 1), 0)
        gaps.append(before - jnp.trace(rest))
    lost = (jnp.diag(rest) > OVERLAP) | ((spurious**2).sum(1) > TAINT * jnp.diag(shifts.covariance))
    gaps += [jnp.trace(rest), (spurious != 0).any(0).sum().astype(rest.dtype)]
    covariance = jnp.where(lost[:, None] | lost[None], jnp.nan, shifts.covariance)
    offsets, positions, _, own = parameters.split(jnp.sqrt(jnp.diag(covariance)))
    kinds = [
        kind
        if index not in offsets or given._offset_sigma() is None
        else with_fields(kind, offset_sigma=offsets[index])
        for index, (kind, given) in enumerate(zip(model.kinds, parameters.model.kinds))
    ]
    model = with_fields(model, kinds=tuple(kinds))
    if positions is not None and (given := parameters.model.stations.position_sigma) is not None:
        spread = jnp.sqrt((positions**2).mean(-1))
        spread = jnp.where(parameters.fixed, jnp.broadcast_to(given.astype(spread.dtype), spread.shape), spread)
        model = with_fields(model, stations=with_fields(model.stations, position_sigma=spread))

    sigmas, silent = None, jnp.zeros_like(gaps[0])
    fitted = (parameters.prior_sigma() == jnp.inf).sum().astype(silent.dtype) - jnp.trace(shifts.null)
    if (noise := evaluation.noise) is not None:
        shares = jnp.where(jnp.diag(noise.null) > OVERLAP, jnp.nan, jnp.sqrt(jnp.diag(noise.covariance)) / 2)
        pairs = map(jnp.broadcast_arrays, (k.sigma for k in model.kinds), by_channel(parameters.structure, shares))
        sigmas, silent = [stop_gradient(sigma) * share for sigma, share in pairs], jnp.trace(noise.null)
    return Calibration(
        model=model,
        uncertainty=Uncertainty(
            [offsets.get(index) for index in range(len(model.kinds))], positions, sigmas, own or None
        ),
        covariance=covariance,
        null_space=shifts.null,
        used=used.reshape(evaluation.states.shape[:-1]),
        chi2=evaluation.chi2.sum(where=used) + prior_information(parameters) @ search.point.shift**2,
        dof=jnp.round(evaluation.dof.sum(where=used) - fitted).astype(jnp.int32),
        converged=search.converged,
        _gaps=jnp.round(jnp.stack([*gaps, silent])).astype(jnp.int32),
    )


def common_offsets(parameters: Parameters) -> list[Array]:
    """For each clock group, the change of the shifts that its bias could absorb."""
    structure = parameters.structure
    groups = np.array(structure.groups or [0] * structure.stations)
    biased = [index for index in parameters.ranges if structure.sees(index, "bias")]
    return [parameters.join(Shifts(dict.fromkeys(biased, jnp.asarray(groups == group)))) for group in set(groups)]


def _conventions(parameters: Parameters, model: Model, seen: Bool[Array, " shifts"]) -> list[list[Array]]:
    """Each clock group's common offset, and the rigid motions of the stations, over the shifts that are `seen`."""
    structure, common, rigid = parameters.structure, common_offsets(parameters), []
    if parameters.positions:
        arms, axes = model.stations.position, np.eye(structure.dimension, dtype=structure.dtype)
        arms = jnp.nan_to_num(arms - jnp.nanmean(arms, axis=0, keepdims=True))
        turns = [arms @ (np.outer(a, b) - np.outer(b, a)) for a, b in itertools.combinations(axes, 2)]
        rigid = [parameters.join(Shifts({}, motion)) for motion in (*map(jnp.asarray, axes), *turns)]
    return [[jnp.where(seen, direction, 0) for direction in directions] for directions in (common, rigid)]
