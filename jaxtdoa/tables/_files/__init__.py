"""Files and frames in and out. Only formats with fixed contents, such as GNSS files, name our columns."""

from .drafts import atomic_output
from .frames import is_pandas, to_pandas
from .labels import label_codes, label_keys
from .read import STANDARD_INPUT, Source, refuse_garbled
from .write import check_output, check_table_output, write_table

__all__ = [
    "STANDARD_INPUT",
    "Source",
    "atomic_output",
    "check_output",
    "check_table_output",
    "is_pandas",
    "label_codes",
    "label_keys",
    "refuse_garbled",
    "to_pandas",
    "write_table",
]
