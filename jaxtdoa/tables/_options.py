"""What a user says about a table beyond its cells."""

import codecs
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import jaxtdoa as jt

from ._columns import SIGMAS
from ._errors import TableError, quoted


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `jaxtdoa solve` and `solve_table`. Lengths are metres and angles radians."""

    bias: bool = True
    drift: bool = False
    static: bool = False
    earth_rotation: bool = False
    frame: Literal["local", "ecef"] | None = None
    speed: float = jt.SPEED_OF_LIGHT
    prior: Mapping[str, tuple[float, float]] | None = None  # mean and sigma of x, y, z, vx, vy or vz

    range_sigma: float | None = None
    range_rate_sigma: float | None = None
    range_difference_sigma: float | None = None
    range_rate_difference_sigma: float | None = None
    altitude_sigma: float | None = None
    azimuth_sigma: float | None = None
    elevation_sigma: float | None = None
    position_sigma: float | None = None

    loss: Literal["huber", "cauchy"] | None = None
    loss_scale: float | None = None
    exclude: int = 0
    within: tuple[Sequence[float], Sequence[float]] | None = None
    max_steps: int | None = None

    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None

    def __post_init__(self) -> None:
        for name in ("speed", "loss_scale", "max_steps", *SIGMAS):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise TableError(f"{flag(name)} must be a number above 0, not {value}")
        for name, choices in (("frame", "local ecef"), ("loss", "huber cauchy"), ("decimal", "point comma")):
            value = getattr(self, name)
            if value is not None and value not in choices.split():
                raise TableError(f"{flag(name)} must be {' or '.join(choices.split())}, not {quoted(value)}")
        if self.exclude < 0:
            raise TableError(f"--exclude must be 0 or more, not {self.exclude}")
        if self.loss_scale is not None and self.loss is None:
            raise TableError("--loss-scale needs --loss")
        if self.earth_rotation and self.frame == "local":
            raise TableError("--earth-rotation needs Earth-fixed coordinates, but --frame is local")
        if self.within is not None and not all(low <= high for low, high in zip(*self.within)):
            raise TableError("--within needs each lower bound to be at most its upper bound")
        for name, (mean, sigma) in (self.prior or {}).items():
            if not (math.isfinite(mean) and 0 < sigma < math.inf):
                raise TableError(f"--prior of {quoted(name)} needs a finite mean and a sigma above 0")
        if self.encoding is not None:
            try:
                b"\0\0\0\0".decode(codecs.lookup(self.encoding).name, "ignore")
            except (LookupError, ValueError):
                raise TableError(f"--encoding {quoted(self.encoding)} is no known text encoding") from None


def flag(name: str) -> str:
    """An option's name on the command line."""
    return "--" + name.replace("_", "-")
