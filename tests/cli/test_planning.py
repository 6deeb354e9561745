"""`simulate`, `map` and `place`. Most share five stations in a plane, so that little is compiled."""

from contextlib import redirect_stderr
from pathlib import Path

import numpy as np
import polars as pl
import pyproj
import pytest
import xlsxwriter

NAMES = ["007", "Süd", "=A1", "$x^$", "東"]
PLACES = np.array([(0, 0), (12, 0), (10, 6), (0, 8), (5, 3)], float)
OFFSETS = np.array([0.5, 0, 0, 0, -1])
ON_EARTH = np.array([(-17, 179.9, 10), (-17.05, -179.9, 50), (-16.9, 179.95, 900), (-16.95, -179.95, 20)])


@pytest.fixture(autouse=True)
def stations(command):
    pl.DataFrame({"station": NAMES, "x": PLACES[:, 0], "y": PLACES[:, 1], "range_offset": OFFSETS}).write_csv("s.csv")
    rows = "".join(f"{index},{a},{b},{c}\n" for index, (a, b, c) in enumerate(ON_EARTH))
    Path("earth.csv").write_text("station,latitude,longitude,height\n" + rows)


def table(done):
    assert done.status == 0, done.err
    return pl.read_csv(done.out.encode())


def distances(targets, stations=PLACES):
    return np.linalg.norm(np.asarray(targets)[:, None] - stations, axis=-1)


def bound(targets, stations, bias=True):
    """Of the position, for ranges with a sigma of 1."""
    rows = (targets[:, None] - stations) / distances(targets, stations)[..., None]
    rows = np.concatenate([rows, np.ones((*rows.shape[:2], int(bias)))], axis=-1)
    return np.linalg.inv(rows.swapaxes(1, 2) @ rows)[:, : targets.shape[1], : targets.shape[1]]


def ecef(latitude, longitude, height):
    return np.transpose(pyproj.Transformer.from_crs(4979, 4978).transform(latitude, longitude, height))


def test_simulated_ranges_have_the_offsets_and_the_noise_asked_for(command):
    rows = table(command("simulate s.csv --count 400 --area x=20:30 --range-sigma 0.1"))
    truth = rows.select("true_x", "true_y").to_numpy()[::5]
    assert (truth >= (20, 0)).all() and (truth <= (30, 8)).all()
    noise = rows["range"].to_numpy().reshape(400, 5) - distances(truth) - OFFSETS
    assert noise.mean(0) == pytest.approx(0, abs=0.02)
    assert noise.std() == pytest.approx(0.1, rel=0.1)
    assert rows["station"][:5].to_list() == ["007", "Süd", "'=A1", "$x^$", "東"]


def test_the_seed_settles_the_table(command):
    first, again, other = (command(f"simulate s.csv --count 400 --seed {seed}").out for seed in (1, 1, 2))
    assert first == again != other


def test_with_standard_error_closed_the_notes_stay_out_of_the_table(command):
    with redirect_stderr(None):
        assert table(command("simulate s.csv --count 400")).height == 2000


def test_targets_keep_their_labels_and_each_station_its_own_kinds(command):
    Path("s.csv").write_text("Station;X;Y;VX;Azimuth Sigma;clock\nA;0;0;1,0;1e-9;G\nB;6;0;0;;E\nC;;;0;;E\n")
    Path("t.csv").write_text("Walk\n\nEpoch;x;y;vy;bias\n007;3,0;4;5;100\n008;;;;\n", encoding="utf-16")
    done = command("simulate s.csv --targets t.csv --range-sigma 1e-9 --range-rate-sigma 1e-9")
    assert [line[:6] for line in done.out.splitlines()[1:]] == ["007,A,", "007,B,"]
    one, other = table(done).select("range", "range_rate", "azimuth").rows()
    assert one == pytest.approx((105, 4 - 0.6, np.arctan2(4, 3)))
    assert other == pytest.approx((105, 4, None))
    assert "t.csv, line 5: the target has an empty coordinate" in done.err


def test_one_workbook_holds_stations_and_targets(command):
    with xlsxwriter.Workbook("site.xlsx") as book:
        stations = [["station", "x", "y"], *([name, *place] for name, place in zip("ABCDE", PLACES))]
        for rows in (stations, [["target", "x", "y"], ["tag", 3, 4]]):
            sheet = book.add_worksheet()
            for index, row in enumerate(rows):
                sheet.write_row(index, 0, row)
    rows = table(command("simulate site.xlsx --targets site.xlsx --range-sigma 1e-9"))
    assert rows["range"].to_numpy() == pytest.approx(distances([(3, 4)])[0])


def test_the_map_is_the_bound(command):
    rows = table(command("map s.csv --area x=1:9 --area y=1:2 --grid 3 --range-sigma 0.1"))
    nodes = np.array([(x, y) for y in (1, 1.5, 2) for x in (1, 5, 9)])
    assert rows.select("x", "y").to_numpy() == pytest.approx(nodes)
    expected = 0.1 * np.sqrt(np.trace(bound(nodes, PLACES), axis1=1, axis2=2))
    assert rows["sigma_horizontal"].to_numpy() == pytest.approx(expected)


def test_a_map_on_the_earth_lies_across_the_date_line(command):
    rows = table(command("map earth.csv --area height=3000 --grid 2 --no-bias"))
    assert rows["longitude"].to_list() == pytest.approx([179.85, 180.15] * 2)
    latitude, longitude, height = rows.select("latitude", "longitude", "height").to_numpy().T
    nodes = ecef(latitude, longitude, height)
    up, covariance = ecef(latitude, longitude, height + 1) - nodes, bound(nodes, ecef(*ON_EARTH.T), bias=False)
    vertical = np.einsum("ti,tij,tj->t", up, covariance, up)
    assert rows["sigma_vertical"].to_numpy() ** 2 == pytest.approx(vertical, rel=1e-5)
    assert rows["sigma_horizontal"].to_numpy() ** 2 == pytest.approx(
        np.einsum("tii->t", covariance) - vertical, rel=1e-5
    )


def test_a_map_with_no_answer_says_why(command):
    Path("s.csv").write_text("station,x,y\nA,0,0\nB,9,0\nC,,\nD,,\nE,,\n")
    done = command("map s.csv --grid 3")
    assert table(done)["sigma_horizontal"].is_null().all()
    assert "undetermined everywhere" in done.err and "hint: add stations" in done.err


def test_degrees_under_x_and_y_get_a_note(command):
    Path("s.csv").write_text("station,x,y\n" + "".join(f"{x}{y},{48 + x / 1e3},{11 + y / 1e3}\n" for x, y in PLACES))
    assert "x and y look like degrees" in command("map s.csv --grid 3").err


def test_a_picture_alone_leaves_standard_output_empty(command):
    done = command("map s.csv --grid 3 --plot map.svg")
    assert (done.status, done.out) == (0, "")
    assert all(f"<!-- {name} -->" in Path("map.svg").read_text("utf-8") for name in NAMES)


def test_placement_lowers_the_bound_within_its_constraints(command):
    line = "place s.csv --area x=0:30 --area y=0:20 --allow y=:15 --hold 東"
    rows = table(command(f"{line} --plot p.png"))
    assert (rows.columns, rows["range_offset"].to_list()) == (["station", "x", "y", "range_offset"], list(OFFSETS))
    new = rows.select("x", "y").to_numpy()
    assert (new[4] == PLACES[4]).all() and (new >= 0).all() and (new <= (30, 15)).all()
    targets = np.random.default_rng(0).uniform((0, 0), (30, 20), (200, 2))
    assert np.einsum("tii", bound(targets, new)).mean() < 0.1 * np.einsum("tii", bound(targets, PLACES)).mean()
    moves = distances(new[:4], PLACES[:4]) ** 2
    assert (np.diag(moves)[:, None] + np.diag(moves) <= moves + moves.T + 1e-9).all()
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")

    done = command("place s.csv --area x=0:30 --area y=0:20 --allow x=0 --allow y=0")
    assert (done.status, done.out) == (2, "")
    assert "no allowed placement" in done.err


def test_labels_are_not_given_back_garbled(command, refusal):
    Path("s.csv").write_text("station,x,y\nСевер,0,0\nB,12,0\nC,10,6\nD,0,8\nE,5,3\n", encoding="cp1251")
    assert "--encoding cp1251" in refusal("simulate s.csv")
    assert table(command("simulate s.csv --count 400 --encoding cp1251"))["station"][0] == "Север"


def many(count, labelled=True):
    return "station," * labelled + "x,y\n" + "".join(f"{i}," * labelled + f"{i},{i % 7}\n" for i in range(count))


@pytest.mark.parametrize(
    ("line", "content", "message"),
    [
        ("map t.csv", "", "t.csv"),
        ("map t.csv", "station,x,y\nA,0,0\nB,1O,0\n", "t.csv, line 3: x is '1O'"),
        ("map t.csv", "station,x,y\nA,,\n", "no station has a position"),
        ("map t.csv", "station,x,y\nA,0,0\n", "a map needs some width"),
        ("map t.csv", "station,x,y,range_sigma\nA,0,0,1\nB,1,0,0\n", "line 3: range_sigma is not above 0"),
        ("map t.csv", "station,x,y,clock\nA,0,0,G\nB,1,0,\n", "line 3: clock is empty"),
        ("map t.csv", "station,x,y\nA,0,1\nB,1,0\nTotal,1,1\n", "line 4: 'Total' looks like a row of totals"),
        (
            "place s.csv --targets t.csv",
            "epoch,x,y\n1,0,1\n2,1,0\nSum,1,1\n",
            "line 4: 'Sum' looks like a row of totals",
        ),
        ("map t.csv", many(10_001), "more than 10,000 stations"),
        ("map s.csv --altitude-sigma 1", "", "altitude needs a 3D problem"),
        ("map s.csv --area z=1", "", "--area names 'z', but here it can name only 'x', 'y'"),
        ("map s.csv --area x=5:1", "", "--area needs x to rise"),
        ("map s.csv --area x=0:inf", "", "--area needs x to rise"),
        ("map s.csv --area x=nan", "", "--area needs x to rise"),
        ("map s.csv --area 0:5", "", "--area takes AXIS=LOW:HIGH"),
        ("map earth.csv --area latitude=0:91", "", "within ±90"),
        ("map earth.csv --area height=0:9", "", "a map is at one height"),
        ("map s.csv --plot s.csv", "", "would overwrite an input"),
        ("map s.csv --plot map.bmp", "", "name the picture .png"),
        ("map s.csv --plot absent/map.png -o map.csv", "", "its folder does not exist"),
        ("map s.csv --plot a.png -o ./a.png", "", "need different names"),
        ("simulate s.csv --count 9000000", "", "more than 40,000,000 rows"),
        ("simulate s.csv --targets t.csv --count 5", "x,y\n1,1\n", "cannot go with --targets"),
        ("simulate s.csv --targets t.csv -o t.csv", "x,y\n1,1\n", "would overwrite an input"),
        ("simulate s.csv --targets t.csv", "epoch,x,y\n1,1,1\n1,2,2\n", "line 3: epoch '1' is listed twice"),
        ("simulate s.csv --targets t.csv", "x,y,bias (ns)\n1,1,1\n", "must be in m"),
        ("simulate s.csv --targets t.csv", "latitude,longitude,height\n1,1,1\n", "but s.csv has x and y"),
        ("simulate earth.csv --targets t.csv", "x,y\n1,1\n", "missing column 'z'"),
        ("simulate earth.csv --targets t.csv", "x,y,z\n1,1,1\n", "line 2: x, y and z are not Earth-fixed"),
        ("place s.csv --hold 7", "", "unknown station '7': s.csv has '007'"),
        ("place s.csv --hold \udcff", "", "--hold has bytes that are not text"),
        ("place s.csv --separation -1", "", "--separation must be a number above 0"),
        ("place s.csv --targets t.csv --area x=0:1", "x,y\n1,1\n", "cannot go with --targets"),
        ("place t.csv", many(201), "more than 200 stations"),
        ("place s.csv --targets t.csv", many(100_001, labelled=False), "at most 100,000 targets"),
    ],
    ids=lambda text: text[:40],
)
def test_bad_input_is_one_message_and_no_output(refusal, line, content, message):
    Path("t.csv").write_text(content)
    assert message in refusal(line)
