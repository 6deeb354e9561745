"""RINEX observation files, versions 2 to 4."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl
from jaxtyping import Float

from .. import _time
from .._omissions import Omissions
from . import rinex_text
from .observations import OTHER_BAND, OTHER_SYSTEM, Observations
from .unpack import File

# Each band's codes, as RINEX's digit and its letters in order of preference. The codes of one band differ by only
# decimetres, so each satellite takes the first that it has.
_GPS = {"L1": ("1", "CEWPYXLSM"), "L2": ("2", "WPYDXLSCM"), "L5": ("5", "QXI")}
_CODES = {
    "G": _GPS,
    "J": _GPS,
    "R": {"G1": ("1", "CPX"), "G2": ("2", "CPX")},
    "E": {"E1": ("1", "CXBZA"), "E5a": ("5", "QXI"), "E5b": ("7", "QXI"), "E5": ("8", "QXI")},
    "C": {"B1I": ("2", "IXQ"), "B3I": ("6", "IXQ"), "B2I": ("7", "IXQ"), "B1C": ("1", "PXD")},
}

# No receiver tracks a signal outside these, in dB-Hz. Older files give strength in units of the maker's own.
_WEAKEST, _STRONGEST = 10.0, 65.0

# Epochs flagged higher are events, and their lines are comments, header records or cycle slips.
_LAST_EPOCH_FLAG, _LAST_EVENT_FLAG = 1, 6


def read_rinex(file: File, omissions: Omissions, notes: list[str]) -> Observations:
    parsed = rinex_text.parse(file, notes)
    omissions.count("with an invalid satellite name", parsed.skipped_records)
    dates, names, values, announced = [], [], [], 0
    for index in range(parsed.epoch_count):
        epoch = parsed.epoch(index)
        if epoch.flag > _LAST_EVENT_FLAG:
            raise file.origin.error(f"a record is garbled: epoch {index + 1:,} has the flag {epoch.flag}")
        if epoch.flag <= _LAST_EPOCH_FLAG and (date := epoch.epoch) is not None:
            dates.append((date.year, date.month, date.day, date.hour, date.minute, date.second))
            names.append(epoch.satellites)
            announced += epoch.declared_record_count
            values.append(parsed.observation_values(index).values)
    if not dates:
        raise file.origin.error("the file has no whole epoch")
    epochs = _gps_times(np.array(dates), file)

    # Each satellite's values follow one another, one for each of its system's codes.
    codes = {system.letter: parsed.obs_codes(system) for system in parsed.header_at(parsed.epoch_count - 1).systems}
    rows = pl.DataFrame({"time": epochs, "satellite": pl.Series(names, dtype=pl.List(pl.String))})
    rows = rows.explode("satellite").drop_nulls()
    omissions.count("given twice", max(announced - parsed.skipped_records - rows.height, 0))
    system = rows["satellite"].str.head(1)
    widths = system.replace_strict({letter: len(own) for letter, own in codes.items()}, return_dtype=pl.Int64)
    starts = (widths.cum_sum() - widths).to_numpy()
    values = np.concatenate(values)
    values[values == 0] = np.nan  # The format lets a missing value be written as zero.

    signals = [rows.clear()]
    for letter, own in codes.items():
        mine = (system == letter).to_numpy()
        if letter not in _CODES:
            omissions.count(OTHER_SYSTEM, int(mine.sum()))
            continue
        table = values[starts[mine, None] + np.arange(len(own))]
        columns = dict(zip(_standard(own, letter, parsed.header.version), table.T))
        signals += _bands(rows.filter(mine).with_columns(**columns).fill_nan(None), _CODES[letter], omissions)
    return Observations(pl.concat(signals, how="diagonal").with_columns(phone=False), epochs)


def _standard(codes: list[str], system: str, version: float) -> list[str]:
    """A system's codes as the newest RINEX spells them."""
    codes = [code.ljust(3, "X") for code in codes]
    # BeiDou's B1I was band 1 in version 3.02, and either in 3.03. Since then band 1 is B1C, which has no I or Q, and
    # so it is in any file that has a band 2 as well.
    b1i = "IQ" if version > 3.035 or any(code[1] == "2" for code in codes) else "IQX"
    return [f"{code[0]}2{code[2]}" if system == "C" and code[1] == "1" and code[2] in b1i else code for code in codes]


def _bands(table: pl.DataFrame, bands: dict[str, tuple[str, str]], omissions: Omissions) -> Iterator[pl.DataFrame]:
    """Each band's rows, from a system's table that has a column for each code."""

    def first(codes: Iterable[str]) -> pl.Expr:
        return pl.coalesce(*(code for code in codes if code in table.columns), pl.lit(None, pl.Float64))

    any_range = first(code for code in table.columns if code[0] in "CP")
    known_range = first(f"C{digit}{letter}" for digit, letters in bands.values() for letter in letters)
    table = omissions.keep(table, any_range.is_not_null(), "with no pseudorange")
    table = omissions.keep(table, known_range.is_not_null(), OTHER_BAND)
    for band, (digit, letters) in bands.items():
        pseudorange, doppler, strength = (first(kind + digit + letter for letter in letters) for kind in "CDS")
        in_decibels = strength.is_between(_WEAKEST, _STRONGEST).mean() > 0.5
        cn0 = pl.when(in_decibels, strength <= _STRONGEST).then(strength.clip(_WEAKEST))
        signal = table.select("time", "satellite", band=pl.lit(band), pseudorange=pseudorange, doppler=doppler, cn0=cn0)
        yield signal.drop_nulls("pseudorange")


def _gps_times(dates: Float[np.ndarray, "epochs 6"], file: File) -> _time.GpsTimes:
    """The epochs' times, from their calendar in the time system that the header names, or else the satellites'."""
    year, month, day, hour, minute = dates[:, :5].astype(np.int64).T
    if year.min() < 1980 or year.max() > 2200:
        raise file.origin.error(f"a record is garbled: it has the year {year[np.argmax(abs(year - 2090))]}")
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    minutes = 1440 * (day - 1) + 60 * hour + minute
    time = _time.from_dates(months) + 60 * _time.SECOND * minutes + np.rint(dates[:, 5] * 1e9).astype(np.int64)

    header = file.text[: rinex_text.header_end(file)]
    named = re.search(r"([A-Z]{3}) *TIME OF FIRST OBS", header)
    satellites = re.search(r"^.{40}(.).*RINEX VERSION / TYPE", header, re.M)
    scale = named[1] if named else {"R": "GLO", "C": "BDT"}.get(satellites[1] if satellites else "G", "GPS")
    if scale in ("GLO", "UTC"):  # RINEX's GLO is UTC, without Moscow's three hours.
        return _time.from_utc(time)
    if scale in ("BDT", "BDS"):
        return time + _time.BEIDOU_LAG
    if scale not in ("GPS", "GAL", "QZS", "IRN"):
        raise file.origin.error(f"TIME OF FIRST OBS names the time system '{scale}', which RINEX does not have")
    return time
