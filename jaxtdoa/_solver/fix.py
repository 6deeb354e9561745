"""The results of `solve`: `Fix`, with its `Status` and its `Covariance`."""

import enum

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from .._problem.state import State
from .._record import Record


class Status(enum.IntEnum):
    """The verdict on a fix. If several faults apply, the status is the first of them in this order.

    `Fix.status` is an array of these integers, so compare it as in `fix.status == Status.AMBIGUOUS`.

    Attributes:
        OK: No fault was found.
        BAD_INPUT: An input is invalid, such as an infinite measurement, a sigma that is NaN or not positive, or a
            covariance that is not positive definite. The estimate is NaN.
        TOO_FEW: There are fewer measurements than the position needs. The estimate is NaN.
        LOW_PRECISION: The float type cannot resolve the stated noise at these coordinates. The estimate is NaN.
        DEGENERATE: The geometry leaves the position undetermined in some direction. The estimate is one of the points
            that fit best, and its covariance is NaN.
        NOT_CONVERGED: The iteration did not converge in `max_steps`. The estimate is the last iterate.
        OUTSIDE: No solution lies in the region `within`. The estimate is the best one outside it.
        POOR_FIT: The fit fails the chi-squared test: `chi2` is above the 99.9% quantile for its `dof`.
        AMBIGUOUS: A second solution, which is given as `alternate`, fits about as well.
    """

    OK = 0
    BAD_INPUT = 1
    TOO_FEW = 2
    LOW_PRECISION = 3
    DEGENERATE = 4
    NOT_CONVERGED = 5
    OUTSIDE = 6
    POOR_FIT = 7
    AMBIGUOUS = 8


class Covariance(Record):
    """The covariance of an estimate, or a Cramér-Rao bound. For a fix it is (AᵀV⁻¹A)⁻¹, eq. (28) of the paper.

    Attributes:
        matrix: The covariance of all u unknowns of the model, (..., u, u), in the order position, bias, velocity,
            drift, signal speed. The position and bias are in metres, and the others in m/s. The row and column of an
            undetermined unknown are NaN.
    """

    matrix: Float[Array, "*targets unknowns unknowns"]
    _position: range = eqx.field(static=True, repr=False)
    _velocity: range = eqx.field(static=True, repr=False)

    @property
    def position(self) -> Float[Array, "*targets axes axes"]:
        """The block of the position, (..., d, d), in m², along the stations' axes."""
        return self._block(self._position)

    @property
    def velocity(self) -> Float[Array, "*targets axes axes"] | None:
        """The block of the velocity, (..., d, d), in m²/s², or `None` if the model has no velocity."""
        return self._block(self._velocity) if self._velocity else None

    def _block(self, columns: range) -> Float[Array, "*targets axes axes"]:
        return self.matrix[..., columns.start : columns.stop, columns.start : columns.stop]


class Fix(Record):
    """The estimates that `solve` returns for a batch of targets, with their covariance and status.

    An unknown that the model does not have is `None`. One that a target's data leave undetermined is NaN.

    Attributes:
        state: The estimated position, velocity, bias, drift and speed error, as a `State` that can be passed on as
            `initial`, as a prior's mean, or to `crlb`.
        covariance: The `Covariance` of the estimate. Under a robust loss, it uses the loss's final weights.
        status: Each target's `Status`, as integers, (...).
        ok: Whether the status is `Status.OK`, (...).
        chi2: The weighted sum of squared residuals, bᵀV⁻¹b, (...), including the prior's. It is this plain sum under a
            robust loss too.
        dof: The degrees of freedom of `chi2`, (...): the number of measurements used, minus the rank of the Jacobian.
        steps: The number of Gauss-Newton iterations from the start that gave the estimate, (...).
        residuals: The observed minus the predicted values, as a list with the shapes and units of `observed`. That of a
            missing measurement is NaN, and an excluded measurement keeps its residual.
        used: Whether each measurement counted in the fit, as a list with the shapes of `observed`. If `exclude` drops
            the reference station of differences, the differences among the others still count. So `used` stays true,
            and `dof` falls by one.
        alternate: The second solution of an ambiguous fix, as a `State`, or NaN if there is none. A `POOR_FIT` of
            `solve` also has one if it would fit about as well at the noise level that the residuals show. It has no
            gradient.
        signal_speed: The fitted speed of the signal in m/s, (...), or `None` if the model has no `speed_sigma`.
    """

    state: State
    covariance: Covariance
    status: Int[Array, "*targets"]
    ok: Bool[Array, "*targets"]
    chi2: Float[Array, "*targets"]
    dof: Int[Array, "*targets"]
    steps: Int[Array, "*targets"]
    residuals: list[Float[Array, "*targets observations"]]
    used: list[Bool[Array, "*targets observations"]]
    alternate: State
    signal_speed: Float[Array, "*targets"] | None = eqx.field(default=None, kw_only=True)

    @property
    def position(self) -> Float[Array, "*targets axes"]:
        """The estimated position in metres, (..., d), in the frame of the stations."""
        return self.state.position

    @property
    def velocity(self) -> Float[Array, "*targets axes"] | None:
        """The estimated velocity in m/s, (..., d), or `None` if the model has no velocity."""
        return self.state.velocity

    @property
    def bias(self) -> Float[Array, "*targets"] | Float[Array, "*targets groups"] | None:
        """The estimated clock bias in metres, (...) or with k groups (..., k), or `None` if the model has none."""
        return self.state.bias

    @property
    def drift(self) -> Float[Array, "*targets"] | Float[Array, "*targets groups"] | None:
        """The estimated clock drift in m/s, (...) or with k groups (..., k), or `None` if the model has none."""
        return self.state.drift
