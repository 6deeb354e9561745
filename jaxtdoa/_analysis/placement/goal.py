"""The objective of a placement: a criterion of the Cramér-Rao bound over the targets."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._arrays import exact_products
from ..._problem.geodesic import geodesic
from ..._problem.geodesy import enu_rotation
from ..._problem.model import Model
from ..._problem.state import State
from ..._problem.vector import Vector, norm
from ..._solver.fix import Covariance
from ..forward import crlb
from .feasible import Siting

Scalar = Float[Array, ""]
Criterion = str | Callable[[Covariance], Array]
Noise = Callable[[Float[Array, "*targets stations"]], Array | Sequence[Array]]

CRITERIA = ("trace", "logdet", "worst")
# The worst case has a kink wherever two targets tie, so the search minimises a p-norm. Its p grows from the first of
# these values to the second.
SHARPNESS = (8.0, 2000.0)


class Goal(eqx.Module):
    model: Model
    targets: State
    weights: Float[Array, "*targets"]
    """The targets' weights, which sum to one."""
    missing: Bool[Array, " stations"]
    criterion: Criterion
    part: str
    noise: Noise | None

    def placed(self, siting: Siting) -> Model:
        """The model with its stations moved."""
        position = jnp.where(self.missing[:, None], jnp.nan, siting[0])
        model = eqx.tree_at(lambda model: model.stations.position, self.model, position)
        if len(siting) == 1:
            return model
        return eqx.tree_at(lambda model: model.stations.velocity, model, siting[1], is_leaf=lambda part: part is None)

    def judge(self, siting: Siting, elapsed: Scalar | float = 1.0) -> tuple[Scalar, Scalar]:
        """The objective to descend, and the criterion itself, when the fraction `elapsed` of the search has passed.

        The objective is a logarithm where it can be, so that its gradient has no unit. Neither value is finite if a
        target that counts has no bound.
        """
        bound = crlb(self._with_noise(self.placed(siting), siting), self.targets)
        counts = self.weights > 0
        if callable(self.criterion):
            values = jnp.asarray(self.criterion(bound)).astype(siting.dtype)
            if values.shape not in ((), counts.shape):
                raise ValueError(f"criterion gave shape {values.shape}, but needs () or the targets', {counts.shape}")
            value = (self.weights * jnp.where(counts, values, 0)).sum()
            return value, value
        block = getattr(bound, self.part).astype(siting.dtype)
        if self.model.surface:  # Only east and north are uncertain.
            place = jnp.broadcast_to(jnp.nan_to_num(self.targets.position), block.shape[:-1]).astype(siting.dtype)
            level = enu_rotation(place)[..., :2, :]
            with exact_products():
                block = level @ jnp.where(counts[..., None, None], block, 0) @ level.mT
        dimension = block.shape[-1]
        identity = jnp.broadcast_to(jnp.eye(dimension, dtype=block.dtype), block.shape)
        block = jnp.where(counts[..., None, None], block, identity)
        if self.criterion == "logdet":
            value = (self.weights * _log_determinant(block)).sum()
            return value / dimension, value
        traces = self.weights * jnp.trace(block, axis1=-2, axis2=-1)
        if self.criterion == "trace":
            return jnp.log(traces.sum()), traces.sum()
        power = SHARPNESS[0] * (SHARPNESS[1] / SHARPNESS[0]) ** elapsed
        soft = jax.nn.logsumexp(power * jnp.log(jnp.where(counts, traces, 1)), where=counts) / power
        return soft, traces.max() / self.weights.max()

    def _with_noise(self, model: Model, siting: Siting) -> Model:
        if self.noise is None:
            return model
        targets, stations = jnp.nan_to_num(self.targets.position).astype(siting.dtype)[..., None, :], siting[0]
        ends = [Vector(jnp.unstack(end, axis=-1)) for end in jnp.broadcast_arrays(targets, stations)]
        distance = geodesic(*ends).length if model.surface else norm(ends[0] - ends[1])
        factors = self.noise(distance)
        factors = factors if isinstance(factors, list | tuple) else [factors] * len(model.kinds)
        if len(factors) != len(model.kinds):
            raise ValueError(f"noise gave {len(factors)} factors, but the model has {len(model.kinds)} kinds")
        sigmas = []
        for kind, factor in zip(model.kinds, factors):
            sigma, factor = jnp.broadcast_arrays(
                jnp.asarray(kind.sigma, siting.dtype), jnp.asarray(factor, siting.dtype)
            )
            channel = kind._channel()[0]
            sigmas.append(sigma * factor if channel.per_station or channel.pairs else kind.sigma)
        return eqx.tree_at(lambda model: [kind.sigma for kind in model.kinds], model, sigmas)


def _log_determinant(matrix: Float[Array, "*targets axes axes"]) -> Float[Array, "*targets"]:
    """The log determinant by Gaussian elimination. A LAPACK call for each target would cost more than the bound."""
    pivot = matrix[..., :1, :1]
    rest = matrix[..., 1:, 1:] - matrix[..., 1:, :1] * (matrix[..., :1, 1:] / pivot)
    return jnp.log(pivot[..., 0, 0]) + (_log_determinant(rest) if rest.shape[-1] else 0)
