"""GeoJSON, as in RFC 7946."""

import json
from collections.abc import Iterator
from itertools import chain

import polars as pl

from .features import PLACED, Features, coordinates, joined


def geojson(features: Features) -> Iterator[str]:
    """Write a feature for each row, with a null geometry if it has no position, and then one for each line."""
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
    if not features.lines:
        return
    paths = features.paths("[" + coordinates() + "]", separator=",")
    for target, tally, parts in paths.select("target", "tally", "parts").iter_rows():
        line = ",".join(f"[{part}]" for part in parts)
        kind, line = ("LineString", line) if len(parts) == 1 else ("MultiLineString", f"[{line}]")
        properties = json.dumps({"description": tally} | ({} if target is None else {"target": target}))
        yield f'{{"type":"Feature","geometry":{{"type":"{kind}","coordinates":{line}}},"properties":{properties}}}'
