"""Help, version, the demo and the cache of compiled code."""

import inspect
import os
import re
import subprocess
import sys
from importlib.metadata import version

import pytest

from jaxtdoa import tables
from jaxtdoa._cli import app, subcommands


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


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the user's cache folder only on Linux")
@pytest.mark.parametrize("writable", [True, False])
def test_compiled_code_is_kept_where_it_can_be(tmp_path, writable):
    script = """
import jax
from jaxtdoa._cli import runtime
runtime._LEAST_COMPILE_SECONDS = 0
runtime.prepare_jax()
print(jax.jit(jax.numpy.sin)(1.0).dtype)
"""
    if not writable:
        (tmp_path / "home").touch()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "home"), "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("float64\n", "")
    assert any(tmp_path.glob("home/jaxtdoa/*sin*")) == writable


def test_help_and_version_load_neither_jax_nor_polars(python):
    script = """
import sys
from jaxtdoa._cli import app, main
for line in (["--version"], ["--help"], ["solve", "--help"], ["demo", "--help"]):
    try:
        main(line)
    except SystemExit as stopped:
        assert stopped.code == 0
print({"jax", "numpy", "polars"} & set(sys.modules))
"""
    assert python(script).endswith("set()\n")


def test_the_subcommands_use_only_public_names_of_the_tables():
    used = set(re.findall(r"\btables\.(\w+)", inspect.getsource(subcommands)))
    assert {"solve_table", "place_table"} <= used <= set(tables.__all__)
