"""What `track` gives back."""

import equinox as eqx
from jaxtyping import Array, Float

from .._solver.fix import Fix


class Track(Fix):
    """A `Fix` whose last target axis is time. It always has a velocity, and each epoch has its own status.

    With a `Clock` it has a drift too. `chi2` and `dof` are those of an epoch's own measurements, and `steps` counts the
    last refinement of its track.
    """

    acceleration: Float[Array, "*tracks axes"]
    """The level of white acceleration for each axis, as given or fitted. It is NaN for a motion that has none."""
    log_likelihood: Float[Array, "*tracks"]
    """Of the observations, with the track and every bias and drift integrated out under flat priors."""
    levels: dict[str, Float[Array, "*tracks"]] | None = eqx.field(default=None, kw_only=True)
    """With `motion` or `clock`, what was fitted: by the motion's field, and as "clock_bias" and "clock_drift"."""
    motion_state: Float[Array, "*tracks epochs own"] | None = eqx.field(default=None, kw_only=True)
    """The motion's own states, if it has any. For `ConstantAcceleration` they are the acceleration, in m/s²."""
    clock_jump: Float[Array, "*tracks epochs"] | None = eqx.field(default=None, kw_only=True)
    """With a `Clock`, by how many metres the bias is found to have jumped since the epoch before, or zero."""
    offset: Float[Array, "*tracks stations"] | None = eqx.field(default=None, kw_only=True)
    """With an `offset_sigma`, each station's fitted offset: the given one, and its error. It is that of the first kind
    that has such a sigma, in that kind's unit. A filter gives its latest."""
    offset_sigma: Float[Array, "*tracks stations"] | None = eqx.field(default=None, kw_only=True)
    """How well each is known now. What the data cannot tell, as a part that a free bias absorbs, rests on the prior."""
