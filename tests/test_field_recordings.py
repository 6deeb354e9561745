"""`delays` and `solve` on public recordings of birds and of a radio transmitter, where those are at hand."""

import pytest

from benchmarks import field_recordings as field

pytestmark = pytest.mark.slow


def need(folder):
    if not folder.is_dir():
        pytest.skip(f"no recordings in {folder}; set JAXTDOA_RECORDINGS")


def test_six_of_seven_songs_are_within_two_metres_of_the_reference():
    need(field.BIRDS)
    songs = field.birds()
    assert songs.height == 7 and ((songs["error"] < 2) & (songs["status"] == "ok")).sum() >= 6


def test_the_transmitter_is_found_within_twelve_kilometres():
    """The delays of this recording are up to 25 µs off in its own pass band, however they are weighted."""
    need(field.RADIO)
    assert field.radio()["error"].item() < 12_000
