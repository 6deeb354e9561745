"""`jaxtdoa track` and `track_table`. The tracked tables share one shape, so that it compiles once."""

import json
from decimal import Decimal
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxtdoa as jt
from jaxtdoa.tables import track_table

ANCHORS = np.array([(0, 0), (12, 0), (12, 8), (0, 8)], float)
WALKS = {"007": (40, (2, 3), (0.8, 0.2)), "b": (25, (10, 6), (-0.5, -0.3))}  # epochs, start and velocity
TRACK = "track m.csv --stations s.csv --no-bias --range-sigma 0.02 --acceleration 0.1"
OPTIONS = {"bias": False, "range_sigma": 0.02, "acceleration": 0.1}


def place(target, time):
    _, start, velocity = WALKS[target]
    return np.add(start, np.multiply.outer(time, velocity))


@pytest.fixture
def log(command):
    """One range at a time, for two targets of unlike lengths, in no order."""
    random, parts = np.random.default_rng(0), []
    for target, (count, _, _) in WALKS.items():
        time, station = np.sort(random.choice(1000, count, replace=False)) / 100, np.arange(count) % 4
        distance = np.linalg.norm(place(target, time) - ANCHORS[station], axis=1) + random.normal(0, 0.02, count)
        parts.append(pl.DataFrame({"time": time, "target": target, "station": station, "range": distance}))
    pl.DataFrame(ANCHORS, ["x", "y"]).with_row_index("station").write_csv("s.csv")
    (rows := pl.concat(parts).sample(fraction=1, shuffle=True, seed=0)).write_csv("m.csv")
    return rows


def test_each_target_is_followed_from_single_ranges_in_order_of_time(command, log):
    done = command(f"{TRACK} --residuals r.csv --plot t.svg")
    assert (done.status, done.err) == (0, "2 tracks, 65 fixes: 65 ok\n")
    rows = pl.read_csv(done.out.encode(), schema_overrides={"target": pl.String})
    assert rows["time"].is_sorted()
    assert sorted(rows.select("target", "time").rows()) == sorted(log.select("target", "time").rows())
    for (target,), track in rows.group_by("target"):
        assert track.select("x", "y").to_numpy() == pytest.approx(place(target, track["time"].to_numpy()), abs=0.15)
        assert track.select("vx", "vy").mean().row(0) == pytest.approx(WALKS[target][2], abs=0.05)

    residuals = pl.read_csv("r.csv", schema_overrides={"target": pl.String})
    assert residuals.select("target", "time", "station").rows() == log.select("target", "time", "station").rows()
    fixes = residuals.join(rows, on=["target", "time"], maintain_order="left").select("x", "y").to_numpy()
    fitted = np.linalg.norm(fixes - ANCHORS[log["station"]], axis=1)
    assert residuals["residual"].to_numpy() == pytest.approx(log["range"].to_numpy() - fitted, abs=1e-6)
    assert "<!-- ok: 65" in Path("t.svg").read_text("utf-8")


def test_dates_in_pandas_come_back_as_dates_and_give_the_same_walks(log):
    frame, start = pd.DataFrame(log.to_dict(as_series=False)), pd.Timestamp("2026-03-04 23:59:55", tz="Asia/Tokyo")
    frame["time"] = start + pd.to_timedelta((100 * frame.time).round() * 10, "ms")
    rows = track_table(frame, "s.csv", **OPTIONS)
    assert sorted(zip(rows.target, rows.time)) == sorted(zip(frame.target, frame.time))
    truth = [place(target, seconds) for target, seconds in zip(rows.target, (rows.time - start).dt.total_seconds())]
    assert rows[["x", "y"]].to_numpy() == pytest.approx(np.array(truth), abs=0.15)


@pytest.fixture
def calls(monkeypatch):
    """Stands in for `jt.track`, with each epoch's fix at its first station, and keeps what it was given."""
    calls = []

    def track(model, observed, time, **options):
        calls.append({"model": model, "observed": observed[0], "time": time, **options})
        shape, axes = time.shape, model.stations.position.shape[-1]
        position = np.broadcast_to(np.asarray(model.stations.position)[..., 0, :], (*shape, axes))
        state, number = jt.State(position, 0 * position), np.zeros(shape, int)
        matrix = np.broadcast_to(np.eye(2 * axes), (*shape, 2 * axes, 2 * axes))
        covariance = jt.Covariance(matrix, range(axes), range(axes, 2 * axes))
        fix = state, covariance, number, number == 0, 0 * time, number, number, observed, [observed[0] > 0], state
        return jt.Track(*fix, acceleration=np.full((shape[0], axes), 0.25), log_likelihood=np.zeros(shape[0]))

    monkeypatch.setattr(jt, "track", track)
    return calls


@pytest.mark.parametrize(
    ("flags", "given"),
    [
        ("", {"acceleration": None, "causal": False, "jackknife": True}),
        ("--acceleration 1,0.5 --no-jackknife", {"acceleration": [1, 0.5], "jackknife": False}),
        ("--causal --exclude 1 --max-steps 7", {"causal": True, "jackknife": False, "exclude": 1, "max_steps": 7}),
    ],
)
def test_the_options_reach_the_library(command, log, calls, flags, given):
    done = command(f"track m.csv --stations s.csv --no-bias --range-sigma 1 --loss nlos {flags}")
    assert {name: np.asarray(calls[0][name]).tolist() for name in given} == given
    assert isinstance(calls[0]["loss"], jt.Nlos)
    assert ("fitted acceleration 0.25" in done.err) == ("acceleration" not in flags)


@pytest.mark.parametrize(
    ("flags", "name", "expected"),
    [
        ("--jerk 0.2,0.1", "motion", jt.ConstantAcceleration([0.2, 0.1])),
        ("--jerk auto", "motion", jt.ConstantAcceleration(None)),
        ("--damping 30", "motion", jt.OrnsteinUhlenbeck(None, 30)),
        ("--damping auto --acceleration 0.3", "motion", jt.OrnsteinUhlenbeck(0.3, None)),
        ("--clock-noise 0,auto", "clock", jt.Clock(0, None)),
        ("--clock-noise auto", "clock", jt.Clock(None, None)),
        ("--control=-1,0", "control", np.array([-1.0, 0])),
    ],
)
def test_motions_and_clocks_reach_the_library(command, log, calls, flags, name, expected):
    assert command(f"track m.csv --stations s.csv --range-sigma 1 {flags}").status == 0
    assert eqx.tree_equal(calls[0][name], expected)


def test_a_causal_track_says_when_it_fits_a_level_to_the_whole_recording(command, log, calls):
    assert (
        "give numbers for '--acceleration' to use only the past" in command(TRACK.split(" --acc")[0] + " --causal").err
    )
    assert "note" not in command(f"{TRACK} --causal").err


@pytest.mark.parametrize("origin", ["1970", "each ping"])
def test_pings_on_a_drifting_clock_give_the_walk_the_drift_and_the_jump(command, log, origin):
    ping, speed = np.arange(64), 343
    distance = np.linalg.norm(place("007", ping / 8) - ANCHORS[ping % 4], axis=1)
    late = (distance + np.random.default_rng(0).normal(0, 0.02, 64) + 0.3 * ping / 8 + 50 * (ping >= 40)) / speed
    due = [Decimal(1_700_000_000) + Decimal(int(each)) / 8 for each in ping]
    toa = [str(start * (origin == "1970") + round(Decimal(each), 9)) for start, each in zip(due, late)]
    pl.DataFrame({"time": list(map(str, due)), "station": ping % 4, "toa": toa}).write_csv("pings.csv")
    done = command(
        f"track pings.csv --stations s.csv --speed {speed} --range-sigma 0.02 --jerk 0.01 --clock-noise auto,0"
    )
    assert done.err.startswith("1 track, 64 fixes: 64 ok; fitted clock_bias_noise") and "jumps once" in done.err
    rows = pl.read_csv(done.out.encode())
    assert rows.columns[-4:] == ["clock_bias_noise", "ax", "ay", "clock_jump"]
    assert rows.select("x", "y").to_numpy() == pytest.approx(place("007", ping / 8), abs=0.1)
    assert rows["drift"].to_numpy() == pytest.approx(0.3, abs=0.02)
    assert rows["clock_jump"].to_numpy() == pytest.approx(50 * (ping == 40), abs=0.1)


def test_stations_that_come_and_go_share_slots_but_keep_their_names_for_the_jackknife(calls):
    station = np.r_[0:30, 5:35]
    rows = pl.DataFrame({"epoch": np.tile(np.arange(30), 2), "station": station, "x": station, "y": 0, "range": 1.0})
    track_table(rows, bias=False, range_sigma=1)
    [call] = calls
    assert call["observed"].shape == (1, 30, 2)
    pairs = set(zip(np.asarray(call["model"].stations.position)[..., 0].ravel(), call["jackknife"].ravel()))
    assert len(pairs) == len(dict(pairs)) == len(set(dict(pairs).values())) == 35


def test_one_long_track_does_not_pad_many_short_ones(calls):
    target = np.r_[np.zeros(20_000, int), np.repeat(np.arange(1, 500), 3)]
    rows = pl.DataFrame({"target": target, "time": -np.arange(len(target)), "station": "A", "x": target, "y": 0})
    fixes = track_table(rows.with_columns(range=1.0), bias=False, range_sigma=1)
    assert sum(call["time"].size for call in calls) < 7 * len(target)
    assert all((np.diff(call["time"])[np.isfinite(call["time"][:, 1:])] > 0).all() for call in calls)
    assert fixes["x"].to_list() == fixes["target"].to_list() == target[::-1].tolist()


def test_one_targets_changing_pairs_leave_anothers_differences_with_their_shared_noise(calls):
    pairs = {"steady": ["BA", "CA", "DA"], "changing": ["BA", "CB", "DC"]}
    rows = [(target, epoch, *pair, len(target)) for target in pairs for epoch in range(3) for pair in pairs[target]]
    table = pl.DataFrame(rows, ["target", "epoch", "station", "reference", "range_difference"], orient="row")
    track_table(table, pl.DataFrame(ANCHORS, ["x", "y"]).with_columns(station=pl.Series(list("ABCD"))), range_sigma=1)
    paired = {np.nanmax(call["observed"]): call["model"].kinds[0].pairs is not None for call in calls}
    assert paired == {len("steady"): False, len("changing"): True}


def test_a_target_at_rest_has_no_use_for_an_acceleration(command, log, calls):
    assert "note: --acceleration is left out" in command(f"{TRACK} --static").err


def test_a_track_in_gps_time_is_a_line_with_times_in_utc(command, calls):
    rows = "".join(f"2024-05-01T12:00:{20 - n}.5,gnss,A,0,{n},0,5\n" for n in range(3))
    Path("m.csv").write_text("epoch,convention,station,latitude,longitude,height,range\n" + rows)
    for name in ("t.gpx", "t.geojson"):
        assert command(f"track m.csv --no-bias -o {name}").status == 0
    assert "<time>2024-05-01T12:00:00.500Z</time>" in Path("t.gpx").read_text().split("<trkpt")[1]
    *points, line = json.loads(Path("t.geojson").read_text())["features"]
    assert points[0]["properties"]["time"] == "2024-05-01T12:00:18.5"
    assert [longitude for longitude, _, _ in line["geometry"]["coordinates"]] == [2, 1, 0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{TRACK},1,1", "one for each of the 2 axes"),
        (f"{TRACK}x", "--acceleration takes a number"),
        (f"{TRACK} --jerk 1", "--acceleration and --jerk belong to different models"),
        ("track m.csv --stations s.csv --jerk -1", "--jerk takes a number above 0"),
        ("track m.csv --stations s.csv --jerk auto,1", "--jerk takes a number above 0"),
        (f"{TRACK} --damping 0", "--damping takes a number of seconds above 0"),
        (f"{TRACK} --clock-noise 0.1", "--clock-noise takes BIAS,DRIFT"),
        (f"{TRACK} --clock-noise 0.1,-1", "--clock-noise takes BIAS,DRIFT"),
        (f"{TRACK} --clock-noise 0.1,0", "here there is none"),
        (f"{TRACK} --control 0,0,-9.81", "--control takes one number for each of the 2 axes"),
        (f"{TRACK} --control auto", "--control takes a number for each axis"),
        ("track pings.csv --stations s.csv --clock-noise auto", "when each signal was due"),
        (f"{TRACK} -o t.kml", "for places on the Earth"),
        ("track named.csv --stations s.csv", "a track needs to know when"),
    ],
)
def test_bad_input_is_one_message(refusal, log, line, message):
    Path("named.csv").write_text("epoch,station,range\nfirst,0,5\nsecond,1,5\n")
    Path("pings.csv").write_text("epoch,station,toa\nfirst,0,5\nsecond,1,6\n")
    assert message in refusal(line)
