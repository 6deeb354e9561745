"""What the map formats share: a table's rows as points, and each target's points as a line.

Each call to Polars has a fixed cost, so nothing here loops over the targets.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import polars as pl

# These many decimals resolve a tenth of a millimetre, in degrees and in metres.
_DECIMALS = {"longitude": 9, "latitude": 9, "height": 4}
# This many rows are turned into text at a time, which bounds the memory.
_CHUNK_ROWS = 20_000
# Fractions of a second get as many digits as they need.
_ISO_8601 = "%Y-%m-%dT%H:%M:%S%.f"

PLACED = pl.col("longitude").is_not_null()
# These apply to the points of `Features.by_target`. A step of over 180° is taken to go the short way round.
FIRST, LAST = pl.col("track").is_first_distinct(), pl.col("track").is_last_distinct()
PAST_DATE_LINE = ~FIRST & (pl.col("longitude").diff().abs() > 180)


@dataclass(frozen=True)
class Features:
    """`cells` is the table, in numbers, booleans and text. `points` has a row for each of its rows.

    The columns of `points` are `longitude` (null where there is no position), `latitude`, `height`, `time`,
    `name`, `status` and `summary`. Only `name` holds a user's text, since viewers take a description for HTML.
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
        """Select the rows with these indices."""
        return Features(self.cells[rows], self.points[rows], self.lines)

    def by_target(self) -> "Features":
        """Select the rows that have a position, and group them by target in order of first appearance.

        `points` gains the columns `target`, which is the label or null; `track`, which identifies the target; and
        `tally` and `doubtful`, which count the target's points and say whether most of them are not ok.
        """
        labels = self.cells.get_column("target", default=None)
        points = self.points.with_columns(target=labels).with_row_index().filter(PLACED)
        points = points.with_columns(track=pl.col("index").first().over("target")).sort("track", maintain_order=True)
        doubtful = 2 * (pl.col("status") != "ok").sum() > pl.len()
        points = points.with_columns(tally=self._tally().over("track"), doubtful=doubtful.over("track"))
        return Features(self.cells[points["index"]], points, self.lines)

    def tally(self) -> str:
        """Count the rows, as in "1,200 points, 1,187 ok"."""
        return self.points.select(self._tally()).item()

    def _tally(self) -> pl.Expr:
        ok = [", ", _with_commas((pl.col("status") == "ok").sum()), " ok"] if "status" in self.cells.columns else []
        return _concatenated(_with_commas(pl.len()), " points", *ok)

    def paths(self, vertex: pl.Expr, separator: str) -> pl.DataFrame:
        """Return a row for each target that has a line, with `target`, `tally`, `doubtful` and a list of `parts`.

        A line is cut into parts where it crosses the date line (RFC 7946, 3.1.9). Each part is the text of its
        vertices, joined by `separator`.
        """
        vertices = _cut_at_date_line(self.by_target().points).filter(pl.len().over("part") > 1)
        about = pl.col("target", "tally", "doubtful").first()
        parts = vertices.with_columns(text=vertex).group_by("track", "part", maintain_order=True)
        parts = parts.agg(about, pl.col("text").str.join(separator))
        return parts.group_by("track", maintain_order=True).agg(about, parts="text")


def coordinates(separator: str = ",") -> pl.Expr:
    """Format the longitude, the latitude and, if there is one, the height."""
    return pl.concat_str(map(decimal, _DECIMALS), separator=separator, ignore_nulls=True)


def decimal(name: str) -> pl.Expr:
    """Format a coordinate without an exponent, which GPX does not allow."""
    return pl.col(name).cast(pl.Decimal(38, _DECIMALS[name]), strict=False).cast(pl.String)


def xml_text(text: pl.Expr) -> pl.Expr:
    """Escape text for XML, and spell out the characters that XML cannot hold."""
    marks = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}
    spelled = {chr(code): chr(code).encode("unicode_escape").decode() for code in (*range(0x20), 0xFFFE, 0xFFFF)}
    return text.cast(pl.String).str.replace_many(spelled | marks)


def track_name() -> pl.Expr:
    """Name a line in XML after its target."""
    return xml_text(pl.col("target")).fill_null("track")


def escaped(text: object) -> str:
    return pl.select(xml_text(pl.lit(text))).item()


def joined(rows: pl.DataFrame, *pieces: pl.Expr | str, separator: str = "") -> str:
    """Concatenate the pieces of each row, and then the rows. A piece that is null is left out."""
    return rows.with_columns(_text=_concatenated(*pieces))["_text"].str.join(separator).item()


def _concatenated(*pieces: pl.Expr | str) -> pl.Expr:
    return pl.concat_str([pl.lit(piece) if isinstance(piece, str) else piece for piece in pieces], ignore_nulls=True)


def _with_commas(count: pl.Expr) -> pl.Expr:
    backwards = count.cast(pl.String).str.reverse()
    return backwards.str.replace_all(r"(\d{3})\B", "$1,").str.reverse()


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
    # GPX allows longitudes from −180 up to, but not including, 180.
    longitude -= 360 * ((longitude + 180) / 360).floor()
    return {"longitude": pl.when(latitude.abs() <= 90).then(longitude), "latitude": latitude, "height": height}


def _status(cells: pl.DataFrame) -> pl.Expr:
    if "status" not in cells.columns:
        return pl.lit(None, pl.String)
    return pl.col("status").cast(pl.String).str.replace_all(r"\W", " ")


def _summary(cells: pl.DataFrame) -> pl.Expr:
    """Describe each row in a line such as "ok; sigma east 2.1 m; sigma north 3.4 m"."""
    names = [f"sigma_{name}" for name in ("east", "north", "up", "horizontal", "vertical")]
    sigmas = (
        pl.format(f"{name.replace('_', ' ')} {{}} m", pl.col(name).cast(pl.Float64, strict=False).round_sig_figs(3))
        for name in names
        if name in cells.columns
    )
    return pl.concat_str(_status(cells), *sigmas, separator="; ", ignore_nulls=True).replace("", None)


def _cut_at_date_line(points: pl.DataFrame) -> pl.DataFrame:
    """Number the parts of the lines in a column `part`, and add a vertex on each side of every crossing."""
    side = pl.col("longitude").shift().sign()
    step = {name: pl.col(name).diff() for name in _DECIMALS}
    share = (180 * side - pl.col("longitude").shift()) / (step["longitude"] + 360 * side)
    crossing = {
        name: (pl.col(name).shift() + share * step[name]).round(_DECIMALS[name]) for name in ("latitude", "height")
    }
    points = points.with_columns(part=(FIRST | PAST_DATE_LINE).cum_sum(), crosses=PAST_DATE_LINE)
    entries = points.with_columns(longitude=-180 * side, **crossing).filter("crosses")
    exits = entries.with_columns(-pl.col("longitude"), pl.col("part") - 1)
    return pl.concat([entries, points, exits]).sort("part", maintain_order=True)
