import shlex
from pathlib import Path
from types import SimpleNamespace

import pytest

from jaxtdoa._cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in an empty folder and with no cache."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXTDOA_CACHE", "")

    def command(line):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(line))
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stopped.value.code, out=out, err=err)

    return command


@pytest.fixture
def refusal(command):
    """The one message of a command line that must exit with status 2 and change no file."""

    def refusal(line):
        before = {path: path.read_bytes() for path in Path().iterdir()}
        done = command(line)
        assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
        assert {path: path.read_bytes() for path in Path().iterdir()} == before
        return done.err

    return refusal
