"""The choice of the device that the command computes on."""

import logging
import os
from typing import Literal

from jaxtdoa.tables import TableError

Device = Literal["cpu", "gpu"]

_GPU_PLATFORMS = ("cuda", "rocm", "gpu")


def use_device(device: Device | None) -> None:
    """Start JAX on the device that `--device` names, else on those of `JAX_PLATFORMS`, and else on the CPU.

    Raises:
        TableError: JAX cannot use that device.
    """
    # By default JAX takes 75% of a card's memory at once, however small the table is.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    own = os.environ.get("JAX_PLATFORMS", "")
    if device == "gpu":
        # An empty list lets JAX try every platform that is installed, and prefer a card.
        if _start(own if own.startswith(_GPU_PLATFORMS) else "") != "gpu":
            raise TableError(
                '--device gpu: JAX finds no GPU that it can use. For an NVIDIA card, install the extra "cuda" and '
                "check the driver with nvidia-smi. Leave out --device to use the CPU"
            )
    elif device is None and own:
        if _start(own) is None:
            raise TableError(f"JAX cannot start with JAX_PLATFORMS={own}. Unset it, or give --device cpu")
    else:
        _start("cpu")


def _start(platforms: str) -> str | None:
    """Start these platforms. The result is the one that JAX will compute on, or None if they cannot start."""
    import jax

    jax.config.update("jax_platforms", platforms)
    # JAX loads every plugin, even for a platform that it will not use, and logs a traceback for one that finds no card.
    level = logging.root.manager.disable
    logging.disable()
    try:
        return jax.default_backend()
    except (RuntimeError, AssertionError):  # JAX fails an assertion if it is asked only for CUDA and sees no card.
        return None
    finally:
        logging.disable(level)
