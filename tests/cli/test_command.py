"""Help, version and the demo."""

import re
from importlib.metadata import version
from pathlib import Path

import pytest

from jaxtdoa import _cli, tables
from jaxtdoa._cli import app


def test_version(command):
    assert command("--version").out == f"jaxtdoa {version('jaxtdoa')}\n"


@pytest.mark.parametrize("name", ["", *(entry.name or entry.callback.__name__ for entry in app.registered_commands)])
def test_every_help_has_an_example(command, name):
    done = command(f"{name} --help")
    assert done.status == 0
    assert f"Example: jaxtdoa {name}" in done.out


def test_the_demo_reaches_its_bounds_and_doppler_helps(command):
    done = command("demo --targets 2000")
    assert done.status == 0
    lines = [re.split(r"\s{2,}", line.strip()) for line in done.out.splitlines() if "Doppler" not in line]
    rows = {name: [float(cell.replace(",", "").rstrip("%")) for cell in cells if cell != "-"] for name, *cells in lines}
    assert rows["position error (m)"] == pytest.approx(rows["position bound (m)"], rel=0.05)
    assert rows["velocity error (m/s)"] == pytest.approx(rows["velocity bound (m/s)"], rel=0.05)
    without, with_doppler = rows["position error (m)"]
    assert with_doppler < without
    assert len(rows["fixes a second"]) == 2


def test_help_and_version_load_neither_jax_nor_polars(python):
    script = """
import sys
from jaxtdoa._cli import main
for line in (["--version"], ["--help"], ["solve", "--help"], ["demo", "--help"]):
    try:
        main(line)
    except SystemExit as stopped:
        assert stopped.code == 0
print({"jax", "numpy", "polars"} & set(sys.modules))
"""
    assert python(script).endswith("set()\n")


def test_the_command_uses_only_public_names_of_the_tables():
    source = "".join(path.read_text("utf-8") for path in Path(_cli.__file__).parent.glob("*.py"))
    imported = ",".join(re.findall(r"from jaxtdoa\.tables import (.*)", source)).replace(" ", "").split(",")
    used = {*re.findall(r"\btables\.(\w+)", source), *imported}
    assert {"solve_table", "TableError"} <= used <= set(tables.__all__)
