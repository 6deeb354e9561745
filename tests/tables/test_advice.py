"""Offers are right or are not made, and hints name what the data show. All scenes are 2D, to share compiled code."""

import io
import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from jaxtdoa import Status
from jaxtdoa.tables import Report, TableError, solve_table
from jaxtdoa.tables._guess.scales import as_round_trips
from jaxtdoa.tables._jobs.advice import hints as advice
from jaxtdoa.tables._jobs.advice import trial
from jaxtdoa.tables._options import Options
from jaxtdoa.tables._reading import Inputs
from jaxtdoa.tables._refusals import shown

LABELS = ["N", "E", "W", "S", "M"]
PLACES = np.array([[0.5, 8], [6, 0.25], [-6, 0], [1, -7], [5, 6.5]])
STATIONS = "station,x,y\n" + "".join(f"{name},{x},{y}\n" for name, (x, y) in zip(LABELS, PLACES))
RNG = np.random.default_rng(4)
TARGETS = RNG.uniform(-4, 4, (6, 2))
TRUE = np.linalg.norm(TARGETS[:, None] - PLACES, axis=-1)
RANGES = (TRUE + RNG.normal(0, 0.02, TRUE.shape)).round(3)
POWERS = (-40 - 20 * np.log10(TRUE) + RNG.normal(0, 2, TRUE.shape)).round()


def long(header, row, ranges=RANGES):
    cells = (
        row.format(t=t + 1, s=LABELS[n], r=r, mm=round(1000 * r), p=POWERS[t, n], true=TRUE[t, n], x=x, y=y)
        for t, each in enumerate(ranges)
        for n, (r, (x, y)) in enumerate(zip(each, PLACES))
    )
    return "\n".join([*filter(None, [header]), *cells, ""])


def wide(header, start="{t},", values=RANGES):
    rows = (start.format(t=t + 1) + ",".join(map(str, each)) for t, each in enumerate(values))
    return "\n".join([*filter(None, [header]), *rows, ""])


class Said(Report):
    def __init__(self):
        self.hints = []

    def say(self, kind, text):
        self.hints += [text] * (kind == "hint")


@pytest.fixture
def solve(tmp_path, monkeypatch):
    """Gives the fixes and the hints."""
    monkeypatch.chdir(tmp_path)

    def solve(text, stations=STATIONS, **options):
        Path("m.csv").write_text(text)
        Path("s.csv").write_text(stations or "")
        said = Said()
        return solve_table("m.csv", stations and "s.csv", report=said, **options), " | ".join(said.hints)

    return solve


@pytest.fixture
def refusal(solve):
    def refusal(*arguments, **options):
        with pytest.raises(TableError) as raised:
            solve(*arguments, **options)
        assert "the header has" in str(raised.value) or "the first row has" in str(raised.value)
        return raised.value

    return refusal


def keywords(words):
    given, words = {}, iter(words)
    for word in words:
        name = word[2:].replace("-", "_")
        if name == "no_bias":
            given["bias"] = False
        elif name in ("column", "unit", "header", "stations_header"):
            given.setdefault(name, []).append(next(words))
        else:
            given[name] = text if (text := next(words)) == "auto" else float(text)
    return given


RANGE = "--column 'range={station}'"
OFFERS = {
    "a column for each station": (wide("epoch,N,E,W,S,M"), STATIONS, RANGE),
    "powers beside ranges": (
        wide(",".join(f"{s} {what}" for what in ("a", "b/m") for s in LABELS), "", np.hstack([POWERS, RANGES])),
        STATIONS,
        "--column 'range={station} b/m'",
    ),
    "numbered columns": (wide("epoch,d1,d2,d3,d4,d5"), STATIONS, f"--header epoch,N,E,W,S,M {RANGE}"),
    "a constant before the ranges": (wide("", "{t},7,"), STATIONS, f"--header time,,N,E,W,S,M {RANGE}"),
    "no header": (long("", "10:00:0{t},{s},{p},{r}"), STATIONS, "--header time,station,,range"),
    "the power comes first": (
        long("epoch,who,a,b", "{t},{s},{p},{r}"),
        STATIONS,
        "--column range=b --column station=who",
    ),
    "millimetres": (long("epoch,station,val", "{t},{s},{mm}"), STATIONS, "--column range=val --unit range=mm"),
    "one rival is nothing": (long("epoch,station,distance,dist", "{t},{s},0,{r}"), STATIONS, "--column range=dist"),
    "the truth beside it": (long("epoch,station,gt,val", "{t},{s},{true},{r}"), STATIONS, "--column range=val"),
    "no header in either": (
        wide("epoch,N,E,W,S,M"),
        STATIONS.split("\n", 1)[1],
        f"--stations-header station,x,y {RANGE}",
    ),
    "two positions and an unknown counter": (
        long("packet,me_x,me_y,gw_x,gw_y,range", "{t},{t},1,{x},{y},{r}"),
        None,
        "--column x=gw_x --column y=gw_y --column epoch=packet",
    ),
}


@pytest.mark.parametrize("case", OFFERS)
def test_an_offer_gives_the_true_fixes(solve, refusal, case):
    text, stations, offer = OFFERS[case]
    error = refusal(text, stations)
    assert shlex.join(error.offer) == offer and str(error).endswith(offer)
    fixes, _ = solve(text, stations, **keywords(error.offer))
    assert set(fixes["status"]) == {"ok"}
    np.testing.assert_allclose(fixes["x", "y"], TARGETS, atol=0.1)


def test_where_a_bias_leaves_nothing_to_spare_the_offer_has_none(refusal):
    three = "".join(STATIONS.splitlines(True)[:4])
    error = refusal(wide("", "{t},7,", TRUE[:, :3].round(3)), three)
    assert shlex.join(error.offer) == f"--header time,,N,E,W {RANGE} --no-bias"


@pytest.mark.parametrize(
    ("text", "stations", "blank"),
    [
        (long("epoch,station,val", "{t},{s},{p}"), STATIONS, "--column range=HEADER"),
        (long("epoch,station,val", "{t},{s},{r}", RANGES[:, [1, 0, 3, 4, 2]]), STATIONS, "--column range=HEADER"),
        (long("epoch,station,val", "{t},{s},{r}", RANGES[:, :2]), STATIONS, "--column range=HEADER"),
        (long("epoch,station,raw,fine", "{t},{s},{r},{true}"), STATIONS, "--column range=HEADER"),
        (wide("", values=POWERS), STATIONS, "--header NAME,NAME,NAME,NAME,NAME,NAME"),
        (long("epoch,station,val_s", "{t},{s},{r}", 100 + RANGES / 343), STATIONS, "--speed M_PER_S"),
        (
            long("epoch,station,val", "{t},{s},{mm}"),
            "station,x,y\n" + "".join(f"{s},{1000 * x:.0f},{1000 * y:.0f}\n" for s, (x, y) in zip(LABELS, PLACES)),
            "--unit x,y,range=UNIT",
        ),
    ],
    ids=["powers", "wrong stations", "none to spare", "two fit", "no header", "sound", "all in mm"],
)
def test_what_no_trial_settles_is_left_blank(refusal, text, stations, blank):
    error = refusal(text, stations)
    assert error.offer == () and blank in str(error) and " run: " not in error.for_command(["jaxtdoa"])


@pytest.mark.parametrize("seed", range(8))
def test_unrelated_numbers_are_never_offered(refusal, seed):
    values = np.random.default_rng(seed).uniform(2, 12, (3, 1 + seed % 3, 5)).round(2)
    text = wide(",".join(f"{letter}_{s}" for letter in "abc" for s in LABELS), "", np.hstack(list(values)))
    assert refusal(text).offer == ()


def test_a_counter_that_happens_to_fit_is_not_offered(refusal):
    """Seen from a line of places, these stations' distances rise by about one each."""
    stations = "station,x,y\n0,0.7,5.8\n1,6.62,1.02\n2,1.59,7.59\n3,5.67,6.74\n4,7.07,6.39\n"
    text = "epoch,station,a,b\n" + "".join(f"{row // 5},{row % 5},{row * 37 % 11},{row}\n" for row in range(15))
    assert refusal(text, stations).offer == ()


def test_an_offer_is_tried_against_all_the_stations(refusal):
    far = "".join(f"s{n},{n},0\n" for n in range(700))
    stations = STATIONS.replace("\n", "\n" + far, 1)
    assert refusal(long("epoch,station,val", "{t},{s},{r}"), stations).offer == ("--column", "range=val")


def test_sigmas_that_are_too_small_are_part_of_the_offer(refusal):
    large = "station,x,y\n" + "".join(f"{s},{x},{y}\n" for s, (x, y) in zip(LABELS, 1001.5 * PLACES))
    error = refusal(long("epoch,station,val", "{t},{s},{r}", 1001.5 * RANGES), large)
    assert shlex.join(error.offer) == "--column range=val --range-sigma auto"


def test_a_wrong_unit_that_a_bias_absorbs_gets_the_options_that_fit(solve):
    text = long("epoch,station,range", "{t},{s},{r}", TRUE[:, :3].round(4))
    stations = "station,x (km),y (km)" + STATIONS[11:]
    fixes, hints = solve(text, stations)
    assert set(fixes["status"]) == {"ok"}
    assert "if you add --unit range=km --no-bias" in hints and "nothing has checked them" in hints


def test_sound_fixes_get_no_hint(solve):
    assert solve(long("epoch,station,range", "{t},{s},{r}"), range_sigma=0.02)[1] == ""


def test_sigmas_that_are_too_small_get_a_hint_of_auto_and_none_of_units(solve):
    _, hints = solve(long("epoch,station,range", "{t},{s},{r}"), range_sigma=0.001)
    assert "--range-sigma auto" in hints and "unit" not in hints


def test_under_a_loss_outliers_are_not_taken_for_small_sigmas(solve):
    ranges = RANGES + 3 * (np.arange(6)[:, None] % 5 == np.arange(5))
    fixes, hints = solve(
        long("epoch,station,range", "{t},{s},{r}", ranges), range_sigma=0.02, loss="cauchy", bias=False
    )
    assert set(fixes["status"]) == {"poor_fit"}
    assert "outliers" in hints and "auto" not in hints and "unit" not in hints


def test_dates_that_are_too_far_apart_get_no_hint_of_a_unit(solve):
    text = long("epoch,station,toa", "{t},{s},2026-03-04 10:00:0{r:.6f}", RANGES / 343)
    _, hints = solve(text, range_sigma=0.02)
    assert "--speed" in hints and "--unit" not in hints and "seconds" not in hints


def read(text, stations=STATIONS, **options):
    measurements, known = (pl.read_csv(io.StringIO(each)) for each in (text, stations))
    return Inputs.of(measurements, known).read(Options(**options), [])


def hinted(table, status, misfit=None, dof=2):
    """The hints on fixes of one status, with no solving."""
    fixes = table.labels.select(status=pl.repeat(status, pl.len()), chi2=0.0, dof=dof, alternate_x=None)
    return " | ".join(advice.hints(table, fixes, lambda: misfit or {}, lambda: None))


def test_a_gross_misfit_that_the_assumed_sigma_lets_pass_gets_a_hint(solve):
    text = long("epoch,station,range", "{t},{s},{r}", 1.6 * RANGES)
    fixes, hints = solve(text)
    assert "ok" in fixes["status"] and "a sigma of 1 m is assumed" in hints
    assert "assumed" not in solve(text, range_sigma=1.0)[1]
    assert solve(long("epoch,station,range", "{t},{s},{r}"))[1] == ""


def test_a_gross_misfit_is_not_just_put_down_to_small_sigmas():
    table = read(long("epoch,station,range", "{t},{s},{r}"), range_sigma=0.01)
    assert "check the units" in hinted(table, "poor_fit", {"range": 200})
    assert "check the units" not in hinted(table, "poor_fit", {"range": 5})


LEVEL = "station,x,y,z\n" + "".join(f"{name},{x},{y},2.5\n" for name, (x, y) in zip(LABELS, PLACES))


def test_level_stations_are_named_as_what_leaves_the_height_open():
    text = wide("epoch,N,E,W,S,M")
    hints = hinted(read(text, LEVEL, column="range={station}"), "degenerate")
    assert "level, at about z = 2.5" in hints and "{station}" not in hints
    uneven = LEVEL.replace("2.5", "0.5", 2)
    assert "level" not in hinted(read(text, uneven, column="range={station}"), "degenerate")


def test_ok_fixes_beside_level_stations_get_a_warning_of_their_mirror_image():
    def hints(stations, **options):
        table = read(wide("epoch,N,E,W,S,M"), stations, column="range={station}", range_sigma=0.1, **options)
        fixes = pl.DataFrame({"z": [1.0, 1, 4, 4, 4, 4], "status": ["ok"] * 5 + ["poor_fit"], "dof": 2})
        return " | ".join(advice.hints(table, fixes.with_columns(alternate_x=None), dict, lambda: None))

    assert "3 lie above and 2 below" in hints(LEVEL) and "--within z=:2.5 for below" in hints(LEVEL)
    assert "--within z=:1234.5 for" in hints(LEVEL.replace("2.5", "1234.5"), within={"x": (-9, 9)})
    assert hints(LEVEL, within={"z": (None, 2.5)}) == hints(LEVEL.replace("2.5", "0.5", 2)) == ""


def test_a_fix_in_the_plane_of_level_stations_checks_a_reading_unless_it_ran_away():
    text, status = long("epoch,station,range", "{t},{s},{r}"), np.full(2, Status.DEGENERATE)
    position = np.array([[1, 1, 2.5], [900, 1, 2.5]])
    assert trial._solved(read(text, LEVEL), status, position).tolist() == [True, False]
    assert not trial._solved(read(text, LEVEL.replace("2.5", "0.5", 2)), status, position).any()


def test_repeated_measurements_are_none_to_spare():
    rows = "".join(f"1,{name},{5 + turn}\n" for turn in range(4) for name in LABELS[:3])
    assert not len(trial.fixes_to_try(read("epoch,station,range\n" + rows)))
    assert len(trial.fixes_to_try(read("epoch,station,range\n" + rows, bias=False)))


@pytest.mark.parametrize(
    ("origin", "unit", "offer"),
    [
        (0, "ms", "--unit toa=0.0005 --no-bias"),
        (0, "0.0005", ""),
        (1e6, "ms", ""),
        (900 * np.arange(6)[:, None], "ms", ""),
    ],
    ids=["flights", "halved already", "an old clock", "a new clock"],
)
def test_only_times_that_could_be_flights_may_be_round_trips(origin, unit, offer):
    text = long("epoch,station,toa", "{t},{s},{r}", origin + 2e3 * RANGES / 343)
    assert shown(as_round_trips(read(text, speed=343, unit={"toa": unit}))) == offer


@pytest.mark.parametrize("whole", [True, False])
def test_bistatic_ranges_may_be_whole_paths_only_if_none_is_below_the_direct_one(whole):
    direct = np.linalg.norm(PLACES - PLACES[0], axis=-1)
    text = long("epoch,station,transmitter,bistatic_range", "{t},{s},N,{r}", TRUE + TRUE[:, :1] - direct * (not whole))
    table = read(text, bistatic_range_sigma=0.1)
    assert ("whole paths" in hinted(table, "poor_fit", {"bistatic_range": 30})) == whole


@pytest.mark.parametrize(("step", "has_window"), [(1, True), (-1, True), (30, False)])
def test_no_window_is_offered_for_times_that_jump_to_and_fro(step, has_window):
    rows = "".join(f"{row * step % 61},{LABELS[row % 5]},5\n" for row in range(1, 61))
    (doubt,) = read("time,station,range\n" + rows).plan.doubts
    assert doubt.hint and ("--window SECONDS" not in doubt.hint) == has_window == bool(doubt.offers)


def test_one_of_our_names_with_a_further_word_is_no_typo():
    notes, frame = [], pl.read_csv(io.StringIO(long("station,x,y,range,target_x,targett", "{s},{x},{y},{r},1,1")))
    Inputs.of(frame, None).read(Options(), notes)
    assert [note for note in notes if "did you mean" in note] == [
        "measurements: column 'targett' is ignored; did you mean 'target'?"
    ]
