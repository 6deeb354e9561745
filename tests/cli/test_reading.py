"""Other people's tables through the command. They share one shape of problem, since each new one is compiled."""

import io
import math
import shlex
from pathlib import Path

import polars as pl
import pytest

PLACES = {"N": (0, 8), "E": (6, 0), "W": (-6, 0), "S": (1, -7)}
TARGETS = [(1, 2), (-2, 3)]
OPTIONS = "--stations s.csv --no-bias --range-sigma 0.01"


@pytest.fixture
def solved(command):
    Path("s.csv").write_text("Anchor,X,Y\n" + "".join(f"{name},{x},{y}\n" for name, (x, y) in PLACES.items()))

    def solved(line):
        done = command(line)
        assert done.status == 0, done.err
        return pl.read_csv(io.StringIO(done.out)), done.err

    return solved


def check(fixes):
    assert fixes["status"].to_list() == ["ok", "ok"]
    assert fixes["x", "y"].rows() == [pytest.approx(target, abs=2e-3) for target in TARGETS]


def test_the_command_line_in_a_refusal_solves_the_table(solved, refusal):
    rows = (",".join(f"{1000 * math.dist(target, place):.0f}" for place in PLACES.values()) for target in TARGETS)
    Path("wide log.csv").write_text("\n".join([",".join(f"{name} TWR (mm)" for name in PLACES), *rows]))
    program, *arguments = shlex.split(refusal(f"solve 'wide log.csv' {OPTIONS}").partition(" run: ")[2])
    assert program == "jaxtdoa"
    check(solved(shlex.join(arguments))[0])


def test_a_log_for_each_station_is_gathered_by_a_window(solved):
    for turn, (name, place) in enumerate(PLACES.items()):
        rows = (f"10:00:0{second}.0{turn},{math.dist(target, place)}\n" for second, target in enumerate(TARGETS))
        Path(f"{name}.log").write_text("".join(rows))
    line = f"solve N.log E.log W.log S.log --header time,range {OPTIONS}"
    assert "hint: most rows have a time of their own" in solved(line)[1]
    fixes, _ = solved(f"{line} --window 0.5")
    check(fixes)
    assert fixes["epoch"].to_list() == ["10:00:00.00", "10:00:01.00"]


def test_a_station_that_recurs_is_measured_twice(solved):
    rows = [(epoch, name, math.dist(target, PLACES[name])) for epoch, target in enumerate(TARGETS) for name in PLACES]
    pl.DataFrame([*rows, rows[-1]], ["epoch", "station", "range"], orient="row").write_csv("m.csv")
    fixes, _ = solved(f"solve m.csv {OPTIONS}")
    check(fixes)
    assert fixes["used"].to_list() == [4, 5]


def test_float32_ranges_that_are_too_coarse_are_low_precision(solved):
    targets = [(1, 2), (3e6, 0)]
    rows = [(epoch, name, math.dist(target, PLACES[name])) for epoch, target in enumerate(targets) for name in PLACES]
    pl.DataFrame(rows, {"epoch": int, "station": str, "range": pl.Float32}, orient="row").write_parquet("m.parquet")
    fixes, _ = solved(f"solve m.parquet {OPTIONS}")
    assert fixes["status", "x"].rows() == [("ok", pytest.approx(1, abs=1e-3)), ("low_precision", None)]


def test_planning_reads_stations_of_other_forms_too(solved):
    Path("bare.txt").write_text("".join(f"{name} {100 * x} {100 * y}\n" for name, (x, y) in PLACES.items()))
    line = "map {} --grid 2 --no-bias"
    assert solved(line.format("bare.txt --header station,x,y --unit x,y=cm"))[0].equals(solved(line.format("s.csv"))[0])


def test_inspect_takes_the_options_of_solve_and_writes_no_file(solved, command):
    Path("m.csv").write_text("seq,Anchor,d\n1,N,5000\n1,E,6000\n2,N,5100\n")
    done = command(f"inspect m.csv {OPTIONS} --column range=d --unit range=mm --loss cauchy -o fixes.csv")
    assert done.status == 0 and not Path("fixes.csv").exists() and "--output is left out" in done.err
    assert ["3", "d", "range", "mm"] in [line.split()[:4] for line in done.out.splitlines()]
    assert "fixes 2" in done.out and "no bias" in done.out
