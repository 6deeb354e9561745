"""RINEX navigation files, versions 2 to 4."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .. import _time
from .._extra import sidereon
from .._signals import SYSTEMS
from .rinex_text import EMPTY_COMMENT, header_end, separated
from .unpack import File

# Some programs for Windows write three digits of exponent. A digit before a point begins the next number.
_NUMBER = re.compile(r"[-+]?\d*\.\d+[DEde][-+]\d{2,3}(?!\.)")
_FIELD = 19

# In version 2 the records have no letter for their system. The header has it as the file's type, or after the type N.
# sidereon reads only the type, and expects these letters for GLONASS, Galileo and QZSS.
_VERSION_2_TYPES = {"R": "G", "E": "L", "J": "J"}

# In version 4, a record that is no orbit may name a system and no satellite. sidereon wants a number, and any will do.
_UNNUMBERED = re.compile(r"(> (?:STO|EOP|ION) [A-Z])  ")

# sidereon counts seconds from noon on 1 January 2000.
_J2000 = int(_time.from_dates(np.array("2000-01-01T12", "datetime64[ns]")))

Ephemeris = sidereon.BroadcastRecord | sidereon.GlonassRecord
IonosphereModel = Literal["GPS", "QZSS", "BeiDou", "Galileo"]

# The header records that hold each model's coefficients, in order; version 2 has only GPS's.
_IONOSPHERE_RECORDS: tuple[tuple[IonosphereModel, tuple[str, ...]], ...] = (
    ("GPS", ("^GPSA(.{49}).*IONOSPHERIC CORR", "^GPSB(.{49}).*IONOSPHERIC CORR")),
    ("GPS", ("^(.{50}).*ION ALPHA", "^(.{50}).*ION BETA")),
    ("QZSS", ("^QZSA(.{49}).*IONOSPHERIC CORR", "^QZSB(.{49}).*IONOSPHERIC CORR")),
    ("BeiDou", ("^BDSA(.{49}).*IONOSPHERIC CORR", "^BDSB(.{49}).*IONOSPHERIC CORR")),
    ("Galileo", ("^GAL (.{49}).*IONOSPHERIC CORR",)),
)
# The most that each coefficient's bits can hold: IS-GPS-200, table 20-X, and Galileo OS SIS ICD, 5.1.6.
_KLOBUCHAR_LIMITS, _NEQUICK_LIMITS = 2.0 ** np.array([-23, -20, -17, -17, 18, 21, 23, 23]), np.array([512, 4, 0.25])
# In version 4 they are dated records of their own. QZSS's second set holds only over Japan.
_IONOSPHERE_MESSAGE = re.compile(
    r"^> ION (?:([GJ]).. (?:LNAV|CNVX)|(C).. D1D2|(E).. IFNV)(?: WIDE)? *\n {4}(\d{4}) (\d\d) (\d\d) (\d\d).{6}([^>]*)",
    re.M,
)


@dataclass(frozen=True)
class Ionosphere:
    """One broadcast set of coefficients: Klobuchar's four alphas and four betas, or NeQuick's three."""

    model: IonosphereModel
    time: int
    coefficients: tuple[float, ...]


def can_be_broadcast(one: Ionosphere) -> bool:
    """Whether a set is whole, and its message could carry it."""
    limits, numbers = _limits(one.model), one.coefficients
    # A receiver that has not yet heard them writes zeros. Rounding may carry one just past its limit.
    return len(numbers) == len(limits) and any(numbers) and bool((np.abs(numbers) < 1.01 * limits).all())


def _limits(model: IonosphereModel) -> np.ndarray:
    return _NEQUICK_LIMITS if model == "Galileo" else _KLOBUCHAR_LIMITS


def read_navigation(files: list[File], notes: list[str]) -> tuple[list[Ephemeris], list[Ionosphere]]:
    ephemerides, ionospheres = [], []
    for file in separated(files):
        found = _ephemerides(file, notes)
        ephemerides += found
        ionospheres += _ionospheres(file, int(np.median([reference_time(one) for one in found] or [0])))
    if not ephemerides:
        raise files[0].origin.error("the navigation has no orbit of GPS, GLONASS, Galileo, BeiDou or QZSS")
    return ephemerides, ionospheres


def reference_time(ephemeris: Ephemeris) -> int:
    """The time of ephemeris. Its week comes from the clock's date, since some files count weeks modulo 1,024."""
    if isinstance(ephemeris, sidereon.GlonassRecord):
        return _J2000 + round(ephemeris.toe_gpst_j2000_s) * _time.SECOND
    clock = ephemeris.toc_week * _time.WEEK + round(ephemeris.toc_tow_s * 1e9)
    if ephemeris.satellite.startswith("C"):
        clock += _time.BEIDOU_FIRST_WEEK * _time.WEEK + _time.BEIDOU_LAG
    lead = round((ephemeris.toe_tow_s - ephemeris.toc_tow_s) * 1e9)
    return clock + (lead + _time.WEEK // 2) % _time.WEEK - _time.WEEK // 2


def _ephemerides(file: File, notes: list[str]) -> list[Ephemeris]:
    body = header_end(file)
    first = file.text.lstrip("\n").partition("\n")[0].ljust(80)
    try:
        version = float(first[:9])
    except ValueError:
        raise file.origin.error("the header is garbled: it begins with no version", 1) from None
    # sidereon wants the version with its decimals, and needs no other record. The header keeps its length, so that
    # lines keep their numbers.
    kind = _VERSION_2_TYPES.get(first[40] if first[20] in "Nn" else first[20], first[20]) if version < 3 else "N"
    first = f"{version:9.2f}{'':11}{kind:20}{'M':20}RINEX VERSION / TYPE\n"
    comments = (EMPTY_COMMENT + "\n") * (file.text.count("\n", 0, body) - 2)
    end_of_header = "END OF HEADER".rjust(73) + "\n"
    lines = (first + comments + end_of_header + _UNNUMBERED.sub(r"\g<1>01", file.text[body:])).split("\n")
    cut = file.cut
    if (len(lines[-1].rstrip()) - (3 if version < 3 else 4)) % _FIELD and lines[-1].strip():
        lines[-1], cut = "", True
    try:
        parsed = sidereon.parse_rinex_nav_lenient("\n".join(lines))
    except sidereon.RinexNavParseError as error:
        raise file.origin.error(f"the navigation cannot be read: {error}") from None

    garbled = [(block.line, block.message) for block in parsed.skipped if block.satellite[:1] not in ("S", "I")]
    if garbled and "truncated" in garbled[-1][1] and not "".join(lines[garbled[-1][0] + 8 :]).strip():
        garbled, cut = garbled[:-1], True

    # The lenient parser only locates GLONASS's records, and the strict parser would refuse them all if one were
    # garbled. So the strict parser gets one record at a time, labelled as version 3.04 unless it has a fifth line.
    glonass = []
    for block in (block for block in parsed.other if block.kind == "glonass"):
        start = block.line - 1 + lines[block.line - 1].startswith(">")
        record = lines[start : start + 4]
        fifth = version >= 3.045 and "".join(lines[start + 4 : start + 5]).startswith("    ")
        opening = first if version < 3 else f"{3.05 if fifth else 3.04:9.2f}{first[9:]}"
        record += lines[start + 4 : start + 5] if fifth else []
        try:
            glonass += sidereon.parse_rinex_glonass_records(opening + end_of_header + "\n".join(record))
        except sidereon.RinexNavParseError as error:
            garbled.append((block.line, str(error)))

    if cut:
        notes.append(file.origin.message("the file is cut off, so only its whole records are read"))
    if garbled:
        line, cause = min(garbled)
        others = f", as are {len(garbled) - 1:,} more" if len(garbled) > 1 else ""
        notes.append(file.origin.message(f"a garbled record is left out{others}: {cause}", line))
    found = (*parsed.records, *glonass)
    return [one for one in found if one.satellite[0] in SYSTEMS and 0 <= reference_time(one) < _time.LATEST]


def _ionospheres(file: File, middle: int) -> list[Ionosphere]:
    """The file's sets of coefficients. Those in the header have no date, and take that of its `middle` orbit."""
    header = file.text[: header_end(file)]
    found = []
    for model, patterns in _IONOSPHERE_RECORDS:
        records = (re.search(pattern, header, re.M) for pattern in patterns)
        found.append((model, middle, " ".join(record[1] for record in records if record)))
    for gps, beidou, galileo, year, month, day, hour, numbers in _IONOSPHERE_MESSAGE.findall(file.text):
        with suppress(ValueError):
            time = _time.from_dates(np.array(f"{year}-{month}-{day}T{hour}", "datetime64[ns]"))
            found.append((SYSTEMS[gps + beidou + galileo], int(time), numbers))

    sets = []
    for model, time, text in found:
        numbers = tuple(float(number.upper().replace("D", "E")) for number in _NUMBER.findall(text))
        sets.append(Ionosphere(model, time, numbers[: len(_limits(model))]))
    return [one for one in sets if can_be_broadcast(one)]
