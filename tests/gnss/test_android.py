from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from jaxtdoa.tables import TableError

from .sky import WEEK, C
from .writers import log, navigation, raw_rows, table


@pytest.fixture
def rows(scene):
    return raw_rows(scene)


def change(rows, constellation, svid, **fields):
    return [row | fields if (row["ConstellationType"], row["Svid"]) == (constellation, svid) else row for row in rows]


def test_a_log_of_five_systems_whose_clock_restarts_at_every_epoch(read, scene, rows, plain, check):
    found = read(log(rows))
    check(found, scene)
    assert found["epoch"].equals(plain["epoch"])
    np.testing.assert_allclose(found["pseudorange"], plain["pseudorange"], rtol=0, atol=1e-3)


def test_the_second_band_has_its_own_stations_and_clocks(read, scene, check):
    found = read(log(raw_rows(scene, second_band=True)))
    check(found.filter(~pl.col("clock").str.ends_with("5")), scene)
    second = found.filter(pl.col("clock").is_in(["G5", "E5"]))
    assert {"G02 L5", "E04 E5a"} < set(second["station"])
    check(second.with_columns(pl.col("station").str.head(3), pl.col("range") - 700e-9 * C), scene, "GE", "L5")


def test_an_old_log_names_no_carrier_and_may_have_lost_its_comments(read, scene, rows, check):
    old = "Raw,{utcTimeMillis},{TimeNanos},,,{FullBiasNanos},{BiasNanos},9,1,1,0,{Svid},{TimeOffsetNanos},{State},"
    old += (
        "{ReceivedSvTimeNanos},12,{Cn0DbHz},{PseudorangeRateMetersPerSecond},0.1,0,0,0,,,,,0,,{ConstellationType}\r\n"
    )
    check(read("".join(old.format(**row) for row in rows)), scene)


@pytest.mark.parametrize(
    ("constellation", "svid", "name", "fields", "reason"),
    [
        (1, 5, "G05", {"State": 7}, "no code lock or no full time"),
        (1, 5, "G05", {"State": 16384}, "no code lock or no full time"),
        (1, 5, "G05", {"State": 47 + 16}, "no code lock or no full time"),
        (3, 12, "R12", {"State": 99}, "no code lock or no full time"),
        (3, 12, "R12", {"Svid": 105}, "had not identified"),
        (1, 5, "G05", {"ReceivedSvTimeUncertaintyNanos": 10**9}, "uncertain by over 500 ns"),
        (1, 5, "G05", {"ConstellationType": 2}, "SBAS"),
        (4, 194, "J02", {"Svid": 184}, "no broadcast group delay"),
        (1, 5, "G05", {"State": 1 + 65536}, "no code lock or no full time"),
        (5, 25, "C25", {"CarrierFrequencyHz": 1176.45e6}, "no broadcast group delay"),
        (1, 5, "G05", {"FullBiasNanos": ""}, "before the phone knew the time"),
        (1, 5, "G05", {"ReceivedSvTimeNanos": "12x"}, "line 9: a garbled line is left out, as are 3 more"),
    ],
)
def test_what_is_not_tracked_is_left_out(read, scene, rows, check, constellation, svid, name, fields, reason):
    check(read(log(change(rows, constellation, svid, **fields))), scene, without=[name])
    assert reason in read.notes


def on_the_pilot(rows, state=1024 + 2048):
    for row in rows:
        if row["ConstellationType"] == 6:
            row.update(State=state, ReceivedSvTimeNanos=row["ReceivedSvTimeNanos"] % 10**8)
    return rows


def test_galileos_pilot_gives_the_time_within_100_ms(read, scene, rows, check):
    check(read(log([row | {"BiasUncertaintyNanos": 1e7} for row in on_the_pilot(rows)])), scene)


def test_the_pilot_of_either_band_may_have_the_general_flag(read, scene):
    rows = raw_rows(scene, second_band=True)
    expected = read(log(rows))
    assert_frame_equal(read(log(on_the_pilot(rows, 1 + 65536))), expected)


@pytest.mark.parametrize(("error", "stated"), [(200, 2e8), (0, 2e7), (-200, ""), (50, 10)])
def test_the_pilot_needs_a_good_clock_and_the_full_times_do_not(read, rows, plain, error, stated):
    for row in on_the_pilot(rows):
        row.update(FullBiasNanos=row["FullBiasNanos"] - error * 10**6, BiasUncertaintyNanos=stated)
    found, expected = read(log(rows)), plain.filter(pl.col("clock") != "E")
    assert found["station"].equals(expected["station"])
    np.testing.assert_allclose(found["x", "y", "z"], expected["x", "y", "z"], rtol=0, atol=0.005)
    np.testing.assert_allclose(found["range"] - C * error / 1000, expected["range"], rtol=0, atol=0.005)
    assert "12 on Galileo's pilot code alone, under a clock that is not good to 10 ms" in read.notes


@pytest.mark.parametrize(("svid", "name"), [(203, "J04"), (204, "J05"), (205, "J08"), (206, "J09")])
def test_qzss_has_other_numbers_on_l1_cb(read, scene, rows, plain, svid, name):
    satellites = [replace(one, name=name) if one.name == "J02" else one for one in scene.satellites]
    found = read(log(change(rows, 4, 194, Svid=svid)), navigation(satellites))
    np.testing.assert_allclose(found.filter(station=name)["range"], plain.filter(station="J02")["range"], 0, 0.002)


@pytest.mark.parametrize("state", [1 + 16384, 1 + 8])
def test_glonass_may_flag_its_time_of_day_as_a_time_of_week(read, scene, rows, check, state):
    check(read(log(change(rows, 3, 12, State=state))), scene)


def test_a_measurement_made_after_its_epoch_is_carried_back(read, scene, rows, check):
    for row in rows[::3]:
        row["ReceivedSvTimeNanos"] += 20_000_000
        row["TimeOffsetNanos"] += 20_000_000 * (1 + row["PseudorangeRateMetersPerSecond"] / C)
    check(read(log(rows)), scene)


def test_the_clocks_bias_may_be_split_in_any_way(read, scene, rows, check):
    moved = [row | {"FullBiasNanos": row["FullBiasNanos"] + 10**7, "BiasNanos": 0.25 - 10**7} for row in rows]
    check(read(log(moved)), scene)


def test_an_epoch_from_before_the_phone_knew_the_time_keeps_a_row(read, rows):
    early = [row | {"TimeNanos": 1, "FullBiasNanos": "", "utcTimeMillis": 1_707_307_281_000} for row in rows[:18]]
    assert read(log(early + rows)).row(0)[:2] == ("2024-02-07T12:01:39.000", None)


def test_an_uncertain_rate_goes_and_its_range_stays(read, rows):
    found = read(log(change(rows, 1, 5, PseudorangeRateUncertaintyMetersPerSecond=3e8))).filter(station="G05")
    assert found["range_rate"].is_null().all() and found["range"].is_not_null().all()


def test_a_log_that_is_cut_off_gives_its_whole_epochs(read, rows):
    text = log(rows)
    assert_frame_equal(read(text[: text.rindex("Raw") + 60]), read(log(rows[:-18])))
    read(text[: text.rindex("Raw") + 60])
    assert "cut off" in read.notes


def test_times_that_a_spreadsheet_rounded_are_refused(read, rows):
    with pytest.raises(TableError, match="lost digits"):
        read(table([row | {"ReceivedSvTimeNanos": f"{row['ReceivedSvTimeNanos']:.5E}"} for row in rows]))


def test_sigmas_follow_the_noise_but_not_a_lasting_fault(read, scene):
    rows = raw_rows(scene)
    quiet = read(log(rows))["range_sigma"]
    faulty = [row | {"ReceivedSvTimeNanos": row["ReceivedSvTimeNanos"] - 900 * (row["Svid"] == 5)} for row in rows]
    assert (read(log(faulty))["range_sigma"] / quiet).max() < 2.01
    noise = np.random.default_rng(0).normal(0, 20, len(rows))
    noisy = [row | {"TimeOffsetNanos": row["TimeOffsetNanos"] + error / C * 1e9} for row, error in zip(rows, noise)]
    assert 14 < read(log(noisy))["range_sigma"].median() < 40


@pytest.mark.parametrize("year", [2021, 2022, 2023])
def test_googles_tables_need_no_navigation(read, scene, rows, check, year):
    fields = [row for row in rows if (row["ConstellationType"], row["Svid"]) != (1, 32)]
    truth = read(log(rows))
    lines = []
    for row in fields:
        name = f"{' G RJCE'[row['ConstellationType']]}{row['Svid'] % 192:02}"
        epoch = row["HardwareClockDiscontinuityCount"]
        known = truth.filter(station=name).row(epoch, named=True)
        rate = known["range_rate"] - row["PseudorangeRateMetersPerSecond"]
        values = [
            known[name] for name in ["x", "y", "z", "vx", "vy", "vz", "satellite_clock", "ionosphere", "troposphere"]
        ]
        values += [rate, known["pseudorange"] + 30, 30]
        if year == 2021:  # Its label is the next epoch's, which comes after an uneven interval.
            names = "xSatPosM ySatPosM zSatPosM xSatVelMps ySatVelMps zSatVelMps satClkBiasM ionoDelayM tropoDelayM "
            names += "satClkDriftMps rawPrM isrbM"
            received = (WEEK * 604_800 + scene.tags[epoch]) * 1000
            label = round(received) + (1000, 993, 1005, 1012)[epoch]
            row = {"millisSinceGpsEpoch": label, "constellationType": row["ConstellationType"]}
            row |= {"svid": int(name[1:]), "receivedSvTimeInGpsNanos": f"{received * 1e6 - values[-2] / C * 1e9:.14E}"}
        else:
            names = " ".join(f"SvPosition{axis}EcefMeters" for axis in "XYZ") + " "
            names += " ".join(f"SvVelocity{axis}EcefMetersPerSecond" for axis in "XYZ") + " SvClockBiasMeters "
            names += "IonosphericDelayMeters TroposphericDelayMeters SvClockDriftMetersPerSecond RawPseudorangeMeters "
            names += "IsrbMeters"
            row = row | ({"FullBiasNanos": f"{row['FullBiasNanos']:.14E}"} if year == 2023 else {})
        lines.append(row | dict(zip(names.split(), values)))
    found = read(table(lines), [])
    assert set(found["clock"]) == {"G"} and ("range_rate" in found.columns) == (year > 2021)
    check(found, scene)
    assert found["epoch"].unique().sort().equals(truth["epoch"].unique().sort())
    assert_frame_equal(read("Drive 7\n\n" + table(lines).replace(",", ";").replace(".", ",")), found)
    assert "--nav is not used" in read.notes
