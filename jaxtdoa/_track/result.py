"""What `track` gives back."""

from jaxtyping import Array, Float

from .._solver.fix import Fix


class Track(Fix):
    """A `Fix` whose last target axis is time. It always has a velocity, and each epoch has its own status.

    `chi2` and `dof` are those of an epoch's own measurements, and `steps` counts the last refinement of its track.
    """

    acceleration: Float[Array, "*tracks axes"]
    """As given or fitted, for each axis."""
    log_likelihood: Float[Array, "*tracks"]
    """Of the observations, with the track and every bias and drift integrated out under flat priors."""
