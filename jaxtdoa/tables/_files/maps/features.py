"""What the map formats share: a table's rows as points, and each target's as a line."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import polars as pl
from jaxtyping import Float

# A tenth of a millimetre, in degrees and in metres.
_DECIMALS = {"longitude": 9, "latitude": 9, "height": 4}
# Rows turned into text at a time, which bounds the memory.
_CHUNK_ROWS = 20_000
# Fractions of a second get as many digits as they need.
_ISO_8601 = "%Y-%m-%dT%H:%M:%S%.f"

PLACED = pl.col("longitude").is_not_null()


@dataclass(frozen=True)
class Features:
    """`cells` is the table, in numbers, booleans and text. `points` has a row for each of its rows.

    Its columns are `longitude` (null where there is no position), `latitude`, `height`, `time`, `name`, `status` and
    `summary`. Only `name` holds a user's text, since viewers take a description for HTML.
    """

    cells: pl.DataFrame
    points: pl.DataFrame
    lines: bool

    @classmethod
    def of(cls, table: pl.DataFrame, lines: bool, times: pl.Series | None) -> Self:
        if times is None and isinstance(table.schema.get("time"), pl.Datetime):
            times = table["time"]
        cells = pl.DataFrame([_plain(column) for column in table])
        labels = [name for name in ("station", "target", "epoch") if name in cells.columns]
        number = pl.col("time") if "time" in cells.columns and "epoch" not in labels else None
        if not labels and number is None:
            number = pl.int_range(1, pl.len() + 1)
        points = cells.with_columns(
            **_coordinates(cells),
            time=pl.lit(None, pl.String) if times is None else _plain(times),
            name=pl.concat_str(*labels, *([] if number is None else [number]), separator=" ", ignore_nulls=True),
            status=_status(cells),
            summary=_summary(cells),
        )
        return cls(cells, points.select(*_DECIMALS, "time", "name", "status", "summary"), lines)

    def chunks(self) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        return zip(self.cells.iter_slices(_CHUNK_ROWS), self.points.iter_slices(_CHUNK_ROWS))

    def where(self, rows: pl.Series) -> "Features":
        """The rows with these numbers."""
        return Features(self.cells[rows], self.points[rows], self.lines)

    def tracks(self) -> Iterator[tuple[object, "Features"]]:
        """Each target's label, or None, and its rows that have a position."""
        rows = self.points.with_columns(target=self.cells.get_column("target", default=None)).with_row_index()
        for target, index in rows.filter(PLACED).group_by("target", maintain_order=True).agg("index").iter_rows():
            yield target, self.where(pl.Series(index))

    def tally(self) -> str:
        ok = f", {(self.points['status'] == 'ok').sum():,} ok" if "status" in self.cells.columns else ""
        return f"{self.points.height:,} points{ok}"

    def path(self) -> list[pl.DataFrame]:
        """The line through the points, in parts that end on the date line where it crosses (RFC 7946, 3.1.9)."""
        parts = [
            pl.DataFrame(part, list(_DECIMALS), orient="row", nan_to_null=True)
            for part in _cut(self.points.select(*_DECIMALS).to_numpy())
        ]
        return [part.select(pl.col(name).round(digits) for name, digits in _DECIMALS.items()) for part in parts]


def coordinates(separator: str = ",") -> pl.Expr:
    """Longitude, latitude and, if there is one, height."""
    return pl.concat_str(map(decimal, _DECIMALS), separator=separator, ignore_nulls=True)


def decimal(name: str) -> pl.Expr:
    """With no exponent, which GPX does not allow."""
    return pl.col(name).cast(pl.Decimal(38, _DECIMALS[name]), strict=False).cast(pl.String)


def xml_text(text: pl.Expr) -> pl.Expr:
    """Escaped, and with the characters that XML cannot hold spelled out."""
    marks = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}
    spelled = {chr(code): chr(code).encode("unicode_escape").decode() for code in (*range(0x20), 0xFFFE, 0xFFFF)}
    return text.cast(pl.String).str.replace_many(spelled | marks)


def escaped(text: object) -> str:
    return pl.select(xml_text(pl.lit(text))).item()


def joined(rows: pl.DataFrame, *pieces: pl.Expr | str, separator: str = "") -> str:
    """The pieces of each row in turn. One that is null is left out."""
    text = pl.concat_str([pl.lit(piece) if isinstance(piece, str) else piece for piece in pieces], ignore_nulls=True)
    return rows.with_columns(_text=text)["_text"].str.join(separator).item()


def _plain(column: pl.Series) -> pl.Series:
    if column.dtype.is_float():
        return column.set(~column.is_finite().fill_null(True), None)
    if isinstance(column.dtype, pl.Datetime):
        if column.dtype.time_zone is None:
            return column.dt.to_string(_ISO_8601)
        return column.dt.convert_time_zone("UTC").dt.to_string(f"{_ISO_8601}Z")
    if column.dtype.is_temporal():
        return column.dt.to_string()
    return column if column.dtype.is_integer() or column.dtype == pl.Boolean else column.cast(pl.String)


def _coordinates(cells: pl.DataFrame) -> dict[str, pl.Expr]:
    given = {name: pl.col(name) if name in cells.columns else pl.lit(None) for name in _DECIMALS}
    longitude, latitude, height = (given[name].cast(pl.Float64).round(digits) for name, digits in _DECIMALS.items())
    # From −180 up to 180, which GPX leaves out.
    longitude -= 360 * ((longitude + 180) / 360).floor()
    return {"longitude": pl.when(latitude.abs() <= 90).then(longitude), "latitude": latitude, "height": height}


def _status(cells: pl.DataFrame) -> pl.Expr:
    if "status" not in cells.columns:
        return pl.lit(None, pl.String)
    return pl.col("status").cast(pl.String).str.replace_all(r"\W", " ")


def _summary(cells: pl.DataFrame) -> pl.Expr:
    """Such as "ok; sigma east 2.1 m; sigma north 3.4 m"."""
    names = [f"sigma_{name}" for name in ("east", "north", "up", "horizontal", "vertical")]
    sigmas = (
        pl.format(f"{name.replace('_', ' ')} {{}} m", pl.col(name).cast(pl.Float64, strict=False).round_sig_figs(3))
        for name in names
        if name in cells.columns
    )
    return pl.concat_str(_status(cells), *sigmas, separator="; ", ignore_nulls=True).replace("", None)


def _cut(points: Float[np.ndarray, "points 3"]) -> Iterator[Float[np.ndarray, "_ 3"]]:
    """Each step goes the short way round. A line needs two points."""
    crossings = np.flatnonzero(np.abs(np.diff(points[:, 0])) > 180) + 1
    entry = points[:0]
    for start, stop in pairwise([0, *crossings, len(points)]):
        part = np.concatenate([entry, points[start:stop]])
        if stop < len(points):
            last, side = points[stop - 1], np.sign(points[stop - 1, 0])
            step = points[stop] + [360 * side, 0, 0] - last
            crossing = last + step * (180 * side - last[0]) / step[0]
            part, entry = np.concatenate([part, [crossing]]), crossing[None] * [-1, 1, 1]
        if len(part) > 1:
            yield part
