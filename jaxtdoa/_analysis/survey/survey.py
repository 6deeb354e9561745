"""`survey`: checking its arguments, calling the search on the host, and giving the positions their derivative."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._arrays import Numbers, floats, is_traced, without_gradient
from ..._record import with_fields
from ..checks import require
from .implicit import moving_position
from .result import StationSurvey, blank_survey

# The size is limited because the verdict factors dense matrices over all coordinates, and the search tries moves of
# every station.
MOST_STATIONS = 500


def survey(
    pairs: Numbers,
    ranges: Numbers,
    sigma: Numbers = 1.0,
    *,
    known: Numbers | None = None,
    known_sigma: Numbers = 0.0,
) -> StationSurvey:
    """Find the stations' positions from the ranges between them: anchor self-calibration, or network localisation.

    It needs no starting positions. The layout is the least-squares fit of the ranges that agree. A range that is too
    long by four sigmas, or too short by six, is left out as an outlier. Each station gets a status, which says whether
    the ranges determine its position.

    If no x or y is known, the first station is at the origin, the second lies along x, and the third lies on the side
    of positive y. A station that is not `OK`, or is in line with the earlier ones, is passed over for the next.

    The positions have derivatives in `ranges`, `sigma`, `known` and `known_sigma`. The search runs in NumPy, in
    float64, and under `jit` and `vmap` it is called back from JAX. The result has the wider float type of `ranges` and
    `known`.

    Args:
        pairs: (m, 2), the numbers of the two stations of each range, counted from 0. A pair may be absent, or repeated
            in either order. If `pairs` is traced, `known` must be given, as that tells the number of stations.
        ranges: (m,), the measured distances, in metres. NaN marks a missing range.
        sigma: A scalar or (m,), the standard deviations of the ranges, in metres. Repeats count as independent. An
            infinite sigma leaves a range out.
        known: (n, d) with d 2 or 3, known or rough positions in metres, with NaN for each coordinate that is not known.
            Without it the stations lie in a plane, and n is one more than the highest number in `pairs`.
        known_sigma: A scalar, (n,) or (n, d), the standard deviation of each known coordinate, in metres. Zero holds a
            coordinate.

    Returns:
        The positions, their uncertainty, and which ranges were used. Look at `status` before trusting a position.

    Raises:
        TypeError: If `pairs` are not whole numbers, or another argument is not real numbers.
        ValueError: If shapes do not agree, a pair names no station or the same one twice, a range or a position is
            infinite, a sigma is NaN or negative, a range's sigma is zero, or there are more than 500 stations.

    Example:
        >>> pairs = [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]]
        >>> found = jt.survey(pairs, [4.0, 5.0, 3.0, 3.0, 5.0, 4.0], sigma=0.01)
        >>> (np.round(found.position, 2) + 0).tolist(), bool(found.ok.all())
        ([[0.0, 0.0], [4.0, 0.0], [4.0, 3.0], [0.0, 3.0]], True)
        >>> stations = jt.Stations(found.position, position_sigma=found.position_sigma)
    """
    data = _checked(pairs, ranges, sigma, known, known_sigma)
    (count, axes), dtype = data[3].shape, np.promote_types(data[1].dtype, data[3].dtype)

    def typed(array: Any) -> np.ndarray:
        return np.asarray(array, dtype if array.dtype.kind == "f" else array.dtype)

    def on_host(pairs: Any, *numbers: Any) -> Any:
        from .locate import locate  # SciPy is slow to import, and few calls need it.

        return jax.tree.map(typed, locate(np.asarray(pairs, int), *(np.asarray(each, float) for each in numbers)))

    if is_traced(still := without_gradient(data)):
        blank = jax.tree.map(typed, (blank_survey(count, axes, len(data[1])), np.zeros((count, axes), bool)))
        found, held = jax.pure_callback(on_host, blank, *still, vmap_method="sequential")
    else:
        found, held = jax.device_put(on_host(*still))
    if not is_traced(data):
        return found
    numbers = (jnp.asarray(each).astype(dtype) for each in data[1:])
    return with_fields(found, position=moving_position(found, held, data[0], *numbers))


def _checked(pairs: Any, ranges: Any, sigma: Any, known: Any, known_sigma: Any) -> tuple[Any, ...]:
    """The arguments in their full shapes. Those that are not traced are in NumPy, so that nothing is compiled."""
    pairs = _pairs(pairs)
    ranges, sigma, known_sigma = (
        _numbers("ranges", ranges),
        _numbers("sigma", sigma),
        _numbers("known_sigma", known_sigma),
    )
    rows = (len(pairs),)
    require(ranges.shape == rows, f"ranges has shape {ranges.shape}, but needs {rows}: one for each pair")
    require(sigma.shape in ((), rows), f"sigma has shape {sigma.shape}, but must be a scalar or {rows}")
    if known is None:
        require(not is_traced(pairs), "pairs is traced, so give known to tell the number of stations; it may be NaN")
        require(known_sigma == 0, "known_sigma says how well positions are known, so it needs known")
        count = max(int(pairs.max()) + 1, 1)
    else:
        known = _numbers("known", known)
        wanted = f"known has shape {known.shape}, but needs (stations, 2) or (stations, 3)"
        require(known.ndim == 2 and known.shape[1] in (2, 3), wanted)
        count = len(known)
    require(count <= MOST_STATIONS, f"a survey takes at most {MOST_STATIONS} stations, not {count}")
    known = np.full((count, 2), np.nan, ranges.dtype) if known is None else known
    wanted = f"known_sigma has shape {known_sigma.shape}, but must be a scalar, ({count},) or {known.shape}"
    require(known_sigma.shape in ((), (count,), known.shape), wanted)
    known_sigma = _spread(known_sigma[:, None] if known_sigma.ndim == 1 else known_sigma, known.shape)
    sigma = _spread(sigma, rows)

    missing, unknown = ranges != ranges, known != known
    require((pairs >= 0) & (pairs < count), f"pairs must hold the numbers of stations, from 0 to {count - 1}")
    require(missing | (pairs[:, 0] != pairs[:, 1]), "pairs has a range from a station to itself")
    require(abs(ranges) != np.inf, "ranges must be finite, or NaN where one is missing")
    require(abs(known) != np.inf, "known must be finite, or NaN where a coordinate is not known")
    require(missing | (sigma > 0), "sigma must be above 0")
    require(unknown | (known_sigma >= 0), "known_sigma must not be negative or NaN")
    return pairs, ranges, sigma, known, known_sigma


def _pairs(given: Any) -> Int[Array | np.ndarray, "ranges 2"]:
    pairs = jnp.asarray(given) if is_traced(given) else np.array(given)
    wanted = f"pairs has shape {pairs.shape}, but needs (ranges, 2), with at least one range"
    require(pairs.ndim == 2 and pairs.shape[1] == 2 and len(pairs) > 0, wanted)
    if pairs.dtype.kind not in "iu":
        raise TypeError(f"pairs must hold the numbers of stations, but its type is {pairs.dtype}")
    return pairs


def _numbers(name: str, value: Any) -> Any:
    array = floats(name, value)
    return array if is_traced(array) else np.asarray(array)


def _spread(array: Any, shape: tuple[int, ...]) -> Any:
    return (jnp if is_traced(array) else np).broadcast_to(array, shape)
