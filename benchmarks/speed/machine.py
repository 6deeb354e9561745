"""The hardware and the versions that a run's figures belong to."""

import importlib.metadata
import os
import platform
import re
import shutil
import subprocess
from pathlib import Path

from .contenders import CONTENDERS


def describe() -> str:
    import jax  # It is imported only here, since the main process must not hold a GPU's memory.

    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    processor = next(iter(re.findall(r"model name\s*: (.*)", info)), platform.machine())
    vectors = next((f" with {name}" for flag, name in [("avx512f", "AVX-512"), ("avx2", "AVX2")] if flag in info), "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30

    versions = [f"Python {platform.python_version()}"]
    for package in dict.fromkeys(contender.needs for contender in CONTENDERS.values() if contender.needs != "cc"):
        versions += [f"{package} {found.version}" for found in importlib.metadata.distributions(name=package)][:1]
    if shutil.which("cc"):
        versions.append(subprocess.check_output(["cc", "--version"], text=True).splitlines()[0])
    return (
        f"{processor}{vectors}, {cores} cores, {memory:.0f} GiB, {platform.system()}. "
        f"JAX runs on: {jax.devices()[0].device_kind}.\n{', '.join(versions)}."
    )
