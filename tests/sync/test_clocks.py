"""`sync` against simulated truth. The corrected times are judged as they are, so that no solver is compiled."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from benchmarks.sync.accuracy import SCENES, Told, synchronised
from benchmarks.sync.scenes import AIRCRAFT, SEA, START, UWB, draw
from jaxtdoa.tables import TableError

SHORT = replace(SEA, duration=3 * 3600)


def sync(scene, drawn=None, **options):
    """With the targets' noise given, which would otherwise take fixes to find."""
    drawn, told = drawn or draw(scene), Told()
    rows, clocks = synchronised(drawn, scene, told, **{"range_sigma": scene.noise} | options)
    return drawn, rows, clocks, "\n".join(told.lines)


def errors(rows, drawn, scene):
    """For each row of a target, the corrected time less that on a perfect clock, in metres, beside its sigma."""

    def timed(table):
        return table.with_columns(time=(pl.col("toa") - START).cast(pl.Float64), exact=pl.col("toa")).sort("time")

    rows = timed(rows.filter(pl.col("target").str.starts_with("T")))
    both = rows.join_asof(
        timed(drawn.perfect), on="time", by=["target", "station"], strategy="nearest", check_sortedness=False
    )
    error = (pl.col("exact") - pl.col("exact_right")).cast(pl.Float64) * scene.speed
    return both.select("target", "epoch", "epoch_right", "station", "time", "range_sigma", error=error)


def silent(drawn, *conditions):
    """Without the detections of beacons that meet the conditions."""
    chosen = pl.all_horizontal(pl.col("target").str.starts_with("B"), *conditions)
    return drawn._replace(detections=drawn.detections.filter(~chosen))


SECONDS = (pl.col("toa") - START).cast(pl.Float64)


@pytest.mark.parametrize(
    "scene",
    [
        replace(SHORT, offset=86400, drift=1e-4, jumps=4),
        replace(SHORT, offset=3e8, drift=4e-4, jumps=3, jump=0.006),
        replace(SHORT, stations=12, spacing=70, heard=0.4),
        replace(SHORT, beacons=1, jitter=0, beacon_kind="placed", offset=5000, jumps=2),
        replace(AIRCRAFT, stations=9, duration=200, jumps=2, offset=86400),
        replace(UWB, duration=40),
        replace(UWB, duration=40, labelled=False, beacon_kind="placed", jumps=1, jump=0.73),
    ],
    ids=["jumps", "years apart", "seldom heard", "periodic", "aircraft", "UWB", "UWB unlabelled"],
)
def test_times_come_back_well_within_the_noise_and_pings_stay_whole(scene):
    drawn, rows, clocks, said = sync(scene)
    found = errors(rows, drawn, scene)
    assert found.height > 0.97 * drawn.perfect.height and "warning" not in said
    assert found["error"].abs().max() < 3 * scene.noise and found["error"].std() < 0.6 * scene.noise
    pings = found.select("target", "epoch", "epoch_right").unique()
    assert pings.select("target", "epoch").is_unique().all() and pings.select("target", "epoch_right").is_unique().all()
    assert (
        clocks["jumps"].to_list() == np.bincount([each[0] for each in drawn.jumps], minlength=scene.stations).tolist()
    )
    assert found.filter(station="R0")["error"].abs().max() <= 1e-12 * scene.speed  # The keeper's lose no digit.


def test_the_sigmas_allow_for_the_clocks():
    scene = replace(SHORT, wander=3e-8, targets=3)
    drawn, rows, _, _ = sync(scene, range_sigma=1e-6)
    found = errors(rows, drawn, scene).with_columns(pl.col("error") - pl.col("error").mean().over("target", "epoch"))
    assert (found["error"] / found["range_sigma"]).std() == pytest.approx(1, abs=0.25)


def test_every_detection_is_kept_or_counted_and_echoes_do_not_move_the_clocks():
    scene = replace(SHORT, echoes=0.1, false=0.05)
    drawn, rows, _, said = sync(scene)
    counts = [
        int(word.replace(",", ""))
        for word in next(line for line in said.splitlines() if "detections:" in line).split()
        if word[0].isdigit()
    ]
    assert counts[:2] == [drawn.detections.height, rows.height] and counts[0] == counts[1] + sum(counts[3:])
    assert errors(rows, drawn, scene)["error"].abs().quantile(0.9) < 0.4 * scene.noise


def test_a_station_that_hears_no_beacon_is_named_and_left_out():
    _, rows, clocks, said = sync(SHORT, silent(draw(SHORT), pl.col("station") == "R4"))
    assert "warning: no beacon ties 'R4' to the keeper" in said and "R4" not in rows["station"]
    assert clocks.filter(station="R4").select("offset", "unmatched").row(0) == (None, 1)


@pytest.mark.parametrize("span", [(4000, 7000), (8000, 1e6)])
def test_a_stretch_with_no_beacon_is_named_and_gives_no_ping(span):
    scene = replace(SHORT, offset=1)
    _, rows, _, said = sync(scene, silent(draw(scene), SECONDS.is_between(*span)))
    assert "no beacon ties some stretches" in said
    assert rows.filter(SECONDS.is_between(span[0] + 300, span[1] - 300)).is_empty()
    assert rows.filter(span[0] > SECONDS).height > 2000


def test_stations_that_keep_only_each_other_company_are_not_tied():
    """From halfway on, the two sets of stations share no beacon."""
    scene, far = replace(SHORT, offset=1, beacon_kind="placed"), pl.col("station").is_in(["R6", "R7", "R8"])
    drawn = silent(draw(scene), SECONDS > 5000, far != (pl.col("target") == "B0"))
    _, rows, _, said = sync(scene, drawn)
    assert rows.filter(far, SECONDS > 8000).is_empty() and rows.filter(~far, SECONDS > 8000).height > 500
    assert all(f"'{name}' from" in said for name in ("R6", "R7", "R8"))


def test_a_periodic_beacon_alone_leaves_the_periods_open():
    scene = replace(SHORT, stations=4, beacons=1, jitter=0, beacon_kind="placed", offset=500)
    drawn = draw(scene)
    of_beacon = pl.col("target") == "B0"
    with pytest.raises(TableError, match="a periodic beacon leaves whole periods open at 'R0', 'R1'"):
        sync(scene, drawn._replace(detections=drawn.detections.filter(of_beacon)))
    _, rows, _, said = sync(
        scene, drawn._replace(detections=drawn.detections.filter(of_beacon | (pl.col("station") != "R2")))
    )
    assert "whole periods open at 'R2':" in said and set(rows["station"]) == {"R0", "R1", "R3"}


def test_the_speed_is_fitted_on_request_or_if_the_beacons_contradict_it():
    scene = replace(SHORT, speed_swing=10)
    rows = sync(scene, speed_sigma=20)[1]
    true = scene.speed + 10 * np.sin(2 * np.pi * rows.select(SECONDS).to_series() / scene.duration)
    assert (rows["signal_speed"] - true).abs().quantile(0.95) < 1.5
    _, rows, _, said = sync(SHORT, speed=1400)
    assert "contradict a speed of 1400" in said and rows["signal_speed"].median() == pytest.approx(1480, abs=1)
    assert sync(SHORT)[1]["signal_speed"].unique().to_list() == [1480]


def test_positions_are_fitted_with_honest_sigmas():
    scene = replace(SCENES["sea, misplaced stations"][0], duration=2 * 3600)
    drawn, rows, _, _ = sync(scene, position_sigma=3)
    found = rows.unique("station").sort("station")
    scores = (found.select("x", "y").to_numpy() - drawn.position) / found.select("position_sigma").to_numpy()
    assert found["position_sigma"].max() < 0.5 and 0.4 < scores.std() < 1.6


def test_the_default_time_is_the_median_clock_and_does_not_jump():
    scene = replace(SHORT, jumps=3, drift=1e-4)
    drawn, rows, clocks, _ = sync(scene, keeper=None)
    assert abs(clocks["offset"].median()) < 2 and abs(clocks["drift"].median()) < 1e-7
    found = errors(rows, drawn, scene).filter(station="R0")
    offset, drift = clocks.select("offset", "drift").row(0)
    lead = (
        drawn.detections.filter(station="R0", target="T0")["toa"].sort()[-1]
        - rows.filter(station="R0", target="T0")["toa"][-1]
    )
    assert float(lead) == pytest.approx(offset + drift * np.ptp(found["time"].to_numpy()), abs=0.05)


def test_counters_that_start_over_are_unwrapped():
    scene = replace(UWB, duration=60)
    drawn = draw(scene)
    ticks = ((pl.col("toa") - START + 100) * (128 * 499_200_000)).round(0).cast(pl.Int64) % 2**40
    wrapped = drawn._replace(detections=drawn.detections.with_columns(toa=ticks))
    _, rows, clocks, said = sync(scene, wrapped, unit={"toa": 1 / (128 * 499.2e6)})
    assert "start over every 17.2074 s" in said and clocks["jumps"].sum() == 0
    plain = sync(scene, drawn)[1]
    both = rows.join(plain, ["target", "epoch", "station"]).select(pl.col("toa") - pl.col("toa_right")).to_series()
    assert len(both) == plain.height and (both - both[0]).cast(pl.Float64).std() * scene.speed < 0.1 * scene.noise


def test_a_table_in_order_of_target_is_no_counter():
    scene = replace(UWB, duration=31, offset=0)
    drawn = draw(scene)
    ordered = (
        drawn.detections.with_columns(pl.col("toa") - START)
        .filter(pl.col("toa").is_between(0, 31.9))
        .sort("target", "toa")
    )
    assert "start over" not in sync(scene, drawn._replace(detections=ordered))[3]


def moved(drawn, station, seconds, after=5000):
    """With a jump in one clock."""
    jumped = (pl.col("station") == station) & (after < SECONDS)
    return drawn._replace(detections=drawn.detections.with_columns(pl.col("toa") + jumped.cast(pl.Int64) * seconds))


@pytest.mark.parametrize(
    ("stations", "station", "seconds"),
    [(9, "R0", 2), (9, "R0", -START), (9, "R3", -START), (2, "R1", 1), (3, "R1", -1)],
)
def test_the_time_stays_the_keepers_first_through_any_jump(stations, station, seconds):
    scene = replace(SHORT, stations=stations, offset=1, beacon_kind="placed")
    drawn, rows, clocks, said = sync(scene, moved(draw(scene), station, seconds))
    assert "before 1700005" in said
    assert clocks.filter(pl.col("jumps") > 0)["station"].to_list() == [station] and clocks["offset"].abs().max() < 1.1
    assert ("keeper's jumps" in said) == (station == "R0")
    found = errors(rows, drawn, scene)
    in_company = 1 - (1 - scene.heard) ** (stations - 1)
    apart = found.select(pl.col("error") - pl.col("error").mean().over("target", "epoch")).to_series()
    assert found.height > 0.95 * in_company * drawn.perfect.height and found["error"].abs().max() < 0.02 * scene.speed
    assert apart.abs().max() < 3 * scene.noise


def test_readings_that_a_clock_shows_twice_are_named_and_left_out():
    scene = replace(SHORT, offset=1)
    drawn, rows, _, said = sync(scene, moved(draw(scene), "R3", -900))
    assert "'R3' from" in said and errors(rows, drawn, scene)["error"].abs().max() < 3 * scene.noise


@pytest.mark.parametrize(("beacons", "warning"), [(4, "beacon 'B0' disagree"), (2, "is misplaced")])
def test_a_misplaced_beacon_gets_a_warning(beacons, warning):
    scene = replace(SHORT, beacons=beacons, beacon_kind="placed")
    drawn = draw(scene)
    listed = drawn.beacons.with_columns(pl.col("x") + 10 * (pl.col("target") == "B0"))
    assert warning in sync(scene, drawn._replace(beacons=listed))[3]


def test_neither_a_stated_speed_that_is_far_off_nor_a_distant_unheard_station_costs_detections():
    drawn = draw(SHORT)
    listed = pl.concat([drawn.stations, pl.DataFrame({"station": "far", "x": 5e4, "y": 0.0})])
    assert sync(SHORT, drawn._replace(stations=listed), speed=1900)[1].height == sync(SHORT)[1].height


def test_misplaced_stations_get_a_hint_and_sound_ones_none():
    assert "--position-sigma fits them" in sync(replace(SHORT, misplaced=2))[3] and "hint" not in sync(SHORT)[3]


def test_epochs_that_start_over_are_refused():
    drawn = draw(scene := replace(SHORT, labelled=True))
    with pytest.raises(TableError, match="numbers started over"):
        sync(scene, drawn._replace(detections=drawn.detections.with_columns(pl.col("epoch") % 64)))


def test_the_hour_that_all_clocks_show_twice_is_left_out():
    scene = replace(SEA, offset=1, stations=6)
    drawn = draw(scene)
    back = drawn.detections.with_columns(pl.col("toa") - 3600 * (SECONDS > 12_000).cast(pl.Int64))
    _, rows, _, said = sync(scene, drawn._replace(detections=back))
    assert "no beacon ties some stretches" in said and rows.filter(SECONDS.is_between(8400, 12_000)).is_empty()
    found = errors(rows.with_columns(pl.col("toa") + 3600 * (SECONDS > 12_000).cast(pl.Int64)), drawn, scene)
    apart = found.select(pl.col("error") - pl.col("error").mean().over("target", "epoch")).to_series()
    assert found.height > 0.5 * drawn.perfect.height and apart.abs().max() < 3 * scene.noise


def test_a_jump_by_a_whole_period_of_the_beacon_is_shown_by_the_targets():
    scene = replace(SHORT, beacons=1, jitter=0, beacon_kind="placed", offset=1)
    drawn, rows, _, said = sync(scene, moved(draw(scene), "R3", 60, after=7000))
    assert "'R3' from" in said and errors(rows, drawn, scene)["error"].abs().max() < 3 * scene.noise


def test_a_station_far_from_its_listed_place_is_named_and_gets_a_wide_sigma():
    drawn = draw(scene := replace(SHORT, beacon_kind="placed"))
    listed = drawn.stations.with_columns(pl.col("x") + 40 * (pl.col("station") == "R4"))
    _, rows, _, said = sync(scene, drawn._replace(stations=listed))
    assert "disagree on the clock of 'R4'," in said and rows.filter(station="R4")["range_sigma"].min() > 5


def test_good_receivers_among_poor_ones_keep_their_own_noise():
    scene, good = replace(SHORT, noise=0.03, beacon_kind="placed"), ["R0", "R1", "R2"]
    drawn = draw(scene)
    more = pl.Series(np.random.default_rng(0).normal(0, 1 / scene.speed, drawn.detections.height)).cast(
        pl.Decimal(38, 9)
    )
    rows = drawn.detections.with_columns(pl.col("toa") + more * (~pl.col("station").is_in(good)).cast(pl.Int64))
    only_beacons = drawn._replace(detections=rows.filter(pl.col("target").str.starts_with("B")))
    sigmas = sync(scene, only_beacons, range_sigma=None)[1].group_by("station").agg(pl.col("range_sigma").median())
    np.testing.assert_allclose(sigmas.sort("station")["range_sigma"], [0.03] * 3 + [1] * 6, rtol=0.4)


def test_positions_settle_where_the_beacons_leave_the_depths_to_the_prior():
    drawn = draw(scene := replace(SHORT, misplaced=2, stations=10, spacing=50))
    stations = drawn.stations.with_columns(z=np.random.default_rng(0).uniform(0, 1, scene.stations))
    found = (
        sync(scene, drawn._replace(stations=stations), position_sigma=2, speed_sigma=50)[1]
        .unique("station")
        .sort("station")
    )
    before, after = (
        np.linalg.norm(each.select("x", "y").to_numpy() - drawn.position, axis=-1) for each in (stations, found)
    )
    assert (found["z"] - stations["z"]).abs().max() < 1.5 and after.mean() < 0.7 * before.mean()
