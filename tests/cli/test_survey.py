"""`jaxtdoa survey`: its tables, its coordinates, and what it says."""

import itertools
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from pyproj import Transformer

from jaxtdoa import tables
from jaxtdoa.tables._options import Options
from jaxtdoa.tables._reading import read_stations

PLACES = np.array([[0.0, 0], [30, 0], [28, 21], [-3, 18], [14, 8], [12, 30]])
HEIGHTS = np.array([2.0, 0.5, 3, 1, 4, 2.5])
NAMES = list("ABCDEF")


def ranges(places=PLACES):
    pairs = itertools.combinations(range(len(places)), 2)
    rows = [(NAMES[a], NAMES[b], float(np.linalg.norm(places[a] - places[b]))) for a, b in pairs]
    return pl.DataFrame(rows, ["station", "reference", "range"], orient="row")


def test_a_reflection_and_loose_stations_are_named_in_a_stations_table(command):
    rows = ranges().with_columns(pl.col("range") + 3.0 * (pl.int_range(pl.len()) == 1))
    loose = [("G", "A", 20.0), ("G", "B", 25.0), ("H", "A", 5.0), ("I", "J", 5.0)]
    pl.concat([rows, pl.DataFrame(loose, rows.schema, orient="row")]).write_csv("r.csv")
    done = command("survey r.csv --range-sigma 0.02 -o s.csv --residuals left.csv --plot s.png --drift")
    assert done.status == 0
    for text in (
        "r.csv, line 3: the range between 'A' and 'C' is 3 m too long",
        "'G' can fold",
        "'H' can flex",
        "no range joins 'I', 'J'",
        "6 of 10 stations ok",
        "--drift is left out",
    ):
        assert text in done.err
    found = pl.read_csv("s.csv")
    np.testing.assert_allclose(found.select("x", "y")[:6], PLACES, atol=1e-5)
    assert found["status"].to_list() == ["ok"] * 6 + ["ambiguous", "degenerate", "too_few", "too_few"]
    assert found["position_sigma"][:6].max() < 0.05 and found["position_sigma"][6:8].min() > 30
    assert pl.read_csv("left.csv")["used"].not_().arg_true().to_list() == [1, 18]
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")
    assert "position_sigma" in read_stations("s.csv", Options(), notes := []).table and not notes


def test_other_headers_and_units_and_heights_alone(command):
    rows = ranges(np.column_stack([PLACES, HEIGHTS])).with_columns(pl.col("range") * 1000)
    rows.rename({"station": "from", "reference": "to", "range": "Distance (mm)"}).write_csv("r.csv", separator=";")
    pl.DataFrame({"station": NAMES, "height": HEIGHTS, "clock": "k"}).write_csv("h.csv")
    assert command("survey r.csv --stations h.csv --range-sigma 0.02 -o s.csv").status == 0
    found = pl.read_csv("s.csv")
    np.testing.assert_allclose(found.select("x", "y", "z"), np.column_stack([PLACES, HEIGHTS]), atol=1e-5)
    assert set(found["status"]) == {"ok"} and set(found["clock"]) == {"k"}


def test_two_known_stations_leave_the_mirror_image_open_and_a_rough_third_closes_it(command):
    ranges().write_csv("r.csv")
    Path("k.csv").write_text("station,x,y,position_sigma\nA,0,0,\nB,30,0,\nC,,,\n")
    done = command("survey r.csv --stations k.csv --range-sigma 0.02")
    assert "'C', 'D', 'E', 'F' can fold" in done.err and "whole network's mirror image" in done.err
    Path("k.csv").write_text("station,x,y,position_sigma\nA,0,0,\nB,30,0,\nC,25,-25,5\n")
    found = tables.survey_table("r.csv", "k.csv", range_sigma=0.02)
    np.testing.assert_allclose(found.select("x", "y"), PLACES * [1, -1], atol=1e-3)
    assert set(found["status"]) == {"ok"}


@pytest.mark.parametrize("projected", [False, True])
def test_on_the_earth_heights_follow_its_curve(command, projected):
    grid = np.column_stack([PLACES * 200 + [500_000, 4_000_000], HEIGHTS * 20])
    longitude, latitude = Transformer.from_crs(32617, 4326, always_xy=True).transform(*grid.T[:2])
    earth_fixed = Transformer.from_crs(4979, 4978, always_xy=True).transform(longitude, latitude, grid[:, 2])
    ranges(np.column_stack(earth_fixed)).write_csv("r.csv")
    names = ["x", "y", "z"] if projected else ["latitude", "longitude", "height"]
    truth = grid if projected else np.column_stack([latitude, longitude, grid[:, 2]])
    known = truth.copy()
    known[3:, :2] = np.nan
    pl.DataFrame(known, names).fill_nan(None).with_columns(station=pl.Series(NAMES)).write_csv("k.csv")
    line = "survey r.csv --stations k.csv --range-sigma 0.02" + " --crs EPSG:32617" * projected
    assert command(f"{line} -o s.csv").status == 0
    np.testing.assert_allclose(pl.read_csv("s.csv").select(names), truth, rtol=0, atol=1e-3 if projected else 1e-8)
    assert command(f"{line} -o s.geojson").status == 0
    point = json.loads(Path("s.geojson").read_text())["features"][5]["geometry"]["coordinates"]
    assert point[:2] == pytest.approx([longitude[5], latitude[5]], abs=1e-6)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_stations_that_are_all_held_are_checked_against_their_ranges():
    known = pl.DataFrame({"station": NAMES, "x": PLACES[:, 0], "y": PLACES[:, 1] + [0, 0, 0, 0, 0, 2]})
    with pytest.warns(UserWarning):
        found = tables.survey_table(ranges(), known, range_sigma=0.02)
    assert found["status"].to_list() == ["ok"] * 5 + ["poor_fit"]


def test_sigmas_that_are_too_small_give_no_good_station(command):
    ranges().with_columns(pl.col("range") + np.random.default_rng(0).normal(0, 0.2, 15)).write_csv("r.csv")
    done = command("survey r.csv --range-sigma 0.005")
    assert "0 of 6 stations ok" in done.err and "--range-sigma is too small" in done.err


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("station,range\nA,1", "", "missing column 'reference'"),
        ("station,reference,range\nA,,1", "", "line 2: reference is empty"),
        ("station,reference,range\nA,A,1", "", "from 'A' to itself"),
        ("station,reference,range\nA,B,", "", "no range between two stations"),
        ("station,reference,range\nA,B,-999", "", "--missing"),
        ("station,reference,range,range_sigma\nA,B,1,0", "", "range_sigma must be a number above 0"),
        ("station,reference,range\nA,B,1", "--range-sigma auto", "needs a number for --range-sigma"),
        ("station,reference,range\nA,B,1", "--column range=d", "no header fits"),
        ("station,reference,range\nA,B,1", "--stations k.csv", "none of the stations"),
        ("station,reference,range\nA,B,1", "-o s.kml", "places on the Earth"),
        ("station,reference,range\n" + "".join(f"a{i},b{i},1\n" for i in range(251)), "", "at most 500"),
    ],
    ids=range(11),
)
def test_bad_input_gets_one_message(refusal, text, more, message):
    Path("r.csv").write_text(text)
    Path("k.csv").write_text("station,x,y\nZ,0,0\n")
    assert message in refusal(f"survey r.csv {more}")
