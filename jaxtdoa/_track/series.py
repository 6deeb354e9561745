"""Operations along the time axis of (tracks, epochs, ...) arrays."""

from jax import lax
from jaxtyping import Array, Float, Int

from .._problem.vector import total
from .flow import EpochMask, PerEpoch, PerTrack, is_numpy, namespace

Indices = Int[Array, "tracks epochs"]


def places(like: Array) -> Int[Array, " epochs"]:
    return namespace(like).arange(like.shape[1], dtype="int32")


def at(values: Array, index: Indices) -> Array:
    """Take the values at other epochs. An index beyond either end gives the value at that end."""
    xp = namespace(values)
    index = xp.clip(index, 0, values.shape[1] - 1)
    return xp.take_along_axis(values, index[(..., *[None] * (values.ndim - 2))], 1)


def earlier(values: Array, first: Array | None = None) -> Array:
    """Each epoch's predecessor. The first epoch gets `first`, or itself."""
    return namespace(values).concatenate([values[:, :1] if first is None else first, values[:, :-1]], 1)


def later(values: Array) -> Array:
    """Each epoch's successor. The last epoch gets itself."""
    return namespace(values).concatenate([values[:, 1:], values[:, -1:]], 1)


def last_marked(marked: EpochMask) -> Indices:
    """For each epoch, the index of the nearest marked epoch at or before it, or −1 if there is none."""
    xp = namespace(marked)
    index = xp.where(marked, places(marked), -1)
    return xp.maximum.accumulate(index, 1) if is_numpy(index) else lax.cummax(index, 1)


def neighbours(marked: EpochMask) -> tuple[Indices, Indices]:
    """For each epoch, the indices of the nearest marked epochs at or before it and at or after it.

    If one side has none, both indices are those of the other side.
    """
    xp, count = namespace(marked), marked.shape[1]
    before, after = last_marked(marked), count - 1 - last_marked(marked[:, ::-1])[:, ::-1]
    return xp.where(before < 0, after, before), xp.where(after == count, before, after)


def interpolate(values: Float[Array, "tracks epochs size"], known: EpochMask, elapsed: PerEpoch) -> Array:
    """Interpolate linearly between the known epochs, and hold the first and last known values beyond them."""
    xp, (before, after) = namespace(values), neighbours(known)
    start, span = at(elapsed, before), at(elapsed, after) - at(elapsed, before)
    share = xp.where(span > 0, (elapsed - start) / span, 0)[..., None]
    return (1 - share) * at(values, before) + share * at(values, after)


def run_totals(values: PerEpoch, begins: EpochMask) -> PerEpoch:
    """For each epoch, the sum over its run. A run goes from an epoch that `begins` one up to the next such."""
    begins = begins | (places(begins) == 0)
    ends = later(begins) | (places(begins) == begins.shape[1] - 1)
    sums = values.cumsum(1)
    return at(sums, neighbours(ends)[1]) - at(sums - values, last_marked(begins))


def runs_holding(member: EpochMask, marked: EpochMask) -> EpochMask:
    """The unbroken runs of `member` epochs in which some epoch is `marked`."""
    return member & (run_totals((member & marked).astype("int32"), member != earlier(member)) > 0)


def peaks(values: PerEpoch, reach: int) -> EpochMask:
    """Mark the epochs whose value is the greatest within `reach` epochs. Of equal values, the last is marked."""
    xp, count = namespace(values), values.shape[1]
    padded = xp.pad(values, ((0, 0), (reach, reach)), constant_values=-xp.inf)
    highest = xp.ones(values.shape, "bool")
    for shift in range(reach):
        highest &= (values >= padded[:, shift : shift + count]) & (values > padded[:, reach + shift + 1 :][:, :count])
    return highest


def nearby_totals(values: Float[Array, "tracks epochs *core"], reach: int) -> Array:
    """For each epoch, the sum over those at most `reach` away."""
    xp, count = namespace(values), values.shape[1]
    padded = xp.pad(values, ((0, 0), (reach, reach), *[(0, 0)] * (values.ndim - 2)))
    return total(padded[:, shift : shift + count] for shift in range(2 * reach + 1))


def typical(values: PerEpoch, counted: EpochMask) -> PerTrack:
    """The median of each track's counted values, or zero if it has none."""
    xp, count = namespace(values), counted.sum(1, keepdims=True)
    middle = at(xp.sort(xp.where(counted, values, xp.inf), 1), (count - 1) // 2)
    return xp.where(count > 0, middle, 0)[:, 0]
