"""The values of options, from the texts that the command line gives."""

import math
from collections.abc import Mapping

from ._columns import AXES
from ._errors import TableError, listed, quoted

Bounds = Mapping[str, tuple[float | None, float | None]]


def parse_prior(texts: list[str]) -> dict[str, tuple[float, float]]:
    """The mean and sigma of each axis, from such as `z=1.5:0.2`."""
    return dict(map(_prior_of_axis, texts))


def _prior_of_axis(text: str) -> tuple[str, tuple[float, float]]:
    try:
        name, numbers = text.split("=")
        mean, sigma = map(float, numbers.split(":"))
    except ValueError:
        raise TableError(f"--prior takes AXIS=MEAN:SIGMA, such as z=1.5:0.2, not {quoted(text)}") from None
    return name.strip().lower(), (mean, sigma)


def parse_bounds(texts: list[str] | None, option: str) -> Bounds:
    """The ends of each axis, from such as `x=0:50`, `z=1.5` or `z=0:`. An end that is not given is None."""
    bounds: dict[str, tuple[float | None, float | None]] = {}
    for text in texts or ():
        try:
            axis, interval = text.split("=")
            low, high = interval.split(":") if ":" in interval or not interval else (interval, interval)
            before = bounds.get(name := axis.strip().lower(), (None, None))
            bounds[name] = float(low) if low else before[0], float(high) if high else before[1]
        except ValueError:
            raise TableError(f"{option} takes AXIS=LOW:HIGH, such as z=0: or x=-50:50, not {quoted(text)}") from None
    return bounds


def parse_within(texts: list[str]) -> tuple[list[float], list[float]]:
    """The lower and upper corner, in x, y and z. What is not given is infinite."""
    lower, upper = [-math.inf] * len(AXES), [math.inf] * len(AXES)
    for name, (low, high) in parse_bounds(texts, "--within").items():
        if name not in AXES:
            raise TableError(f"--within names {quoted(name)}, but can name only {listed(AXES)}")
        if low is not None and low == high:
            raise TableError(f"--within takes a range of {name}; for a known value, give --prior {name}=MEAN:SIGMA")
        axis = AXES.index(name)
        lower[axis], upper[axis] = -math.inf if low is None else low, math.inf if high is None else high
    return lower, upper
