"""What `plot.track` draws."""

import io

import numpy as np
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from scipy.stats import chi2

import jaxtdoa as jt
from jaxtdoa import plot
from tests.reference import assert_close
from tests.track.scenes import anchors, ranging


def test_each_track_is_a_line_without_its_padding_in_the_band_of_its_ellipses():
    time = np.tile(np.arange(20) / 10, (2, 1))
    ranges = ranging(0, time)[1]
    time[1, 15:] = np.nan
    track = jt.track(anchors(), [ranges], time, acceleration=0.05)
    position, real = np.asarray(track.position), ~np.isnan(time)
    figure = Figure(layout="constrained", dpi=30)
    by_row, by_target = figure.subplots(2)
    plot.track(anchors(), track, probability=0.9, ax=by_row)
    plot.track(anchors(), track, target=np.tile(np.arange(20) % 2, (2, 1)), probability=None, ax=by_target)
    figure.savefig(io.BytesIO())

    def drawn(ax, kind):
        return [collection for collection in ax.collections if isinstance(collection, kind)]

    first, second = drawn(by_row, LineCollection)[-1].get_segments()
    assert_close(first, position[0])
    assert_close(second, position[1, :15])
    (band,) = drawn(by_row, EllipseCollection)
    variances = np.linalg.eigvalsh(np.asarray(track.covariance.position)[real])
    assert_close(np.stack([band.get_heights(), band.get_widths()], 1), 2 * np.sqrt(chi2.ppf(0.9, 2) * variances), 1e-9)
    assert_close(drawn(by_target, LineCollection)[-1].get_segments()[0], position[:, ::2][real[:, ::2]])
    assert not drawn(by_target, EllipseCollection)
