"""KML 2.2. Marks lie on the ground, because KML's heights are above the sea and ours above the ellipsoid."""

from collections.abc import Iterator

import polars as pl

from .features import PLACED, Features, coordinates, escaped, joined, track_name, xml_text

# These are the plots' blue and orange, in KML's order of alpha, blue, green and red.
_COLOURS = {"ok": "ffb27200", "doubtful": "ff005ed5"}
# More names than this hide the map, so they are shown only in the list of places.
_MOST_NAMED = 50


def kml(features: Features) -> Iterator[str]:
    """Write a placemark for each row, with no geometry if it has no position, and then one for each line."""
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
    if features.lines:
        paths = features.paths(coordinates(), separator=" ")
        for row in paths.select(track_name(), "tally", "doubtful", "parts").iter_rows():
            yield _line(*row)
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


def _line(name: str, tally: str, doubtful: bool, parts: list[str]) -> str:
    lines = [f"<LineString><tessellate>1</tessellate><coordinates>{part}</coordinates></LineString>" for part in parts]
    geometry = lines[0] if len(lines) == 1 else f"<MultiGeometry>{''.join(lines)}</MultiGeometry>"
    return (
        f"<Placemark><name>{name}</name><description>{tally}</description>"
        f"<styleUrl>#{'doubtful' if doubtful else 'ok'}</styleUrl>{geometry}</Placemark>\n"
    )
