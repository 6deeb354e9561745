"""All that leans on XLA's habits, or on parts of JAX that are private or experimental. No result depends on any of it.

Each trick says what it is worth for range with rate at eight stations, and `python -m benchmarks.speed.tricks` measures
that again. One that fails on this JAX is skipped with a warning. `JAXTDOA_TRICKS=0` turns all of them off.
"""

import os
import warnings
from collections.abc import Callable
from typing import Any

import jax

ALL_OFF = os.environ.get("JAXTDOA_TRICKS") == "0"  # Read once, as JAX reads its own: compiled code outlives a change.
skipped: set[str] = set()


def trick(name: str, otherwise: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Mark a function as a faster way to do what `otherwise` does. It imports what is its own when it is called."""

    def guard(function: Callable[..., Any]) -> Callable[..., Any]:
        def attempt(*arguments: Any) -> Any:
            if ALL_OFF or name in skipped:
                return otherwise(*arguments)
            try:
                return function(*arguments)
            except (MemoryError, Warning):
                raise
            except Exception as error:
                failure = f"{type(error).__name__}: {error}".splitlines()[0]
            result = otherwise(*arguments)  # If this fails too, the trick was not to blame.
            if name not in skipped:
                skipped.add(name)
                message = f"jaxtdoa goes without {name} on JAX {jax.__version__}, and is slower but right ({failure})"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            return result

        return attempt

    return guard
