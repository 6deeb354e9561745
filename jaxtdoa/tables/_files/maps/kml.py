"""KML 2.2. Marks lie on the ground, because KML's heights are above the sea and ours above the ellipsoid."""

from collections.abc import Iterator

import polars as pl

from .features import PLACED, Features, coordinates, escaped, joined, xml_text

# The plots' blue and orange, as alpha, blue, green, red.
_COLOURS = {"ok": "ffb27200", "doubtful": "ff005ed5"}
# More names than this hide the map, so they are shown only in the list of places.
_MOST_NAMED = 50


def kml(features: Features) -> Iterator[str]:
    """A placemark for each row, with no geometry if it has no position, and then one for each line."""
    yield '<?xml version="1.0" encoding="UTF-8"?>\n<kml xmlns="http://www.opengis.net/kml/2.2">\n<Document>\n'
    for name, colour in _COLOURS.items():
        # A balloon would otherwise show the name and the data, and take a label in them for HTML.
        yield (
            f'<Style id="{name}"><IconStyle><color>{colour}</color><scale>0.6</scale></IconStyle>'
            f"<LabelStyle><scale>{0.8 if features.points.height <= _MOST_NAMED else 0}</scale></LabelStyle>"
            f"<LineStyle><color>{colour}</color><width>2</width></LineStyle>"
            "<BalloonStyle><text>$[description]</text></BalloonStyle></Style>\n"
        )
    for cells, points in features.chunks():
        yield _placemarks(cells, points)
    for target, track in features.tracks() if features.lines else ():
        yield _line("track" if target is None else target, track)
    yield "</Document>\n</kml>\n"


def _placemarks(cells: pl.DataFrame, points: pl.DataFrame) -> str:
    data = (
        f'<Data name="{escaped(column.name)}"><value>' + xml_text(pl.lit(column)) + "</value></Data>"
        for column in cells
    )
    return joined(
        points,
        "<Placemark>",
        "<name>" + xml_text(pl.col("name")) + "</name>",
        "<description>" + pl.col("summary") + "</description>",
        "<TimeStamp><when>" + pl.col("time") + "</when></TimeStamp>",
        "<styleUrl>#",
        pl.when(pl.col("status") != "ok").then(pl.lit("doubtful")).otherwise(pl.lit("ok")),
        "</styleUrl><ExtendedData>",
        *data,
        "</ExtendedData>",
        pl.when(PLACED).then("<Point><coordinates>" + coordinates() + "</coordinates></Point>"),
        "</Placemark>\n",
    )


def _line(name: object, track: Features) -> str:
    parts = [
        f"<LineString><tessellate>1</tessellate><coordinates>{joined(part, coordinates(), separator=' ')}"
        "</coordinates></LineString>"
        for part in track.path()
    ]
    if not parts:
        return ""
    geometry = parts[0] if len(parts) == 1 else f"<MultiGeometry>{''.join(parts)}</MultiGeometry>"
    style = "doubtful" if 2 * (track.points["status"] != "ok").sum() > track.points.height else "ok"
    return (
        f"<Placemark><name>{escaped(name)}</name><description>{track.tally()}</description>"
        f"<styleUrl>#{style}</styleUrl>{geometry}</Placemark>\n"
    )
