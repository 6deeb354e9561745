"""Each fault gets one message that names its cause."""

import gzip
from dataclasses import replace

import numpy as np
import pytest
import sidereon
from polars.testing import assert_frame_equal

from jaxtdoa import gnss
from jaxtdoa.gnss._formats import unpack
from jaxtdoa.tables import TableError

from . import writers
from .writers import epoch_record, navigation, observations

SIGNALS = {system: writers.SIGNALS[system] for system in "GRE"}


@pytest.mark.parametrize("version", [2.11, 3.04])
@pytest.mark.parametrize("compact", [False, True])
def test_a_cut_off_file_gives_its_whole_epochs(read, scene, version, compact):
    pack = sidereon.encode_crinex if compact else str
    text = pack(observations(scene, version, SIGNALS))
    whole = pack(observations(scene, version, SIGNALS).removesuffix(epoch_record(scene, 3, version, SIGNALS)))
    expected = read(whole)
    for end in [len(whole) + 20, len(whole) + 60, len(whole) + 150, text.rindex("\n", 0, -1) + 1, -4, -17, -25]:
        assert_frame_equal(read(text[:end]), expected)
        assert "cut off" in read.notes


def test_a_cut_off_archive_gives_its_whole_epochs(read, scene, plain):
    found = read(gzip.compress(observations(scene).encode())[:-200])
    assert found["range"].equals(plain["range"].head(3 * 17))
    assert "cut off" in read.notes


@pytest.mark.parametrize("version", [3.04, 4.0])
@pytest.mark.parametrize("end", [-7, -200])
def test_cut_off_navigation_gives_its_whole_records(read, scene, check, version, end):
    check(read(observations(scene), navigation(scene.satellites, version)[:end]), scene, without=["J02"])
    assert "cut off" in read.notes and "garbled" not in read.notes


@pytest.mark.parametrize("name", ["G05", "R12"])
def test_a_garbled_orbit_is_left_out(read, scene, check, name):
    lines = navigation(scene.satellites).split("\n")
    first = next(number for number, line in enumerate(lines) if line.startswith(name))
    lines[first + 2] = lines[first + 2][:8] + "#" + lines[first + 2][9:]
    check(read(observations(scene), "\n".join(lines)), scene, without=[name])
    assert f"orbits0, line {first + 1}: a garbled record" in read.notes


@pytest.mark.parametrize(
    ("line", "edit", "message"),
    [
        (31, lambda line: line[:8] + "x" + line[9:], r"line 31: a record is garbled: '\d+x[\d.]+' is not a number"),
        (31, lambda line: "", "line 29: a record is garbled: this epoch has fewer lines"),
        (29, lambda line: line.replace(" 02 ", " 22 "), "line 29: a record is garbled"),
        (29, lambda line: "#" + line[1:], "line 29: a record is garbled: '# 2024"),
        (10, lambda line: "", "line 10: a record is garbled: 'G02"),
        (31, lambda line: line + line, "line 48: a record is garbled: 'J02"),
        (29, lambda line: line[:31] + "9" + line[32:], "epoch 2 has the flag 9"),
        (3, lambda line: "G    x" + line[6:], "the header is garbled"),
        (9, lambda line: "", "no END OF HEADER"),
        (8, lambda line: line.replace("GPS", "XYZ"), "time system 'XYZ'"),
    ],
)
def test_a_garbled_record_is_refused_with_its_line(read, scene, line, edit, message):
    lines = observations(scene).splitlines(keepends=True)
    lines[line - 1] = edit(lines[line - 1])
    with pytest.raises(TableError, match=message):
        read("".join(lines))


@pytest.mark.parametrize(("sound", "garbled"), [("1.4000E-08", "1.4000E-06"), ("1.1000E+05", "1.1000E+09")])
def test_ionosphere_coefficients_that_no_message_could_carry_are_not_used(read, scene, sound, garbled):
    night = read(observations(scene), navigation(scene.satellites, ionosphere=()))
    assert_frame_equal(read(observations(scene), navigation(scene.satellites).replace(sound, garbled)), night)
    assert "no ionosphere coefficients" in read.notes


def test_navigation_for_another_day(read, scene):
    tomorrow = navigation([replace(one, toe=one.toe + 86_400) for one in scene.satellites])
    with pytest.raises(TableError, match=r"another day.*2024-02-08.*2024-02-07"):
        read(observations(scene), tomorrow)


def test_files_in_the_wrong_places(read, scene):
    rover, orbits = observations(scene), navigation(scene.satellites)
    for files, message in [
        ((rover, []), "--nav"),
        ((orbits, rover), "swapped"),
        ((orbits, []), "this is a navigation file"),
        ((rover, rover), "this holds observations"),
        ((rover, "<html>Please log in</html>"), "--nav takes a RINEX navigation file"),
        (("epoch,range\n1,2\n", orbits), "not a RINEX observation file"),
        ((writers.observation_header(), orbits), "no whole epoch"),
        (([rover, observations(replace(scene, biases=(0.0,) * 4))], orbits), "one receiver's files at a time"),
        ((observations(scene, signals={"R": {"1C": "G1"}}), navigation(scene.satellites[:3])), "12 of GLONASS"),
    ]:
        with pytest.raises(TableError, match=message):
            read(*files)
    with pytest.raises(TableError, match=r"absent\.obs: cannot read it"):
        gnss.read("absent.obs")


@pytest.mark.parametrize("options", [{"systems": "GPS"}, {"systems": ""}, {"mask": 95}, {"mask": float("nan")}])
def test_bad_options(read, scene, options):
    with pytest.raises(TableError, match=f"--{next(iter(options))}"):
        read(observations(scene), **options)


@pytest.mark.parametrize("pack", [gzip.compress, writers.compress])
def test_an_archive_that_unpacks_past_the_limit(read, scene, monkeypatch, pack):
    monkeypatch.setattr(unpack, "MAX_BYTES", 2**20)
    with pytest.raises(TableError, match="over the limit"):
        read(pack(observations(scene).encode() + b" " * 2**21))


@pytest.mark.parametrize("excess", [1, 300, 9000])
def test_an_archive_that_ends_just_past_the_limit(read, scene, monkeypatch, excess):
    monkeypatch.setattr(unpack, "MAX_BYTES", 2**16)
    with pytest.raises(TableError, match="over the limit"):
        read(writers.compress(observations(scene).encode().ljust(2**16 + excess)))


def test_a_damaged_archive(read, scene):
    data = bytearray(gzip.compress(observations(scene).encode()))
    data[-6] ^= 1
    with pytest.raises(TableError, match="archive is damaged"):
        read(bytes(data))


@pytest.mark.parametrize("victim", ["rinex 3", "rinex 2", "hatanaka", "log", "navigation"])
def test_random_damage_gives_a_table_or_a_message(read, scene, victim):
    rover = {
        "rinex 2": observations(scene, 2.11, SIGNALS),
        "hatanaka": sidereon.encode_crinex(observations(scene)),
        "log": writers.log(writers.raw_rows(scene)),
    }.get(victim, observations(scene))
    files, rng = [rover, navigation(scene.satellites)], np.random.default_rng(0)
    for _ in range(15):
        damaged = [bytearray(file.encode()) for file in files]
        data = damaged[victim == "navigation"]
        for at in rng.integers(len(data), size=3):
            data[at : at + rng.integers(3)] = rng.choice([b"9", b"-", b" ", b"\n", b"E", b"\xff", b""])
        try:
            table = read(*map(bytes, damaged)).drop_nulls("range")
        except TableError as error:
            assert "\n" not in str(error)
        else:
            assert np.isfinite(table["x", "y", "z", "range", "range_sigma"].to_numpy()).all()
