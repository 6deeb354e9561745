"""The result of `survey`."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._solver.fix import Status


class StationSurvey(eqx.Module):
    """The positions of n stations as `survey` found them from m ranges, each with a status of its own.

    | `status` | meaning |
    |---|---|
    | `OK` | The ranges determine one position for the station. |
    | `AMBIGUOUS` | It can fold over: a rival layout has it elsewhere, or its ranges are too few to rule one out. |
    | `DEGENERATE` | It can flex: it can move, at least by a fifth of its ranges, while they hardly change. |
    | `POOR_FIT` | The ranges disagree beyond their sigmas: those of the whole network, or half of this station's. |
    | `NOT_CONVERGED` | The search was still finding better layouts when it stopped. |
    | `TOO_FEW` | No range joins it to the rest. Its position is NaN. |
    | `BAD_INPUT` | A traced argument has a value for which `survey` would otherwise raise. Every position is NaN. |

    Attributes:
        position: (n, d), the best layout, in metres. It is the only field that carries a gradient.
        position_sigma: (n,), in metres, ready for `Stations`. It is the RMS sigma of the station's fitted coordinates.
            For a station that is not `OK` it is at least the size of the network.
        covariance: (n, d, n, d), the covariance of all the coordinates, in m². It is zero for a coordinate that is
            held, and NaN for a station that is not `OK`.
        status: (n,), a `Status` for each station.
        alternate: (n, d), the station's position in a rival layout that has it clearly elsewhere, in metres. It is NaN
            if no such layout was found.
        frame: (d + 1,), the numbers of the stations that set the frame: at the origin, along x, on the side of positive
            y, and on the side of positive z. An entry is −1 where no station was needed.
        residuals: (m,), each range minus the distance in the layout, in metres.
        used: (m,), whether each range counted. One that is missing, is an outlier, or joins stations with no position
            does not.
        chi2: (), the weighted sum of squared residuals of the ranges that were used and of the rough positions.
        dof: (), the number of those residuals, minus the rank of the fit.

    Example:
        >>> found = jt.survey([[0, 1], [0, 2], [1, 2], [2, 3]], [4.0, 3.0, 5.0, 2.0], 0.01)
        >>> [jt.Status(int(each)).name for each in found.status]
        ['OK', 'OK', 'OK', 'DEGENERATE']
    """

    position: Float[Array, "stations axes"]
    position_sigma: Float[Array, " stations"]
    covariance: Float[Array, "stations axes stations axes"]
    status: Int[Array, " stations"]
    alternate: Float[Array, "stations axes"]
    frame: Int[Array, " axes+1"]
    residuals: Float[Array, " ranges"]
    used: Bool[Array, " ranges"]
    chi2: Float[Array, ""]
    dof: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, " stations"]:
        """Whether each station's status is `OK`, as (n,) booleans."""
        return self.status == int(Status.OK)


def blank_survey(stations: int, axes: int, ranges: int) -> StationSurvey:
    """A survey that has placed no station, in NumPy arrays."""
    arrays: dict = {
        "position": np.full((stations, axes), np.nan),
        "position_sigma": np.full(stations, np.nan),
        "covariance": np.full((stations, axes) * 2, np.nan),
        "status": np.full(stations, Status.TOO_FEW, np.int32),
        "alternate": np.full((stations, axes), np.nan),
        "frame": np.full(axes + 1, -1, np.int32),
        "residuals": np.full(ranges, np.nan),
        "used": np.zeros(ranges, bool),
        "chi2": np.zeros(()),
        "dof": np.zeros((), np.int32),
    }
    return StationSurvey(**arrays)
