"""Work on all the cores that this process may use."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path


def cores() -> int:
    """How many cores this process may use, by its affinity and its container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *_quotas(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


@functools.cache
def _quotas(membership: Path, root: Path) -> list[int]:
    """The cores' worth of time that each control group around this process grants it, as a container's does."""
    quotas = []
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]  # Versions 1 and 2.
            for folder in (group, *group.parents) if not controllers or "cpu" in controllers.split(",") else ():
                with contextlib.suppress(OSError, ValueError):  # No such group here, or "max".
                    words = " ".join((root / controllers / folder / file).read_text() for file in files)
                    quota, period = map(int, words.split())
                    if quota > 0:
                        quotas.append(math.ceil(quota / period))
    return quotas


def start(work: Callable[[], object]) -> Future[object] | None:
    """Begin some work on another thread, if one can be had: once the main thread has ended, a pool takes no more."""
    with contextlib.suppress(RuntimeError):
        return _pool(os.getpid()).submit(work)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """It starts a thread only when none is idle. A forked process has lost those, and needs a pool of its own."""
    return ThreadPoolExecutor(1024, "jaxtdoa")
