import pytest

from jaxtdoa.tables._options import Options
from jaxtdoa.tables._reading import read_measurements


@pytest.fixture
def notes():
    return []


@pytest.fixture
def read(tmp_path, monkeypatch, notes):
    """Read measurements without solving. Text and bytes are first saved as m.csv and s.csv, or by their keys."""
    monkeypatch.chdir(tmp_path)

    def saved(content, name):
        if not isinstance(content, str | bytes):
            return content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    def read(measurements, stations=None, *, by_time=False, **options):
        if isinstance(measurements, dict):
            sources = [saved(content, name) for name, content in measurements.items()]
        else:
            sources = saved(measurements, "m.csv")
        return read_measurements(sources, saved(stations, "s.csv"), Options(**options), notes, by_time=by_time)

    return read
