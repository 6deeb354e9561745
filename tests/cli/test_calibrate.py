"""`jaxtdoa calibrate`. The tables share one shape, since each new one is compiled."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

NAMES = np.array(["007", "B", "C", "D", "E", "F"])
PLACES = np.array([(0, 0), (100, 0), (100, 80), (0, 80), (50, -30), (40, 110)], float)
OFFSETS = np.array([1.0, -2.0, 0.5, 3.0, 0.0, 3.5])
TARGETS = np.random.default_rng(0).uniform((0, 0), (100, 80), (40, 2))
EPOCHS = np.arange(len(TARGETS))
RANGES = np.linalg.norm(TARGETS[:, None] - PLACES, axis=-1) + OFFSETS + EPOCHS[:, None]
CALIBRATE = "calibrate m.csv --stations s.csv --range-sigma 0.1"
SURVEYED = f"{CALIBRATE} --targets t.csv"


def save(**columns):
    """The stations are listed in another order than they are heard, and with one that never is."""
    stations = pl.DataFrame({"station": NAMES, "x": PLACES[:, 0], "y": PLACES[:, 1]}).reverse()
    Path("s.csv").write_text(stations.write_csv() + "spare,5,5\n")
    pl.DataFrame({"epoch": EPOCHS, "x": TARGETS[:, 0], "y": TARGETS[:, 1]}).reverse().write_csv("t.csv")
    columns = {"epoch": EPOCHS[:, None], "station": NAMES, **(columns or {"range": RANGES})}
    pl.DataFrame({name: np.broadcast_to(cells, RANGES.shape).ravel() for name, cells in columns.items()}).write_csv(
        "m.csv"
    )


def fitted(done, column="range_offset"):
    assert done.status == 0, done.err
    rows = pl.read_csv(done.out.encode(), schema_overrides={column: pl.Float64})
    assert rows["station"].to_list() == [*NAMES[::-1], "spare"]
    return rows[column].to_numpy()[-2::-1]


def test_a_survey_gives_the_offsets_but_for_what_the_bias_absorbs(command):
    save()
    done = command(f"{SURVEYED} --plot offsets.pdf")
    assert fitted(done) == pytest.approx(OFFSETS - OFFSETS.mean(), abs=1e-6)
    assert fitted(done, "sigma_range_offset") == pytest.approx(0.1 * np.sqrt((1 - 1 / 6) / 40))
    assert "undetermined: 1 common offset" in done.err
    assert "stays as it was, for 'spare'" in done.err and done.out.endswith("spare,5.0,5.0,,\n")
    assert Path("offsets.pdf").read_bytes().startswith(b"%PDF")


def test_calibrating_again_changes_nothing(command):
    save()
    first = command(SURVEYED)
    Path("s.csv").write_text(first.out)
    assert fitted(command(SURVEYED)) == pytest.approx(fitted(first), abs=1e-6)


def test_differences_may_change_their_reference(command):
    reference = EPOCHS % len(NAMES)
    save(range_difference=RANGES - RANGES[EPOCHS, reference, None], reference=NAMES[reference, None])
    assert fitted(command(SURVEYED)) == pytest.approx(OFFSETS - OFFSETS.mean(), abs=1e-6)


def test_targets_that_move_about_need_no_survey(command):
    save()
    assert fitted(command(CALIBRATE)) == pytest.approx(OFFSETS - OFFSETS.mean(), abs=1e-3)


def test_a_target_that_stands_still_determines_nothing(command):
    save(range=RANGES[0])
    done = command(CALIBRATE)
    assert np.isnan(fitted(done)).all()
    assert done.err.count("undetermined:") > 1


def test_one_surveyed_spot_stands_for_every_fix(command):
    save(range=RANGES[0])
    Path("t.csv").write_text("x,y\n{},{}\n".format(*TARGETS[0]))
    assert fitted(command(SURVEYED)) == pytest.approx(OFFSETS - OFFSETS.mean(), abs=1e-6)


def test_sigmas_that_are_too_small_get_a_hint(command):
    save(range=RANGES + np.random.default_rng(1).normal(0, 0.3, RANGES.shape))
    assert float(command(SURVEYED).err.partition("hint: the residuals are ")[2].split()[0]) == pytest.approx(
        3, rel=0.15
    )


@pytest.mark.parametrize(
    ("line", "columns", "survey", "message"),
    [
        ("calibrate m.csv", {}, "", "it needs --stations"),
        (f"{CALIBRATE} -o s.csv", {}, "", "would overwrite an input"),
        (f"{SURVEYED} -o t.csv", {}, "", "would overwrite an input"),
        (CALIBRATE, {"range_rate": 1}, "", "offsets are fitted to one of"),
        (CALIBRATE, {"range": np.nan}, "", "every range is empty"),
        (CALIBRATE, {"range": 1, "range_offset": 1}, "", "would override the fitted one"),
        (CALIBRATE, {"range": 1, "clock": EPOCHS[:, None] % 2}, "", "a station has several clocks"),
        (SURVEYED, {}, "x,y\n1,1\n2,2\n", "missing column 'epoch' or 'target'"),
        (SURVEYED, {}, "target,x,y\ntag,1,1\n", "it has 'target', but m.csv has none"),
        (SURVEYED, {}, "epoch,x,y\n0.0,1,1\n", "no row has the labels of a fix in m.csv, such as epoch '0'"),
    ],
)
def test_bad_input_is_one_message_and_no_output(refusal, line, columns, survey, message):
    save(**columns)
    Path("t.csv").write_text(survey)
    assert message in refusal(line)


def test_too_many_fixes_for_their_stations_are_refused(refusal):
    Path("s.csv").write_text("station,x,y\n" + "".join(f"{i},{i},0\n" for i in range(1000)))
    Path("m.csv").write_text("epoch,station,range\n" + "".join(f"{i},{i},1\n" for i in range(1000)))
    assert "with 1,000 stations, calibration takes at most 30 fixes" in refusal(CALIBRATE)


def test_a_table_that_comes_out_in_other_units_says_so(command):
    save()
    for name in ("s.csv", "t.csv"):
        pl.read_csv(name).with_columns(pl.col("x", "y") * 100).write_csv(name)
    done = command(f"{SURVEYED} --unit x,y=cm")
    assert fitted(done, "x") == pytest.approx(PLACES[:, 0])
    assert "read it with no --unit for 'x', 'y'" in done.err


def test_there_cannot_be_too_many_steps(command):
    save()
    assert fitted(command(f"{SURVEYED} --max-steps {10**30}")) == pytest.approx(OFFSETS - OFFSETS.mean(), abs=1e-6)
