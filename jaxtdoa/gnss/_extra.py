"""The libraries of the `gnss` extra. Whatever needs one imports it from here, so that its absence has one message."""

from .._messages import TableError

try:
    import ncompress
    import sidereon
except ImportError as error:
    raise TableError(
        f"GNSS files need the 'gnss' extra, and {error.name} is missing: "
        "run pip install 'jaxtdoa[gnss]', or in a clone pip install '.[gnss]'"
    ) from None

__all__ = ["ncompress", "sidereon"]
