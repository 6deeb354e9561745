"""Offers are right or are not made, and hints name what the data show. All scenes are 2D, to share compiled code."""

import shlex
from pathlib import Path

import numpy as np
import pytest

from jaxtdoa.tables import Report, TableError, solve_table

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
    text = wide(",".join(f"{letter}_{s}" for letter in "abc" for s in LABELS), "", np.hstack(values))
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
