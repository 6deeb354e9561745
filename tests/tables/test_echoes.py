"""Bistatic ranges and their rates in tables, against paths that are added up here."""

import numpy as np
import polars as pl
import pyproj
import pytest

import jaxtdoa as jt
from jaxtdoa.tables import Report, TableError, inspect_table, map_table, simulate_table, solve_table
from jaxtdoa.tables._jobs.packing.batches import batches
from jaxtdoa.tables._jobs.packing.tracks import tracks

# The position and velocity of each station.
SITES = {
    "A": ([0.0, 0], [0.0, 0]),
    "B": ([9000.0, 500], [3.0, -8]),
    "C": ([2000.0, 8000], [0.0, 0]),
    "T": ([-4000.0, 3000], [20.0, 5]),
    "007": ([6000.0, -5000], [0.0, 0]),
}
STATIONS = pl.DataFrame(
    [(name, *position, *velocity) for name, (position, velocity) in SITES.items()],
    ["station", "x", "y", "vx", "vy"],
    orient="row",
)
PAIRS = [("A", "T"), ("A", "007"), ("B", "T"), ("B", "B"), ("C", "007"), ("C", "T")]
POSITION, VELOCITY = np.array([4000.0, 3000]), np.array([60.0, -40])
SIGMAS = {"bistatic_range_sigma": 2.0, "bistatic_range_rate_sigma": 0.1}


class Quiet(Report):
    def say(self, kind, text):
        pass


def path(station, transmitter, seconds):
    receiver, sender = (np.add(SITES[name][0], np.multiply(SITES[name][1], seconds)) for name in (station, transmitter))
    target = POSITION + VELOCITY * seconds
    return np.linalg.norm(target - sender) + np.linalg.norm(target - receiver) - np.linalg.norm(sender - receiver)


def echoes(pairs=PAIRS, drift=0.0):
    rows = [(*pair, path(*pair, 0), (path(*pair, 1e-3) - path(*pair, -1e-3)) / 2e-3 + drift) for pair in pairs]
    return pl.DataFrame(rows, ["station", "transmitter", "bistatic_range", "bistatic_range_rate"], orient="row")


@pytest.mark.slow
def test_echoes_give_position_velocity_and_drift(tmp_path):
    fixes, residuals = solve_table(
        echoes(drift=7), STATIONS, drift=True, residuals=True, plot=tmp_path / "a.svg", report=Quiet(), **SIGMAS
    )
    assert fixes["status"].to_list() == ["ok"] and "bias" not in fixes.columns
    np.testing.assert_allclose(fixes.select("x", "y", "vx", "vy", "drift").row(0), [*POSITION, *VELOCITY, 7], atol=1e-4)
    assert residuals.columns == ["station", "kind", "residual", "sigma", "used", "transmitter"]
    assert residuals.filter(kind="bistatic_range").select("station", "transmitter").rows() == PAIRS
    assert "transmitters" in (tmp_path / "a.svg").read_text()


def test_the_model_predicts_each_echo_and_several_transmitters_are_no_repeat(read, notes):
    (batch,) = batches(read(echoes(drift=7), STATIONS, drift=True, **SIGMAS))
    for predicted, observed in zip(jt.predict(batch.model, jt.State(POSITION, VELOCITY, drift=7.0)), batch.observed):
        np.testing.assert_allclose(predicted, observed, atol=1e-6)
        assert np.isfinite(observed).sum() == len(PAIRS)
    assert notes == []


def test_the_same_pair_twice_is_a_repeat(read, notes):
    read(echoes([*PAIRS, PAIRS[0]]), STATIONS, **SIGMAS)
    assert len(notes) == 1 and "station 'A' recurs" in notes[0]


def test_a_track_knows_a_station_again_whichever_transmitter_it_hears(read):
    log = pl.concat([echoes(pairs).with_columns(time=time) for time, pairs in enumerate([PAIRS, PAIRS[1:]])])
    (part,) = tracks(read(log, STATIONS, by_time=True, position_sigma=1.0, **SIGMAS), np.arange(2.0))
    assert part.stations[0, 0].tolist() == [0, 0, 1, 1, 2, 2] and part.stations[0, 1, :5].tolist() == [0, 1, 1, 2, 2]


def test_a_station_that_hears_itself_is_where_its_row_says(read):
    table = read("station,transmitter,x,y,bistatic_range\nA,A,5,6,100\nA,T,5,6,90\n", STATIONS)
    assert table.rows.select("transmitter_x", "transmitter_y").rows() == [(5, 6), (-4000, 3000)]


def test_geodetic_transmitters_are_earth_fixed(read):
    stations = "station,latitude,longitude,height\nA,47,8,400\nT,47.1,8.2,900\n"
    table = read("station,transmitter,bistatic_range\nA,T,100\n", stations)
    expected = pyproj.Transformer.from_crs(4979, 4978).transform(47.1, 8.2, 900)
    np.testing.assert_allclose(table.rows.select("^transmitter_.$").row(0), expected, rtol=0, atol=1e-6)


def test_a_row_of_another_kind_needs_no_transmitter_and_one_with_no_place_is_left_out(read, notes):
    stations = "station,x,y\nA,0,0\nB,9,0\nT,3,4\nU,,\n"
    table = read("station,transmitter,range,bistatic_range\nA,,5,\nB,T,,7\nB,U,,8\n", stations)
    assert table.rows["bistatic_range"].to_list() == [None, 7, None]
    assert any("line 4: the transmitter has an empty coordinate" in note for note in notes)


@pytest.mark.parametrize(
    ("text", "stations", "message"),
    [
        ("station,transmitter,bistatic_range\nA,T,1\nB,Q,2\n", STATIONS, "line 3: unknown transmitter 'Q'"),
        ("station,transmitter,bistatic_range\nA,T,1\nB,,2\n", STATIONS, "line 3: transmitter is empty"),
        ("station,bistatic_range\nA,1\nB,2\n", STATIONS, "missing column 'transmitter'"),
        ("x,y,transmitter,bistatic_range\n0,0,T,1\n", None, "bistatic_range needs --stations"),
    ],
)
def test_a_transmitter_that_cannot_be_found_is_refused(read, text, stations, message):
    with pytest.raises(TableError, match=message):
        read(text, stations)


@pytest.mark.parametrize("job", [map_table, simulate_table])
def test_planning_refuses_a_sigma_of_echoes(job):
    with pytest.raises(TableError, match="--bistatic-range-sigma is for tables of measurements"):
        job(STATIONS, bistatic_range_sigma=1.0)


def test_a_sigma_of_echoes_that_no_column_takes_gets_a_note():
    with pytest.warns(UserWarning, match="--bistatic-range-rate-sigma is left out, as no column is read as"):
        inspect_table(echoes().drop("bistatic_range_rate"), STATIONS, **SIGMAS)
