"""`delays_table`, from recordings of signals whose delays and shifts are known to the table that `solve` reads."""

import shutil
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
import soundfile

from jaxtdoa import SPEED_OF_LIGHT, signals, tables
from jaxtdoa._cli import main
from jaxtdoa.tables import TableError, delays_table, solve_table
from jaxtdoa.tables._jobs.delays import measure
from jaxtdoa.tables._jobs.delays.combine import combine
from tests.tables.recorded import Tones, kiwi_bytes, save_sigmf

RATE, SPEED = 8000, 340.0
PLACES = np.array([[0.0, 0], [6, 0], [6, 5], [0, 5]])
SOURCES = np.array([[2.0, 1], [5, 3]])
FLIGHTS = np.linalg.norm(SOURCES[:, None] - PLACES, axis=-1) / SPEED
STATIONS = pl.DataFrame({"station": list("ABCD"), "x": PLACES[:, 0], "y": PLACES[:, 1]})
EVENTS = pl.DataFrame({"epoch": ["007", "=b"], "start": [0.1, 0.6], "end": [0.3, 0.8]})


class Told(tables.Report):
    def __init__(self):
        self.lines = []

    def say(self, kind, text):
        self.lines.append(self.line(kind, text))

    def warnings(self):
        return [line for line in self.lines if line.startswith("warning")]


def sound(station, rate=RATE, seconds=1.5):
    """The first source sounds for half a second, and then the second. After that there is only noise."""
    time, tones = np.arange(round(rate * seconds)) / rate, Tones(300, 3000, count=1000)
    samples = np.random.default_rng(station).normal(0, 0.02, len(time))
    for number, flight in enumerate(FLIGHTS[:, station]):
        during = np.floor((time - flight) / 0.5) == number
        samples[during] += tones(time[during] - flight).real
    return samples


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    soundfile.write(folder / "all.wav", np.column_stack([sound(each) for each in range(4)]), RATE)
    for station, (name, rate) in enumerate({"A.wav": RATE, "B.flac": 11_025, "C.mp3": 16_000, "D.wav": RATE}.items()):
        soundfile.write(folder / name, sound(station, rate, 1.5 + 0.1 * station), rate)
    soundfile.write(folder / "silent.wav", np.full(12_000, 0.25), RATE)
    STATIONS.with_columns(file=pl.Series(["A.wav", "B.flac", "C.mp3", "D.wav"])).write_csv(folder / "files.csv")
    STATIONS.with_columns(channel=pl.Series([1, 2, 3, 4])).write_csv(folder / "channels.csv")
    return folder


@pytest.fixture
def here(saved, monkeypatch):
    monkeypatch.chdir(saved)


@pytest.fixture
def calls(monkeypatch):
    """In place of the correlation, which compiles: all that have samples hear, the third and later 1 ms late."""
    made = []

    def arrivals(samples, rate, max_delay, band, max_shift):
        made.append({"samples": samples, "max_delay": max_delay, "band": band})
        time = np.where(samples.any(-1), 1e-3 * (np.arange(samples.shape[1]) > 1), np.nan)
        return signals.Arrivals(time, 0 * time + 1e-5, 0 * time, 0 * time + 1)

    monkeypatch.setattr(signals, "arrivals", arrivals)
    return made


def delays(rows):
    """Each epoch's times after its first station's."""
    rows = rows.with_columns(pl.col("toa") - pl.col("toa").first().over("epoch"))
    return rows["toa"].cast(pl.Float64).to_numpy().reshape(rows["epoch"].n_unique(), -1)


def test_files_of_any_rate_and_format_lead_to_the_sources(saved, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JAXTDOA_CACHE", "")
    monkeypatch.chdir(tmp_path)
    quiet = pl.DataFrame({"epoch": "quiet", "start": 1.2, "end": 1.4})
    pl.concat([EVENTS, quiet]).write_csv("events.csv")
    words = "--events events.csv --speed 340 --band 300:3000 --position-sigma 0.01 -o out.csv --plot out.svg"
    with pytest.raises(SystemExit) as stopped:
        main(["delays", "--stations", str(saved / "files.csv"), *words.split()])
    summary, warning = capsys.readouterr().err.splitlines()
    assert (stopped.value.code, summary) == (0, "3 events: 2 heard, by 4 of 4 stations")
    assert "no two stations heard the same signal in event 'quiet'" in warning
    assert "quiet (not heard)" in (tmp_path / "out.svg").read_text()
    fixes = solve_table("out.csv", report=Told())
    assert fixes["epoch"][0] == "007" and fixes["status"].to_list() == ["ok", "ok"]
    np.testing.assert_allclose(fixes.select("x", "y"), SOURCES, atol=0.01)

    exact = pl.read_csv("out.csv", schema_overrides={"epoch": pl.String}).drop("position_sigma")
    solve_table(exact.with_columns(pl.col("x") + pl.Series([0.2, 0, 0, 0] * 2)), report=(told := Told()))
    assert any("--position-sigma" in line for line in told.lines)


def test_windows_and_long_events_are_timed_in_pieces(here, monkeypatch):
    monkeypatch.setattr(measure, "_LONGEST", 2048)  # As in the test above, whose program then serves.
    rows = delays_table("all.wav", "channels.csv", every=0.5, speed=SPEED, report=(told := Told()))
    assert rows["epoch"].unique(maintain_order=True).to_list()[:2] == ["1", "2"]
    np.testing.assert_allclose(delays(rows.head(8)), FLIGHTS - FLIGHTS[:, :1], atol=1e-5)
    assert 0 < rows["toa"][0] < 0.5 < rows["toa"][4] < 1
    whole = delays_table("all.wav", "channels.csv", speed=SPEED, report=(told := Told()))
    assert whole["epoch"].to_list() == ["all"] * 4 and "the delays change within event 'all'" in told.warnings()[0]
    assert np.abs(delays(whole) - (FLIGHTS - FLIGHTS[:, :1])).max(-1).min() < 1e-5


@pytest.mark.parametrize("solved", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_iq_at_moving_receivers_gives_the_emitters_delays_and_doppler(solved, tmp_path):
    places = np.array([[0.0, 0], [9000, 0], [9000, 8000], [0, 8000]])
    velocities = np.array([[100.0, 0], [0, 120], [-90, 30], [0, 0]])
    position, velocity, carrier = np.array([3000.0, 2500]), np.array([40.0, -70]), 1e9
    tones = Tones(-150e3, 150e3, count=400)
    for station, (rate, centre, start) in enumerate([(4e5, 0, 0), (5e5, 3e4, 1234), (4e5, -2e4, 50_001), (4e5, 0, 7)]):
        time = np.arange(round(0.02 * rate)) / rate + start * 1e-9
        apart = position - places[station] + np.outer(time - 0.01, velocity - velocities[station])
        flight = np.linalg.norm(apart, axis=-1) / SPEED_OF_LIGHT
        noise = np.random.default_rng(station).normal(0, 0.005, (len(time), 2)) @ [1, 1j]
        iq = tones(time - flight) * np.exp(-2j * np.pi * (carrier * flight + centre * time)) + noise
        capture = {"frequency": carrier + centre, "datetime": f"2026-03-04T09:42:21.{start:09}Z"}
        save_sigmf(tmp_path / f"{station}", iq, rate, [capture])
    stations = pl.DataFrame(np.hstack([places, velocities]), ["x", "y", "vx", "vy"], orient="row")
    stations.with_columns(station=pl.Series(list("ABCD")), file=pl.Series(list("0123"))).write_csv(tmp_path / "s.csv")
    band = (carrier - 150e3, carrier + 150e3)
    rows = delays_table(None, tmp_path / "s.csv", band=band, max_shift=1500, report=(told := Told()))
    assert not told.warnings() and rows["toa"][0].startswith("2026-03-04T09:42:21.010")
    assert rows["carrier_hz"][0] == pytest.approx(carrier)
    ranges = np.linalg.norm(position - places, axis=-1)
    receding = ((position - places) * (velocity - velocities)).sum(-1) / ranges
    seconds = rows["toa"].str.slice(17, 15).cast(pl.Float64).to_numpy()
    assert np.ptp(seconds * SPEED_OF_LIGHT - ranges) < 5
    assert np.ptp(rows["doppler_hz"].to_numpy() * SPEED_OF_LIGHT / carrier + receding) < 1
    assert np.array_equal(rows.select("vx", "vy"), velocities)
    if solved:
        fix = solve_table(rows, drift=True, report=Told())
        np.testing.assert_allclose(fix.select("x", "y").row(0), position, atol=3)
        np.testing.assert_allclose(fix.select("vx", "vy").row(0), velocity, atol=1)


def test_kiwis_are_aligned_by_their_stamps(tmp_path, calls):
    flights, tones = [1.2345e-3, 0.4e-3], Tones(-3000, 3000)
    for station, (rate, start) in enumerate([(12_001.135, 100.02), (12_000.9, 100.0411)]):
        time = start + np.arange(8 * 512) / rate
        stamps = np.r_[50, time[512::512]]
        (tmp_path / f"{station}.wav").write_bytes(kiwi_bytes(tones(time - flights[station]).reshape(8, 512), stamps))
    (tmp_path / "s.csv").write_text("station,latitude,longitude,file\nA,50,5,0.wav\nB,50,10,1.wav\n")
    rows = delays_table(None, tmp_path / "s.csv", report=Told())
    (first, second), lags = np.fft.fft(calls[0]["samples"][0]), np.arange(-900, -800, 0.25) * 1e-6
    steering = np.exp(2j * np.pi * np.outer(lags, np.fft.fftfreq(len(first), 1 / 12_000.9)))
    lag = lags[np.abs(steering @ (second * first.conj())).argmax()]
    assert lag + delays(rows)[0, 1] == pytest.approx(flights[1] - flights[0], abs=5e-7)
    assert rows.select("latitude", "longitude").rows() == [(50, 5), (50, 10)] and 100 < rows["toa"][0] < 100.4


def test_a_click_on_all_channels_at_once_is_warned_of(tmp_path):
    samples = np.random.default_rng(0).normal(0, 0.01, (RATE, 4))
    samples[round(0.2 * RATE)] = 0.9
    soundfile.write(tmp_path / "click.wav", samples, RATE)
    stations = STATIONS.with_columns(channel=pl.Series([1, 2, 3, 4]))
    delays_table(tmp_path / "click.wav", stations, EVENTS.head(1), speed=SPEED, report=(told := Told()))
    assert "all stations heard event '007' at the same instant" in told.warnings()[0]


def test_pieces_are_averaged_without_their_common_parts_and_outliers():
    rng, true = np.random.default_rng(0), np.array([-0.03, 0.01, 0.005, 0.02, -0.005])
    time = true + rng.normal(0, 1e-5, (400, 5)) + rng.normal(0, 1, (400, 1))
    time[:100] = -true + rng.normal(0, 1e-5, (100, 5))  # Another source.
    time[100:120, 2] += 0.004  # An echo.
    time[rng.random(time.shape) < 0.2] = np.nan
    sigma = np.where(np.isnan(time), np.nan, 2.5e-6)
    (mean, stated, *_), used, _ = combine(measure.Delays(time, sigma, time * np.nan, sigma * np.nan), 1e4, 1, 0)
    assert not used[:100].any() and used.sum() > 280
    np.testing.assert_allclose(mean, true, atol=2e-6)
    np.testing.assert_allclose(stated, 1e-5 / np.sqrt(240), rtol=0.15)


def test_a_doubt_between_peaks_is_not_averaged_away_over_pieces():
    """A signal that repeats every 4 ms, and shifts that are in doubt by 50 Hz, at the second of two stations."""
    value, sigma = np.zeros((400, 2)), np.ones((400, 1))
    pieces = measure.Delays(value, sigma * [1e-6, 4e-3], value, sigma * [0.01, 50])
    _, time_sigma, _, shift_sigma = combine(pieces, 1e4, 1, 0).found
    np.testing.assert_allclose([time_sigma, shift_sigma], [[1e-6 / 20, 4e-3], [0.01 / 20, 50]])


def test_a_receiver_that_is_tuned_elsewhere_is_left_out_and_a_copy_is_named(tmp_path, calls):
    iq = np.random.default_rng(0).normal(size=(3, 1000)) + 0j
    for name, row, centre in zip("ABCD", [0, 1, 2, 1], [9e8, 1e8, 1.001e8, 1e8]):
        save_sigmf(tmp_path / name, iq[row], 1e6, [{"frequency": centre}])
    stations = STATIONS.with_columns(pl.col("x", "y") * 1000, file=pl.lit(f"{tmp_path}/") + pl.col("station"))
    rows = delays_table(None, stations, report=(told := Told()))
    assert rows["station"].to_list() == list("BCD")
    stray, copy = told.warnings()
    assert "tuned to 900,000,000 Hz" in stray and "'B', 'D' have the very same samples" in copy
    with pytest.raises(TableError, match="no frequency in common"):
        delays_table(None, stations.head(2))


def test_the_gaps_between_captures_are_not_correlated(tmp_path, calls):
    """Two bursts of 1,000 samples, between which 60 million would fit."""
    iq = np.random.default_rng(0).normal(size=(2000, 2)) + 0j
    captures = [{"sample_start": 1000 * each, "datetime": f"2026-03-04T09:4{each}:00.000000Z"} for each in (0, 1)]
    path = save_sigmf(tmp_path / "bursts", iq, 1e6, captures)
    stations = pl.DataFrame({"station": ["A", "B"], "x": [0, 3000], "y": 0, "channel": [1, 2]})
    assert delays_table(path, stations, report=Told()).height == 2
    assert [each["samples"].shape for each in calls] == [(2, 2, 1024)]
    rows = delays_table(path, stations, every=20, report=(told := Told()))
    assert rows["toa"].to_list() == ["2026-03-04T09:40:00.000500000000Z"] * 2
    assert "2 events ('2', '3') are in a gap of 'bursts'" in told.warnings()[0]


@pytest.mark.usefixtures("here", "calls")
@pytest.mark.parametrize(
    ("file", "channel", "cause"),
    [
        ("gone.wav", 1, "gone.wav: cannot read it: no such file"),
        ("all.wav", 5, "all.wav: it has only 4 channels, and so lacks that of 'D'"),
        ("silent.wav", 1, "silent.wav: the samples of 'D' are silent in every event"),
        (None, None, "it gives no file for 'D'"),
    ],
)
def test_a_bad_recording_has_one_message_and_spoils_no_other(file, channel, cause):
    stations = STATIONS.with_columns(file=pl.Series(["all.wav"] * 3 + [file]), channel=pl.Series([1, 2, 3, channel]))
    rows = delays_table(None, stations, EVENTS, speed=SPEED, report=(told := Told()))
    (warning,) = told.warnings()
    assert cause in warning and rows["station"].to_list() == list("ABCABC")


@pytest.mark.usefixtures("here", "calls")
@pytest.mark.parametrize(
    ("event", "cause"),
    [
        ({"start": 7.0, "end": 8.0}, "event 'bad' is outside the time of 'all', which is 0 to 1.5 s"),
        ({"start": 0.5, "end": 0.5001}, "event 'bad' is shorter than 16 samples"),
        ({"start": 0.1, "end": 0.3, "low": 5000}, "in a band outside that of 'all', which is 0 to 4,000 Hz"),
    ],
)
def test_a_bad_event_has_one_message_and_spoils_no_other(event, cause):
    events = pl.concat([pl.DataFrame({"epoch": "bad"} | event), EVENTS], how="diagonal")
    rows = delays_table("all.wav", "channels.csv", events, speed=SPEED, report=(told := Told()))
    (warning,) = told.warnings()
    assert cause in warning and rows["epoch"].to_list() == ["007"] * 4 + ["=b"] * 4


@pytest.mark.usefixtures("here", "calls")
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"speed": None}, "for sound give --speed"),
        ({"band": "9000:"}, "no event can be timed: event 'all' is in a band outside"),
        ({"band": "300-3000"}, "--band takes LOW:HIGH"),
        ({"every": 0.5, "events": EVENTS}, "give only one"),
        ({"every": 1e-9}, "more than 500,000 events"),
        ({"max_shift": 10}, "--max-shift needs --carrier"),
        ({"recordings": None}, "give the recordings"),
        ({"recordings": np.ones((4, 100))}, "use signals.arrivals"),
        ({"events": EVENTS.with_columns(low=3000), "band": "100:2000"}, "row 0: with the side that --band gives"),
        ({"stations": STATIONS.with_columns(x=0, y=0, channel=pl.Series([1, 2, 3, 4]))}, "all in one place"),
        ({"recordings": "gone.wav"}, "fewer than two stations .* gone.wav: cannot read it"),
        ({"recordings": ["all.wav", "other/all.flac"]}, "the same epoch"),
        ({"stations": "files.csv"}, "give no recordings beside it"),
        ({"stations": "files.csv", "recordings": None, "output": "A.wav"}, "would overwrite an input"),
        ({"stations": STATIONS}, "needs a column 'file'"),
        ({"stations": STATIONS.with_columns(channel=pl.Series([0, 1, 2, 3]))}, "row 0: channel is 0"),
        ({"stations": STATIONS.with_columns(channel=pl.Series([1, 2, 2, 3]))}, "row 2: .* the same channel"),
        ({"events": EVENTS.with_columns(epoch=pl.Series(["a", "Total"]))}, "a row of totals"),
        ({"events": EVENTS.with_columns(end=0.5)}, "row 1: the event must end after its start"),
        ({"events": EVENTS.with_columns(epoch=pl.lit("a"))}, "row 1: epoch 'a' is listed twice"),
    ],
)
def test_what_cannot_be_meant_is_refused(changes, cause):
    with pytest.raises(TableError, match=cause):
        delays_table(**{"recordings": "all.wav", "stations": "channels.csv", "speed": SPEED} | changes)


def test_a_raven_table_gives_events_and_their_bands(here, calls, tmp_path):
    (tmp_path / "e.txt").write_text(
        "Selection\tView\tBegin Time (s)\tEnd Time (s)\tLow Freq (kHz)\tHigh Freq (kHz)\n"
        "4\tWaveform 1\t0.1\t0.3\t1.5\t\n4\tSpectrogram 1\t0.1\t0.3\t1.5\t\n"
    )
    rows = delays_table("all.wav", "channels.csv", tmp_path / "e.txt", band=(100, 2500), speed=SPEED, report=Told())
    assert rows["epoch"].to_list() == ["4"] * 4 and rows["toa"][0] == Decimal("0.2")
    assert calls[0]["band"].tolist() == [[1500, 2500]]


def test_several_recordings_are_told_apart_and_share_one_shape(here, calls, tmp_path):
    soundfile.write(other := tmp_path / "day.2.flac", soundfile.read("all.wav")[0][:7000], RATE)

    def epochs(**more):
        rows = delays_table(["all.wav", other], "channels.csv", speed=SPEED, report=Told(), **more)
        return rows["epoch"].unique(maintain_order=True).to_list()

    assert epochs() == ["all", "day.2"] and [each["samples"].shape for each in calls] == [(2, 4, 2**14)]
    assert epochs(every=0.8) == ["all/1", "all/2", "day.2/1"]
    assert epochs(events=EVENTS) == ["all/007", "all/=b", "day.2/007", "day.2/=b"]
    assert epochs(events=EVENTS.with_columns(file=pl.Series(["day.2.flac", "all"]))) == ["=b", "007"]


def test_a_missing_recording_lends_its_events_to_no_other(here, calls):
    def epochs(**more):
        rows = delays_table(["all.wav", "gone.wav"], "channels.csv", speed=SPEED, report=(told := Told()), **more)
        assert len(told.warnings()) == 1
        return rows["epoch"].unique(maintain_order=True).to_list()

    assert epochs(events=EVENTS.with_columns(epoch=pl.Series(["all", "gone"]))) == ["all"]
    assert epochs(events=EVENTS.with_columns(file=pl.Series(["gone.wav", "all.wav"]))) == ["=b"]
    assert epochs(every=0.8) == ["all/1", "all/2"]


def test_the_number_of_a_row_names_no_recording_and_an_idle_band_is_noted(here, calls, tmp_path):
    paths = [shutil.copy("all.wav", tmp_path / name) for name in ("1.wav", "2.wav")]
    events = EVENTS.drop("epoch").with_columns(low=300, high=3000)
    rows = delays_table(paths, "channels.csv", events, band="100:2000", speed=SPEED, report=(told := Told()))
    assert rows["epoch"].unique(maintain_order=True).to_list() == ["1/1", "1/2", "2/1", "2/2"]
    assert "note: --band is left out, as each event has its own" in told.lines


def test_moving_stations_are_where_they_were_while_the_signal_lasted(here, calls, monkeypatch, tmp_path):
    """The table's positions are for 0.75 s, and there is sound only in the first half second."""
    monkeypatch.setattr(measure, "_LONGEST", 2048)
    samples = soundfile.read("all.wav")[0]
    samples[RATE // 2 :] = 0
    soundfile.write(tmp_path / "early.wav", samples, RATE)
    stations = STATIONS.with_columns(channel=pl.Series([1, 2, 3, 4]), vx=2.0)
    rows = delays_table(tmp_path / "early.wav", stations, speed=SPEED, report=Told())
    time = float(rows["toa"][0])
    assert 0.2 < time < 0.4
    np.testing.assert_allclose(rows["x"], PLACES[:, 0] + 2 * (time - 0.75), atol=1e-5)


def test_projected_stations_come_back_in_degrees_and_moving_ones_move(here, calls):
    stations = STATIONS.with_columns(channel=pl.Series([1, 2, 3, 4]))
    moved = delays_table("all.wav", stations.with_columns(vx=2.0), EVENTS, speed=SPEED, report=Told())
    np.testing.assert_allclose(moved["x"], np.r_[PLACES[:, 0] + 0.4, PLACES[:, 0] + 1.4])
    on_meridian = stations.with_columns(pl.col("x") + 500_000, z=7.0)
    rows = delays_table("all.wav", on_meridian, speed=SPEED, crs="EPSG:32632", report=Told())
    assert rows.select("latitude", "longitude", "height").row(0) == pytest.approx((0, 9, 7), abs=1e-6)
    assert 1.05 < calls[-1]["max_delay"][0, 1] * SPEED / 6 < 1.1


@pytest.mark.parametrize("name", ["all.wav", "B.flac", "C.mp3", "a.sigmf-meta", "a.sigmf-data"])
def test_solve_on_a_recording_points_to_delays(name, here, saved):
    save_sigmf(saved / "a", np.ones(100, complex), 1000)
    with pytest.raises(TableError, match="recording, which is not read as a table; jaxtdoa delays"):
        solve_table(name)
