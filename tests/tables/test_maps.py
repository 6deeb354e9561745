"""GeoJSON, KML and GPX, as other people's readers see them."""

import json
import re
from datetime import UTC, datetime
from itertools import pairwise
from xml.etree import ElementTree

import fastkml
import geojson
import gpxpy
import pandas as pd
import polars as pl
import pytest

from jaxtdoa.tables import TableError, write_table

FORMATS = ["geojson", "kml", "gpx"]
LABELS = ["007", "1e5", "Süd 東", '<b onload="x">&amp;', "]]>", "=1+1", "a\tb\r\nc", "{0} $[name] \\"]
FIXES = pl.DataFrame(
    {
        "epoch": ["a", "b", "c"],
        "status": ["ok", "too_few", "ambiguous"],
        "latitude": [-33.8575, None, 1e-7],
        "longitude": [151.211, None, 180.0],
        "height": [12.5, None, None],
        "sigma_east": [0.25, None, float("inf")],
    }
)


def written(tmp_path, table, suffix, **options):
    write_table(table, path := tmp_path / f"f.{suffix}", **options)
    return path


def read(path):
    """Each point's cells and coordinates, and each line's parts."""
    points, lines = [], []
    if path.suffix == ".geojson":
        collection = geojson.loads(path.read_text("utf-8"))
        assert collection.is_valid
        # That library rounds coordinates.
        for feature in json.loads(path.read_text("utf-8"))["features"]:
            kind, place = (feature["geometry"] or {"type": "Point", "coordinates": None}).values()
            if kind == "Point":
                points.append((feature["properties"], place and tuple(place)))
            else:
                lines.append([place] if kind == "LineString" else place)
    elif path.suffix == ".kml":
        for mark in fastkml.KML.parse(path, validate=True).features[0].features:
            if mark.extended_data:
                cells = {data.name: data.value for data in mark.extended_data.elements}
                points.append((cells, mark.geometry and mark.geometry.coords[0]))
            else:
                line = mark.geometry
                lines.append([line.coords] if line.geom_type == "LineString" else [part.coords for part in line.geoms])
    else:
        gpx = gpxpy.parse(path.read_text("utf-8"))
        assert gpx.version == "1.1"

        def place(point):
            return tuple(part for part in (point.longitude, point.latitude, point.elevation) if part is not None)

        def cells(elements):
            return {element.tag.partition("}")[2]: element.text for element in elements}

        points += [(cells(point.extensions), place(point)) for point in [*gpx.waypoints, *gpx.walk(only_points=True)]]
        points += [(cells(unplaced), None) for unplaced in gpx.extensions]
        lines += [[list(map(place, segment.points)) for segment in track.segments] for track in gpx.tracks]
    return points, lines


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("frame", [lambda table: table, lambda table: pd.DataFrame(table.to_dict(as_series=False))])
def test_every_fix_is_there_with_its_status_and_uncertainty(tmp_path, suffix, frame):
    points, lines = read(written(tmp_path, frame(FIXES), suffix))
    found = {cells["epoch"]: (cells["status"], place) for cells, place in points}
    assert found == {"a": ("ok", (151.211, -33.8575, 12.5)), "b": ("too_few", None), "c": ("ambiguous", (-180, 1e-7))}
    assert float(points[0][0]["sigma_east"]) == 0.25
    assert lines == []


@pytest.mark.parametrize("suffix", FORMATS)
def test_labels_stay_text(tmp_path, suffix):
    table = pl.DataFrame({"epoch": LABELS, "latitude": 1.0, "longitude": 2.0, 'bias_<G "1>': 3.0})
    points, _ = read(written(tmp_path, table, suffix))
    assert [cells["epoch"] for cells, _ in points] == LABELS


@pytest.mark.parametrize("suffix", ["kml", "gpx"])
def test_what_xml_cannot_hold_is_spelled_out_and_no_label_is_in_a_description(tmp_path, suffix):
    table = FIXES.with_columns(target=pl.lit("<i>\x1b\0\uffff"), status=pl.lit("<i>"))
    elements = list(ElementTree.parse(written(tmp_path, table, suffix, lines=True)).iter())
    assert r"<i>\x1b\x00\uffff a" in [element.text for element in elements if element.tag.endswith("}name")]
    descriptions = [element.text for element in elements if re.search("}desc", element.tag)]
    assert descriptions and not any("<" in text for text in descriptions)


def test_gpx_has_no_exponent_in_a_coordinate(tmp_path):
    assert 'lat="0.000000100" lon="-180.000000000"' in written(tmp_path, FIXES, "gpx").read_text()


@pytest.mark.parametrize("suffix", FORMATS)
def test_each_target_has_a_line_that_is_cut_at_the_date_line(tmp_path, suffix):
    table = pl.DataFrame(
        [("ship", 178, 0), ("buoy", 5, 5), ("ship", 179, 1), ("ship", None, None), ("ship", -177, 5), ("buoy", 6, 6)],
        {"target": pl.String, "longitude": pl.Float64, "latitude": pl.Float64},
        orient="row",
    )
    back = pl.DataFrame({"target": "ship", "longitude": [-179.0, 179.0, 178.0], "latitude": [6.0, 8.0, 9.0]})
    points, (ship, buoy) = read(written(tmp_path, pl.concat([table, back]), suffix, lines=True))
    assert len(points) == 9
    assert [list(map(tuple, part)) for part in buoy] == [[(5, 5), (6, 6)]]
    assert len(ship) == 3
    assert all(abs(a[0] - b[0]) <= 3 for part in ship for a, b in pairwise(part))
    if suffix != "gpx":
        ends = [tuple(end) for before, after in pairwise(ship) for end in (before[-1], after[0])]
        assert ends == [(180, 2), (-180, 2), (-180, 7), (180, 7)]


@pytest.mark.parametrize("suffix", FORMATS)
def test_tracks_that_span_pieces_keep_their_points_and_their_counts(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr("jaxtdoa.tables._files.maps.features._CHUNK_ROWS", 700)
    targets, north = ["b", "a", "b"] * 600, [row / 100 for row in range(1800)]
    table = pl.DataFrame({"target": targets, "status": "ok", "longitude": [170.0, -170, 171] * 600, "latitude": north})
    path = written(tmp_path, table, suffix, lines=True)
    assert re.findall(r"[\d,]+ points, [\d,]+ ok", path.read_text())[-2:] == [
        "1,200 points, 1,200 ok",
        "600 points, 600 ok",
    ]
    assert [list(map(len, line)) for line in read(path)[1]] == [[1200], [600]]


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_table_longer_than_one_piece_is_whole(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr("jaxtdoa.tables._files.maps.features._CHUNK_ROWS", 2)
    assert len(read(written(tmp_path, pl.concat([FIXES] * 3), suffix))[0]) == 9


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("rows", [FIXES[1], FIXES[:2], FIXES.clear()])
def test_too_few_places_for_a_line_still_make_a_file(tmp_path, suffix, rows):
    assert len(read(written(tmp_path, rows, suffix, lines=True))[0]) == rows.height


def test_dates_are_given_in_utc(tmp_path):
    moment = datetime(2026, 3, 4, 0, 49, 28, 250000, UTC)
    table = FIXES[0].with_columns(time=pl.lit(moment).dt.convert_time_zone("Asia/Tokyo"))
    assert gpxpy.parse(written(tmp_path, table, "gpx").read_text()).waypoints[0].time == moment
    [mark] = fastkml.KML.parse(written(tmp_path, table, "kml"), validate=True).features[0].features
    assert mark.time_stamp.dt == moment


def test_a_table_that_is_not_on_the_earth_is_refused(tmp_path):
    with pytest.raises(TableError, match="needs latitude and longitude"):
        written(tmp_path, pl.DataFrame({"x": [1.0], "y": [2.0]}), "kml")
    assert list(tmp_path.iterdir()) == []
