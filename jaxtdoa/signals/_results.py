"""What `arrivals` and `correlations` return."""

from jaxtyping import Array, Float, Int

from .._record import Record


class Arrivals(Record):
    """When each station heard an event, and at what frequency shift.

    Station i records s(t − `time[i]`) exp(2πj `shift[i]` t). Only differences can be measured, so the times have a mean
    of zero over the stations that heard the event, and so have the shifts. The other stations are NaN throughout.

    Attributes:
        time: (..., n), in seconds. A later arrival has a greater time.
        time_sigma: (..., n), in seconds. The difference of two times has the root of the sum of their squared sigmas.
        shift: (..., n), in Hz. A higher received frequency has a greater shift. NaN without `max_shift`.
        shift_sigma: (..., n), in Hz. NaN without `max_shift`.
    """

    time: Float[Array, "*events n"]
    time_sigma: Float[Array, "*events n"]
    shift: Float[Array, "*events n"]
    shift_sigma: Float[Array, "*events n"]


class Correlations(Record):
    """The whitened correlation of each of P pairs of stations, over L lags.

    Attributes:
        pairs: (P, 2), the stations i < j of each pair, in the order of `numpy.triu_indices(n, 1)`.
        lag: (L,), in seconds: the time at station i less that at station j.
        envelope: (..., P, L), about 1 where the two recordings are the same. With `max_shift` it is the greatest over
            the shifts. NaN beyond the pair's `max_delay`.
        threshold: (..., P), the height at which a peak shows by itself that both stations heard the event.
        peak: (..., P), in seconds: the lag of the peak that was used, or NaN if the pair was not used.
    """

    pairs: Int[Array, "P 2"]
    lag: Float[Array, " L"]
    envelope: Float[Array, "*events P L"]
    threshold: Float[Array, "*events P"]
    peak: Float[Array, "*events P"]
