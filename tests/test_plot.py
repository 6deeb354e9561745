"""What the plots draw, against values worked out here. All fixes come from one compilation of `solve`."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.collections import QuadMesh
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from pyproj import Transformer
from scipy.stats import chi2

import jaxtdoa as jt
from jaxtdoa import plot

FLAT = np.array([[0.0, 0], [100, 0], [110, 80], [-10, 70], [50, -20], [45, 95]])
SOLID = np.column_stack([FLAT, [0.0, 40, 5, 60, 10, 90]])
TARGET = np.array([60.0, 30, 20])

LATITUDE, LONGITUDE = -33.9, 151.2
TO_ECEF = Transformer.from_crs("EPSG:4979", "EPSG:4978")
ORIGIN = np.array(TO_ECEF.transform(LATITUDE, LONGITUDE, 0.0))
UP = np.array(TO_ECEF.transform(LATITUDE, LONGITUDE, 1e6)) / 1e6 - ORIGIN / 1e6
EAST = np.array([-np.sin(np.radians(LONGITUDE)), np.cos(np.radians(LONGITUDE)), 0])
ENU = np.stack([EAST, np.cross(UP, EAST), UP])


@pytest.fixture
def ax():
    """Axes that are rendered after the test, since much only fails then."""
    figure = Figure(layout="constrained", dpi=30)
    yield figure.subplots()
    figure.savefig(io.BytesIO())


def distances(points, stations):
    return np.linalg.norm(np.asarray(points)[..., None, :] - stations, axis=-1)


def bound(stations, point, sigma=1.0):
    """The covariance of position and bias, from ranges."""
    line = point - stations
    design = np.column_stack([line / np.linalg.norm(line, axis=1, keepdims=True), np.ones(len(line))])
    return sigma**2 * np.linalg.inv(design.T @ design)


def ranging(stations, sigma: np.ndarray | float = 1.0, frame="local"):
    return jt.Model(jt.Stations(stations, frame=frame), [jt.Range(sigma)])


def solved(ranges, sigma):
    model = ranging(SOLID, np.broadcast_to(sigma, (*ranges.shape[:-1], 1)))
    return model, jt.solve(model, [ranges])


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def drawn(ax, name):
    (line,) = (line for line in ax.lines if line.get_label().startswith(name))
    return line.get_xydata()


def curves(ax):
    return [np.asarray(item.get_paths()[0].vertices) for item in ax.collections if isinstance(item, ContourSet)]


def cells(ax):
    """A few centres of a map's cells, and their values."""
    (mesh,) = (item for item in ax.collections if isinstance(item, QuadMesh))
    corners = np.asarray(mesh.get_coordinates())
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    return centres[5::47, 3::39].reshape(-1, 2), np.asarray(mesh.get_array())[5::47, 3::39].ravel()


def in_view(ax, points):
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    return ((points >= low) & (points <= high)).all()


@pytest.fixture(scope="module")
def mixed():
    """Twenty sound fixes, then one with a blunder and one with no measurement."""
    rng = np.random.default_rng(1)
    ranges = distances(TARGET + rng.uniform(-15, 15, (22, 3)), SOLID) + rng.normal(0, 0.3, (22, 6))
    ranges[20, 3] += 15
    ranges[21] = np.nan
    model, fix = solved(ranges, 0.5)
    assert fix.status.tolist() == [jt.Status.OK] * 20 + [jt.Status.POOR_FIT, jt.Status.TOO_FEW]
    return model, jax.tree.map(np.asarray, fix)


def on_earth(fix):
    turn = np.eye(4)
    turn[:3, :3] = ENU
    moved = (ORIGIN + fix.position @ ENU, turn.T @ fix.covariance.matrix @ turn)
    return eqx.tree_at(lambda fix: (fix.state.position, fix.covariance.matrix), fix, moved)


def test_the_core_does_not_load_matplotlib(python):
    code = "import sys, jaxtdoa; print([name for name in sys.modules if 'matplotlib' in name or '.plot' in name])"
    assert python(code).strip() == "[]"


def test_without_axes_a_figure_is_made(mixed):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    ax = plot.fixes(*mixed)
    assert ax is plt.gca()
    plt.close()


def test_failed_fixes_are_never_drawn_as_good(ax, mixed):
    model, fix = mixed
    assert plot.fixes(model, fix, ax=ax) is ax
    np.testing.assert_array_equal(drawn(ax, "ok: 20"), fix.position[:20, :2])
    np.testing.assert_array_equal(drawn(ax, "poor fit: 1"), fix.position[20:21, :2])
    assert "too few: 1 (1 with no position)" in entries(ax)
    assert len(ax.patches) == 20
    assert in_view(ax, np.concatenate([FLAT, fix.position[:21, :2]]))


@pytest.mark.parametrize("frame", ["local", "ecef"])
def test_ellipses_are_contours_of_the_horizontal_covariance(ax, mixed, frame):
    model, fix = mixed
    if frame == "ecef":
        plot.fixes(ranging(ORIGIN + SOLID @ ENU, frame=frame), on_earth(fix), probability=0.9, origin=ORIGIN, ax=ax)
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("east of 151.20000° E (m)", "north of 33.90000° S (m)")
    else:
        plot.fixes(model, fix, probability=0.9, ax=ax)
    circle = np.column_stack([np.cos(np.arange(7)), np.sin(np.arange(7))])
    for patch, position in zip(ax.patches, fix.position[:20], strict=True):
        offset = patch.get_patch_transform().transform(circle) - position[:2]
        weight = np.linalg.inv(bound(SOLID, position, 0.5)[:2, :2])
        np.testing.assert_allclose(((offset @ weight) * offset).sum(1), chi2.ppf(0.9, 2), rtol=1e-3)


@pytest.mark.parametrize(("index", "entry"), [(0, "ok: 1"), (21, "too few: 1 (1 with no position)")])
def test_a_single_fix(ax, mixed, index, entry):
    plot.fixes(mixed[0], jax.tree.map(lambda leaf: leaf[index], mixed[1]), ax=ax)
    assert entry in entries(ax)
    assert in_view(ax, FLAT)


def test_an_empty_batch_shows_the_stations(ax, mixed):
    plot.fixes(mixed[0], jax.tree.map(lambda leaf: leaf[:0], mixed[1]), ax=ax)
    assert entries(ax) == ["stations"]


def test_an_ambiguous_fix_shows_its_rival(ax, mixed):
    model, fix = mixed
    status, rivals = fix.status.copy(), fix.position + 7
    status[3] = jt.Status.AMBIGUOUS
    plot.fixes(model, eqx.tree_at(lambda fix: (fix.status, fix.alternate.position), fix, (status, rivals)), ax=ax)
    np.testing.assert_array_equal(drawn(ax, "ambiguous: 1"), fix.position[3:4, :2])
    np.testing.assert_array_equal(drawn(ax, "their rivals: 1"), rivals[3:4, :2])


def test_a_large_batch_is_sampled_and_its_strays_are_counted(ax, mixed):
    rows = np.append(np.arange(200_000) % 20, [20, 20])
    fix = jax.tree.map(lambda leaf: leaf[rows], mixed[1])
    fix.position[[0, -1]] = 1e9
    plot.fixes(mixed[0], fix, ax=ax)
    assert f"ok: 200,000 (1 off the map, {len(drawn(ax, 'ok')):,} drawn)" in entries(ax)
    assert "poor fit: 2 (1 off the map)" in entries(ax)
    assert len(drawn(ax, "ok")) < 10_000 and len(ax.patches) < 100
    assert np.ptp(ax.get_xlim()) < 2 * np.ptp(FLAT[:, 0])


def test_satellites_do_not_shrink_the_map(ax, mixed):
    satellites = ORIGIN + (SOLID * 1e5 + [0, 0, 2e7]) @ ENU
    plot.fixes(ranging(np.tile(satellites, (22, 1, 1)), frame="ecef"), on_earth(mixed[1]), ax=ax)
    assert np.ptp(ax.get_xlim()) < 200
    assert in_view(ax, drawn(ax, "ok"))


def test_moving_stations_leave_tracks_and_missing_ones_nothing(ax, mixed):
    tracks = SOLID + np.arange(22.0)[:, None, None]
    tracks[:, 1] = np.nan
    plot.fixes(ranging(tracks), mixed[1], ax=ax)
    assert set(map(tuple, drawn(ax, "stations"))) == set(map(tuple, np.delete(tracks, 1, 1)[..., :2].reshape(-1, 2)))
    assert [text.get_text() for text in ax.texts] == list("02345")


def test_maps_on_one_axes_share_an_origin_and_name_stations_once(ax, mixed):
    model = ranging(ORIGIN + SOLID @ ENU, frame="ecef")
    plot.fixes(model, on_earth(mixed[1]), ax=ax)
    plot.bound_map(model, labels=list("abcdef"), ax=ax)
    first, second = (line.get_xydata() for line in ax.lines if line.get_label() == "stations")
    np.testing.assert_array_equal(first, second)
    assert [text.get_text() for text in ax.texts] == list("abcdef")
    assert entries(ax).count("stations") == 1


@pytest.mark.parametrize("draw", [plot.fixes, plot.residuals])
def test_labels_stay_text(ax, mixed, draw):
    labels = [r"$\nonsense{$", "$5 and $6", "007", "Süd", "_a", "100%"]  # As mathtext, the first would not render.
    draw(*mixed, labels=labels, ax=ax)
    texts = ax.texts if draw is plot.fixes else ax.get_xticklabels()
    assert [text.get_text() for text in texts] == labels
    assert not any(text.get_parse_math() for text in texts)


def test_circles_allow_for_bias_and_offset_and_skip_what_is_missing(ax):
    offset, radii = np.arange(6.0), distances(TARGET[:2], FLAT)
    ranges = np.append(np.nan, (radii + 25 + offset)[1:])
    plot.loci(jt.Model(jt.Stations(FLAT), [jt.Range(offset=offset)]), [ranges], jt.State(TARGET[:2], bias=25.0), ax=ax)
    for curve, station, radius in zip(curves(ax), FLAT[1:], radii[1:], strict=True):
        np.testing.assert_allclose(np.linalg.norm(curve - station, axis=1), radius, atol=0.01)


def test_circles_that_do_not_meet_are_shown_whole(ax):
    stations = np.array([[810.0, 960], [810, 1440]])
    plot.loci(jt.Model(jt.Stations(stations), [jt.Range(bias=False)]), [[22.0, 400.0]], ax=ax)
    for curve, radius in zip(curves(ax), (22, 400), strict=True):
        np.testing.assert_allclose(np.ptp(curve, axis=0), 2 * radius, rtol=0.01)


@pytest.mark.parametrize("frame", ["local", "ecef"])
def test_hyperbolas_have_their_range_difference_at_the_targets_height(ax, frame):
    ranges = distances(TARGET, SOLID)
    place, origin = (np.asarray, None) if frame == "local" else (lambda points: ORIGIN + points @ ENU, ORIGIN)
    kinds = [jt.RangeDifference(jnp.ones(()), reference=2), jt.Altitude(jnp.ones(()))]
    model = jt.Model(jt.Stations(place(SOLID), frame=frame), kinds)
    plot.loci(model, [np.delete(ranges - ranges[2], 2), [20.0]], jt.State(place(TARGET)), origin=origin, ax=ax)
    for curve, station in zip(curves(ax), (0, 1, 3, 4, 5), strict=True):
        found = distances(np.column_stack([curve, np.full(len(curve), TARGET[2])]), SOLID)
        np.testing.assert_allclose(found[:, station] - found[:, 2], ranges[station] - ranges[2], atol=0.01)


def test_a_bearing_is_a_ray_and_not_a_line(ax):
    angles = np.array([np.pi, 0.7])
    plot.loci(jt.Model(jt.Stations(FLAT[:2]), [jt.Azimuth(jnp.array(0.01))]), [angles], ax=ax)
    for curve, station, angle in zip(curves(ax), FLAT[:2], angles, strict=True):
        along, across = ((curve - station) @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).T
        assert along.min() > -0.5 and along.max() > 20 and np.abs(across).max() < 0.1


@pytest.mark.parametrize(
    ("quantity", "axes", "sigma"),
    [("position", [0, 1, 2], 2), ("horizontal", [0, 1], 2), ("vertical", [2], 2), ("gdop", [0, 1, 2, 3], 1)],
)
def test_a_map_holds_the_bound_at_its_height(ax, quantity, axes, sigma):
    plot.bound_map(ranging(SOLID, 2.0), quantity, height=15.0, extent=(-20, 140, 0, 50), ax=ax)
    centres, values = cells(ax)
    expected = [np.diag(bound(SOLID, np.append(centre, 15), sigma))[axes].sum() ** 0.5 for centre in centres]
    np.testing.assert_allclose(values, expected, rtol=1e-6)
    assert (*ax.get_xlim(), *ax.get_ylim()) == (-20, 140, 0, 50)


def test_an_earth_fixed_map_follows_the_curve_of_the_earth(ax):
    stations = ORIGIN + (SOLID * [3000, 3000, 10]) @ ENU
    plot.bound_map(ranging(stations, frame="ecef"), "vertical", height=9000.0, origin=ORIGIN, ax=ax)
    for centre, value in zip(*cells(ax)):
        point = ORIGIN + centre @ ENU[:2]
        for _ in range(8):
            point = point + (9000 - TO_ECEF.transform(*point, direction="INVERSE")[2]) * UP
        latitude, longitude, _ = TO_ECEF.transform(*point, direction="INVERSE")
        up = (point - TO_ECEF.transform(latitude, longitude, 0.0)) / 9000
        np.testing.assert_allclose(value, np.sqrt(up @ bound(stations, point)[:3, :3] @ up), rtol=1e-4)


def test_a_map_of_the_velocity_bound(ax):
    model = jt.Model(jt.Stations(FLAT), [jt.Range(), jt.RangeRate(0.1)])
    plot.bound_map(model, "velocity", ax=ax)
    for centre, value in zip(*cells(ax)):  # At rest, the rates stand apart from the ranges.
        unit = (centre - FLAT) / distances(centre, FLAT)[:, None]
        np.testing.assert_allclose(value, 0.1 * np.sqrt(np.trace(np.linalg.inv(unit.T @ unit))), rtol=1e-6)


def test_a_map_with_no_bound_says_so(ax):
    plot.bound_map(ranging(SOLID * [1, 1, 0]), ax=ax)
    assert "undetermined" in entries(ax)
    assert ax.get_title().startswith("No position bound")


def test_the_error_curve_counts_failed_fixes_and_marks_their_level(ax):
    noise = np.array([0.01, 0.1, 0.3, 0.5])
    ranges = distances(TARGET, SOLID) + noise[:, None, None] * np.random.default_rng(2).normal(size=(4, 300, 6))
    ranges[2, :30, 3] += 10
    ranges[3] = np.nan
    model, fix = solved(ranges, noise[:, None, None])
    plot.error_curve(model, fix, jt.State(TARGET), noise, ax=ax)
    error = np.sqrt(((np.asarray(fix.position) - TARGET) ** 2).sum(-1).mean(-1))
    limit = noise * np.sqrt(np.trace(bound(SOLID, TARGET)[:3, :3]))
    np.testing.assert_allclose(drawn(ax, "error"), np.column_stack([noise, error]))
    np.testing.assert_allclose(drawn(ax, "bound"), np.column_stack([noise, limit]))
    np.testing.assert_allclose(drawn(ax, "over 1% not ok")[:, 0], noise[2:])
    assert [text.get_text() for text in ax.texts] == ["10%", "100%"]

    wild = eqx.tree_at(lambda fix: fix.state.position, fix, fix.position.at[1, 0].set(1e9))
    plot.error_curve(model, wild, jt.State(TARGET), noise, label="wild", ax=ax)
    assert drawn(ax, "off the scale")[:, 0].tolist() == [0.1]
    assert ax.get_ylim()[1] < 1e3


def test_residuals_stand_at_their_station_and_apart_by_verdict(ax, mixed):
    model, fix = mixed
    value, used = fix.residuals[0], fix.used[0].copy()
    used[4, 5] = False
    plot.residuals(model, eqx.tree_at(lambda fix: fix.used[0], fix, used), ax=ax)
    good = used & fix.ok[:, None]
    np.testing.assert_array_equal(drawn(ax, "ok fixes: 20")[:, 1], value[good])
    np.testing.assert_array_equal(drawn(ax, "ok fixes: 20")[:, 0].round(), np.nonzero(good)[1])
    np.testing.assert_array_equal(drawn(ax, "fixes not ok: 2")[:, 1], value[20])
    np.testing.assert_array_equal(drawn(ax, "excluded measurements: 1")[:, 1], [value[4, 5]])
    medians = np.nanmedian(np.where(good, value, np.nan), axis=0)
    np.testing.assert_allclose(np.asarray(ax.containers[0][0].get_ydata(), float), medians)


def test_residuals_of_differences_leave_out_the_reference(ax, mixed):
    model = jt.Model(jt.Stations(np.vstack([SOLID, TARGET])), [jt.RangeDifference(jnp.ones(()), reference=1)])
    plot.residuals(model, mixed[1], labels=list("abcdefg"), ax=ax)
    assert [text.get_text() for text in ax.get_xticklabels()] == list("acdefg")
    assert ax.get_xlabel() == "station, less b"


@pytest.mark.parametrize(("kind", "unit"), [(jt.Range, "m"), (jt.TimeOfArrival, "s"), (jt.Bearing, "°")])
def test_residuals_have_the_unit_of_their_kind(ax, mixed, kind, unit):
    plot.residuals(jt.Model(jt.Stations(SOLID), [kind(1.0)]), mixed[1], ax=ax)
    assert ax.get_ylabel() == f"{kind.__name__} residual ({unit})"


@pytest.mark.parametrize(("kind", "unit"), [(jt.BistaticRange, "m"), (jt.BistaticRangeRate, "m/s")])
def test_bistatic_residuals_have_a_unit(ax, mixed, kind, unit):
    plot.residuals(jt.Model(jt.Stations(SOLID), [kind(jt.Stations(SOLID[:1]))]), mixed[1], ax=ax)
    assert ax.get_ylabel() == f"{kind.__name__} residual ({unit})"


def test_the_surface_has_no_vertical_bound_to_draw(ax):
    model = jt.Model(jt.Stations(ORIGIN + SOLID @ ENU, frame="ecef"), [jt.Range()], surface=True)
    with pytest.raises(ValueError, match="on the surface"):
        plot.bound_map(model, "vertical", ax=ax)


def test_a_placement_shows_each_move_and_both_bounds(ax):
    moved, targets = np.vstack([FLAT[:2], 2 * FLAT[2:]]), np.array([[30.0, 30], [70, 40], [np.nan, np.nan]])
    plot.placement(ranging(FLAT), ranging(moved), jt.State(targets), ax=ax)
    arrows = [(*note.xyann, *note.xy) for note in ax.texts if note.arrow_patch]
    np.testing.assert_array_equal(arrows, np.hstack([FLAT, moved])[2:])
    for name, stations in (("before", FLAT), ("after", moved)):
        mean = np.mean([np.trace(bound(stations, target)[:2, :2]) for target in targets[:2]])
        assert f"{name}: bound {np.sqrt(mean):.3g} m" in entries(ax)


def test_a_placement_does_not_average_away_targets_with_no_bound(ax):
    line = FLAT * [1, 0]
    plot.placement(ranging(line), ranging(FLAT), jt.State([[30.0, 0], [30, 30], [70, 40]]), ax=ax)
    assert "before: no bound for 1 of 3 targets" in entries(ax)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda model, fix, ax: plot.fixes(model, fix, labels=["a"], ax=ax), "each of the 6 stations"),
        (lambda model, fix, ax: plot.fixes(model, fix, origin=ORIGIN, ax=ax), "for Earth-fixed models"),
        (lambda model, fix, ax: plot.fixes(ranging(FLAT), fix, ax=ax), "fix.position has shape"),
        (lambda model, fix, ax: plot.fixes(ranging(SOLID, frame="ecef"), fix, origin=[48, 11, 0], ax=ax), "in metres"),
        (lambda model, fix, ax: plot.residuals(model, fix, 1, ax=ax), "the model has 1"),
        (lambda model, fix, ax: plot.residuals(ranging(SOLID[:3]), fix, ax=ax), "has shape"),
        (lambda model, fix, ax: plot.error_curve(model, fix, fix.state, [1, 2], ax=ax), "noise has shape"),
        (lambda model, fix, ax: plot.bound_map(model, ax=ax), "one model for all targets"),
        (lambda model, fix, ax: plot.bound_map(ranging(FLAT), "dop", ax=ax), "must be one of"),
        (lambda model, fix, ax: plot.bound_map(ranging(FLAT), "vdop", ax=ax), "two axes"),
        (lambda model, fix, ax: plot.bound_map(ranging(FLAT), extent=(1, 0, 0, 1), ax=ax), "extent must be"),
        (lambda model, fix, ax: plot.loci(ranging(FLAT), [np.ones(6)], ax=ax), "target's bias"),
        (lambda model, fix, ax: plot.loci(ranging(FLAT), [np.ones((2, 6))], ax=ax), "one target's array"),
    ],
)
def test_mistakes_are_named(ax, mixed, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(*mixed, ax)
