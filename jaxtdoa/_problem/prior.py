"""What is known of a target before it is measured."""

from jaxtyping import Array, Float

from .._arrays import Numbers, floats, optional_floats
from .._record import Record
from .geodesy import GEODETIC
from .state import State


class Prior(Record):
    """A Gaussian prior. Each unknown that it covers counts as one more measurement, in `chi2` and in `dof`.

    Give `sigma` or `covariance`. It says nothing of an unknown whose mean is NaN, or whose spread is NaN or infinite,
    so a fix can be the next one's prior as it stands: `Prior(fix.state, covariance=fix.covariance.matrix)`.

    Args:
        mean: The most likely state.
        sigma: A standard deviation for each component, as a `State`. It says nothing of a part left out.
        covariance: (..., d, d) for the position alone, or a matrix over all of the model's unknowns, in the order
            position, bias, velocity, drift, speed error.
        latitude: A mean in degrees and a sigma in metres on the ground, each a scalar or (...). It needs the frame
            `"ecef"`, and may stand alone or beside the rest.
        longitude: Likewise.
        height: Likewise, with the mean in metres above the ellipsoid.
    """

    mean: State | None
    sigma: State | None
    covariance: Float[Array, "*targets unknowns unknowns"] | None
    geodetic: dict[str, tuple[Float[Array, "*targets"], ...]] | None = None
    """The mean and sigma of each of latitude, longitude and height that was given."""

    def __init__(
        self,
        mean: State | None = None,
        *,
        sigma: State | None = None,
        covariance: Numbers | None = None,
        latitude: tuple[Numbers, Numbers] | None = None,
        longitude: tuple[Numbers, Numbers] | None = None,
        height: tuple[Numbers, Numbers] | None = None,
    ) -> None:
        given = zip(GEODETIC, (latitude, longitude, height))
        self.geodetic = {name: _mean_and_sigma(name, pair) for name, pair in given if pair is not None} or None
        if self.geodetic is None or any(part is not None for part in (mean, sigma, covariance)):
            if not isinstance(mean, State) or not isinstance(sigma, State | None):
                raise TypeError("Prior.mean and Prior.sigma must each be a State")
            if (sigma is None) == (covariance is None):
                raise ValueError("Prior needs one of sigma and covariance")
        self.mean = mean
        self.sigma = sigma
        self.covariance = optional_floats("Prior.covariance", covariance)


def _mean_and_sigma(name: str, pair: object) -> tuple[Array, ...]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"Prior.{name} must be (mean, sigma), with the sigma in metres, not {pair!r}")
    return tuple(floats(f"Prior.{name}", part) for part in pair)
