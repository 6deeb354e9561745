"""Running a survey in the coordinates of its stations table. On the Earth, it is computed in east, north and up."""

from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float

import jaxtdoa as jt

from ..._checked.projected_columns import as_written
from ..._checked.projected_system import open_system
from ..._checked.station_ranges import StationRanges
from ..._columns import AXES, GEODETIC
from ..._options import Options

Points = Float[np.ndarray, "stations axes"]
# These decimals are a micrometre, in metres and in degrees. Rounding to them removes the error of the fit and of
# converting coordinates.
_METRE_DECIMALS, _DEGREE_DECIMALS = 6, 11


class Surveyed(NamedTuple):
    found: jt.StationSurvey
    origin: Float[np.ndarray, " 3"] | None
    """On the Earth, the Earth-fixed origin of the east, north and up axes."""

    @property
    def axes(self) -> tuple[str, ...]:
        return (AXES if self.origin is None else ("east", "north", "up"))[: self.found.position.shape[1]]


def survey_stations(data: StationRanges) -> Surveyed:
    """Run the survey. On the Earth it may run twice, as a height gives a station's up only once its place is known."""
    ranges, sigma = (data.table.rows[name].to_numpy() for name in ("range", "range_sigma"))

    def survey(known: Points) -> jt.StationSurvey:
        return jt.survey(data.pairs, ranges, sigma, known=known, known_sigma=data.known_sigma)

    if not data.geodetic:
        return Surveyed(survey(data.known), None)
    given, axes = ~np.isnan(data.known), data.known.shape[1]
    places = np.pad(data.known, ((0, 0), (0, 3 - axes)))
    places[:, 2] = np.where(np.isnan(places[:, 2]), np.nanmean(places[:, 2]), places[:, 2])
    centre = np.nanmean(np.asarray(jt.geodetic_to_ecef(*places.T)), axis=0)
    latitude, longitude, _ = jt.ecef_to_geodetic(centre)
    origin = np.asarray(jt.geodetic_to_ecef(latitude, longitude, places[:, 2].mean()))
    places = np.where(np.isnan(places), [float(latitude), float(longitude), 0], places)

    def in_local_axes(places: Points) -> Points:
        return np.where(given, np.asarray(jt.ecef_to_enu(jt.geodetic_to_ecef(*places.T), origin))[:, :axes], np.nan)

    found = survey(in_local_axes(places))
    if (given.any(1) & ~given.all(1)).any():
        fitted = _degrees(Surveyed(found, origin))
        found = survey(in_local_axes(np.where(given | np.isnan(fitted), places, fitted)))
    return Surveyed(found, origin)


def stations_rows(data: StationRanges, surveyed: Surveyed, options: Options) -> pl.DataFrame:
    """Return the new stations table, with any other standard columns that the old one had."""
    found, known = surveyed.found, data.known
    names, values, decimals = surveyed.axes, np.asarray(found.position), [_METRE_DECIMALS] * 3
    if data.stations is not None and data.geodetic:
        names, values = GEODETIC[: known.shape[1]], _degrees(surveyed)
        exact = ~np.isnan(known) & (data.known_sigma == 0)[:, None] & ~np.isnan(values[:, :1])
        values[:, : len(names)] = np.where(exact, known, values[:, : len(names)])
        if data.stations.projected and options.crs is not None:
            names, values = AXES[: len(names)], open_system(options.crs).from_geodetic(values[:, [1, 0, 2]])
        else:
            decimals = [_DEGREE_DECIMALS, _DEGREE_DECIMALS, _METRE_DECIMALS]
    columns = {name: each.round(digits) + 0.0 for name, each, digits in zip(names, values.T, decimals)}
    columns["position_sigma"] = np.asarray(found.position_sigma)
    sigmas = np.sqrt(np.einsum("iaia->ai", np.asarray(found.covariance)))
    columns |= {f"sigma_{axis}": each for axis, each in zip(surveyed.axes, sigmas)}
    rows = pl.DataFrame([data.labels, *(pl.Series(name, each, nan_to_null=True) for name, each in columns.items())])
    rows = rows.with_columns(status=pl.Series([jt.Status(each).name.lower() for each in found.status.tolist()]))
    if data.stations is not None:
        others = data.stations.given.drop("station", "position_sigma", *AXES, *GEODETIC, strict=False)
        rows = rows.with_columns(each.extend_constant(None, rows.height - len(each)) for each in others)
    return as_written(rows, options) if data.geodetic else rows


def _degrees(surveyed: Surveyed) -> Points:
    """Return the surveyed positions as latitude, longitude and height."""
    assert surveyed.origin is not None
    local = np.asarray(surveyed.found.position)
    position = jt.enu_to_ecef(np.pad(local, ((0, 0), (0, 3 - local.shape[1]))), surveyed.origin)
    return np.column_stack(jt.ecef_to_geodetic(position))
