"""What `solve` gives back."""

import enum

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from .._problem.state import State
from .._record import Record


class Status(enum.IntEnum):
    """The verdict on a fix. Of the faults, the first that applies is given."""

    OK = 0
    BAD_INPUT = 1
    """An infinite value, a sigma that is NaN or not positive, or a V that is not positive definite. Values are NaN."""
    TOO_FEW = 2
    """Fewer measurements than a position needs. Values are NaN."""
    LOW_PRECISION = 3
    """The float type cannot resolve the stated noise at these coordinates: use float64. Values are NaN."""
    DEGENERATE = 4
    """The geometry leaves the position undetermined in some direction. One best-fitting point; covariance NaN."""
    NOT_CONVERGED = 5
    """`max_steps` ran out. The last iterate."""
    OUTSIDE = 6
    """No candidate lies `within`. The best one."""
    POOR_FIT = 7
    """`chi2` is above its 99.9% point."""
    AMBIGUOUS = 8
    """Another minimum, `alternate`, fits about as well."""


class Covariance(Record):
    """`matrix` is in the order position, bias, velocity, drift, speed. What is undetermined is NaN."""

    matrix: Float[Array, "*targets unknowns unknowns"]
    _position: range = eqx.field(static=True, repr=False)
    _velocity: range = eqx.field(static=True, repr=False)

    @property
    def position(self) -> Float[Array, "*targets axes axes"]:
        return self._block(self._position)

    @property
    def velocity(self) -> Float[Array, "*targets axes axes"] | None:
        return self._block(self._velocity) if self._velocity else None

    def _block(self, columns: range) -> Float[Array, "*targets axes axes"]:
        return self.matrix[..., columns.start : columns.stop, columns.start : columns.stop]


class Fix(Record):
    """Estimates for a batch of targets. An unknown that the model lacks is None; an undetermined one is NaN."""

    state: State
    """Position, velocity, bias and drift, to pass on as `initial` or to `crlb`."""
    covariance: Covariance
    status: Int[Array, "*targets"]
    ok: Bool[Array, "*targets"]
    """`status == Status.OK`."""
    chi2: Float[Array, "*targets"]
    """The weighted squared residual."""
    dof: Int[Array, "*targets"]
    """Measurements used, less the rank of A."""
    steps: Int[Array, "*targets"]
    """Iterations from the start that won."""
    residuals: list[Float[Array, "*targets observations"]]
    """Observed less predicted, for each kind."""
    used: list[Bool[Array, "*targets observations"]]
    """Which measurements counted."""
    alternate: State
    """The rival solution, or NaN if there is none. It carries no gradient. For a `POOR_FIT` of `solve`, that includes
    one which fits about as well at the level of noise that the fit itself shows."""
    signal_speed: Float[Array, "*targets"] | None = eqx.field(default=None, kw_only=True)
    """The fitted speed of the signal, in m/s, for a model with a `speed_sigma`."""

    @property
    def position(self) -> Float[Array, "*targets axes"]:
        return self.state.position

    @property
    def velocity(self) -> Float[Array, "*targets axes"] | None:
        return self.state.velocity

    @property
    def bias(self) -> Float[Array, "*targets"] | Float[Array, "*targets groups"] | None:
        return self.state.bias

    @property
    def drift(self) -> Float[Array, "*targets"] | Float[Array, "*targets groups"] | None:
        return self.state.drift
