"""Each format of recordings gives its samples and their times, or says what is wrong with it."""

import json
import sys
import tarfile
from fractions import Fraction

import numpy as np
import pytest
import soundfile

from jaxtdoa.tables import TableError
from jaxtdoa.tables._files.recordings import open_recording, recording_name
from jaxtdoa.tables._jobs.delays.resample import FADE, SampleGrid, resampled
from tests.tables.recorded import Tones, kiwi_bytes, save_sigmf

SOUND = np.random.default_rng(0).uniform(-0.5, 0.5, (48_000, 2))
IQ = Tones(-4000, 4000)(np.arange(40 * 64) / 12_000)
TRUE_RATE = 12_001.135
STAMPS = 5000.25 + np.arange(40) * 64 / TRUE_RATE


def opened(path, content=None):
    if content is not None:
        path.write_bytes(content)
    return open_recording(str(path))


def time_of(recording, sample):
    stretch = next(each for each in recording.stretches if each.sample[0] <= sample < each.sample[-1])
    return float(recording.start) + np.interp(sample, stretch.sample, stretch.time)


@pytest.mark.parametrize("suffix", ["wav", "flac", "mp3"])
def test_sound_is_the_same_in_pieces_of_any_order_as_whole(suffix, tmp_path):
    soundfile.write(path := tmp_path / f"a.{suffix}", SOUND, 24_000)
    recording, whole = opened(path), soundfile.read(path)[0]
    assert (recording.rate, recording.channels, recording.faults) == (24_000, 2, [])
    assert recording.stretches[0].time[-1] == 2
    for first, count in [(100, 5000), (4000, 300), (4100, 3000), (30_000, 18_000), (50, 2000)]:
        np.testing.assert_allclose(recording.read(first, count), whole[first : first + count], atol=1e-6)


@pytest.mark.parametrize("suffix", ["wav", "flac", "mp3"])
def test_cut_off_sound_is_used_as_far_as_it_goes(suffix, tmp_path, capfd):
    soundfile.write(path := tmp_path / f"a.{suffix}", SOUND, 24_000)
    whole = soundfile.read(path)[0]
    recording = opened(path, path.read_bytes()[: path.stat().st_size // 2])
    (fault,), count = recording.faults, int(recording.stretches[0].sample[-1])
    assert "cut off" in fault and 19_000 < count < 25_000
    np.testing.assert_allclose(recording.read(count - 500, 500), whole[count - 500 : count], atol=1e-6)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("content", "cause"), [(None, "no such file"), (b"", "it is empty"), (b"station,x\n" * 9, "as WAV, FLAC, MP3")]
)
def test_what_is_no_recording_is_refused(content, cause, tmp_path):
    with pytest.raises(TableError, match=f"a.raw: .*{cause}"):
        opened(tmp_path / "a.raw", content)


@pytest.mark.parametrize(("name", "module"), [("a.wav", "soundfile"), ("a.sigmf-meta", "sigmf.sigmffile")])
def test_without_the_extra_the_refusal_says_how_to_get_it(name, module, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(TableError, match=r"pip install 'jaxtdoa\[signals\]'"):
        opened(tmp_path / name, b"anything")


def test_a_kiwi_has_the_rate_and_times_of_its_stamps_but_the_stale_ones(tmp_path):
    stale = np.r_[0, 4700 + STAMPS[1] % 1, STAMPS[2:]]
    recording = opened(tmp_path / "20260101T000000Z_77500_A_iq.wav", kiwi_bytes(IQ.reshape(40, 64), stale))
    assert (recording.centre, recording.clock, recording.faults) == (77_500, "GPS", [])
    assert recording.rate == pytest.approx(TRUE_RATE, abs=1e-3)
    assert recording.stretches[0].sample[0] == 128
    assert time_of(recording, 1000) == pytest.approx(5000.25 + 1000 / TRUE_RATE, abs=2e-9)
    np.testing.assert_allclose(recording.read(1000, 200)[:, 0], IQ[1000:1200], atol=3e-5)


def test_a_kiwi_keeps_time_through_lost_blocks_and_the_end_of_the_week(tmp_path):
    kept, stamps = np.r_[0:15, 22:40], STAMPS - 5000.25 + 604_799.95
    recording = opened(tmp_path / "a.wav", kiwi_bytes(IQ.reshape(40, 64)[kept], stamps[kept]))
    assert time_of(recording, 20 * 64) - time_of(recording, 0) == pytest.approx(27 * 64 / TRUE_RATE, abs=2e-9)
    assert "gaps of 0.0373 s" in recording.faults[0]


def test_stamps_without_a_solution_are_not_believed(tmp_path):
    drifted, ages = STAMPS + 1e-3 * (np.arange(40) < 20), np.repeat([255, 2], 20)
    recording = opened(tmp_path / "a.wav", kiwi_bytes(IQ.reshape(40, 64), drifted, ages))
    assert [each.sample[0] for each in recording.stretches] == [20 * 64]
    assert "lack a GPS solution" in recording.faults[0]
    assert "90 s old" in opened(tmp_path / "a.wav", kiwi_bytes(IQ.reshape(40, 64), STAMPS, 90)).faults[0]
    with pytest.raises(TableError, match="no GPS solution"):
        opened(tmp_path / "a.wav", kiwi_bytes(IQ.reshape(40, 64), STAMPS, 252))


def test_a_cut_off_kiwi_keeps_its_whole_blocks(tmp_path):
    recording = opened(tmp_path / "a.wav", kiwi_bytes(IQ.reshape(40, 64), STAMPS)[:-300])
    assert recording.stretches[0].sample[-1] == 38 * 64 and "cut off" in recording.faults[0]


@pytest.mark.parametrize(("datatype", "step"), [("cf32_le", 1e-7), ("ci16_be", 3e-5), ("cu8", 6e-3)])
def test_sigmf_gives_its_channels_frequency_and_start_with_every_digit(datatype, step, tmp_path):
    both, capture = IQ.reshape(-1, 2), {"frequency": 433.92e6, "datetime": "1970-01-02T00:00:01.000000007Z"}
    meta = save_sigmf(tmp_path / "a", both, 1e6, [capture], datatype)
    for suffix, mode in ((".sigmf", "w"), (".sigmf.gz", "w:gz")):
        with tarfile.open(tmp_path / f"b{suffix}", mode) as archive:
            for part in (meta, meta.with_suffix(".sigmf-data")):
                archive.add(part, f"a/{part.name}")
    for name in ("a", "a.sigmf-meta", "a.sigmf-data", "b.sigmf", "b.sigmf.gz"):
        recording = opened(tmp_path / name)
        assert (recording.rate, recording.centre, recording.start) == (1e6, 433.92e6, 86_401 + Fraction(7, 10**9))
        np.testing.assert_allclose(recording.read(100, 50), both[100:150], atol=step)
        assert recording_name(name) == name[0]


def test_sigmf_captures_follow_on_unless_they_state_a_gap(tmp_path):
    captures = [
        {"datetime": "1970-01-01T00:00:10.000Z", "global_index": 0},
        {"sample_start": 500, "global_index": 700},
        {"sample_start": 1000},
        {"sample_start": 2000, "datetime": "1970-01-01T00:00:20.000Z"},
    ]
    recording = opened(save_sigmf(tmp_path / "a", IQ, 1000, captures))
    assert [time_of(recording, each) for each in (499, 500, 1500, 2100)] == pytest.approx([10.499, 10.7, 11.7, 20.1])


def test_sigmf_that_ends_within_a_sample_is_cut_off(tmp_path):
    data = save_sigmf(tmp_path / "a", IQ.reshape(-1, 2), 1000).with_suffix(".sigmf-data")
    recording = opened(data, data.read_bytes()[:-9])
    assert recording.stretches[0].sample[-1] == 1279 and "cut off" in recording.faults[0]
    data.unlink()
    with pytest.raises(TableError, match=r"'a\.sigmf-data', are missing"):
        opened(tmp_path / "a")


def survives(path):
    """Whether it is read to its end. If not, it must be refused, and not fail in any other way."""
    try:
        recording = opened(path)
        for stretch in recording.stretches:
            assert (np.diff(stretch.time) > 0).all() and (np.diff(stretch.sample) > 0).all()
            count = min(round((stretch.time[-1] - stretch.time[0]) * recording.rate), 4096)
            resampled(
                recording, [0], SampleGrid(stretch.time[-1] - count / recording.rate, count, recording.rate, None)
            )
    except TableError:
        return False
    return True


@pytest.mark.parametrize("kind", ["kiwi", "wav", "flac", "mp3"])
def test_damaged_bytes_are_read_or_refused(kind, tmp_path, rounds=120):
    rng, path = np.random.default_rng(1), tmp_path / "a"
    if kind == "kiwi":
        path.write_bytes(kiwi_bytes(IQ[:320].reshape(10, 32), 5000 + np.arange(10) * 32 / TRUE_RATE))
    else:
        soundfile.write(path, SOUND[:3000], 24_000, format=kind)
    whole, outcomes = np.frombuffer(path.read_bytes(), np.uint8), set()
    for _ in range(rounds):
        data = whole[: rng.choice([len(whole), rng.integers(1, len(whole))])].copy()
        data[rng.integers(0, min(rng.choice([64, 10**6]), len(data)), 4)] = rng.choice([0, 255, *rng.bytes(2)], 4)
        path.write_bytes(data.tobytes())
        outcomes.add(survives(path))
    assert outcomes == {True, False}


def test_damaged_metadata_are_read_or_refused(tmp_path, rounds=200):
    rng, outcomes = np.random.default_rng(2), set()
    captures = [{"frequency": 1e8, "datetime": "2026-01-01T00:00:00Z"}, {"sample_start": 900, "global_index": 950}]
    path = save_sigmf(tmp_path / "a", IQ, 1e5, captures)
    text = path.read_text()
    names = "datatype sample_rate num_channels offset trailing_bytes dataset frequency datetime sample_start"
    names = [*names.split(), "global_index", "header_bytes"]
    values = [None, -1, 0, 3, 0.5, 10**15, 10**400, float("nan"), "", "ri8", "9999-99-99T00:00:00Z", [], {}, True]
    for _ in range(rounds):
        metadata = json.loads(text)
        part = [metadata["global"], *metadata["captures"]][rng.integers(3)]
        part[f"core:{rng.choice(names)}"] = values[rng.integers(len(values))]
        if rng.random() < 0.1:
            metadata[str(rng.choice(list(metadata)))] = values[rng.integers(len(values))]
        path.write_text(json.dumps(metadata))
        outcomes.add(survives(path))
    assert outcomes == {True, False}


@pytest.mark.parametrize(("rate", "centre"), [(10_000, 0), (10_000.3, 0), (25_000, 0), (16_000, 2500)])
def test_iq_is_brought_to_another_rate_start_and_centre(rate, centre, tmp_path):
    signal, time = Tones(-4000, 2000), np.arange(round(0.3 * rate)) / rate
    outside = 0.1 * np.exp(2j * np.pi * 7000 * time) * (rate > 15_000)
    iq = (signal(time) + outside) * np.exp(-2j * np.pi * centre * time)
    recording = opened(save_sigmf(tmp_path / "a", iq, rate, [{"frequency": 1e6 + centre}]))
    (samples,), late, _ = resampled(recording, [0], SampleGrid(0.05003, 2000, 10_000, 1e6))
    inner = slice(round(3000 * FADE), -round(3000 * FADE))
    expected = signal(0.05003 + late + np.arange(2000) / 10_000)[inner]
    got, expected = samples[inner] - samples[inner].mean(), expected - expected.mean()
    phase = np.vdot(expected, got) / abs(np.vdot(expected, got))
    assert np.std(got / phase - expected) < 0.02 * np.std(expected)


def test_an_mp3_whose_delay_is_unknown_is_warned_of(tmp_path):
    soundfile.write(path := tmp_path / "a.mp3", np.random.default_rng(0).normal(0, 0.1, 16_000), 16_000)
    whole, tag = path.read_bytes(), b"ID3\x03\0\0\0\0\x01\x02" + bytes(130)
    path.write_bytes(tag + whole)
    assert open_recording(str(path)).faults == []
    path.write_bytes(tag + whole[whole.index(whole[:2], 4) :])
    (fault,) = open_recording(str(path)).faults
    assert "no LAME header" in fault


def test_a_wav_that_was_never_closed_is_not_called_empty(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", np.zeros(0), 8000)
    path.write_bytes(path.read_bytes() + bytes(100_000))
    with pytest.raises(TableError, match="states no samples, though it has 100,044 bytes"):
        open_recording(str(path))
