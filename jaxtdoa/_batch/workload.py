"""How much work a call is part of, which tells whether compiling it will pay."""

import contextlib
import contextvars
from collections.abc import Iterator

workload: contextvars.ContextVar[int] = contextvars.ContextVar("workload", default=0)
"""The number of targets in the whole job, where that is more than one call's batch."""


@contextlib.contextmanager
def working_on(targets: int) -> Iterator[None]:
    """Count each batch inside as part of a job of so many targets. A large job repeats even its small batches often."""
    token = workload.set(targets)
    try:
        yield
    finally:
        workload.reset(token)
