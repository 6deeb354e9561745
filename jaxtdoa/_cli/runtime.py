"""JAX's global settings, which belong to the command and never to the library."""

import os
import warnings
from pathlib import Path

import jax
import platformdirs

# Anything quicker to compile is not worth a file: there would be new ones for every size of table.
_LEAST_COMPILE_SECONDS = 0.2


def prepare_jax() -> None:
    """Work in float64, and keep compiled code between runs if there is somewhere to keep it."""
    jax.config.update("jax_enable_x64", True)
    if folder := _cache_folder():
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_SECONDS)
        # A full disk or a damaged entry costs only the time to compile.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _cache_folder() -> Path | None:
    """JAXTDOA_CACHE if it is set, where empty means none, and otherwise the user's cache folder."""
    chosen = os.environ.get("JAXTDOA_CACHE")
    if chosen == "":
        return None
    try:
        folder = Path(chosen or platformdirs.user_cache_dir("jaxtdoa", appauthor=False))
        # The entries are code that will be run, so no one else may write them.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder
