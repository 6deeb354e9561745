"""Closing wide gaps between the columns of an .xlsx sheet. fastexcel would hold every empty cell up to a stray one."""

import functools
import io
import re
import zipfile
from collections.abc import Collection

from .workbook_cells import Cells, column_letters, column_number

_COLUMN = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?(?<=\s)r=["'])([A-Za-z]+)""")


def without_gaps(data: bytes, sheets: Collection[Cells]) -> bytes:
    """The workbook with one empty column for each wide gap."""
    if not (changed := {cells.member.lower(): cells for cells in sheets if cells.gaps}):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(closed := io.BytesIO(), "w") as target:
        for name in source.namelist():
            content = source.read(name)
            target.writestr(name, _closed(content, changed[name.lower()]) if name.lower() in changed else content)
    return closed.getvalue()


def _closed(sheet: bytes, cells: Cells) -> bytes:
    @functools.cache
    def moved(letters: bytes) -> bytes:
        return column_letters(cells.moved(column_number(letters.decode()))).encode()

    return _COLUMN.sub(lambda match: match[1] + moved(match[2]), sheet)
