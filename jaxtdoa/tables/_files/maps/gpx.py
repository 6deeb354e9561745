"""GPX 1.1. The table's columns are each point's extensions."""

import re
from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from .features import FIRST, LAST, PAST_DATE_LINE, PLACED, Features, decimal, joined, track_name, xml_text

_OPENING = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<gpx version="1.1" creator="jaxtdoa" xmlns="http://www.topografix.com/GPX/1/1" xmlns:jaxtdoa="urn:jaxtdoa:gpx">\n'
)


def gpx(features: Features) -> Iterator[str]:
    """Write a waypoint for each row or, if lines are asked for, a track for each target.

    A point must have a position, so the rows that have none are counted in the metadata and listed at the end.
    """
    placed = features.points.select(PLACED).to_series()
    unplaced = features.where((~placed).arg_true())
    remark = f"; {unplaced.points.height:,} with no position are under extensions" if not placed.all() else ""
    if features.points["height"].count():
        remark += "; heights are above the WGS84 ellipsoid, and not above sea level"
    yield f"{_OPENING}<metadata><desc>{features.tally()}{remark}</desc></metadata>\n"
    if features.lines:
        yield from _tracks(features.by_target())
    else:
        yield from _points("wpt", features.where(placed.arg_true()))
    if not placed.all():
        yield "<extensions>\n"
        for cells, points in unplaced.chunks():
            yield joined(points, "<jaxtdoa:unplaced>", *_extensions(cells), "</jaxtdoa:unplaced>\n")
        yield "</extensions>\n"
    yield "</gpx>\n"


def _tracks(features: Features) -> Iterator[str]:
    """Write a track for each target. A new segment starts past the date line, or a viewer would draw the long way."""
    opening = "<trk><name>" + track_name() + "</name><desc>" + pl.col("tally") + "</desc>\n<trkseg>\n"
    points = features.points.with_columns(
        before=pl.when(FIRST).then(opening).when(PAST_DATE_LINE).then(pl.lit("</trkseg>\n<trkseg>\n")),
        after=pl.when(LAST).then(pl.lit("</trkseg>\n</trk>\n")),
    )
    return _points("trkpt", replace(features, points=points), pl.col("before"), pl.col("after"))


def _points(tag: str, features: Features, before: pl.Expr | str = "", after: pl.Expr | str = "") -> Iterator[str]:
    for cells, points in features.chunks():
        yield joined(
            points,
            before,
            f'<{tag} lat="' + decimal("latitude") + '" lon="' + decimal("longitude") + '">',
            "<ele>" + decimal("height") + "</ele>",
            "<time>" + pl.col("time") + "</time>",
            "<name>" + xml_text(pl.col("name")) + "</name>",
            "<desc>" + pl.col("summary") + "</desc>",
            "<type>" + pl.col("status") + "</type>",
            "<extensions>",
            *_extensions(cells),
            f"</extensions></{tag}>\n",
            after,
        )


def _extensions(cells: pl.DataFrame) -> Iterator[pl.Expr]:
    for column in cells:
        # A clock's label is part of a column's name. What no XML name can hold is written as SQL/XML does.
        name = re.sub(r"^\d|\W|^$", lambda match: f"_x{ord(match[0] or ' '):04X}_", column.name, flags=re.ASCII)
        yield f"<jaxtdoa:{name}>" + xml_text(pl.lit(column)) + f"</jaxtdoa:{name}>"
