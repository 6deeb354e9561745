"""Reading and writing files and frames.

Most of this folder handles cells without knowing what they mean. Some parts do name standard columns: the readers of
formats with fixed contents, the parser of degrees, the check on a workbook's `toa`, and the writers of maps.
"""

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
