"""A kind of measurement as the solver sees it."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from .vector import Scalar

ClosedForm = Literal["ranges", "bistatic", "azimuth", "bearing", "elevation", "altitude"]
"""The quantities from which `_solver/starts` can compute a start in closed form."""

TRANSMITTER, TRANSMITTER_VELOCITY = "transmitter", "transmitter_velocity"
"""The names of a bistatic kind's station parameters."""


class Channel(NamedTuple):
    """All that the solver knows of a kind, apart from its arrays."""

    function: Callable[..., Scalar]
    """`function(target, station, *parameters)` gives one station's value. It is hashed to look up compiled code."""
    uses: tuple[str, ...] = ()
    """The unknowns that the kind adds to the position: any of "velocity", "bias" and "drift"."""
    reads_all: bool = False
    """Whether the function also receives the unknowns that other kinds add."""
    groups: tuple[int, ...] | None = None
    """Each station's clock group. Each group has its own bias or drift, whichever the kind uses."""
    per_station: bool = True
    """Whether there is one value for each station, as opposed to one for each target or for each pair."""
    reference: int | None = None
    """For differences, the station whose value is subtracted from the others'."""
    period: float | None = None
    """For angles, the size of a full turn, at which residuals wrap."""
    needs_height: bool = False
    """Whether the kind has no meaning in 2D."""
    one_sided: bool = False
    """Whether multipath can only make a measurement read too long, as is true of a station's own range."""
    pairs: int = 0
    """The number of differences, if each names its own pair of stations, and otherwise zero."""
    timed: bool = False
    """Whether the value comes from the signal's time of flight, and so depends on its speed."""
    in_seconds: bool = False
    """Whether the function's metres are divided by the signal's speed."""
    closed_form: ClosedForm | None = None
    """Which quantity the values are, for a closed-form start. A model with none gets scattered starts."""
    has_transmitter: bool = False
    """Whether the signal starts at a transmitter. The function then allows for the Earth's rotation itself."""

    @property
    def is_on_compass(self) -> bool:
        """Whether the value is reported from 0° to 360°, and not in an interval centred on zero."""
        return self.period == 360

    @property
    def reads_station_velocity(self) -> bool:
        return self.reads_all or "velocity" in self.uses

    @property
    def is_steep_at_station(self) -> bool:
        """Whether the value is a rate or an angle, whose slope grows without bound as the target nears the station."""
        return not self.reads_all and (self.period is not None or "velocity" in self.uses)

    def rows(self, stations: int) -> int:
        """Count the kind's rows of A. Differences have a row for their reference too."""
        return stations if self.per_station else self.pairs or 1

    def sigmas(self, stations: int) -> int:
        """Count the kind's sigmas. Differences between pairs have one for each station."""
        return stations if self.per_station or self.pairs else 1
