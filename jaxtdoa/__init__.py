"""Position, clock bias and velocity from times of arrival and Doppler: fast, differentiable, honest about failure."""

from typing import TYPE_CHECKING

from ._lazy import lazy_exports

__version__ = "0.2.0"

if TYPE_CHECKING:
    from ._exports import *  # noqa: F403
else:
    __getattr__, __dir__ = lazy_exports(__name__)
