"""The table against a receiver that is simulated from the interface documents."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from jaxtdoa.gnss import _time

from . import writers
from .sky import ALPHA, BETA, NOON, C, Scene, constellation, look
from .writers import ephemeris_record, navigation, observations


def changed(scene, name, **changes):
    return tuple(replace(one, **changes) if one.name == name else one for one in scene.satellites)


def test_all_five_systems_are_where_and_as_far_as_they_should_be(plain, scene, check):
    check(plain, scene)
    assert plain["epoch"][0] == "2024-02-07T12:01:40.000"
    assert dict(plain.select(pl.col("station").str.head(1), "clock").unique().rows()) == dict(zip("GRECJ", "GRECG"))


@pytest.mark.parametrize(
    ("system", "code", "band"),
    [
        ("G", "1W", "L1"),
        ("G", "2W", "L2"),
        ("G", "5Q", "L5"),
        ("R", "2C", "G2"),
        ("E", "5Q", "L5"),
        ("E", "7Q", "E5b"),
        ("C", "6I", "B3I"),
        ("C", "7I", "E5b"),
    ],
)
def test_each_band_has_its_own_group_delay_carrier_and_ionosphere(read, scene, check, system, code, band):
    signals = {**writers.SIGNALS, system: {code: band}}
    check(read(observations(scene, signals=signals), systems="GREC").pipe(only, system), scene, system, band)


def only(table, system):
    return table.filter(pl.col("station").str.starts_with(system))


def test_the_first_band_is_taken_unless_few_satellites_have_it(read, scene, plain, check):
    text = observations(scene, signals={**writers.SIGNALS, "G": {"2W": "L2", "1C": "L1"}})
    assert_frame_equal(read(text), plain)
    lines = [line[:51] if line[:3] in ("G02", "G05", "G11", "G17", "G23") else line for line in text.split("\n")]
    check(only(read("\n".join(lines)), "G"), scene, "G", "L2")
    assert "4 not on the band" in read.notes  # QZSS shares GPS's clock, and has only L1.


@pytest.mark.parametrize("band", ["L1", "L5"])
def test_galileo_free_navigation_has_its_own_clock(read, scene, check, band):
    text = navigation([one for one in scene.satellites if one.name[0] != "E"])
    text += "".join(ephemeris_record(one, free=True) for one in scene.satellites if one.name[0] == "E")
    signals = {**writers.SIGNALS, "E": {band[1] + "X": band}}
    check(only(read(observations(scene, signals=signals), text), "E"), scene, "E", band)


@pytest.mark.parametrize(("name", "lag"), [("GLO", 18), ("BDT", 14), ("GAL", 0), ("QZS", 0), ("", 0)])
def test_epochs_in_any_time_system_come_out_in_gps_time(read, scene, plain, name, lag):
    assert_frame_equal(read(observations(scene, time_system=name, lag=lag)), plain)


def test_a_file_of_one_system_keeps_that_systems_time_unless_it_says_otherwise(read, scene, check):
    check(read(observations(scene, signals={"C": {"2I": "B1I"}}, time_system="", lag=14)), scene, "C")


@pytest.mark.parametrize(
    ("gps", "utc"),
    [
        ("1981-06-30T12:00:00", "1981-06-30T12:00:00"),
        ("2005-04-02T00:00:13", "2005-04-02T00:00:00"),
        ("2017-01-01T00:00:16", "2016-12-31T23:59:59"),
        ("2017-01-01T00:00:18", "2017-01-01T00:00:00"),
    ],
)
def test_leap_seconds(gps, utc):
    gps, utc = np.array([gps], "datetime64[ns]"), np.array([utc], "datetime64[ns]")
    assert _time.gps_to_utc(gps) == utc
    assert _time.from_utc(_time.from_dates(utc)) == _time.from_dates(gps)


def test_no_leap_second_is_missing():
    sidereon = pytest.importorskip("sidereon")
    months = np.arange("1980-02", "2040-01", dtype="datetime64[M]")
    utc = _time.from_dates(months)
    expected = [sidereon.leap_seconds(month.year, month.month, 1) - 19 for month in months.tolist()]
    assert ((_time.from_utc(utc) - utc) // 10**9).tolist() == expected


def test_signals_cross_the_end_of_the_week(read, check):
    scene = Scene(start=604_798, satellites=constellation(604_800.0))
    orbits = navigation(scene.satellites)
    check(read(observations(scene), orbits), scene)
    check(read(writers.log(writers.raw_rows(scene)), orbits), scene)


def test_weeks_that_roll_over(read, scene, plain):
    assert_frame_equal(read(observations(scene), navigation(scene.satellites, week_modulus=1024)), plain)
    assert_frame_equal(read(observations(scene, lag=1024 * 604_800)), plain)
    assert "1,024 weeks early" in read.notes


@pytest.mark.parametrize(("name", "health"), [("G05", 63), ("R12", 1), ("E19", 455), ("C25", 1), ("J02", 32)])
def test_an_unhealthy_satellite_is_left_out(read, scene, check, name, health):
    check(read(observations(scene), navigation(changed(scene, name, health=health))), scene, without=[name])
    assert "4 of a satellite that is marked unhealthy" in read.notes


def test_qzss_is_healthy_though_it_sends_only_one_of_its_l1_codes(read, scene, check):
    check(read(observations(scene), navigation(changed(scene, "J02", health=1))), scene)


@pytest.mark.parametrize(
    ("name", "hours"), [("G05", -3), ("G05", 3), ("R12", -1), ("E19", -5), ("E19", 2), ("C25", -3)]
)
def test_an_ephemeris_is_not_used_far_from_its_time(read, scene, check, name, hours):
    check(read(observations(scene), navigation(changed(scene, name, toe=NOON + 3600 * hours))), scene, without=[name])
    assert "4 with no ephemeris for their time" in read.notes


def test_an_ephemeris_holds_to_the_end_of_its_validity(read, check):
    # Two of Galileo's satellites have orbits as eccentric as this.
    satellites = tuple(one for one in changed(Scene(), "E19", e=0.16, anomaly=-0.5) if one.name[0] != "R")
    scene = Scene(start=NOON + 7190, biases=(0.0,), satellites=satellites)
    table = read(observations(scene), navigation(satellites), mask=-90)
    for row in table.iter_rows(named=True):
        satellite = next(one for one in scene.satellites if one.name == row["station"])
        np.testing.assert_allclose(
            [row[axis] for axis in "xyz"], scene.signal(0, satellite).position, rtol=0, atol=2e-3
        )
    assert table.height == len(scene.satellites)


@pytest.mark.parametrize(
    ("name", "hours", "error"),
    [("E19", 4, 2.1), ("E19", -1, 1.0), ("C25", -2, 2.5), ("J02", 2, 2.0), ("R12", 0.5, 1.6)],
)
def test_an_ephemeris_at_the_end_of_its_span_has_a_larger_sigma(read, scene, name, hours, error):
    """The errors are those of broadcast ephemerides against precise orbits, beyond a fresh one's."""

    def sigma(age):
        """The satellite is in the same place at any age, so its atmosphere is the same."""
        satellites = (one.issued(start - age - one.toe) if one.name == name else one for one in scene.satellites)
        aged = Scene(start=start, biases=(0.0,), satellites=tuple(satellites))
        return read(observations(aged), navigation(aged.satellites)).filter(station=name)["lasting_sigma"].item()

    start = NOON + 900
    before, after = sigma(0), sigma(3600 * hours)
    # With this many satellites, all sigmas are widened by about a half.
    assert 0.7 * error < np.sqrt(after**2 - before**2) < 2 * error


def test_the_nearest_ephemeris_is_used_whichever_file_has_it(read, scene, plain):
    others = [[replace(one, toe=one.toe + shift) for one in scene.satellites] for shift in (-1800, 3600)]
    files = [navigation(others[1]), navigation(scene.satellites), navigation(others[0])]
    assert_frame_equal(read(observations(scene), files), plain)


def test_mask_and_systems(read, scene, plain, check):
    assert "4 below the mask of 10°" in read.notes
    low = read(observations(scene), mask=3).filter(station="G32")
    expected = np.degrees(look(low["x", "y", "z"].to_numpy()[0]))
    np.testing.assert_allclose(low["sky_azimuth", "sky_elevation"].row(0), expected % 360, atol=1e-3)
    assert low["range_sigma"].min() > plain.filter(clock="G")["range_sigma"].max()
    check(read(observations(scene), systems="ge"), scene, "GE")
    assert "32 of systems that --systems leaves out" in read.notes


def test_a_file_with_only_ranges_works(read, scene, check):
    table = read(observations(scene, kinds="C"))
    check(table, scene)
    assert "range_rate" not in table.columns and table["range_sigma"].is_between(0.1, 5).all()


def test_a_weak_signal_has_a_larger_sigma(read, scene, plain):
    strength = f"{scene.signal(0, scene.satellites[0]).cn0:14.3f}"
    weak = read(observations(scene).replace(strength, f"{20:14.3f}", 1)).filter(station="G02")
    assert weak["range_sigma"][0] > 1.5 * weak["range_sigma"][1]
    assert weak["range_rate_sigma"][0] > 10 * weak["range_rate_sigma"][1]


def test_doppler_of_the_wrong_sign_is_turned_round(read, scene, plain):
    lines = observations(scene).split("\n")
    lines = [f"{line[:19]}{-float(line[19:33]):14.3f}{line[33:]}" if len(line) == 49 else line for line in lines]
    assert_frame_equal(read("\n".join(lines)), plain)
    assert "wrong sign" in read.notes


def test_a_range_that_slips_by_a_code_period_is_left_out(read, scene, check):
    text = observations(scene)
    for epoch in range(4):
        true = scene.signal(epoch, scene.satellites[1]).pseudorange
        text = text.replace(f"{true:14.3f}", f"{true + C / 1000:14.3f}")
    check(read(text), scene, without=["G05"])
    assert "4 over 3 km" in read.notes


@pytest.mark.parametrize("faulty", [("G05",), ("E",), ("R", "E", "C")])
def test_ranges_that_are_a_second_off_are_left_out(read, scene, check, faulty):
    """One would keep the rough fix from converging. A whole system's would pass for its clock, with wrong orbits."""
    text, names = observations(scene), [one.name for one in scene.satellites if one.name.startswith(faulty)]
    for epoch in range(4):
        for true in (scene.signal(epoch, one).pseudorange for one in scene.satellites if one.name in names):
            text = text.replace(f"{true:14.3f}", f"{true + C:14.3f}")
    check(read(text), scene, without=names)
    assert f"{4 * len(names)} with an impossible pseudorange" in read.notes


def test_other_systems_ionosphere_models_stand_in(read, scene, plain):
    def delays(*records):
        return read(observations(scene), navigation(scene.satellites, ionosphere=records))["ionosphere"].to_numpy()

    klobuchar = plain["ionosphere"].to_numpy()
    np.testing.assert_allclose(delays(("QZSA", ALPHA), ("QZSB", BETA)), klobuchar)
    # The same coefficients mean nearly the same in BeiDou's model, and these give NeQuick a like afternoon.
    np.testing.assert_allclose(delays(("BDSA", ALPHA), ("BDSB", BETA)), klobuchar, rtol=0.15)
    np.testing.assert_allclose(delays(("GAL", (90, 0, 0, 0))), klobuchar, rtol=0.6)
    assert "no ionosphere" not in read.notes
    night = delays(("GPSA", (0,) * 4), ("GPSB", (0,) * 4))
    assert (night > 1.4).all() and (night < 0.35 * klobuchar).all()
    assert "no ionosphere coefficients" in read.notes
