"""Every lawful way to write a RINEX file gives the plain file's table."""

import bz2
import gzip
import re
from dataclasses import replace

import pytest
import sidereon
from polars.testing import assert_frame_equal

from . import writers
from .sky import WEEK
from .writers import ephemeris_record, epoch_record, navigation, observation_header, observations, record

OLD_SIGNALS = {system: writers.SIGNALS[system] for system in "GRE"}

SAVINGS = {
    "gzip": gzip.compress,
    "compress": writers.compress,
    "bzip2": bz2.compress,
    "crlf": lambda data: data.replace(b"\n", b"\r\n"),
    "bom": lambda data: b"\xef\xbb\xbf" + data,
    "utf-16": lambda data: data.decode().encode("utf-16"),
    "no last line end": lambda data: data.rstrip(),
    "blank lines": lambda data: data + b"\n\n",
    "control-z": lambda data: data + b"\x1a",
    "padded": lambda data: b"".join(line.ljust(80) + b"\n" for line in data.splitlines()),
    "latin-1": lambda data: data.replace(b"\n", b"\n" + record("Zürich", "COMMENT").encode("latin-1"), 1),
    "odd header": lambda data: data.replace(b"\n", b"\n" + record("unknown", "LEAP SECONDS").encode(), 1),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_files_as_they_are_saved(read, scene, plain, saving):
    files = (SAVINGS[saving](text.encode()) for text in (observations(scene), navigation(scene.satellites)))
    assert_frame_equal(read(*files), plain)
    assert "cut" not in read.notes


def test_version_4(read, scene, plain):
    assert_frame_equal(read(observations(scene, 4.0), navigation(scene.satellites, 4.0)), plain)


def test_version_4_with_messages_of_other_kinds(read, scene, plain):
    def filler(lines):
        return ("    " + f"{1:19.12E}" * 4 + "\n") * lines

    # CNAV is newer here, and has L5 marked as unhealthy, which is usual.
    newer = ephemeris_record(replace(scene.satellites[0], toe=scene.start, health=1), 4.0).replace("LNAV", "CNAV")
    text = navigation(scene.satellites, 4.0) + newer.replace(f"{WEEK:19.12E}", f"{1:19.12E}") + filler(1)
    for name, lines in (("C25 CNV1", 9), ("R01 L1OC", 8), ("S23 SBAS", 3), ("I02 LNAV", 7)):
        text += f"> EPH {name}\n{name[:3]} 2024 02 07 12 00 00{filler(1)[23:]}{filler(lines)}"
    assert_frame_equal(read(observations(scene, 4.0), text), plain)
    assert "garbled" not in read.notes


def test_version_2_with_a_navigation_file_for_each_system(read, scene, check):
    gps, glonass = (navigation([s for s in scene.satellites if s.name[0] == system], 2.11) for system in "GR")
    table = read(observations(scene, 2.11, OLD_SIGNALS), [glonass, gps.replace("2.11", "2   ", 1).replace("E-", "D-")])
    check(table, scene, "GR")
    assert "12 of Galileo, for which there is no navigation" in read.notes


@pytest.mark.parametrize(
    ("system", "kind"),
    [("E", "E: Galileo NAV DATA"), ("E", "N: GNSS NAV DATA    E"), ("J", "N: GNSS NAV DATA    J: QZSS")],
)
def test_version_2_names_other_systems_in_either_field(read, scene, check, system, kind):
    gps, other = (navigation([s for s in scene.satellites if s.name[0] == one], 2.12) for one in ("G", system))
    check(read(observations(scene), [gps, other[:20] + kind.ljust(40) + other[60:]]), scene, "G" + system)


def test_navigation_files_of_any_version_may_be_joined_end_to_end(read, scene, plain):
    parts = {"R": 2.11, "G": 2.11, "E": 4.0, "CJ": 3.04}.items()
    texts = [navigation([s for s in scene.satellites if s.name[0] in own], version) for own, version in parts]
    assert_frame_equal(read(observations(scene), "".join(texts)), plain)
    assert_frame_equal(read(observations(scene), "".join(text.rstrip() for text in texts)), plain)


def test_exponents_of_three_digits(read, scene, plain):
    text = re.sub(r" ([ -]\d\.\d{4}E[-+])", r"\g<1>0", navigation(scene.satellites))
    assert " 1.4000E-008 " in text
    assert_frame_equal(read(observations(scene), text), plain)


def test_seconds_with_more_decimals_than_the_format_has(read, scene, plain):
    assert_frame_equal(read(observations(scene).replace(".0000000  0", ".000000000  0")), plain)


@pytest.mark.parametrize("version", [2.11, 3.04])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, writers.compress])
def test_hatanaka(read, scene, version, pack):
    text = observations(scene, version, OLD_SIGNALS)
    assert_frame_equal(read(pack(sidereon.encode_crinex(text).encode())), read(text))


def test_version_2_needs_no_letter_for_gps(read, scene, check):
    text = observations(scene, 2.11, {"G": writers.SIGNALS["G"]})
    check(read(re.sub(r"G0?(\d+)", lambda name: name[1].rjust(3), text).replace("DATA    G", "DATA     ")), scene, "G")


@pytest.mark.parametrize("version", [2.11, 3.04])
def test_events_with_comments_cycle_slips_and_new_types(read, scene, version):
    def epoch(number, **options):
        return epoch_record(scene, number, version, OLD_SIGNALS, **options)

    undated = " " * 28 if version < 3 else ">" + " " * 30
    dated = epoch(0)[: len(undated)]
    comment = record("> 2024 is no epoch", "COMMENT")
    types = "".join(
        line + "\n" for line in observation_header(version, OLD_SIGNALS, "SCD").split("\n") if "TYPES" in line
    )
    text = observation_header(version, OLD_SIGNALS) + f"{undated}2  0\n" + epoch(0) + f"{dated}5  1\n{comment}"
    text += epoch(1, flag=1) + epoch(1, flag=6) + f"{undated}4{types.count(chr(10)) + 1:3}\n{types}{comment}"
    text += epoch(2, kinds="SCD") + epoch(3, kinds="SCD")
    expected = read(observations(scene, version, OLD_SIGNALS))
    for ending in ("", f"{undated}4  1\n{comment}"):
        assert_frame_equal(read(text + ending), expected)
        assert "cut" not in read.notes


@pytest.mark.parametrize("version", [2.11, 3.04])
@pytest.mark.parametrize("pack", [str, sidereon.encode_crinex])
def test_a_comment_may_quote_any_label(read, scene, version, pack):
    quotes = [
        "CRINEX VERS",
        "END OF HEADER",
        "END OF HEADER".rjust(60),
        "RINEX VERSION / TYPE",
        "GLO TIME OF FIRST OBS",
    ]
    comments = "".join(record(quote, "COMMENT") for quote in [*quotes, "     1    L1 # / TYPES OF OBSERV"])
    marks = record("mark", "COMMENT") * 6
    event = (" " * 28 if version < 3 else ">" + " " * 30) + f"4  6\n{marks}"
    text, last = observations(scene, version, OLD_SIGNALS), epoch_record(scene, 3, version, OLD_SIGNALS)
    marked = pack(text.replace("\n", "\n" + marks, 1).replace(last, event + last))
    assert marked.count(marks.rstrip()) == 2
    orbits = navigation(scene.satellites).replace("\n", "\n" + comments, 1)
    assert_frame_equal(read(marked.replace(marks, comments), orbits), read(text))


@pytest.mark.parametrize("version", [2.11, 3.04])
def test_an_events_records_may_be_blank(read, scene, version):
    labels = ["APPROX POSITION XYZ", "ANTENNA: DELTA H/E/N", "INTERVAL", "# OF SATELLITES", "END OF HEADER"]
    event = (" " * 28 if version < 3 else ">" + " " * 30) + "3  5\n" + "".join(record("", label) for label in labels)
    text, last = observations(scene, version, OLD_SIGNALS), epoch_record(scene, 3, version, OLD_SIGNALS)
    assert_frame_equal(read(text.replace(last, event + last) + event), read(text))


def test_version_4_may_give_a_system_and_no_satellite(read, scene, plain):
    numbers = f"{1e-9:19.12E}"
    offset = f"> STO R   FDMA\n    2024 02 07 00 00 00 GLUT{'':34}UTC(SU)\n    {numbers * 4}\n"
    pole = f"> EOP G   CNVX\n    2024 02 07 00 00 00{numbers * 3}\n{'':23}{numbers * 3}\n    {numbers * 4}\n"
    text = navigation(scene.satellites, 4.0).replace("> ION G02", offset + pole + "> ION G  ")
    assert_frame_equal(read(observations(scene, 4.0), text + offset), plain)
    assert "garbled" not in read.notes and "cut" not in read.notes


def test_a_missing_value_may_be_zero_or_blank(read, scene):
    text, signal = observations(scene), scene.signal(1, scene.satellites[0])
    for value in (signal.pseudorange, signal.cn0, -signal.rate * signal.carrier / 299_792_458):
        assert f"{value:14.3f}" in text
        assert_frame_equal(*(read(text.replace(f"{value:14.3f}", cell)) for cell in (f"{0:14.3f}", " " * 14)))


def test_spare_fields_filled_or_absent(read, scene, plain):
    text = navigation(scene.satellites)
    last_line = re.compile(r"^( {4}.{19}).{19}$", re.M)
    for ending in (r"\1", r"\g<0>" + f"{0:19.12E}" * 2):
        assert_frame_equal(read(observations(scene), last_line.sub(ending, text)), plain)


def test_orbits_given_twice_and_in_both_of_galileos_messages(read, scene, plain):
    free = "".join(ephemeris_record(one, free=True) for one in scene.satellites if one.name[0] == "E")
    text = navigation(scene.satellites)
    header = text[: text.index("END OF HEADER\n") + 14]
    assert_frame_equal(read(observations(scene), [header + free, text + free + text[len(header) :]]), plain)


@pytest.mark.parametrize(("version", "code"), [(3.02, "1I"), (3.02, "1X"), (3.01, "2I"), (3.03, "1I"), (3.05, "2X")])
def test_beidou_b1_is_band_1_or_2(read, scene, plain, version, code):
    assert_frame_equal(read(observations(scene, version, {**writers.SIGNALS, "C": {code: "B1I"}})), plain)


def test_band_1_is_b1c_from_version_3_04(read, scene):
    table = read(observations(scene, 3.04, {**writers.SIGNALS, "C": {"1X": "B1I"}}))
    assert set(table.filter(clock="C")["band"]) == {"B1C"}


def test_band_1_is_b1c_in_any_version_beside_band_2(read, scene, plain):
    signals = {**writers.SIGNALS, "C": {"2X": "B1I", "1X": "B3I"}}
    assert_frame_equal(read(observations(scene, 3.03, signals)), plain)


def test_several_files_that_overlap_are_one_table(read, scene, plain):
    files = [observation_header() + "".join(epoch_record(scene, n) for n in part) for part in ((2, 3), (0, 1, 2))]
    assert_frame_equal(read(files), plain)
    assert_frame_equal(read("".join(files)), plain)


def test_an_epoch_with_nothing_to_use_keeps_a_row(read, scene):
    table = read(observations(scene) + "> 2024 02 07 12 01 60.0000000  0  0\n")
    assert table.row(-1)[:2] == ("2024-02-07T12:02:00.000", None)


def test_a_satellite_that_an_epoch_lists_twice_is_counted(read, scene, plain):
    text = re.sub(r"  0 18\n(G02.*\n)", r"  0 19\n\1\1", observations(scene))
    assert_frame_equal(read(text), plain)
    assert "4 given twice" in read.notes


def test_other_systems_are_counted(read, scene, check):
    text = observations(scene).replace("J02", "S23").replace("J    3", "S    3")
    check(read(text), scene, "GREC")
    assert "4 of SBAS or NavIC" in read.notes
