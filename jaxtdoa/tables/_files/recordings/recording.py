"""What all formats of recordings have in common: samples, and the time and frequency at which they were taken."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Inexact

from ..._errors import Origin, TableError

Samples = Inexact[np.ndarray, "samples channels"]

# The limits on the sample rate, in Hz. Seismic records are above the first, and the fastest oscilloscopes below the
# second.
_LEAST_RATE, _MOST_RATE = 1e-2, 1e12


class MissingExtra(TableError):
    """A library of the `signals` extra is absent, which is no fault of one file."""


def library(name: str) -> Any:
    """Import a library of the `signals` extra, or raise an error that says how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise MissingExtra(
            f"recordings need the 'signals' extra, and {error.name or name} is missing: "
            "run pip install 'jaxtdoa[signals]', or in a clone pip install '.[signals]'"
        ) from None
    except OSError as error:
        raise MissingExtra(f"{name} is installed, but cannot load its library, libsndfile ({error})") from None


@dataclass(frozen=True)
class Stretch:
    """Samples that follow one another with no gap. Between two knots their rate is steady."""

    sample: Float[np.ndarray, " knots"]
    """The knots' indices in the file. The first is the stretch's first sample, and the last is one past its end."""
    time: Float[np.ndarray, " knots"]
    """The seconds from the recording's start to those knots."""
    centre: float | None = None
    """The radio frequency, in Hz, that IQ has at 0 Hz."""

    @staticmethod
    def steady(first: int, stop: int, time: float, rate: float, centre: float | None = None) -> "Stretch":
        return Stretch(np.array([first, stop], float), np.array([time, time + (stop - first) / rate]), centre)


@dataclass
class Recording:
    """A file whose header has been read."""

    path: str
    rate: float
    channels: int
    is_complex: bool
    stretches: list[Stretch]
    """The runs of samples with no gap, in order of time."""
    read: Callable[[int, int], Samples]
    """Returns `count` samples from the index `first`, in 32-bit floats.

    It raises `TableError` if the file is damaged.
    """
    close: Callable[[], None] = lambda: None
    """Frees what reading holds. The file may still be read afterwards."""
    start: Fraction | None = None
    """The seconds on `clock` from which the stretches count, if the file states any."""
    clock: Literal["UTC", "GPS"] | None = None
    """UTC counts from 1970, and GPS from the start of the week."""
    faults: list[str] = field(default_factory=list)
    """What is wrong with the file, though it can be used."""
    parts: tuple[str, ...] = ()
    """Any other files that it is read from."""

    @property
    def origin(self) -> Origin:
        return Origin(self.path)

    @property
    def centre(self) -> float | None:
        return self.stretches[0].centre

    def check(self) -> None:
        """Refuse what no format should give."""
        check_rate(self.rate, self.origin)
        if not self.stretches or self.channels < 1:
            raise self.origin.error("it holds no samples")


def check_rate(rate: object, origin: Origin) -> float:
    if isinstance(rate, bool) or not isinstance(rate, int | float) or not _LEAST_RATE <= rate <= _MOST_RATE:
        raise origin.error(f"its sample rate must be from {_LEAST_RATE:g} to {_MOST_RATE:g} Hz")
    return float(rate)


def cut_off(seconds: float, stated: float | None = None) -> str:
    """The fault of a file that ends early."""
    return (
        f"it is cut off after {seconds:.6g} s" + (f" of {stated:.6g} s" if stated else "") + ", and is used up to there"
    )
