"""What is known of a target before it is measured."""

from jaxtyping import Array, Float

from .._arrays import Numbers, floats, optional_floats
from .._record import Record
from .geodesy import GEODETIC
from .state import State


class Prior(Record):
    r"""A Gaussian prior on the target's state, which is passed as `Model(prior=...)`.

    With the mean μ and the covariance P, it adds this term to the cost of the state x:

    $$
    (x - \mu)^\top P^{-1} (x - \mu)
    $$

    Each unknown that it covers counts as one more measurement, in `chi2` and in `dof`. It does not cover an unknown
    whose mean is NaN, or whose sigma or variance is NaN or infinite. So one fix can serve unchanged as the prior of the
    next: `Prior(fix.state, covariance=fix.covariance.matrix)`.

    Give `mean` with one of `sigma` and `covariance`. Any of `latitude`, `longitude` and `height` may be given beside
    those or instead of them, and these three need the frame `"ecef"`.

    Args:
        mean: The most likely state.
        sigma: The standard deviation of each component, as a `State`, in the units of `mean`. The prior does not cover
            a part that this leaves out.
        covariance: The covariance of the position alone, (..., d, d), or of all u unknowns of the model, (..., u, u),
            in the order position, bias, velocity, drift, speed error.
        latitude: A pair (mean, sigma), each a scalar or (...). The mean is in degrees north, and the sigma in metres
            along the meridian.
        longitude: A pair (mean, sigma), with the mean in degrees east and the sigma in metres along the parallel.
        height: A pair (mean, sigma), both in metres. The mean is the height above the WGS84 ellipsoid.

    Raises:
        TypeError: If `mean` or `sigma` is not a `State`, or a geodetic argument is not a pair.
        ValueError: If `mean` comes with both `sigma` and `covariance`, or with neither.
    """

    mean: State | None
    sigma: State | None
    covariance: Float[Array, "*targets unknowns unknowns"] | None
    geodetic: dict[str, tuple[Float[Array, "*targets"], ...]] | None = None  # Each (mean, sigma), by name.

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
