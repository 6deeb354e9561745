"""Tables in a projected system. The truth is made on the Earth, and Web Mercator is worked out by hand."""

import json

import numpy as np
import polars as pl
import pyproj
import pytest

from jaxtdoa.tables import Report, TableError, place_table, simulate_table, solve_table
from jaxtdoa.tables._jobs.area import Area
from jaxtdoa.tables._jobs.packing.network import read_network
from jaxtdoa.tables._options import Options

TO_ECEF = pyproj.Transformer.from_crs(4979, 4978)
GEOD = pyproj.Geod(ellps="WGS84")
RADIUS, US_FOOT = 6378137.0, 1200 / 3937
# Latitude, longitude and height. At 60° N, Web Mercator doubles every length.
STATIONS = np.array([[60.0, 10, 20], [60.02, 10.005, 900], [60.008, 10.04, 50], [59.99, 10.03, 600], [60.01, 9.99, 5]])
TARGET = np.array([60.006, 10.015, 300])


class Quiet(Report):
    def say(self, kind, text):
        pass


def ecef(places):
    return np.stack(TO_ECEF.transform(*np.transpose(places)), axis=-1)


def mercator(places):
    latitude, longitude, height = np.transpose(places)
    return np.stack([RADIUS * np.radians(longitude), RADIUS * np.arcsinh(np.tan(np.radians(latitude))), height], -1)


def ranges(grid, **more):
    distance = np.linalg.norm(ecef(STATIONS) - ecef(TARGET)[None], axis=-1)
    return pl.DataFrame(dict(zip("xyz", grid.T)) | {"range": distance} | more)


def positions(table):
    return table.rows.select("x", "y", "z").to_numpy()


def test_a_fix_comes_back_on_the_grid_and_in_degrees(tmp_path):
    options = {"crs": "EPSG:3857", "bias": False, "range_sigma": 0.1, "report": Quiet()}
    (fix,) = solve_table(ranges(mercator(STATIONS)), output=tmp_path / "a.geojson", **options).to_dicts()
    assert fix["status"] == "ok"
    np.testing.assert_allclose([fix[axis] for axis in "xyz"], mercator(TARGET), rtol=0, atol=1e-4)
    point = json.loads((tmp_path / "a.geojson").read_text())["features"][0]["geometry"]["coordinates"]
    np.testing.assert_allclose(point, TARGET[[1, 0, 2]], rtol=0, atol=1e-8)
    scales = [fix[f"sigma_{axis}"] / fix[f"sigma_{true}"] for axis, true in zip("xyz", ("east", "north", "up"))]
    np.testing.assert_allclose(scales, [1.9953, 1.9986, 1], atol=2e-4)


def test_stations_in_degrees_or_on_the_grid_may_share_a_table(read):
    grid, degrees = mercator(STATIONS), STATIONS.copy()
    grid[:2], degrees[2:] = np.nan, np.nan
    table = ranges(grid, **dict(zip(("latitude", "longitude", "height"), degrees.T))).fill_nan(None)
    np.testing.assert_allclose(positions(read(table, crs=3857)), ecef(STATIONS), rtol=0, atol=1e-6)


def test_at_the_edge_of_a_zone_distances_are_true_and_a_table_with_no_z_is_on_the_ground(read):
    x, y = pyproj.Proj(proj="utm", zone=17, ellps="WGS84")([-78.0, -78.01], [5.0, 5.01])
    table = read(pl.DataFrame({"x": x, "y": y, "range": 1.0}), crs="EPSG:32617")
    true = GEOD.inv(-78.0, 5.0, -78.01, 5.01)[2]
    assert table.surface and np.hypot(x[1] - x[0], y[1] - y[0]) - true > 1
    assert np.linalg.norm(np.diff(positions(table), axis=0)) == pytest.approx(true, abs=1e-4)


@pytest.mark.parametrize(
    ("code", "x", "y", "latitude", "longitude"),
    [
        (2180, 500000.0, 459309.2, 52.0, 19.0),  # Its own first axis is the northing.
        (27700, 651409.903, 313177.270, 52.65798, 1.71605),  # Its datum lies 130 m from WGS84 here.
        (2065, 568991.0, 1050538.6, 50.2083, 16.8483),  # Its axes are a southing and a westing.
    ],
)
def test_x_runs_east_or_west_on_any_datum(read, code, x, y, latitude, longitude):
    table = read(pl.DataFrame({"x": [x], "y": y, "range": 1.0}), crs=code)
    assert np.linalg.norm(positions(table)[0] - ecef([latitude, longitude, 0])) < 30
    np.testing.assert_allclose(table.projection.system.grid(positions(table))[0], [x, y, 0], rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("header", "metres"), [("x,y,z", US_FOOT), ("x (ft),y (ft),z (ft)", US_FOOT), ("x (m),y (m),z", 1)]
)
def test_coordinates_have_the_systems_own_foot_unless_they_state_another_unit(read, header, metres):
    feet = pyproj.Transformer.from_crs(4326, 2263).transform(40.7, -73.9)
    x, y, z = np.array([feet[0] * US_FOOT, feet[1] * US_FOOT, 30]) / metres
    table = read(f"{header},range\n{x},{y},{z},1\n", crs="EPSG:2263")
    np.testing.assert_allclose(positions(table)[0], ecef([40.7, -73.9, 30]), rtol=0, atol=1e-3)
    np.testing.assert_allclose(table.projection.units, metres)


def test_a_stations_velocity_is_the_rate_of_its_coordinates(read):
    step = np.array([[1e-7, 2e-7, 0.01]])
    rates = dict(zip(("vx", "vy", "vz"), (mercator(STATIONS + step) - mercator(STATIONS)).T * 1000))
    table = read(ranges(mercator(STATIONS), range_rate=0.0, **rates), crs=3857)
    expected = (ecef(STATIONS + step) - ecef(STATIONS)) * 1000
    np.testing.assert_allclose(table.rows.select("vx", "vy", "vz").to_numpy(), expected, atol=1e-4)


def test_azimuths_turn_from_the_grid_and_bearings_from_true_north(read, notes):
    utm = pyproj.Proj(proj="utm", zone=32, ellps="WGS84")
    (x, y), ahead = utm(12.0, 60.0), utm(*GEOD.fwd(12.0, 60.0, 40.0, 1.0)[:2])
    station, azimuth = pl.DataFrame({"x": [x], "y": y}), np.arctan2(ahead[1] - y, ahead[0] - x)
    for angle in ({"azimuth": azimuth, "azimuth_sigma": 0.1}, {"bearing": 40.0, "bearing_sigma": 1.0}):
        table = read(station.with_columns(**angle), crs=32632)
        assert np.degrees(table.rows["azimuth"][0]) == pytest.approx(50, abs=1e-4)
    assert sum("the y axis has a true bearing of +2.60°" in note for note in notes) == 2


def test_within_and_prior_speak_of_the_grid(read):
    x, y, _ = mercator(TARGET)
    within, prior = {"y": (y, None), "z": (0, 50)}, {"x": (x, 10), "y": (y, 10), "z": (3, 1)}
    options = read(ranges(mercator(STATIONS)), crs=3857, within=within, prior=prior).options
    assert options.within["latitude"] == pytest.approx((TARGET[0], 90)) and options.within["height"] == (0, 50)
    expected = [(TARGET[0], 10 / 1.9987), (TARGET[1], 10 / 1.9954), (3, 1)]
    np.testing.assert_allclose([options.prior[name] for name in ("latitude", "longitude", "height")], expected, 1e-4)


def test_a_generous_box_shuts_nothing_out(read):
    options = read("x,y,range\n500000,4000000,1\n", crs=32617, within=([-1e9, 0], [1e9, 1e9])).options
    assert options.within == {"longitude": pytest.approx((-171, 9)), "latitude": (-90, 90)}


@pytest.mark.slow
def test_on_a_turned_grid_the_box_itself_says_what_is_outside():
    utm = pyproj.Transformer.from_crs(4326, 32631)
    grid, (x, _) = np.column_stack([*utm.transform(*STATIONS.T[:2]), STATIONS[:, 2]]), utm.transform(*TARGET[:2])
    options = {"crs": 32631, "bias": False, "range_sigma": 0.1, "report": Quiet()}
    statuses = [solve_table(ranges(grid), within={"x": (low, None)}, **options)["status"][0] for low in (x - 1, x + 1)]
    assert statuses == ["ok", "outside"]


def test_targets_in_degrees_are_simulated_among_stations_on_the_grid():
    stations = pl.DataFrame({"station": list("ABCDE")} | dict(zip("xyz", mercator(STATIONS).T)))
    targets = pl.DataFrame([TARGET.tolist()], ["latitude", "longitude", "height"], orient="row")
    rows = simulate_table(stations, targets, crs=3857, range_sigma=1e-6, report=Quiet())
    np.testing.assert_allclose(rows["range"], ranges(mercator(STATIONS))["range"], atol=1e-4)


@pytest.mark.slow
def test_stations_are_placed_on_the_sides_of_a_turned_box_in_feet():
    x, y = 1.3e6 + np.array([0, 1000, 900, 100.0]), 2.5e5 + np.array([0, 100, 800, 1000.0])
    stations = pl.DataFrame({"station": list("ABCD"), "x": x, "y": y, "z": 0.0})
    allow = {"x": (1.3e6 - 500, 1.3e6 + 1500), "y": (2.5e5 - 500, 2.5e5 + 1500)}
    placed = place_table(
        stations, crs=2263, allow=allow, hold=["A"], range_sigma=1.0, altitude_sigma=1.0, report=Quiet()
    )
    assert placed.columns == stations.columns and placed.row(0) == stations.row(0)
    beyond = np.abs(placed.select("x", "y").to_numpy()[1:] - np.array([[1.3e6 + 500, 2.5e5 + 500]])) - 1000
    np.testing.assert_allclose(beyond.max(-1), 0, atol=1e-3)


def test_the_box_around_stations_has_their_own_coordinates():
    stations = pl.DataFrame({"station": list("ABC"), "x": [5e5, 5.1e5, 5e5], "y": [4e6, 4e6, 4.1e6], "z": 5.0})
    area = Area.around(read_network(stations, Options(crs="EPSG:32617"), []))
    assert (area.lower.tolist(), area.upper.tolist()) == ([5e5, 4e6, 5], [5.1e5, 4.1e6, 5])


def test_floats_too_short_for_a_northing_are_found_out(read):
    table = ranges(mercator(STATIONS)).cast({"y": pl.Float32})
    assert read(table, crs=3857, range_sigma=0.1).low_precision.all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crs": "EPSG:999999"}, "is not a known system"),
        ({"crs": "EPSG:4326"}, "not a projected system; name columns of degrees"),
        ({"crs": "EPSG:4978"}, "not a projected system; for Earth-fixed"),
        ({"crs": 27700}, "line 2: x and y lie far outside the area of OSGB36"),
        ({"crs": 3857, "frame": "ecef"}, "--crs and --frame ecef"),
        ({"crs": 3857, "prior": {"x": (0, 1)}}, "takes x and y together"),
        ({"crs": 3857, "prior": {"vz": (0, 1)}}, "--prior vz cannot go with --crs"),
        ({"crs": 3857, "prior": {"z": (0, 1)}}, "missing column 'z'"),
    ],
)
def test_what_cannot_be_is_refused(read, options, message):
    with pytest.raises(TableError, match=message):
        read("x,y,range\n4000000,500000,1\n", **options)


def test_a_system_that_is_not_that_of_the_rows_own_degrees_is_refused(read):
    with pytest.raises(TableError, match="not where the row's latitude and longitude are"):
        read("x,y,latitude,longitude,range\n500000,0,0,-81,1\n", crs=32618)
