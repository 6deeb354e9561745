"""Simulating, mapping, placing and calibrating from Python, with the options that `solve_table` takes."""

import json
from types import SimpleNamespace

import equinox as eqx
import numpy as np
import pandas as pd
import polars as pl
import pyproj
import pytest

import jaxtdoa as jt
from jaxtdoa.tables import TableError, calibrate_table, map_table, place_table, simulate_table

PLACES = np.array([(0, 0), (12, 0), (10, 6), (0, 8), (5, 3)], float)
OFFSETS = np.array([0.5, 0, 0, 0, -1])
STATIONS = pl.DataFrame({"station": list("ABCDE"), "x": PLACES[:, 0], "y": PLACES[:, 1], "range_offset": OFFSETS})
SATELLITES = 1e6 * np.array([(26, 0, 0), (18, 18, 0), (18, -9, 16), (18, -9, -16), (22, 8, 11)])
IN_ORBIT = pl.DataFrame(SATELLITES, list("xyz")).with_columns(station=pl.Series(list("ABCDE")))


def test_differences_are_simulated_against_the_first_station_with_its_noise_in_all():
    rows = simulate_table(STATIONS, count=4000, area={"x": (2, 9)}, range_difference_sigma=0.1)
    assert rows["reference"].unique().to_list() == ["A"]
    ranges = np.linalg.norm(rows.select("true_x", "true_y").to_numpy()[::5, None] - PLACES, axis=-1) + OFFSETS
    noise = (rows["range_difference"].to_numpy().reshape(-1, 5) - ranges + ranges[:, :1])[:, 1:]
    assert noise.mean(0) == pytest.approx(0, abs=0.01)
    assert np.cov(noise.T) == pytest.approx(0.01 * (np.eye(4) + 1), abs=0.002)


def test_differences_have_the_bound_of_ranges_with_a_bias():
    area = {"x": (1, 9), "y": (1, 5)}
    plain, differenced = (
        map_table(STATIONS, area=area, grid=4, **{name: 0.1}) for name in ("range_sigma", "range_difference_sigma")
    )
    assert differenced.to_numpy() == pytest.approx(plain.to_numpy())


def test_a_prior_enters_the_bound():
    bound = map_table(STATIONS, area={"x": (1, 9), "y": (1, 5)}, grid=4, range_sigma=1, prior={"y": (3, 0.2)})
    line = bound.select("x", "y").row(0) - PLACES
    design = np.c_[line / np.linalg.norm(line, axis=1, keepdims=True), np.ones(5)]
    covariance = np.linalg.inv(design.T @ design + np.diag([0, 25, 0]))
    assert bound["sigma_horizontal"][0] == pytest.approx(np.sqrt(covariance[0, 0] + covariance[1, 1]))


def test_the_earth_turns_during_a_simulated_flight():
    target = np.array([5.5e6, 1e6, 3.07e6])
    rows = simulate_table(IN_ORBIT, pl.DataFrame(target[None], list("xyz")), earth_rotation=True, range_sigma=1e-6)
    sagnac = 7.2921151467e-5 * (SATELLITES[:, 0] * target[1] - SATELLITES[:, 1] * target[0]) / jt.SPEED_OF_LIGHT
    assert rows["range"].to_numpy() - np.linalg.norm(SATELLITES - target, axis=1) == pytest.approx(sagnac, abs=1e-3)


def test_a_map_across_the_date_line_is_written_within_the_earths_longitudes(tmp_path):
    stations = pd.DataFrame(
        {"station": list("ABC"), "latitude": [0, 0.1, 0.2], "longitude": [179.9, -179.9, 179.95], "height": 0}
    )
    area = {"longitude": (179.5, 180.5), "height": 900}
    bound = map_table(stations, area=area, grid=2, bias=False, range_sigma=1, output=tmp_path / "b.geojson")
    features = json.loads((tmp_path / "b.geojson").read_text())["features"]
    assert [feature["geometry"]["coordinates"][0] for feature in features] == [179.5, -179.5] * 2
    assert [feature["properties"]["sigma_horizontal"] for feature in features] == bound["sigma_horizontal"].tolist()
    assert isinstance(bound, pd.DataFrame)


def test_an_option_that_a_job_has_no_use_for_is_left_out_with_the_reason():
    with pytest.warns(UserWarning, match="--loss is left out: map solves nothing"):
        map_table(STATIONS, area={"x": (1, 9), "y": (1, 5)}, grid=4, range_sigma=1, loss="cauchy")


@pytest.mark.parametrize(
    ("job", "keywords", "cause"),
    [
        (map_table, {"grid": 2.5}, "--grid must be a whole number from 2 to 1,000"),
        (map_table, {"area": {"x": (1, 2, 3)}}, "--area takes a number or"),
        (map_table, {"prior": {"x": 1}}, r"prior takes \(mean, sigma\)"),
        (map_table, {"within": ([0, None], [9, 9])}, r"within takes \(lower, upper\)"),
        (place_table, {"hold": 0}, "unknown station '0'"),
        (map_table, {"prior": {"z": (0, 1)}}, "--prior names 'z'"),
        (map_table, {"output": "b.kml"}, "for places on the Earth"),
        (place_table, {"output": "b.kml"}, "for places on the Earth"),
        (place_table, {"hold": "AB"}, "unknown station 'AB'"),
        (simulate_table, {"count": 0}, "--count must be a whole number"),
        (simulate_table, {"output": "m.gpx"}, "measurements cannot be written as a map"),
        (calibrate_table, {"stations": None}, "needs --stations"),
    ],
)
def test_bad_arguments_are_refused(tmp_path, monkeypatch, job, keywords, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(TableError, match=cause):
        job(STATIONS, **keywords)


def test_on_the_surface_an_area_has_no_height():
    stations = pl.DataFrame({"station": list("ABC"), "latitude": [50, 41, 45], "longitude": [2, 12, -3]})
    with pytest.raises(TableError, match="--area gives a height"):
        simulate_table(stations, area={"height": 500})


def test_a_number_in_text_is_one_side_of_an_area():
    assert set(simulate_table(STATIONS, count=4000, area={"x": "15"}, range_difference_sigma=0.1)["true_x"]) == {15}


def test_what_a_simulation_leaves_out_gets_a_note():
    targets = pl.DataFrame({"x": [3], "y": [4], "vx": [1], "bias": [50]})
    with pytest.warns(UserWarning) as caught:
        rows = simulate_table(STATIONS, targets, bias=False, static=True, speed=343, range_sigma=1e-9)
    assert rows["range"][0] == pytest.approx(5 + OFFSETS[0])
    names = [str(warning.message).partition(" is left out")[0] for warning in caught]
    assert names == ["--speed", "targets: bias", "targets: vx"]


@pytest.fixture
def placed(monkeypatch):
    """Stands in for the search and its bound. The first station goes to 47.5° N, 8.5° E, at 700 m."""

    def search(model, targets, **keywords):
        position = np.array(model.stations.position)
        position[0] = pyproj.Transformer.from_crs(4979, 4978).transform(47.5, 8.5, 700)
        return SimpleNamespace(model=eqx.tree_at(lambda model: model.stations.position, model, position))

    monkeypatch.setattr(jt, "optimize_placement", search)
    monkeypatch.setattr(jt, "crlb", lambda model, targets: SimpleNamespace(position=np.ones((1, 3, 3))))
    return lambda stations, **keywords: place_table(stations, hold=["B", "C"], range_sigma=1, **keywords)


def test_a_placement_keeps_the_heights_that_it_chose_and_makes_up_none(placed):
    stations = pl.DataFrame({"station": list("ABC"), "latitude": [47, 48, 47], "longitude": [8, 8, 9]})
    assert placed(stations, station_height=100)["height"].to_list() == pytest.approx([700, 100, 100])
    with pytest.warns(UserWarning, match="on the ground"):
        rows = placed(stations.with_columns(height=None))
    assert rows.row(0) == pytest.approx(("A", 47.5, 8.5, None))


@pytest.mark.filterwarnings("ignore:.*positions are read from x")
def test_a_map_of_stations_shows_the_positions_that_were_used(tmp_path, monkeypatch):
    x, y, z = pyproj.Transformer.from_crs(4979, 4978).transform([47, 48], [8, 9], [0, 0])
    stations = pl.DataFrame({"station": list("AB"), "x": x, "y": y, "z": z, "latitude": 0, "longitude": 0})
    fit = SimpleNamespace(used=np.ones(1), dof=0, chi2=0, converged=True, undetermined=[])
    monkeypatch.setattr("jaxtdoa.tables._jobs.calibrate_table.fit_offsets", lambda _, known, *rest: (known.given, fit))
    ranges = stations.select("station", range=1e5)
    calibrate_table(ranges, stations, frame="ecef", range_sigma=1, output=tmp_path / "s.geojson")
    first = json.loads((tmp_path / "s.geojson").read_text())["features"][0]
    assert first["geometry"]["coordinates"] == pytest.approx([8, 47, 0], abs=1e-3)
