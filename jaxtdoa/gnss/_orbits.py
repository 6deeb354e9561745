"""Each satellite's position, velocity and clock at the time of transmission, on the Earth-fixed axes of that time."""

import numpy as np
import polars as pl
from jaxtyping import Float
from numpy.polynomial import chebyshev

from . import _time
from ._ephemerides import group_delay
from ._extra import sidereon
from ._formats.navigation import Ephemeris
from ._omissions import Omissions
from ._signals import HIGHEST_ORBIT, LOWEST_ORBIT, SPEED_OF_LIGHT

# sidereon evaluates an ephemeris at one time, and gives no velocity. A Chebyshev series through a few of its values
# gives both for any number of times. With this many terms it is exact to 0.1 mm, over more than any validity.
_HALF_SPAN = 15_000.0  # s
_NODES = chebyshev.chebpts1(40)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_TO_SLOPE = np.vstack([chebyshev.chebder(_TO_SERIES), np.zeros(len(_NODES))]) / _HALF_SPAN

# PZ-90, from the GLONASS ICD, edition 5.1, table 3.2.
_GM, _RADIUS, _J2, _ROTATION = 3.986004418e14, 6_378_136.0, 1.08262575e-3, 7.292115e-5
# GLONASS orbits take this many Runge-Kutta steps. Over the usual quarter of an hour they are exact to 2 mm.
_STEPS = 12

_COLUMNS = ("x", "y", "z", "satellite_clock", "vx", "vy", "vz", "satellite_drift")


@np.errstate(all="ignore")  # A garbled ephemeris may overflow, and is then left out.
def with_orbits(rows: pl.DataFrame, ephemerides: list[Ephemeris], omissions: Omissions) -> pl.DataFrame:
    """Add position and velocity, and the clock's offset and drift for the row's signal, in metres and m/s."""
    # The time of reception minus the pseudorange's flight time is the time of transmission by the satellite's clock,
    # whatever the error of the receiver's clock.
    received = (rows["time"] - rows["reference"]).to_numpy() / _time.SECOND
    since = received - rows["pseudorange"].to_numpy() / SPEED_OF_LIGHT
    state, delay = np.full((rows.height, 8), np.nan), np.zeros(rows.height)
    starts = np.zeros((rows.height, 9))
    groups = rows.select("ephemeris", "band").with_row_index().group_by("ephemeris", "band").agg("index")
    for (place, band), members in zip(groups.select("ephemeris", "band").iter_rows(), groups["index"]):
        one, own = ephemerides[place], members.to_numpy()
        delay[own] = group_delay(one, band)
        if isinstance(one, sidereon.GlonassRecord):
            starts[own] = np.concatenate([one.position_m, one.velocity_m_s, one.acceleration_m_s2])
            state[own, 3], state[own, 7] = one.clock_bias_s + one.gamma_n * since[own], one.gamma_n
        else:
            state[own] = _keplerian(one, since[own])
    glonass = np.flatnonzero(starts.any(axis=1))
    state[glonass[:, None], [0, 1, 2, 4, 5, 6]] = _integrated(starts[glonass].T.copy(), since[glonass]).T

    # The true time is earlier by the clock's offset. That is milliseconds at most, over which the path is straight.
    state[:, :4] -= state[:, 4:] * state[:, 3:4]
    state[:, 3] -= delay
    state[:, [3, 7]] *= SPEED_OF_LIGHT
    radius = np.linalg.norm(state[:, :3], axis=1)
    sound = (abs(state) < HIGHEST_ORBIT).all(axis=1) & (radius > LOWEST_ORBIT) & (radius < HIGHEST_ORBIT)
    rows = rows.with_columns(**dict(zip(_COLUMNS, state.T)))
    return omissions.keep(rows, pl.Series(sound), "whose ephemeris describes no orbit")


def _keplerian(one: sidereon.BroadcastRecord, since: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "rows 8"]:
    """Position and clock, with its relativistic term, and then their rates, `since` seconds after the reference."""
    try:
        nodes = [one.evaluate(time) for time in (one.toe_tow_s + _HALF_SPAN * _NODES) % (_time.WEEK / _time.SECOND)]
    except (ValueError, sidereon.SidereonError):
        return np.full((len(since), 8), np.nan)
    values = np.array([(at.x_m, at.y_m, at.z_m, at.clock_polynomial_s + at.relativistic_clock_s) for at in nodes])
    series = np.hstack([_TO_SERIES @ values, _TO_SLOPE @ values])
    return chebyshev.chebvander(since / _HALF_SPAN, len(_NODES) - 1) @ series


def _integrated(start: Float[np.ndarray, "9 rows"], since: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "6 rows"]:
    """A GLONASS state, carried on by the equations of motion in its ICD, A.3.1.2.

    sidereon does this only for an ephemeris of its own choosing, from one file, and gives no velocity.
    """
    state, sun_and_moon, step = start[:6], start[6:], since / _STEPS

    def slope(state: Float[np.ndarray, "6 rows"]) -> Float[np.ndarray, "6 rows"]:
        x, y, z, vx, vy, vz = state
        squared = x * x + y * y + z * z
        central = _GM / (squared * np.sqrt(squared))
        oblate = 1.5 * _J2 * _RADIUS**2 * central / squared
        inward = central + oblate * (1 - 5 * z * z / squared)
        ax = (_ROTATION**2 - inward) * x + 2 * _ROTATION * vy + sun_and_moon[0]
        ay = (_ROTATION**2 - inward) * y - 2 * _ROTATION * vx + sun_and_moon[1]
        return np.stack([vx, vy, vz, ax, ay, sun_and_moon[2] - (inward + 2 * oblate) * z])

    for _ in range(_STEPS):
        k1 = slope(state)
        k2 = slope(state + step / 2 * k1)
        k3 = slope(state + step / 2 * k2)
        state = state + step / 6 * (k1 + 2 * (k2 + k3) + slope(state + step * k3))
    return state
