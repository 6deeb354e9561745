"""A log that has its satellites' positions and clocks needs no navigation."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from jaxtdoa.tables import TableError

from .sky import C
from .writers import log, observations, orbit_rows, raw_rows, table


@pytest.fixture(scope="module")
def rows(scene):
    return orbit_rows(scene)


def with_fields(rows, start, value, svid=None):
    """The rows with this value in each field whose name has that start: for one satellite, or else for all."""
    fields = {name: value for name in rows[0] if name.startswith(start)}
    return [row | fields if svid in (None, row["Svid"]) else row for row in rows]


@pytest.mark.parametrize("write", [log, table])
def test_the_logs_own_orbits_and_ionosphere_serve(read, scene, rows, plain, check, write):
    found = read(write(rows), [])
    check(found, scene)
    assert found.columns == plain.columns and "ionosphere" not in read.notes


@pytest.mark.parametrize(("start", "value"), [("SvPosition", ""), ("SvPosition", 0), ("SvClockBias", "NaN")])
def test_a_satellite_with_no_orbit_is_counted(read, scene, rows, check, start, value):
    check(read(log(with_fields(rows, start, value, 5)), []), scene, without=["G05"])
    assert "4 for which the log has no orbit, and which need --nav" in read.notes


def test_with_no_velocities_the_ranges_stay(read, scene, rows, check):
    found = read(log(with_fields(rows, "SvVelocity", "")), [])
    check(found, scene)
    assert "range_rate" not in found.columns and "72 rates alone" in read.notes


def test_with_no_coefficients_there_is_a_note(read, rows):
    assert read(log(with_fields(rows, "Klobuchar", 0)), [])["ionosphere"].is_between(1.4, 4).all()
    assert "the log has no ionosphere coefficients" in read.notes


@pytest.mark.parametrize("velocities", [True, False])
def test_a_measurement_made_after_its_epoch_stays_with_its_satellite(read, scene, rows, velocities):
    late = [dict(row) for row in rows]
    for row in late:
        row["ReceivedSvTimeNanos"] += 20_000_000
        row["TimeOffsetNanos"] += 20_000_000 * (1 + row["PseudorangeRateMetersPerSecond"] / C)
        for axis in "XYZ":
            row[f"SvPositionEcef{axis}Meters"] += 0.02 * row[f"SvVelocityEcef{axis}MetersPerSecond"]

    def excess(rows):
        found = read(log(rows), []).filter(pl.col("epoch") == pl.col("epoch").min())
        return found["range"] - np.linalg.norm(found["x", "y", "z"].to_numpy() - scene.position(0), axis=1)

    # With no velocity the receiver's own motion and drift over that time remain, which are 0.2 and 0.8 m.
    found = excess(late if velocities else with_fields(late, "SvVelocity", ""))
    np.testing.assert_allclose(found, excess(rows), rtol=0, atol=0.002 if velocities else 1.1)


def test_navigation_comes_before_the_logs_orbits(read, scene, rows):
    expected = read(log(raw_rows(scene)))
    assert_frame_equal(read(log(with_fields(rows, "SvClockBias", 0))), expected)
    assert "the log's own are not used" in read.notes


def test_files_with_no_orbits_still_ask_for_navigation(read, scene, rows):
    for files in (log(raw_rows(scene)), log(with_fields(rows, "SvPosition", "")), [log(rows), observations(scene)]):
        with pytest.raises(TableError, match=r"no satellite orbits.*--nav"):
            read(files, [])
