"""The fields of an Android log's `Raw` lines, or of one of Google's tables, as numbers under one set of names."""

from collections.abc import Sequence

import polars as pl

from ..._messages import quoted
from .unpack import TABLE_HEADER, File

# Every version of GnssLogger begins a Raw line with these fields. They serve a log that has lost its header comments.
_RAW_FIELDS = """Raw,utcTimeMillis,TimeNanos,LeapSecond,TimeUncertaintyNanos,FullBiasNanos,BiasNanos,
BiasUncertaintyNanos,DriftNanosPerSecond,DriftUncertaintyNanosPerSecond,HardwareClockDiscontinuityCount,Svid,
TimeOffsetNanos,State,ReceivedSvTimeNanos,ReceivedSvTimeUncertaintyNanos,Cn0DbHz,PseudorangeRateMetersPerSecond,
PseudorangeRateUncertaintyMetersPerSecond,AccumulatedDeltaRangeState,AccumulatedDeltaRangeMeters,
AccumulatedDeltaRangeUncertaintyMeters,CarrierFrequencyHz,CarrierCycles,CarrierPhase,CarrierPhaseUncertainty,
MultipathIndicator,SnrInDb,ConstellationType"""

_INTEGERS = "utcTimeMillis TimeNanos FullBiasNanos Svid State ReceivedSvTimeNanos ConstellationType"
_FLOATS = """BiasNanos BiasUncertaintyNanos TimeOffsetNanos ReceivedSvTimeUncertaintyNanos Cn0DbHz
PseudorangeRateMetersPerSecond PseudorangeRateUncertaintyMetersPerSecond CarrierFrequencyHz
RawPseudorangeMeters ReceivedSvTimeInGpsNanos IsrbMeters
SvPositionXEcefMeters SvPositionYEcefMeters SvPositionZEcefMeters SvVelocityXEcefMetersPerSecond
SvVelocityYEcefMetersPerSecond SvVelocityZEcefMetersPerSecond SvClockBiasMeters SvClockDriftMetersPerSecond
IonosphericDelayMeters TroposphericDelayMeters"""
KLOBUCHAR = [f"Klobuchar{name}{power}" for name in ("Alpha", "Beta") for power in range(4)]
_NUMBERS = (*_INTEGERS.split(), *_FLOATS.split(), *KLOBUCHAR)

_MOST_TITLES = 200

_NEEDED = {
    "log": ("TimeNanos", "FullBiasNanos", "ConstellationType", "Svid", "State", "ReceivedSvTimeNanos"),
    "decimeter": ("ConstellationType", "Svid"),
}

# The names in the `_derived.csv` tables of 2021.
_OLDER_NAMES = {
    "RawPseudorangeMeters": "rawPrM",
    "IsrbMeters": "isrbM",
    "SvClockBiasMeters": "satClkBiasM",
    "SvClockDriftMetersPerSecond": "satClkDriftMps",
    "IonosphericDelayMeters": "ionoDelayM",
    "TroposphericDelayMeters": "tropoDelayM",
    **{f"SvPosition{axis}EcefMeters": f"{axis}SatPosM" for axis in "XYZ"},
    **{f"SvVelocity{axis}EcefMetersPerSecond": f"{axis}SatVelMps" for axis in "XYZ"},
}
# GnssLogger has the axis after the frame, and Google's tables have it before.
_LOGGED_NAMES = {
    **{f"SvPosition{axis}EcefMeters": f"SvPositionEcef{axis}Meters" for axis in "XYZ"},
    **{f"SvVelocity{axis}EcefMetersPerSecond": f"SvVelocityEcef{axis}MetersPerSecond" for axis in "XYZ"},
}


def read_fields(file: File, notes: list[str]) -> tuple[pl.DataFrame, bool]:
    """A row for each measurement, with null for a field that the file lacks; and whether the file is cut off."""
    lines = pl.DataFrame({"text": [file.text]}).select(pl.col("text").str.split("\n").explode())
    lines = lines.with_row_index("line", 1).with_columns(pl.col("text").str.replace_all('"', "", literal=True))
    names, separator, lines = _measurement_lines(lines)
    places = {name.strip().lower(): place for place, name in enumerate(names)}

    # The last line is whole if it has its line end, or as many fields as the one before it, and no empty last one.
    widths = [(line.count(separator), not line.endswith(separator)) for line in lines["text"].tail(2)]
    unended = not file.text.endswith("\n") and lines.height > 0 and lines["line"][-1] == file.line_at(len(file.text))
    cut = file.cut or (unended and widths[-1] < widths[0])
    fields = lines.head(-1 if cut and unended else lines.height).select("line", pl.col("text").str.split(separator))

    cells = {}
    for name in (*_NUMBERS, "SignalType"):
        spellings = (
            spelling.lower() for spelling in (name, _OLDER_NAMES.get(name, name), _LOGGED_NAMES.get(name, name))
        )
        place = next((places[spelling] for spelling in spellings if spelling in places), None)
        if place is None and name in _NEEDED[str(file.kind)]:
            raise file.origin.error(f"the raw measurements have no column {name}")
        cell = pl.lit(None, pl.String) if place is None else pl.col("text").list.get(place, null_on_oob=True)
        cell = cell.str.strip_chars().replace(["", "null", "NA"], None)
        cells[name] = cell if separator == "," else cell.str.replace(",", ".", literal=True)
    return _numbers(fields.select("line", **cells), file, notes), cut


def _measurement_lines(lines: pl.DataFrame) -> tuple[Sequence[str], str, pl.DataFrame]:
    """The names of the fields, their separator, and the lines that hold them."""
    text = pl.col("text")
    lines = lines.filter(text.str.contains(r"[^\s,;]"))
    headers = lines.head(_MOST_TITLES).filter(text.str.contains(TABLE_HEADER))
    if not headers.is_empty():
        line, header = headers.row(0)
        separator = max(",;\t", key=header.count)
        return header.split(separator), separator, lines.filter(pl.col("line") > line, text != header)
    comment = lines.filter(text.str.contains(r"^# *Raw,"))["text"]
    return (comment[0] if len(comment) else _RAW_FIELDS).split(","), ",", lines.filter(text.str.starts_with("Raw,"))


def _numbers(cells: pl.DataFrame, file: File, notes: list[str]) -> pl.DataFrame:
    """The cells as numbers, without the lines that are garbled."""
    floats = {name: pl.col(name).cast(pl.Float64, strict=False) for name in _NUMBERS}
    integers = {
        name: pl.coalesce(pl.col(name).cast(pl.Int64, strict=False), floats[name].cast(pl.Int64, strict=False))
        for name in _INTEGERS.split()
    }
    needed = [name for name in _NEEDED[str(file.kind)] if name != "FullBiasNanos"]
    fault = pl.coalesce(
        pl.when(number.is_null() & (pl.col(name).is_not_null() | (name in needed))).then(pl.lit(name))
        for name, number in (floats | integers).items()
    )
    cells = cells.with_columns(fault=fault)
    garbled = cells.filter(pl.col("fault").is_not_null())
    if not garbled.is_empty():
        first = garbled.row(0, named=True)
        name, others = first["fault"], f", as are {garbled.height - 1:,} more" if garbled.height > 1 else ""
        cause = f"{name} is missing" if first[name] is None else f"{name} is {quoted(first[name])}"
        if garbled.height == cells.height:
            raise file.origin.error(f"every line is garbled: {cause}", first["line"])
        notes.append(file.origin.message(f"a garbled line is left out{others}: {cause}", first["line"]))

    finite = {name: pl.when(number.is_finite()).then(number) for name, number in floats.items()}
    rows = cells.filter(pl.col("fault").is_null()).select("SignalType", **(finite | integers))
    # Digits lost from the receiver's time only move the bias, but those of a satellite's time are the range.
    rounded = cells["ReceivedSvTimeNanos"].str.contains("[Ee]").any() and (rows["ReceivedSvTimeNanos"] % 10 == 0).all()
    if file.kind == "log" and rounded:
        raise file.origin.error("ReceivedSvTimeNanos has lost digits, as in a spreadsheet; use the phone's own file")
    return rows
