"""Changing pairs, signal speeds, the surface and geodetic options, from tables."""

import numpy as np
import polars as pl
import pytest

import jaxtdoa as jt
from jaxtdoa.tables import TableError, solve_table
from jaxtdoa.tables._jobs.packing.batches import batches
from jaxtdoa.tables._jobs.packing.network import read_network
from jaxtdoa.tables._option_values import parse_within
from jaxtdoa.tables._options import Options
from tests.models import oracle

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PLACES = {"A": (0, 0), "B": (20, 1), "C": (22, 17), "D": (-1, 15), "E": (9, 25)}
SIGMAS, OFFSETS = dict(zip(PLACES, (0.1, 0.2, 0.05, 0.3, 0.15))), dict(zip(PLACES, (0.5, 0, -1, 2, 0.25)))
STATIONS = pl.DataFrame(
    [(name, *place, SIGMAS[name], OFFSETS[name]) for name, place in PLACES.items()],
    ["station", "x", "y", "range_sigma", "range_offset"],
    orient="row",
)
GROUND = "latitude,longitude,range\n10,20,100\n10.001,20,100\n10,20.001,100\n"


def test_changing_references_are_independent_and_one_reference_is_still_shared():
    """In the first fix C is measured twice, and E is only ever a reference."""
    pairs = {1: ["BA", "CB", "CD", "AE", "DE"], 2: ["BA", "CA", "DA", "EA"]}
    rng = np.random.default_rng(0)

    def exact(x, names):
        reads = {name: np.hypot(*(x - place)) + OFFSETS[name] for name, place in PLACES.items()}
        return np.array([reads[station] - reads[reference] for station, reference in names])

    seen = {epoch: exact(np.array([7.0, 9]), names) + rng.normal(0, 0.2, len(names)) for epoch, names in pairs.items()}
    rows = [(epoch, *names, value) for epoch in pairs for names, value in zip(pairs[epoch], seen[epoch])]
    table = pl.DataFrame(rows, ["epoch", "station", "reference", "range_difference"], orient="row")
    fixes, residuals = solve_table(table, STATIONS, residuals=True)
    assert fixes["status"].to_list() == ["ok", "ok"] and fixes["dof"].to_list() == [3, 2]
    for fix, (epoch, names) in zip(fixes.iter_rows(named=True), pairs.items()):
        variances = np.array([[SIGMAS[name] ** 2 for name in pair] for pair in names])
        noise = np.diag(variances.sum(-1)) if epoch == 1 else np.diag(variances[:, 0]) + variances[0, 1]
        gap = lambda x, epoch=epoch, names=names: seen[epoch] - exact(x, names)  # noqa: E731
        best, spread, chi2 = oracle.fit(
            lambda x, v=noise, gap=gap: np.linalg.solve(np.linalg.cholesky(v), gap(x)), [7, 9]
        )
        found = [fix[name] for name in ("x", "y", "sigma_x", "sigma_y", "chi2")]
        np.testing.assert_allclose(found, [*best, *np.sqrt(np.diag(spread)), chi2], atol=1e-4)
        own = residuals.filter(epoch=epoch)
        assert (own["station"] + own["reference"]).to_list() == names
        np.testing.assert_allclose(own["residual"], gap(best), atol=1e-4)
        np.testing.assert_allclose(own["sigma"], np.sqrt(variances.sum(-1)))


def test_a_station_that_recurs_in_pairs_is_one_station_to_the_model(read):
    (batch,) = batches(read("station,reference,range_difference\nA,B,1\nA,C,2\nB,C,3\nC,C,0\n", STATIONS))
    pairs = np.asarray(batch.model.kinds[0].pairs)[0][np.isfinite(batch.observed[0][0])].astype(int)
    assert len(np.unique(pairs)) == 3
    places = np.asarray(batch.model.stations.position)[0][pairs].tolist()
    assert sorted(places) == sorted([list(PLACES[a]), list(PLACES[b])] for a, b in ("AB", "AC", "BC"))


def test_each_row_has_its_own_speed_and_the_bias_is_in_metres_of_the_fastest():
    rows = [(name, speed) for name in "ABC" for speed in (5000.0, None)]
    times = [3 + np.hypot(*np.subtract(PLACES[name], (7, 9))) / (speed or 340) for name, speed in rows]
    table = pl.DataFrame(rows, ["station", "signal_speed"], orient="row").with_columns(toa=np.array(times))
    fix = solve_table(table, STATIONS.drop("range_offset"), speed=340).row(0, named=True)
    assert (fix["status"], fix["dof"]) == ("ok", 3)
    np.testing.assert_allclose([fix["x"], fix["y"], fix["bias"]], [7, 9, (3 - min(times)) * 5000], atol=1e-5)


def test_a_row_that_times_no_signal_does_not_set_the_speed(read):
    table = "station,toa,signal_speed,azimuth\nA,0.1,343,\nB,0.2,343,\nC,,,1\n"
    (batch,) = batches(read(table, STATIONS, azimuth_sigma=0.1, speed_sigma=5))
    assert batch.model.speed.tolist() == [[343]] and batch.model.speed_sigma == 5


def test_a_speed_is_fitted_below_a_ship_that_gives_no_heights():
    track = oracle.travel(-30, 179.99, np.arange(8) * 45, np.tile([2500, 900], 4))
    times = np.linalg.norm(oracle.ecef(*track) - oracle.ecef(-30.003, -179.995, -2200), axis=-1) / 1511
    table = pl.DataFrame({"latitude": track[0], "longitude": track[1], "toa": times})
    options = {"bias": False, "speed": 1500, "speed_sigma": 20, "range_sigma": 0.01, "within": {"height": (None, 0)}}
    with pytest.raises(TableError, match=r"--within height needs the stations' heights.*add --station-height 0"):
        solve_table(table, **options)
    fix = solve_table(table, station_height=0, **options).row(0, named=True)
    assert fix["status"] == "ok"
    found = [fix["latitude"] * 1e5, fix["longitude"] * 1e5, fix["height"], fix["signal_speed"]]
    np.testing.assert_allclose(found, [-30.003e5, -179.995e5, -2200, 1511], atol=0.01, rtol=0)


def test_latitude_and_longitude_alone_imply_the_surface(read, notes):
    assert next(batches(read(GROUND))).model.surface and "taken to be on the ground" in notes[0]
    assert read(GROUND.replace("range", "range,height").replace("100\n", "100,\n")).surface
    high = GROUND.replace("range", "range,height").replace("100\n", "100,50\n")
    notes.clear()
    assert not read(high, range_sigma=1).surface and read(high, range_sigma=1, surface=True).surface and not notes
    assert read("station,range\nA,5\n", "station,latitude,longitude\nA,1,2\n").surface


def test_a_network_takes_the_same_options(notes):
    stations = pl.DataFrame({"station": list("ABC"), "latitude": [1, 2, 3], "longitude": [5, 7, 6]})
    options = Options(speed=1480, speed_sigma=3, bearing_sigma=2, range_sigma=9, prior={"latitude": (2, 500)})
    model = read_network(stations, options, notes).model
    assert model.surface and (model.speed, model.speed_sigma) == (1480, 3)
    assert [type(kind) for kind in model.kinds] == [jt.Range, jt.Bearing]
    np.testing.assert_array_equal(model.prior.geodetic["latitude"], (2, 500))


def test_within_names_geodetic_coordinates():
    assert parse_within(["longitude=170:-170", "Height=:0"]) == {"longitude": (170, -170), "height": (None, 0)}
    assert parse_within(["y=0:"]) == ([-np.inf, 0, -np.inf], [np.inf] * 3)


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        ("x,y,range\n0,0,1\n", {"surface": True}, "--surface needs latitude and longitude"),
        ("x,y,z,range\n0,0,0,1\n", {"surface": True}, "--surface needs latitude and longitude"),
        ("x,y,z,range\n0,0,0,1\n", {"within": {"height": (0, 1)}}, "--within names 'height', but here"),
        ("x,y,z,range\n0,0,0,1\n", {"prior": {"latitude": (0, 1)}}, "--prior names 'latitude', but here"),
        (GROUND, {"surface": True, "prior": {"height": (0, 1)}}, "--prior height cannot go with --surface"),
        (GROUND, {"earth_rotation": True}, "--earth-rotation needs the stations' heights"),
        (GROUND, {"within": {"latitude": (20, 10)}}, "lower bound"),
        (GROUND, {"within": {"latitude": (100, None)}}, "latitude 100, which is out of the range"),
        (GROUND, {"within": {"latitude": 5}}, r"takes \(low, high\)"),
        (GROUND, {"prior": {"latitude": (100, 5)}}, "out of the range"),
        ("station,reference,x,y,tdoa\nA,B,0,0,1\nB,A,1,1,1\nC,,2,0,1\n", {}, "line 4: reference is empty"),
        ("station,reference,x,y,tdoa\nA,B,0,0,1\nB,F,1,1,1\n", {}, "line 3: unknown reference station 'F'"),
    ],
)
def test_refusals(read, table, options, cause):
    with pytest.raises(TableError, match=cause):
        read(table, **options)
