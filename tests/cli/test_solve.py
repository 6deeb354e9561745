"""`jaxtdoa solve` as a user meets it. The tables here share one model, so that it compiles once."""

import io
import math
import sys
from pathlib import Path

import polars as pl
import pytest

STATIONS = {"A": (0, 0), "B": (100, 0), "C": (100, 80), "D": (0, 80), "E": (50, -30)}
TARGETS = {"007": (20, 30), "=cmd": (70, 15)}
SOLVE = "solve m.csv --stations s.csv --range-sigma 0.01"


def save(column="range", scale=1.0, extra=""):
    Path("s.csv").write_text("station,x,y\n" + "".join(f"{name},{x},{y}\n" for name, (x, y) in STATIONS.items()))
    rows = (
        f"{epoch},{name},{(math.dist(target, station) + 5) * scale}\n"
        for epoch, target in TARGETS.items()
        for name, station in STATIONS.items()
    )
    Path("m.csv").write_text(f"epoch,station,{column}\n" + "".join(rows) + extra)


def test_fixes_go_to_standard_output_and_every_epoch_has_a_row(command):
    save(extra="lone,A,3\nnone,A,\n")
    done = command(SOLVE)
    assert (done.status, done.err) == (0, "4 fixes: 2 ok, 2 too_few\n")
    fixes = pl.read_csv(done.out.encode())
    assert (
        ",".join(fixes.columns)
        == "epoch,status,x,y,bias,sigma_x,sigma_y,sigma_bias,chi2,dof,used,alternate_x,alternate_y"
    )
    assert fixes["epoch"].to_list() == ["007", "'=cmd", "lone", "none"]
    assert fixes.select("x", "y", "bias", "dof", "used").row(0) == pytest.approx((20, 30, 5, 2, 5), abs=1e-4)
    assert done.out.splitlines()[-1].startswith("none,too_few,,,,,,,")


def test_standard_input_to_parquet(command, monkeypatch):
    save()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("m.csv").read_bytes())))
    done = command("solve - --stations s.csv -o f.parquet")
    assert (done.status, done.out) == (0, "")
    assert "note: standard input: no sigma for range, so 1 m is assumed" in done.err
    assert pl.read_parquet("f.parquet")["x"].to_list() == pytest.approx([20, 70], abs=0.01)


def test_a_terminal_gets_a_progress_bar(command, monkeypatch):
    save()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert "Solving" in command(SOLVE).err


@pytest.mark.parametrize(
    ("line", "extra", "message"),
    [
        ("solve absent.csv -o f.csv", "", "absent.csv: cannot read it"),
        ("solve m.csv -o f.csv", "", "m.csv, line 1: missing column 'x'"),
        (f"{SOLVE} -o f.csv", "1,A,1O\n", "m.csv, line 12: range is '1O'"),
        (f"{SOLVE} -o f.csv", "1,[bold]\x1b[0m,1\n", r"line 12: unknown station '[bold]\x1b[0m'"),
        (f"{SOLVE} -o s.csv", "", "s.csv: the output would overwrite an input"),
        (f"{SOLVE} --speed 0", "", "--speed must be a number above 0"),
        (f"{SOLVE} --prior x=1", "", "--prior takes AXIS=MEAN:SIGMA"),
        (f"{SOLVE} --within up", "", "--within takes AXIS=LOW:HIGH"),
        (f"{SOLVE} --within x=1", "", "for a known value, give --prior"),
        (f"{SOLVE} --plot m.csv", "", "m.csv: the output would overwrite an input"),
        (f"{SOLVE} --within x=1:0", "", "--within needs each lower bound"),
    ],
)
def test_bad_input_is_one_message_and_no_output(refusal, line, extra, message):
    save(extra=extra)
    assert message in refusal(line)


def test_a_picture_names_the_stations_and_counts_the_statuses(command):
    save(extra="lone,A,3\n")
    assert command(f"{SOLVE} --plot f.svg").out == command(SOLVE).out
    picture = Path("f.svg").read_text("utf-8")
    assert all(f"<!-- {text}" in picture for text in (*STATIONS, "ok: 2", "too few: 1"))


def test_a_simulated_table_is_solved_with_no_options(command):
    Path("s.csv").write_text("station,x,y,range_offset\n=A,0,0,7\n007,9,0,\nC,9,8,-2\nD,0,8,\nE,4,-3,\n")
    Path("t.csv").write_text("target,x,y,bias\n-tag,3,4,50\n")
    assert command("simulate s.csv --targets t.csv --range-sigma 0.001 -o m.csv").status == 0
    done = command("solve m.csv --stations s.csv")
    assert done.err == "1 fix: 1 ok\n"
    fix = pl.read_csv(done.out.encode()).select("target", "x", "y", "bias").row(0)
    assert fix == pytest.approx(("'-tag", 3, 4, 50), abs=0.01)


@pytest.mark.parametrize(
    ("column", "scale", "hint"),
    [
        ("range", 1000, "if you add --unit range=mm"),
        ("range", 1e-3, "fit with --unit range=km"),
        ("toa", 1 / 0.2998, "if you add --unit toa=ns"),
        ("toa", 1 / 343, "--speed M_PER_S"),
        ("toa_ns", 1 / 2.998e8, "toa_ns must be in nanoseconds"),
        ("range", 1.1, "most fits are poor"),
    ],
)
def test_a_wrong_unit_gets_a_hint(command, column, scale, hint):
    save(column, scale)
    done = command(SOLVE)
    assert done.status == 0
    assert hint in done.err.partition("hint: ")[2]


def test_sound_is_solved_at_its_own_speed(command):
    save("toa", 1 / 343)
    done = command(f"{SOLVE} --speed 343")
    assert done.err == "2 fixes: 2 ok\n"
    assert pl.read_csv(done.out.encode()).select("x", "y", "bias").row(0) == pytest.approx(
        (20, 30, -math.hypot(20, 30))
    )


@pytest.mark.parametrize("bias", ["", "--no-bias"])
def test_degrees_under_x_and_y_are_not_ok_and_get_a_hint(command, bias):
    Path("m.csv").write_text("x,y,range\n48.10010,11.50020,14\n48.09998,11.50041,9\n48.10000,11.50052,16\n")
    done = command(f"solve m.csv --range-sigma 0.5 {bias}")
    assert pl.read_csv(done.out.encode())["status"][0] != "ok"
    assert "hint: x and y look like degrees" in done.err


def test_within_chooses_between_mirror_images(command):
    Path("m.csv").write_text("x,y,range\n0,0,5\n6,0,5\n")
    done = command("solve m.csv --no-bias --range-sigma 0.01")
    assert "1 ambiguous" in done.err and "--within" in done.err
    done = command("solve m.csv --no-bias --range-sigma 0.01 --within y=:0")
    assert pl.read_csv(done.out.encode()).select("status", "x", "y").row(0) == pytest.approx(("ok", 3, -4))


def test_a_prior_supplies_what_the_ranges_lack(command):
    Path("m.csv").write_text("x,y,range\n0,0,5\n6,0,5\n")
    done = command("solve m.csv --range-sigma 0.01 --prior y=4:0.5")
    fix = pl.read_csv(done.out.encode()).select("status", "x", "y", "sigma_y").row(0)
    assert fix == pytest.approx(("ok", 3, 4, 0.5), abs=0.01)
