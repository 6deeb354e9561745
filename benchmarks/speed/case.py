"""What is to be measured, and what comes of it."""

from typing import NamedTuple

RATES, RANGES, TDOA = "range with rate", "range alone", "TDOA"


class Case(NamedTuple):
    contender: str
    targets: int
    problem: str = RATES
    precision: str = "float64"
    stations: int = 8
    trouble: str | None = None
    """What is wrong with one target in a hundred."""


class Agreement(NamedTuple):
    """How a contender's fixes compare with those that all are checked against."""

    share: float
    """The share of the checked fixes that agree."""
    worst: float
    """The largest difference in any coordinate, in its standard deviations."""
    steps: float | None
    """The mean number of iterations."""
    covariance: bool
    """Whether there was a covariance to check."""


class Measurement(NamedTuple):
    """Times are in seconds and sizes in bytes. Memory is the host's resident memory, and NaN where it is unknown."""

    targets: int
    seconds: float
    first_call: float
    compilations: int
    process_peak: float
    call_peak: float
    """How far one call raises the memory, with its results."""
    working: float
    """How far one call raises the memory, without its results."""
    scratch: float
    """The temporary buffers that XLA plans for a call."""
    agreement: Agreement

    @property
    def rate(self) -> float:
        return self.targets / self.seconds


class Absent(NamedTuple):
    """The reason why a case was not measured."""

    reason: str
    failed: bool


Results = dict[Case, Measurement | Absent]
