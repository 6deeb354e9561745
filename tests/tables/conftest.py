import pytest

from jaxtdoa.tables._checked.measurement_table import read_measurements
from jaxtdoa.tables._options import Options


@pytest.fixture
def notes():
    return []


@pytest.fixture
def read(tmp_path, monkeypatch, notes):
    """Read measurements without solving. Text and bytes are first saved as m.csv and s.csv."""
    monkeypatch.chdir(tmp_path)

    def saved(content, name):
        if not isinstance(content, str | bytes):
            return content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    def read(measurements, stations=None, **options):
        return read_measurements(saved(measurements, "m.csv"), saved(stations, "s.csv"), Options(**options), notes)

    return read
