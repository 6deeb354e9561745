"""What `arrivals` and `correlations` return."""

from jaxtyping import Array, Float, Int

from .._record import Record


class Arrivals(Record):
    """When each of n stations heard an event, and at what frequency shift, as `arrivals` returns it.

    Station i records s(t − `time[i]`) exp(2πj `shift[i]` t), where s is the source's signal. Only differences can be
    measured, so the times have a mean of zero over the stations that heard the event, and so have the shifts. Every
    field is NaN for a station that did not hear it.

    Attributes:
        time: (..., n), in seconds. A later arrival has a greater time.
        time_sigma: (..., n), the standard deviation of each time, in seconds. The variance of a difference of two times
            is the sum of their squared sigmas.
        shift: (..., n), in Hz. A higher received frequency has a greater shift. It is NaN without `max_shift`.
        shift_sigma: (..., n), the standard deviation of each shift, in Hz. It is NaN without `max_shift`.
    """

    time: Float[Array, "*events n"]
    time_sigma: Float[Array, "*events n"]
    shift: Float[Array, "*events n"]
    shift_sigma: Float[Array, "*events n"]


class Correlations(Record):
    """The whitened cross-correlation of each of P pairs of stations over L lags, as `correlations` returns it.

    Attributes:
        pairs: (P, 2), the stations i < j of each pair, in the order of `numpy.triu_indices(n, 1)`.
        lag: (L,), in seconds: the time at station i minus the time at station j.
        envelope: (..., P, L), the magnitude of the correlation, which is about 1 where the two recordings are the same.
            With `max_shift` it is the greatest over the shifts. It is NaN beyond the pair's `max_delay`.
        threshold: (..., P), the height of the envelope at which a peak shows by itself that both stations heard the
            event.
        peak: (..., P), in seconds: the lag of the peak that was used, or NaN if the pair was not used.
    """

    pairs: Int[Array, "P 2"]
    lag: Float[Array, " L"]
    envelope: Float[Array, "*events P L"]
    threshold: Float[Array, "*events P"]
    peak: Float[Array, "*events P"]
