import shlex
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
