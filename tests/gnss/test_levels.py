"""Each system has its own level of noise."""

import numpy as np
import polars as pl
import pytest

from .sky import EARTH_RATE, C
from .writers import log, orbit_rows

NOISE, JUMP = 3.0, 1900.0


@pytest.fixture(scope="module")
def still(scene):
    """The rows of the first epoch. With the log's own orbits they can stand for any number of epochs."""
    return [row | {"Cn0DbHz": 45} for row in orbit_rows(scene)[: len(scene.satellites)]]


def noisy(still, epochs, fault, seed=0):
    """`fault` gives a row's further error in range and in rate, from its system's number and a generator."""
    rng, rows = np.random.default_rng(seed), []
    for epoch in range(epochs):
        for row in still:
            in_range, in_rate = rng.normal(0, [NOISE, 0.05]) + fault(row["ConstellationType"], rng)
            rows.append(dict(row))
            rows[-1]["TimeNanos"] += epoch * 10**9
            rows[-1]["ReceivedSvTimeNanos"] += epoch * 10**9
            rows[-1]["TimeOffsetNanos"] += in_range / C * 1e9
            rows[-1]["PseudorangeRateMetersPerSecond"] += in_rate
    return log(rows)


def errors(table, truth):
    """How far each epoch's weighted least-squares fix is from the truth."""
    found = []
    for rows in table.partition_by("epoch"):
        satellite, sigma = rows["x", "y", "z"].to_numpy(), rows["range_sigma"].to_numpy()
        distance = np.linalg.norm(satellite - truth, axis=1)
        excess = rows["range"].to_numpy() - distance - np.cross(satellite, truth)[:, 2] * EARTH_RATE / C
        design = np.hstack([(truth - satellite) / distance[:, None], rows["clock"].to_dummies().to_numpy()])
        found.append(np.linalg.norm(np.linalg.lstsq(design / sigma[:, None], excess / sigma, rcond=None)[0][:3]))
    return np.array(found)


def sigmas(table, name="range_sigma"):
    return dict(table.group_by(pl.col("station").str.head(1)).agg(pl.col(name).median()).rows())


@pytest.mark.parametrize(
    ("number", "letter", "name", "epochs"), [(5, "C", "BeiDou", 40), (1, "G", "GPS", 40), (5, "C", "BeiDou", 5)]
)
def test_a_system_whose_ranges_jump_does_not_spoil_the_fix(read, scene, still, number, letter, name, epochs):
    text = noisy(still, epochs, lambda system, rng: (JUMP * rng.integers(2) * (system == number), 0))
    without = read(text, [], systems="GRECJ".replace(letter, ""))
    found = read(text, [])
    assert np.median(errors(found, scene.position(0))) < 1.3 * np.median(errors(without, scene.position(0)))
    assert 0.25 * JUMP < sigmas(found)[letter] < JUMP and sigmas(found)["E"] < 3 * NOISE
    assert f"{name}'s ranges are" in read.notes and "rates are" not in read.notes


def test_the_levels_are_those_of_the_noise(read, still):
    def fault(system, rng):
        return rng.normal(0, [20 * (system == 6), 2 * (system == 3)])

    found = read(noisy(still, 60, fault), [])
    ranges, rates = sigmas(found), sigmas(found, "range_rate_sigma")
    assert 17 < ranges["E"] < 32 and 2.5 < ranges["G"] < 6
    assert 1.7 < rates["R"] < 3.2 and 0.04 < rates["G"] < 0.09
    assert "GLONASS's rates are" in read.notes


def test_with_few_satellites_equal_systems_keep_one_level(read, still):
    chosen = {(1, 2), (1, 5), (1, 11), (1, 17), (1, 23), (3, 1), (3, 12), (6, 4), (6, 19)}
    few = [row for row in still if (row["ConstellationType"], row["Svid"]) in chosen]
    for seed in range(4):
        found = sigmas(read(noisy(few, 12, lambda system, rng: (rng.normal(0, 12), 0), seed), []))
        assert min(found.values()) > 6 and max(found.values()) < 24 and "noisy" not in read.notes
