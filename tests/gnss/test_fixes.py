"""From a receiver's files to fixes, in the command and in Python."""

import io
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from jaxtdoa import gnss
from jaxtdoa.tables import solve_table
from tests.cli.conftest import command, refusal  # noqa: F401

from . import writers
from .sky import C

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, scene):
    monkeypatch.chdir(tmp_path)
    Path("rover.obs").write_text(writers.observations(scene) + "> 2024 02 07 12 01 44.0000000  0  0\n")
    Path("gnss_log.txt").write_text(writers.log(writers.raw_rows(scene)))
    Path("brdc.nav").write_text(writers.navigation(scene.satellites))
    Path("first.nav").write_text(writers.navigation(scene.satellites[:8]))
    Path("second.nav").write_text(writers.navigation(scene.satellites[8:]))


@pytest.mark.parametrize("name", ["rover.obs", "gnss_log.txt"])
def test_the_command_needs_no_option_but_the_navigation(command, scene, name):  # noqa: F811
    done = command(f"solve {name} --nav first.nav --nav second.nav")
    assert (done.status, done.err.count("note:"), done.err.count("hint:")) == (0, 1, 0)
    fixes = pl.read_csv(io.StringIO(done.out))
    assert fixes["status"].to_list() == ["ok"] * 4 + ["too_few"] * (name == "rover.obs")
    assert fixes["epoch"][0] == "2024-02-07T12:01:40.000"
    fixes = fixes.head(4)
    np.testing.assert_allclose(fixes["x", "y", "z"], [scene.position(epoch) for epoch in range(4)], rtol=0, atol=0.05)
    np.testing.assert_allclose(fixes["vx", "vy", "vz", "drift"], [(*scene.velocity, scene.drift)] * 4, atol=0.01)
    np.testing.assert_allclose(fixes["bias_C"], C * np.array(scene.biases) + 25, rtol=0, atol=0.1)


def test_the_frame_needs_no_option_even_once_saved():
    fixes, table = solve_table("rover.obs", nav=Path("brdc.nav")), gnss.read("rover.obs", navigation="brdc.nav")
    table.write_csv("table.csv")
    assert_frame_equal(solve_table(table), fixes)
    assert_frame_equal(solve_table("table.csv"), fixes)
    assert_frame_equal(solve_table(table, earth_rotation=True, drift=True), fixes)
    with pytest.warns(UserWarning, match="--mask is left out"):
        solve_table(table, mask=30)


def test_the_first_page_runs(command):  # noqa: F811
    page = (Path(__file__).parents[2] / "docs" / "start" / "gnss.md").read_text("utf-8")
    blocks = re.findall(r"^```(sh|python)\n(.*?)^```", page, re.S | re.M)
    assert len(blocks) == 3
    for language, block in blocks:
        if language == "python":
            exec(block, {})
        else:
            done = command(block.removeprefix("jaxtdoa "))
            assert done.status == 0 and "4 ok" in done.err
    assert "2024-02-07T12:01:22" in Path("drive.kml").read_text()  # UTC


def test_four_satellites_and_no_doppler_give_a_fix(scene):
    few = replace(scene, satellites=scene.satellites[:4] + scene.satellites[7:])
    Path("few.obs").write_text(writers.observations(few, kinds="C"))
    fixes = solve_table("few.obs", nav="brdc.nav", systems="G", mask=15)
    assert fixes["status"].to_list() == ["ok"] * 4 and "vx" not in fixes.columns
    np.testing.assert_allclose(fixes["x", "y", "z"][0], [scene.position(0)], rtol=0, atol=0.3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rover.obs", "--nav"),
        ("brdc.nav --nav rover.obs", "swapped"),
        ("rover.obs brdc.nav", "give it with --nav"),
        ("rover.obs --nav absent.nav", "absent.nav: cannot read it"),
        ("rover.obs --nav brdc.nav --systems GPS", "--systems"),
        ("rover.obs --nav brdc.nav --mask 89", "below the mask of 89°"),
        ("rover.obs --nav brdc.nav -o brdc.nav", "brdc.nav"),
    ],
)
def test_refusals_are_one_message(refusal, line, message):  # noqa: F811
    assert message in refusal(f"solve {line}")


def test_without_the_extra_the_command_says_how_to_install_it(python):
    script = """
import sys
sys.modules["sidereon"] = sys.modules["ncompress"] = None
import jaxtdoa.gnss
assert "jaxtdoa.tables" not in sys.modules and "jax" not in sys.modules
from jaxtdoa._cli import main
sys.stderr = sys.stdout
try:
    main(["solve", "rover.obs", "--nav", "brdc.nav"])
except SystemExit as stopped:
    print(stopped.code)
"""
    message, status = python(script, JAXTDOA_CACHE="").splitlines()
    assert "pip install 'jaxtdoa[gnss]'" in message and status == "2"
