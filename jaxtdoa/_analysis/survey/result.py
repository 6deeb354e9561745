"""What `survey` gives back."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._solver.fix import Status


class StationSurvey(eqx.Module):
    """The stations' positions as `survey` found them, each with a verdict of its own. Lengths are in metres.

    | `status` | meaning |
    |---|---|
    | `OK` | The ranges hold the station in one place. |
    | `AMBIGUOUS` | It can fold: a rival layout has it elsewhere, or its ranges are too few to rule one out. |
    | `DEGENERATE` | It can flex: it moves, at least by a fifth of its ranges, and they hardly change. |
    | `POOR_FIT` | The ranges disagree beyond their sigmas: all of them, or half of this station's. |
    | `NOT_CONVERGED` | The search was still finding better layouts when it stopped. |
    | `TOO_FEW` | No range joins it to the rest. Its position is NaN. |
    | `BAD_INPUT` | Under a transform, a value for which `survey` would otherwise raise. Everything is NaN. |

    Example:
        >>> found = jt.survey([[0, 1], [0, 2], [1, 2], [2, 3]], [4.0, 3.0, 5.0, 2.0], 0.01)
        >>> [jt.Status(int(each)).name for each in found.status]
        ['OK', 'OK', 'OK', 'DEGENERATE']
    """

    position: Float[Array, "stations axes"]
    """The best layout. It alone carries a gradient."""
    position_sigma: Float[Array, " stations"]
    """For `Stations`: the RMS sigma of the fitted coordinates, or at least the network's size if it is not `OK`."""
    covariance: Float[Array, "stations axes stations axes"]
    """Of all the coordinates. It is zero for one that is held, and NaN for a station that is not `OK`."""
    status: Int[Array, " stations"]
    """A `Status` for each station."""
    alternate: Float[Array, "stations axes"]
    """Where a rival layout has the station, if one was found that has it clearly elsewhere; otherwise NaN."""
    frame: Int[Array, " axes+1"]
    """The stations at the origin, along x, on the side of y, and on that of z. It is -1 where none was needed."""
    residuals: Float[Array, " ranges"]
    """Each range less the distance in the layout."""
    used: Bool[Array, " ranges"]
    """The ranges that counted: not those that are missing, reflected, or between stations with no position."""
    chi2: Float[Array, ""]
    """The weighted squared residuals of the ranges used and of the rough positions."""
    dof: Int[Array, ""]
    """Their number, less the rank of the fit."""

    @property
    def ok(self) -> Bool[Array, " stations"]:
        """Whether each station's status is `OK`."""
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
