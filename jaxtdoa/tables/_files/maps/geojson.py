"""GeoJSON, as in RFC 7946."""

import json
from collections.abc import Iterator
from itertools import chain

import polars as pl

from .features import PLACED, Features, coordinates, joined


def geojson(features: Features) -> Iterator[str]:
    """A feature for each row, with a null geometry if it has no position, and then one for each line."""
    yield '{"type":"FeatureCollection","features":['
    for index, text in enumerate(chain(_points(features), _lines(features))):
        yield (",\n" if index else "\n") + text
    yield "\n]}\n"


def _points(features: Features) -> Iterator[str]:
    point = pl.when(PLACED).then(pl.lit('{"type":"Point","coordinates":[') + coordinates() + "]}").fill_null("null")
    for cells, points in features.chunks():
        properties = pl.lit(cells.to_struct().struct.json_encode())
        yield joined(points, '{"type":"Feature","geometry":', point, ',"properties":', properties, "}", separator=",\n")


def _lines(features: Features) -> Iterator[str]:
    for target, track in features.tracks() if features.lines else ():
        if parts := [f"[{joined(part, '[', coordinates(), ']', separator=',')}]" for part in track.path()]:
            kind, line = ("LineString", parts[0]) if len(parts) == 1 else ("MultiLineString", f"[{','.join(parts)}]")
            properties = json.dumps({"description": track.tally()} | ({} if target is None else {"target": target}))
            yield f'{{"type":"Feature","geometry":{{"type":"{kind}","coordinates":{line}}},"properties":{properties}}}'
