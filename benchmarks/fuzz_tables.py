"""Damage sound tables at random, and check that each still gives a table or a `TableError`.

    python benchmarks/fuzz_tables.py [--seconds S] [--seed N]

Memory is capped, which needs Linux. If the process aborts, the last number on standard error is the seed to blame.
"""

import argparse
import bz2
import datetime
import gzip
import io
import json
import random
import re
import sys
import tempfile
import time
import traceback
import zipfile
from collections import Counter
from pathlib import Path

import jax
import polars as pl
import xlsxwriter

from jaxtdoa.tables import TableError
from jaxtdoa.tables._checked.epochs import fix_times
from jaxtdoa.tables._options import Options
from jaxtdoa.tables._reading import read_measurements

SPARE_BYTES = 2 * 2**30
STATIONS = "station,x,y\nA,0,0\nB,9,0\nC,9,12\n"
# Each is a table, the options that read it, and whether it needs the stations.
SOUND = [
    ("epoch,station,x,y,range,range_sigma\n1,A,0,0,5.0,0.1\n1,B,9,0,7.2,0.1\n2,A,0,0,9.2,0.1\n", {}, False),
    ("Timestamp;Anchor;Tag;Distance (cm)\n10:15:01;A;7;500,0\n10:15:01;B;7;721,1\n10:15:02;A;7;922,0\n", {}, True),
    (
        "n,A (mm),B (cm),C (mm)\n1,5000,721,9999\n2,9220,762,5831\n",
        {"column": "range={station}", "missing": 9999},
        True,
    ),
    (
        "4.3.2026 9:42:21 5.0 7.2\n4.3.2026 9:42:22 9.2 7.6\n",
        {"header": "time,time,A,B", "column": "range={station}"},
        True,
    ),
    (
        "t_ns,id,dist\n1797811200000000000,A,5.0\n1797811200001100000,B,7.2\n1797811200100000000,A,9\n",
        {"window": 0.05},
        True,
    ),
    ("station,toa\nA,2026-03-04T00:49:28.0145Z\nB,2026-03-04T01:49:28.0210+01:00\n", {"window": 1, "speed": 343}, True),
    ("date,station,toa,signal_speed\n13/03/2026,A,23:59:59.9,343\n14/03/2026,B,0:00:00.1,1480\n", {}, True),
    ("station,reference,tdoa (ms)\nB,A,6.4464\nC,A,14.5773\n", {"speed": 343}, True),
    (
        "lat,lon,height,bearing\n33 51.4 S,151°12'55\"E,5,36.9\n33 51.1 S,151°12'39\"E,7,303°\n",
        {"bearing_sigma": 1},
        False,
    ),
    ("DIST,A,5.0 m,B,7.2 m\nDIST,C,5.8 m,A,9.2 m\n", {"header": ",station,range,station,range"}, True),
    ("phase,station,doppler_khz,toa_us\nP,A,1.5,12\nS,B,-0.2,15\n", {"only": "phase=P", "carrier": 1e9}, True),
]
LES = (
    "dwm> les\n0A1F[0.00,0.00,0.00]=5.00 1E10[9.00,0.00,0.00]=7.21 le_us=2990 est[3.00,4.00,0.10,88]\n"
    "[10:15:01.5] 1E10[9.00,0.00,0.00]=7.62 C0DE[9.00,12.00,2.50]=5.83\n"
)
CELLS = [
    *("", " ", "x^", "x\x01", '"', "#", "-", "NA", "nan", "inf", "1e999", "-1e-999", "9" * 45, "0", "-0", "1,234", "٣"),
    *("1601-01-01T00:00:00Z", "9999-12-31 23:59:60", "2026-02-30 1:00", "25:61", "1/2/3", "01/02/2026", "12:00 PM"),
    *("0000-00-00", "99°99'", "A", "station", "range", "time", "toa_ns", "x (ft)", "{station}", "^.*$", "line", "\0"),
    *("Total", "=1+1", "\ufeff", "\u2028", "é", "ms", "5 km", "1e19", "1" + "0" * 19, "1e-30", "target", "reference"),
]
OPTIONS = [
    *({"window": width} for width in (1e-12, 1, 1e300)),
    *({"unit": unit} for unit in ("toa=ns", "toa=1e9", "time=h", "range=-ft", "x,y=km", "epoch=ms")),
    *({"column": text} for text in ("time=station", "toa=Timestamp", "range=x+y", "x=", "toa={station}", "epoch=toa")),
    *({"header": names} for names in ("time,station,range", ",,", "x,y,toa,toa", "station,station,range,range")),
    *({"missing": word} for word in ("0", "A", "", "nan")),
    *({"decimal": "comma"}, {"bias": False}, {"reference": "A"}, {"dates": "month-first"}, {"encoding": "cp932"}),
]
VALUES = [None, True, [], {}, [[]], [None], [1, 2], [{}], [{"range": 1}, 2], {"": {"": 1}}, {"a": [{"b": [{"c": 1}]}]}]
VALUES += [2**70, 1e308, float("nan"), "\ud800", list(range(300)), {"columns": ["x"], "data": [[1], None]}]
TYPES = [pl.Float32, pl.Int8, pl.UInt64, pl.Int128, pl.Boolean, pl.Date, pl.Time, pl.Duration("ms"), pl.Datetime("ms")]
TYPES += [pl.Datetime("us", "Asia/Tokyo"), pl.Decimal(38, 0), pl.Float64, pl.Binary]


def with_damaged_cells(text: str, draw: random.Random) -> str:
    lines = [re.split(r"([,; ])", line) for line in text.splitlines()]
    for _ in range(draw.randrange(4)):
        line = draw.choice(lines)
        match draw.randrange(6):
            case 0:
                lines.insert(draw.randrange(len(lines) + 1), list(line))
            case 1:
                del line[draw.randrange(len(line)) + 1 :]
            case 2:
                place, cell = 2 * draw.randrange(4), draw.choice(CELLS)
                for each in lines[1:]:
                    each[place : place + 1] = [cell]
            case _:
                line[draw.randrange(0, len(line), 2)] = draw.choice(CELLS)
    return "".join("".join(line) + "\n" for line in lines[draw.random() < 0.1 :])


def with_damaged_bytes(data: bytes, draw: random.Random) -> bytes:
    for _ in range(draw.randrange(1, 4)):
        start = draw.randrange(len(data) + 1)
        part = draw.choice([b"", draw.randbytes(2), data[start : start + 9] * 30, b"\n", b"9999", b"XFD"])
        data = data[:start] + part + data[start + draw.choice([0, 1, 1, 2, 8]) :]
    return data


def as_workbook(text: str, draw: random.Random) -> bytes:
    """With one of its parts damaged, half of the time."""
    sound, damaged = io.BytesIO(), io.BytesIO()
    with xlsxwriter.Workbook(sound, {"strings_to_numbers": True, "in_memory": True, "nan_inf_to_errors": True}) as book:
        sheet = book.add_worksheet()
        for number, line in enumerate(text.splitlines()):
            sheet.write_row(number, 0, re.split("[,;]", line))
        if draw.random() < 0.2:
            sheet.write(*draw.choice([(200_002, 16_383), (5, 300), (3000, 0)]), 1)
    part = draw.choice(["sheet1.xml", "sheet1.xml", "sharedStrings.xml", "workbook.xml", *["none"] * 4])
    with zipfile.ZipFile(sound) as source, zipfile.ZipFile(damaged, "w") as target:
        for name in source.namelist():
            content = re.sub(rb"<dimension [^>]*>", b"", source.read(name))
            target.writestr(name, with_damaged_bytes(content, draw) if name.endswith(part) else content)
    return damaged.getvalue()


def as_frame(text: str, draw: random.Random) -> pl.DataFrame:
    """With some columns of other types, and at their extremes."""
    names, *rows = (re.split("[,;]", line) for line in text.splitlines())
    columns = {}
    for place, name in enumerate(names):
        columns[name] = pl.Series([row[place] if place < len(row) else None for row in rows], dtype=pl.String)
        if draw.random() < 0.25:
            early = datetime.datetime(1601, 1, 1) - datetime.datetime(1970, 1, 1)
            numbers = [draw.choice([0, 1, None, 10**12, early // datetime.timedelta(milliseconds=1)]) for _ in rows]
            columns[name] = pl.Series(numbers, dtype=pl.Int64).cast(draw.choice(TYPES), strict=False)
    return pl.DataFrame(columns)


def as_json(text: str, draw: random.Random) -> bytes:
    """In one of the layouts, and with some values of other kinds."""
    names, *rows = (re.split("[,;]", line) for line in text.splitlines())
    records = [dict(zip(names, row)) for row in rows]
    columns = {name: [record.get(name) for record in records] for name in names}
    whole = draw.choice(
        [
            *[records] * 3,
            [records[:2], records[2:]],
            [{"device": {"id": 7}, "heard": part} for part in (records[:2], records[2:])],
            [names, *rows],
            {"result": {"rows": records}, "links": [{"next": None}]},
            {"columns": names, "data": rows},
            columns,
            {name: dict(enumerate(cells)) for name, cells in columns.items()},
            dict(enumerate(records)),
        ]
    )
    for _ in range(draw.choice([0, 0, 1, 2])):
        holder, part = None, whole
        while isinstance(part, dict | list) and part and (holder is None or draw.random() < 0.7):
            holder, key = part, draw.choice(list(part) if isinstance(part, dict) else range(len(part)))
            part = holder[key]
        if holder is not None:
            holder[key] = json.loads(json.dumps(draw.choice(VALUES)))
    if isinstance(whole, list) and draw.random() < 0.5:
        return "".join(json.dumps(each) + "\n" for each in whole).encode()
    return json.dumps(whole, indent=draw.choice([None, 1])).encode()


def packed(data: bytes, draw: random.Random) -> bytes:
    if pack := draw.choice([lambda data: gzip.compress(data, mtime=0), bz2.compress, None]):
        return pack(data)
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name in draw.choice([["a.csv"], ["a.csv"], ["a.csv", "__MACOSX/._a.csv"], ["a.csv", "b.csv"], ["a.npy"]]):
            archive.writestr(zipfile.ZipInfo(name), data, draw.choice([zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED]))
    return stream.getvalue()


def as_file(text: str, draw: random.Random) -> bytes:
    """In any format, and perhaps packed, cut or damaged."""
    form = draw.random()
    if form < 0.15:
        data = as_workbook(text, draw)
    elif form < 0.45:
        data = as_json(text, draw)
    else:
        data = text.encode(draw.choice(["utf-8"] * 9 + ["utf-16"]))
    data = with_damaged_bytes(data, draw) if draw.random() < 0.2 else data
    if draw.random() < 0.15:
        data = with_damaged_bytes(packed(data, draw), draw) if draw.random() < 0.4 else packed(data, draw)
    return data[: draw.randrange(len(data) + 1)] if draw.random() < 0.05 else data


def attempt(seed: int, folder: Path) -> str:
    """Read one damaged table, and tell whether it was `read` or `refused`. Any other exception is a fault."""
    draw = random.Random(seed)
    sound, options, needs_stations = draw.choice([*SOUND, (LES, {}, False)])
    options = options | (draw.choice(OPTIONS) if draw.random() < 0.3 else {})
    sources = []
    for name in ("A.csv", "B.csv")[: 1 + (draw.random() < 0.2)]:
        text = with_damaged_cells(sound, draw)
        if draw.random() < 0.15:
            sources.append(as_frame(text, draw))
            continue
        (folder / name).write_bytes(as_file(text, draw))
        sources.append(folder / name)
    listing = with_damaged_cells(STATIONS, draw) if draw.random() < 0.1 else STATIONS
    (folder / "stations.csv").write_bytes(as_file(listing, draw) if draw.random() < 0.2 else listing.encode())
    stations = folder / "stations.csv" if needs_stations != (draw.random() < 0.1) else None
    try:
        with jax.enable_x64(True):
            fix_times(read_measurements(sources, stations, Options(**options), [], by_time=draw.random() < 0.2))
    except TableError as error:
        assert str(error).isprintable(), "the message would act on a terminal"
        return "refused"
    return "read"


def cap_memory() -> None:
    """JAX and Polars reserve much address space as they start, so the cap is on what comes after."""
    import resource

    pages = int(Path("/proc/self/statm").read_text().split()[0])
    limit = pages * resource.getpagesize() + SPARE_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0, help="the first of consecutive seeds, one for each table")
    arguments = parser.parse_args()
    counts, faults = Counter(), set()
    seed, end = arguments.seed, time.monotonic() + arguments.seconds
    with tempfile.TemporaryDirectory() as folder:
        jax.numpy.sin(jax.numpy.asarray(pl.read_csv(b"x\n1.0").to_numpy())).block_until_ready()
        cap_memory()
        while seed == arguments.seed or time.monotonic() < end:
            print(f"\r{seed}", end="", file=sys.stderr)
            try:
                counts[attempt(seed, Path(folder))] += 1
            except (Exception, pl.exceptions.PanicException) as error:
                counts["faults"] += 1
                place = [
                    frame
                    for frame in traceback.extract_tb(error.__traceback__)
                    if "site-packages" not in frame.filename
                ][-1]
                if (place.filename, place.lineno) not in faults:
                    faults.add((place.filename, place.lineno))
                    print(f"seed {seed}: {Path(place.filename).name}:{place.lineno}: {error!r:.200}", flush=True)
            seed += 1
    outcomes = ", ".join(f"{counts[outcome]:,} {outcome}" for outcome in ("read", "refused", "faults"))
    print(f"\n{counts.total():,} tables: {outcomes}")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
