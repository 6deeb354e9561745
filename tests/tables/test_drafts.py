"""Output harms no file that the shell has opened, and leaves no draft."""

import os
import signal
import subprocess
import sys

import polars as pl
import pytest

from jaxtdoa.tables import write_table

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Windows has neither /dev/fd nor these signals")

ENDED = """
import os, pathlib, signal
from jaxtdoa.tables._files import atomic_output
with atomic_output(pathlib.Path("a.csv")) as first, atomic_output(pathlib.Path("b.csv")):
    first.write(b"new")
    os.kill(os.getpid(), signal.SIGTERM)
"""


def test_a_file_that_is_open_for_appending_is_appended_to(tmp_path):
    (tmp_path / "log.txt").write_text("earlier\n")
    with (tmp_path / "log.txt").open("a") as log:
        (tmp_path / "stdout").symlink_to(f"/dev/fd/{log.fileno()}")
        write_table(pl.DataFrame({"x": [1]}), tmp_path / "stdout")
        log.write("later\n")
    assert (tmp_path / "log.txt").read_text() == "earlier\nx\n1\nlater\n"


def test_a_process_that_is_ended_while_it_writes_leaves_the_files_as_they_were(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    assert subprocess.run([sys.executable, "-c", ENDED], cwd=tmp_path, check=False).returncode == -signal.SIGTERM
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.csv": "old"}


def test_the_signals_are_left_as_they_were(tmp_path):
    before = signal.getsignal(signal.SIGTERM)
    write_table(pl.DataFrame({"x": [1]}), tmp_path / "a.csv")
    assert signal.getsignal(signal.SIGTERM) == before
