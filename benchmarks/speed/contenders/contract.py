"""What each contender's `prepare(scene)` gives back, and the rule by which the hand-written ones stop."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

LAST_STEP = 0.1  # A step of fewer standard deviations than this is the last one.
MAX_STEPS = 20
FIXED_STEPS = 5  # Contenders that do not test for convergence take this many steps.


class Fixes(NamedTuple):
    """Targets are on the first axis. What a contender does not give is None."""

    position: np.ndarray
    velocity: np.ndarray | None = None
    covariance: np.ndarray | None = None
    steps: np.ndarray | None = None


def from_states(state: Any, covariance: Any = None, steps: Any = None) -> Fixes:
    """Make fixes from states in the order position, bias, velocity."""
    state, covariance, steps = (None if part is None else np.asarray(part) for part in (state, covariance, steps))
    return Fixes(state[:, :3], state[:, 4:] if state.shape[1] > 4 else None, covariance, steps)


def from_arrays(result: tuple[Any, ...]) -> Fixes:
    return from_states(*result)


def from_loop(result: list[tuple[Any, ...]]) -> Fixes:
    return from_states(*zip(*result))


class Solver(NamedTuple):
    run: Callable[[], Any]
    """Solves the batch, and returns only when its results are ready. This alone is timed."""
    read: Callable[[Any], Fixes] = from_arrays
    host_bytes: Callable[[Any], float] = lambda result: math.nan
    """The size of the results, if the work is done in the host's memory."""
    scratch: float = math.nan
    """The bytes of XLA's temporary buffers."""
