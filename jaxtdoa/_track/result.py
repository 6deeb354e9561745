"""The result of `track`."""

import equinox as eqx
from jaxtyping import Array, Float

from .._solver.fix import Fix


class Track(Fix):
    """The estimates that `track` returns: a `Fix` whose last target axis is time, with some more fields.

    Each of the T epochs has its own state, covariance and status, so `position` is (..., T, d) and `ok` is (..., T). A
    track always has a `velocity`, and with a `Clock` it has a `drift`. `chi2` and `dof` are those of an epoch's own
    measurements, and `steps` counts the iterations of its track's last refinement. `Tracker.update` returns a `Track`
    of one epoch, which has no time axis.

    Attributes:
        acceleration: The level of white acceleration noise on each axis, as given or fitted, in m/s per √s, (..., d).
            It is not the target's acceleration. It is NaN for a motion that has no such level.
        log_likelihood: The log marginal likelihood of each track's observations, (...), by Laplace's method. The track
            and every bias and drift are integrated out under flat priors, and the stations' lasting errors under their
            own. A robust loss is normalised to a density.
        levels: The fitted parameters of the motion and the clock, as a dict of arrays, each (...). The keys are the
            motion's field names, `"clock_bias"` and `"clock_drift"`. It is `None` unless `motion` or `clock` was given.
        motion_state: The motion's k further states, (..., T, k), or `None` if it has none. For `ConstantAcceleration`
            they are the acceleration, in m/s².
        clock_jump: The detected jump of the bias since the epoch before, in metres, (..., T), or zero where there is
            none. It is `None` without a `Clock`.
        offset: Each station's fitted offset, (..., n), which is the given offset plus its estimated error. It belongs
            to the first kind that has an `offset_sigma`, and is in that kind's unit; without such a kind it is `None`.
            With `labels` there is one for each label, in rising order. A filter gives its latest estimate.
        offset_sigma: The posterior standard deviation of each `offset`. What the data cannot determine, such as a
            common part that a free bias absorbs, rests on the prior.
    """

    acceleration: Float[Array, "*tracks axes"]
    log_likelihood: Float[Array, "*tracks"]
    levels: dict[str, Float[Array, "*tracks"]] | None = eqx.field(default=None, kw_only=True)
    motion_state: Float[Array, "*tracks epochs own"] | None = eqx.field(default=None, kw_only=True)
    clock_jump: Float[Array, "*tracks epochs"] | None = eqx.field(default=None, kw_only=True)
    offset: Float[Array, "*tracks stations"] | None = eqx.field(default=None, kw_only=True)
    offset_sigma: Float[Array, "*tracks stations"] | None = eqx.field(default=None, kw_only=True)
