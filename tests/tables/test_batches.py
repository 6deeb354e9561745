"""Rows become padded arrays: few shapes, little padding, and every value in its place."""

import numpy as np
import polars as pl
import pytest

from jaxtdoa.tables._jobs.offsets import calibration_batch
from jaxtdoa.tables._jobs.packing.batches import batches


def ragged(counts):
    """A table whose fixes see the first `counts` stations, and whose ranges tell fix and station."""
    epoch = np.repeat(np.arange(len(counts)), counts)
    station = np.concatenate([np.arange(count) for count in counts])
    return pl.DataFrame({"epoch": epoch, "station": station, "x": station, "y": 0, "range": epoch * 1e4 + station})


def check_places(table, packed):
    assert sorted(np.concatenate([batch.fixes for batch in packed])) == list(range(table.labels.height))
    assert sum(np.isfinite(batch.observed[0]).sum() for batch in packed) == table.rows.height
    for batch in packed:
        (ranges,) = batch.observed
        x = np.asarray(batch.model.stations.position)[..., 0]
        expected = table.labels["epoch"].to_numpy()[batch.fixes, None] * 1e4 + x
        assert np.all((ranges == expected) | np.isnan(ranges))


def test_a_small_table_is_one_batch(read):
    table = read(ragged([3, 11, 5, 1]).sample(fraction=1, shuffle=True, seed=0))
    packed = list(batches(table))
    assert [batch.observed[0].shape for batch in packed] == [(4, 16)]
    check_places(table, packed)


def test_one_crowded_fix_does_not_pad_the_rest(read):
    table = read(ragged([*[5, 6] * 20_000, 5000, 4]))
    packed = list(batches(table))
    assert len(packed) == 2
    assert sum(batch.observed[0].size for batch in packed) < 1.2 * table.rows.height
    check_places(table, packed)


def test_a_large_table_shares_its_fixed_stations_across_batches(read):
    table = read(ragged([8] * 80_000).sample(fraction=0.9, seed=0))
    packed = list(batches(table))
    assert [batch.model.stations.position.shape for batch in packed] == [(8, 2), (8, 2)]
    check_places(table, packed)


def test_a_large_table_keeps_moving_stations_apart(read):
    table = read(ragged([8] * 20_000).with_columns(y="epoch"))
    (batch,) = batches(table)
    np.testing.assert_array_equal(batch.model.stations.position[:, 3, 1], np.arange(20_000))


def test_each_clock_has_slots_of_its_own(read):
    table = read("epoch,clock,x,y,range\n1,G,0,0,1\n1,E,1,0,2\n1,G,2,0,3\n2,G,3,0,4\n")
    (batch,) = batches(table)
    assert table.clocks == ("E", "G")
    assert list(batch.model.kinds[0].groups) == [0, 1, 1]
    np.testing.assert_array_equal(batch.observed[0], [[2, 1, 3], [np.nan, 4, np.nan]])


@pytest.mark.parametrize("own_row", ["", "2,C,,\n", "2,C,C,0\n"])
def test_each_fix_has_its_own_reference(read, own_row):
    table = read(
        "epoch,station,reference,range_difference\n1,B,A,1\n1,C,A,2\n2,B,C,3\n" + own_row,
        "station,x,y\nA,10,0\nB,20,0\nC,30,0\n",
    )
    (batch,) = batches(table)
    np.testing.assert_array_equal(batch.model.stations.position[:, :3, 0], [[10, 20, 30], [30, 20, np.nan]])
    np.testing.assert_array_equal(batch.observed[0][:, :2], [[1, 2], [3, np.nan]])


def test_altitude_counts_once(read):
    table = read("epoch,x,y,z,range,altitude\n1,0,0,0,1,\n1,1,0,0,1,70\n1,2,0,0,1,70\n2,0,0,0,1,\n", altitude_sigma=3)
    (batch,) = batches(table)
    np.testing.assert_array_equal(batch.observed[1], [[70], [np.nan]])


def test_stations_that_no_fix_links_are_calibrated_under_separate_biases(read):
    heard = {1: "AB", 2: "BC", 3: "DE"}
    rows = "".join(f"{epoch},{name},{ord(name)},0,1\n" for epoch, names in heard.items() for name in names)
    measurements = read("epoch,station,x,y,range\n" + rows + "3,F,9,9,\n")
    assert calibration_batch(measurements).model.kinds[0].groups == (0, 0, 0, 1, 1, 0)
