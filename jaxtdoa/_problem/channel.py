"""A kind of measurement as the solver sees it."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from .vector import Scalar

ClosedForm = Literal["ranges", "bistatic", "azimuth", "bearing", "elevation", "altitude"]
"""The ways in which a start can be worked out from a kind's values. Those of `_solver/starts` read them."""

TRANSMITTER, TRANSMITTER_VELOCITY = "transmitter", "transmitter_velocity"
"""The names of a bistatic kind's station parameters."""


class Channel(NamedTuple):
    """All that the solver knows of a kind, apart from its arrays."""

    function: Callable[..., Scalar]
    """`function(target, station, *parameters)`, one station's value. It must be hashable: it keys compiled code."""
    uses: tuple[str, ...] = ()
    """The unknowns that the kind brings, beside position: "velocity", "bias", "drift"."""
    reads_all: bool = False
    """Whether the function also sees the unknowns that other kinds bring."""
    groups: tuple[int, ...] | None = None
    """Each station's clock group. Each group has its own bias or drift, whichever the kind uses."""
    per_station: bool = True
    """False for a kind with one value for each target, or for each pair."""
    reference: int | None = None
    """For differences, the station whose value is taken off the others'."""
    period: float | None = None
    """Residuals wrap at this."""
    needs_height: bool = False
    """Whether the kind has no meaning in 2D."""
    one_sided: bool = False
    """Whether a reflection can only make a row read long, as it does a station's own range."""
    pairs: int = 0
    """For differences between changing pairs, how many there are."""
    timed: bool = False
    """Whether the value comes from the signal's time of flight, and so depends on its speed."""
    in_seconds: bool = False
    """Whether the function's metres are divided by the signal's speed."""
    closed_form: ClosedForm | None = None
    """What its values are to a closed form. A model with none is solved from scattered starts."""
    has_transmitter: bool = False
    """Whether the signal starts at a transmitter. The function then allows for the Earth's rotation itself."""

    @property
    def is_on_compass(self) -> bool:
        """Whether the value is given from 0° to 360°, and not about zero."""
        return self.period == 360

    @property
    def reads_station_velocity(self) -> bool:
        return self.reads_all or "velocity" in self.uses

    @property
    def is_steep_at_station(self) -> bool:
        """Whether the value is a rate or an angle, whose slope grows without bound as the target nears the station."""
        return not self.reads_all and (self.period is not None or "velocity" in self.uses)

    def rows(self, stations: int) -> int:
        """How many rows the kind has, counting the reference of differences."""
        return stations if self.per_station else self.pairs or 1

    def sigmas(self, stations: int) -> int:
        """How many sigmas it has."""
        return stations if self.per_station or self.pairs else 1
