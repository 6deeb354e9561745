"""What a solved table gives beside positions. The problems share two shapes, so that little is compiled."""

import json
import shlex
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars as pl
import pyproj
import pytest

import jaxtdoa as jt
from jaxtdoa.tables import Report, TableError, solve_table

TO_ECEF = pyproj.Transformer.from_crs(4979, 4978)
TARGET = (-17.0, 179.999, 900.0)
VELOCITY = np.array([30.0, -4.0, 2.0])  # east, north and up
GROUND = [(-17.02, 179.97, 10), (-16.97, -179.98, 40), (-17.03, -179.96, 2500), (-16.96, 179.96, 5), (-17, 180, 3000)]
ANCHORS = pl.DataFrame({"station": list("ABCDE"), "x": [0.0, 9, 9, 0, 4], "y": [0.0, 0, 12, 8, -3]})


def ecef(*places):
    return np.transpose(TO_ECEF.transform(*np.transpose(places)))


def east_north_up(place):
    """By finite differences of pyproj's conversion."""
    axes = ecef(*(np.add(place, step) for step in ([0, 1e-6, 0], [1e-6, 0, 0], [0, 0, 1]))) - ecef(place)
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def aloft():
    line = ecef(TARGET) - ecef(*GROUND)
    distance = np.linalg.norm(line, axis=1)
    rate = line @ (VELOCITY @ east_north_up(TARGET)) / distance
    table = pl.DataFrame(GROUND, ["latitude", "longitude", "height"], orient="row")
    return table.with_columns(epoch=pl.lit("007"), range=distance, range_rate=rate), line / distance[:, None]


def differences(**errors):
    """Against B, of a target at (3, 4). The stations' sigmas are 0.01, 0.02, and so on."""
    distance = np.hypot(ANCHORS["x"] - 3, ANCHORS["y"] - 4).to_numpy()
    values = distance - distance[1] + [errors.get(name, 0) for name in "ABCDE"]
    return pl.DataFrame(
        {"station": list("ABCDE"), "reference": "B", "range_difference": values, "range_sigma": np.arange(1, 6) / 100}
    )


def test_sigmas_and_velocity_are_given_east_north_and_up(tmp_path):
    table, directions = aloft()
    # So coarse a rate adds nothing to the position, whose covariance is then that of the ranges alone.
    fixes = solve_table(table, bias=False, range_sigma=2, range_rate_sigma=50, output=tmp_path / "f.geojson")
    local = directions @ east_north_up(TARGET).T
    dilution = np.sqrt(np.diag(np.linalg.inv(local.T @ local)))
    assert fixes.select("sigma_east", "sigma_north", "sigma_up").row(0) == pytest.approx(2 * dilution, rel=1e-3)
    assert fixes.select("sigma_ve", "sigma_vn", "sigma_vu").row(0) == pytest.approx(50 * dilution, rel=1e-3)
    assert fixes.select("ve", "vn", "vu").row(0) == pytest.approx(VELOCITY, abs=1e-3)
    assert fixes.columns.index("used") + 1 == fixes.columns.index("sigma_east")
    [feature] = json.loads((tmp_path / "f.geojson").read_text())["features"]
    assert feature["geometry"]["coordinates"] == pytest.approx([179.999, -17, 900], abs=1e-3)
    assert feature["properties"] == fixes.row(0, named=True)


def test_the_rival_is_given_and_the_hint_chooses_between_the_two_by_height():
    table = aloft()[0][[0, 1, 3]]
    with pytest.warns(UserWarning, match=r"--within height=\S+: .* --within height=:") as caught:
        fixes = solve_table(table, bias=False, range_sigma=2, range_rate_sigma=50)
    assert caught[0].filename == __file__
    assert fixes["status"][0] == "ambiguous"
    both = [fixes.select(f"{prefix}{name}" for name in table.columns[:3]).row(0) for prefix in ("", "alternate_")]
    assert max(both, key=lambda place: place[2]) == pytest.approx(TARGET, abs=0.05)
    rival = fixes.select("alternate_x", "alternate_y", "alternate_z").to_numpy()
    assert ecef(both[1]) == pytest.approx(rival, abs=1e-3)
    assert np.linalg.norm(rival - ecef(*GROUND)[[0, 1, 3]], axis=1) == pytest.approx(table["range"], abs=0.05)


def test_each_measurement_has_a_residual_with_its_labels_and_sigma(tmp_path):
    table = pl.concat(
        [
            differences(D=3).with_columns(epoch=pl.lit("late")).reverse(),
            differences().with_columns(epoch=pl.lit("lone"))[:2],
        ]
    )
    fixes, rows = solve_table(table, ANCHORS, exclude=1, residuals=True)
    assert fixes["status"].to_list() == ["ok", "too_few"]
    assert rows.columns == ["epoch", "station", "reference", "kind", "residual", "sigma", "used"]
    assert rows.select(pl.concat_str("epoch", "station", "reference")).to_series().to_list() == [
        *(f"late{name}B" for name in "EDCA"),
        "loneAB",
    ]
    assert rows["residual"].to_list() == pytest.approx([0, 3, 0, 0, None], abs=1e-3)
    assert rows["sigma"].to_numpy() == pytest.approx(np.hypot([0.05, 0.04, 0.03, 0.01, 0.01], 0.02))
    assert rows["used"][:4].to_list() == [True, False, True, True]

    frame = pd.DataFrame(table.to_dict(as_series=False))
    solve_table(frame, ANCHORS, exclude=1, residuals=tmp_path / "r.parquet")
    assert pl.read_parquet(tmp_path / "r.parquet").equals(rows)
    assert isinstance(solve_table(frame, ANCHORS, exclude=1, residuals=True)[1], pd.DataFrame)


def test_two_kinds_on_one_row_have_a_residual_each():
    table = aloft()[0].with_columns(pl.col("range_rate").shift().shift(-1))
    rows = solve_table(table, bias=False, range_sigma=2, range_rate_sigma=50, residuals=True)[1]
    assert rows.select("kind", "sigma").rows() == ([("range", 2), ("range_rate", 50)] * 5)[:-1]
    assert rows["used"].all()


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"output": "f.kml"}, "f.kml: this format is for places on the Earth"),
        ({"residuals": "r.gpx"}, "residuals cannot be written as a map"),
        ({"output": "f.csv", "residuals": "./f.csv"}, "the table and the residuals need different names"),
        ({"residuals": "s.csv"}, "would overwrite an input"),
    ],
)
def test_what_cannot_be_written_is_refused_before_any_solving(tmp_path, monkeypatch, files, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jt, "solve", lambda *arguments, **options: pytest.fail("solved"))
    ANCHORS.write_csv("s.csv")
    with pytest.raises(TableError, match=cause):
        solve_table(differences(), "s.csv", **files)
    assert [path.name for path in Path().iterdir()] == ["s.csv"]


def test_if_one_file_fails_none_is_written(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(pl.DataFrame, "write_parquet", full)
    with pytest.raises(TableError, match=r"f\.parquet: cannot write it: no space"):
        solve_table(differences(), ANCHORS, exclude=1, output=tmp_path / "f.parquet", residuals=tmp_path / "r.csv")
    assert list(tmp_path.iterdir()) == []


def test_a_report_is_told_what_the_command_prints():
    class Kept(Report):
        def say(self, kind, text):
            said.append(self.line(kind, text))

    said = []
    solve_table(differences().drop("range_sigma"), ANCHORS, exclude=1, report=Kept())
    assert [line[:22] for line in said] == ["note: measurements: no", "1 fix: 1 ok"]


def test_a_bearings_residual_is_in_degrees_and_turns_clockwise():
    true = np.degrees(np.arctan2(3 - ANCHORS["x"], 4 - ANCHORS["y"])).to_numpy()
    table = ANCHORS.with_columns(bearing=true + np.array([0, 0, 0, 0, 2]), bearing_sigma=np.array([0.01] * 4 + [5]))
    rows = solve_table(table, residuals=True)[1]
    assert rows.columns == ["station", "kind", "residual", "sigma", "used"]
    assert rows.row(-1) == pytest.approx(("E", "bearing", 2, 5, True), abs=1e-3)


@pytest.mark.parametrize("header", ["azimuth", "Azimuth (deg)"])
def test_compass_bearings_under_azimuth_get_a_hint_that_names_their_header(header):
    bearings = np.degrees(np.arctan2(3 - ANCHORS["x"], 4 - ANCHORS["y"])) % 360
    with pytest.warns(UserWarning) as caught:
        solve_table(ANCHORS.with_columns(bearings.alias(header)), azimuth_sigma=0.01)
    assert shlex.join(["--column", f"bearing={header}"]) in str(caught[-1].message)


def test_where_most_epochs_have_too_few_measurements_the_hint_offers_a_track():
    table = pl.concat([differences().with_columns(epoch=epoch)[:2] for epoch in range(3)])
    with pytest.warns(UserWarning, match="too few measurements: .*use jaxtdoa track"):
        solve_table(table, ANCHORS, exclude=1)


@pytest.mark.parametrize(
    ("epoch", "written"),
    [
        ("2026-03-04T01:49:28.5+01:00", "2026-03-04T00:49:28.500Z"),
        ("4 Mar 2026 9:00", "2026-03-04T09:00:00"),
        ("7", None),
    ],
)
def test_a_map_has_the_time_of_a_dated_fix_and_no_zone_is_guessed(tmp_path, epoch, written):
    table = aloft()[0].with_columns(epoch=pl.lit(epoch))
    solve_table(table, bias=False, range_sigma=2, range_rate_sigma=50, output=tmp_path / "f.gpx")
    assert ElementTree.parse(tmp_path / "f.gpx").findtext("{*}wpt/{http://www.topografix.com/GPX/1/1}time") == written


def test_a_map_that_loses_its_times_to_one_bad_cell_says_so(tmp_path):
    table = aloft()[0].with_columns(time=pl.Series(["2026-03-04T01:49:28Z"] * 4 + ["soon"]))
    with pytest.warns(UserWarning, match="'time' is not a time throughout, so the map has none"):
        solve_table(table, bias=False, range_sigma=2, range_rate_sigma=50, output=tmp_path / "f.gpx")


def test_an_option_for_a_column_that_was_not_read_gets_a_note():
    with pytest.warns(UserWarning) as caught:
        solve_table(differences().with_columns(Peilung=30), ANCHORS, exclude=1, bearing_sigma=2, drift=True)
    assert [str(each.message).partition(" is left out")[0] for each in caught] == ["--bearing-sigma", "--drift"]
