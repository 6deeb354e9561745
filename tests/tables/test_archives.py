"""Packed tables are read, and other binary files are refused by name."""

import bz2
import gzip
import io
import lzma
import pickle
import random
import sqlite3
import sys
import tarfile
import tracemalloc
import wave
import zipfile

import numpy as np
import pytest
import scipy.io
import xlsxwriter

from jaxtdoa.tables import TableError
from jaxtdoa.tables._files import archives
from jaxtdoa.tables._files import read as reader
from jaxtdoa.tables._files.read import Input, open_sheet
from jaxtdoa.tables._options import Options

TABLE = b"x,y,range\n0,0,5\n9,0,7\n"
LINES = b'{"x": 0, "y": 0, "range": 5}\n{"x": 9, "y": 0, "range": 7}\n'


def written(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def workbook(stream):
    with xlsxwriter.Workbook(stream, {"strings_to_numbers": True}) as book:
        sheet = book.add_worksheet()
        for number, line in enumerate(TABLE.decode().split()):
            sheet.write_row(number, 0, line.split(","))


def encrypted():
    data = bytearray(zipped({"a.csv": TABLE}))
    data[data.index(b"PK\x01\x02") + 8] |= 1
    return bytes(data)


def sound(stream):
    with wave.open(stream, "wb") as file:
        file.setparams((1, 2, 8000, 0, "NONE", ""))
        file.writeframes(np.arange(200, dtype="<i2").tobytes())


def tar(stream):
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))


def database():
    connection = sqlite3.connect(":memory:")
    connection.execute("create table ranges (x, y, range)")
    return connection.serialize()


class Indifferent:
    """A judge that knows no name."""

    options, names = Options(), None

    def merit(self, cells):
        return 0, 0, 0

    def suits(self, cells):
        return ()


PACKED = {
    "text, separated by commas, in gzip": gzip.compress(TABLE[:12]) + gzip.compress(TABLE[12:]),
    "JSON Lines, in bzip2": bz2.compress(LINES),
    "text, separated by commas, in a zip archive": zipped(
        {"d/": "", "d/a.csv": TABLE, "__MACOSX/d/._a.csv": "\0", "d/.DS_Store": "\0", "README.md": "Ranges"}
    ),
    "a workbook, in a zip archive": zipped({"a.xlsx": written(workbook)}),
    "JSON Lines, in gzip, in a zip archive": zipped({"a.gz": gzip.compress(LINES)}),
}


@pytest.mark.parametrize("form", PACKED)
def test_a_packed_table_is_read_from_a_file_or_a_pipe(read, monkeypatch, form):
    assert read(PACKED[form]).rows["range"].to_list() == [5, 7]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(PACKED[form])))
    given = Input("-", "measurements")
    whole = open_sheet(given, given.content(), Indifferent(), [])[0]
    excerpt = given.excerpt()
    assert open_sheet(excerpt, excerpt.content(), Indifferent(), [])[0] == whole
    assert whole.format == form


def test_the_excerpt_of_json_is_short_and_has_every_field(tmp_path):
    (tmp_path / "a").write_bytes(b"[" + b'{"x": 1},' * 3000 + b'{"late": 2}]')
    given = Input(tmp_path / "a", "measurements").excerpt()
    sheet, body = open_sheet(given, given.content(), Indifferent(), [])
    assert (sheet.cells, sheet.first(1)) == (["x", "late"], "2") and body.height < 1000


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lambda data: zipped({"a.csv": data})])
def test_an_archive_past_the_limit_is_refused_in_little_memory(read, monkeypatch, pack):
    monkeypatch.setattr(reader, "MAX_BYTES", 2**21)
    monkeypatch.setattr(archives, "_TRUSTED_BYTES", 2**17)
    monkeypatch.setattr(archives, "_BLOCK_BYTES", 2**15)
    data = pack(b"0" * 2**22)
    tracemalloc.start()
    try:
        with pytest.raises(TableError, match=r"unpacked, .*it is larger than"):
            archives.unpacked(data, Input("m", "measurements").origin, 2**21, "larger than the limit")
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()
    with pytest.raises(TableError, match="larger than"):
        read(data)


def test_an_archive_that_is_measured_first_is_read_whole(read, monkeypatch):
    monkeypatch.setattr(archives, "_TRUSTED_BYTES", 8)
    assert read(gzip.compress(TABLE)).rows["range"].to_list() == [5, 7]


UBX = b"\xb5\x62\x02\x15\x04\x00\x01\x02\x03\x04\x25\x9a"
RTCM = b"\xd3\x00\x04\x43\x50\x00\x01\xaa\xbb\xcc"
REFUSED = {
    "the gzip archive is cut off": gzip.compress(TABLE)[:-9],
    "the gzip archive is damaged": gzip.compress(TABLE)[:-8] + bytes(8),
    "the bzip2 archive is damaged": bz2.compress(TABLE)[:10] + bytes(60),
    "cannot read it as a workbook or a zip archive": zipped({"a.csv": TABLE})[:-30],
    "'a.csv' in the zip archive is encrypted": encrypted(),
    "holds 2 files: 'a.csv', 'b.csv'": zipped({"a.csv": TABLE, "b.csv": TABLE}),
    "holds no file": zipped({}),
    "a method other than deflate": zipped({"a.csv": TABLE}, zipfile.ZIP_BZIP2),
    "packed more than 3 times": gzip.compress(gzip.compress(gzip.compress(gzip.compress(TABLE)))),
    "MATLAB": written(lambda stream: scipy.io.savemat(stream, {"range": [5, 7]})),
    "NumPy file": written(lambda stream: np.save(stream, [5, 7])),
    ".npz": written(lambda stream: np.savez(stream, range=[5, 7])),
    "HDF5": b"\x89HDF\r\n\x1a\n" + bytes(99),
    "SQLite": database(),
    "UBX log, which is not read; convert it to RINEX": b"$GNGGA,,,,,,0,00*48\r\n" + UBX * 3,
    "RTCM": (RTCM * 4)[3:],
    "WAV recording, which is not read as a table; jaxtdoa delays finds": written(sound),
    "xz": lzma.compress(TABLE),
    "tar archive": written(tar),
    "pickle": pickle.dumps({"range": [5, 7]}),
    "PDF": b"%PDF-1.7\n1 0 obj\n",
    "web page": b"\n<!DOCTYPE html>\n<html>",
    "binary file of an unknown format": random.Random(0).randbytes(3000),
    "this is not text": (np.arange(999, dtype="<i2") % 40).tobytes(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_file_that_is_not_read_is_told_for_what_it_is(read, message):
    with pytest.raises(TableError) as raised:
        read(REFUSED[message])
    assert message in str(raised.value)


def test_wide_text_in_another_script_is_not_binary(read):
    assert read("epoch,x,y,range\nБАЗА ВЕГА,0,0,5\n".encode("utf-16-le")).labels["epoch"][0] == "БАЗА ВЕГА"


@pytest.mark.parametrize("name", ["BM", "ID3", "RIFF", "BZh", "OggS", "PK", "$@"])
def test_text_that_begins_as_a_binary_format_does_is_text(read, name):
    assert read(f"{name},x,y,range\n1,0,0,5\n").rows["range"].to_list() == [5]


def test_a_damaged_stream_of_bzip2_after_a_whole_one_does_not_pass_for_the_end(read):
    first, second = bz2.compress(TABLE), bz2.compress(b"0,9,6\n")
    assert read(first + second + bytes(100)).rows.height == 3
    with pytest.raises(TableError, match="the bzip2 archive is damaged"):
        read(first + b"?" + second[1:])
