"""One problem's use of the system of `--crs`: its units, its site, and the meaning of `--within` and `--prior`.

The problem itself is Earth-fixed, as if the stations had been given by latitude and longitude.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from .._columns import AXES, VELOCITY
from .._errors import TableError
from .._files.table import Table
from .._options import Options
from .._plan import Layout
from .projected_system import METRES_PER_DEGREE, Points, ProjectedSystem, open_system

Box = Float[np.ndarray, "2 2"]  # the lower and the upper x and y

# A station more than this many metres high is a satellite, and says nothing about where the site is.
_SPACE = 100e3
# Positions this many metres outside a system's area get a note. Sites often straddle the edge of a zone.
_OUTSIDE = 100e3
# The number of rows that are sampled to locate the site.
_SAMPLE_ROWS = 2000
# Each side of --within is sampled at `_SIDE_POINTS` points, up to `_REACH` times the stations' span beyond them.
_REACH, _SIDE_POINTS = 0.25, 65
# A side is ignored in choosing between solutions if it is beyond the stations by more than this many metres and their
# span.
_GENEROUS = 200e3
# A side that spans more degrees of longitude than this passes near a pole, where no meridian can approximate it.
_MOST_TURN = 45


@dataclass(frozen=True, eq=False)
class Projection:
    """A problem's projected system and site. Lengths here are in metres of the grid."""

    system: ProjectedSystem
    units: Float[np.ndarray, "3"]
    """The metres in one unit of x, y and z, as the output and the options use them."""
    projected: bool
    """Whether any stations came in x and y. Velocities and azimuths are then along the grid too."""
    site: Points
    """Some of the stations on the ground."""
    within: Box | None = None

    @property
    def centre(self) -> Float[np.ndarray, "1 3"]:
        """The station that lies nearest to the middle of them all."""
        return self.site[[np.linalg.norm(self.site - np.median(self.site, axis=0), axis=-1).argmin()]]


def find_projection(
    table: Table, layouts: Sequence[Layout], projected: bool, options: Options, notes: list[str]
) -> Projection:
    """Describe the projection of a table whose stations are now Earth-fixed. The first of `layouts` sets the units."""
    assert options.crs is not None
    system, units = open_system(options.crs), []
    for axis, own in zip(AXES, system.unit_metres):
        columns = [column for layout in layouts for column in layout.fields(axis)] if projected else []
        units.append(abs(float(columns[0].scale)) if columns else own)
    rows = table.rows.select(AXES).drop_nulls()
    places = system.places(rows.gather_every(rows.height // _SAMPLE_ROWS + 1).to_numpy())
    places = places[places[:, 2] < _SPACE]
    site = system.from_geodetic(places)
    projection = Projection(system, np.array(units), projected, site[np.isfinite(site).all(-1)])
    notes.extend(area_notes(system, places, "the stations"))
    notes.append(_units_note(projection))
    if system.datum_shift is not None:
        notes.append(f"{system.name} is not on WGS84, so latitude and longitude may be off {system.datum_shift}")
    return projection


def area_notes(system: ProjectedSystem, places: Points, subject: str) -> list[str]:
    """A note if most of these longitudes and latitudes are well outside the system's area."""
    beyond = system.beyond_area(places[:, 0], places[:, 1])
    if not len(beyond := beyond[np.isfinite(beyond)]) or (typical := np.median(beyond)) < _OUTSIDE:
        return []
    return [f"{subject} lie {typical / 1000:,.0f} km outside the area of {system.name}; check --crs"]


def _units_note(projection: Projection) -> str:
    system = projection.system
    names = {system.unit_metres[0]: system.unit, 1.0: "metre"}
    across, up = (names.get(metres, f"{metres:.9g} m") for metres in projection.units[[0, 2]])
    text = f"x and y are in {system.name}, with the unit {across}" + f", and z has the unit {up}" * (up != across)
    text += "; ranges, altitudes and their sigmas are in true metres"
    if len(projection.site):
        scale = np.abs(np.linalg.det(system.ground_slopes(projection.centre)[0])) ** -0.5
        text += f", and the grid's scale here is {scale:.6f}"
    return text


def direction_notes(projection: Projection, columns: Collection[str]) -> list[str]:
    """Note which north the angles among these columns count from, if the stations are given on the grid."""
    if not (projection.projected and len(projection.site)):
        return []
    east, north = projection.system.ground_slopes(projection.centre)[0, :, 1]
    turn = f"the y axis has a true bearing of {math.degrees(math.atan2(east, north)):+z.2f}° here"
    texts = {
        "bearing": f"bearing counts from true north, and {turn}; add that to bearings from grid north",
        "azimuth": f"azimuth turns from the grid's x towards its y, and {turn}",
    }
    return [text for name, text in texts.items() if name in columns]


def options_on_earth(projection: Projection, options: Options, notes: list[str]) -> tuple[Projection, Options]:
    """Replace the x, y and z of `--within` and `--prior` by latitude, longitude and height."""
    prior = _prior_on_earth(projection, options.prior) if options.prior else None
    if options.within is None:
        return projection, replace(options, prior=prior)
    given = options.within if isinstance(options.within, Mapping) else dict(zip(AXES, zip(*options.within)))
    sides = {
        name: (-math.inf if low is None else float(low), math.inf if high is None else float(high))
        for name, (low, high) in given.items()
    }
    sides = {name: ends for name, ends in sides.items() if np.isfinite(ends).any()}
    _refuse_both("--within", sides)
    box = np.array([sides.get(axis, (-math.inf, math.inf)) for axis in AXES]).T * projection.units[None]
    within = {name: ends for name, ends in sides.items() if name not in AXES}
    if "z" in sides:
        within["height"] = box[0, 2], box[1, 2]
    if "x" in sides or "y" in sides:
        projection = replace(projection, within=box[:, :2])
        within |= _graticule_around(projection, box[:, :2], notes)
    return projection, replace(options, prior=prior, within=within or None)


def _refuse_both(option: str, names: Collection[str]) -> None:
    for grid, earth in ((("x", "y"), ("latitude", "longitude")), (("z",), ("height",))):
        if set(grid) & set(names) and set(earth) & set(names):
            raise TableError(f"with --crs, {option} takes {' and '.join(grid)} or {' and '.join(earth)}, but not both")


def _prior_on_earth(projection: Projection, known: Mapping[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    _refuse_both("--prior", known)
    if moving := [name for name in VELOCITY if name in known]:
        raise TableError(f"--prior {moving[0]} cannot go with --crs, whose axes change direction from place to place")
    if ("x" in known) != ("y" in known):
        raise TableError("with --crs, --prior takes x and y together; latitude or longitude may stand alone")
    prior = {name: pair for name, pair in known.items() if name not in AXES}
    mean, sigma = np.array([known.get(axis, (0.0, 0.0)) for axis in AXES], float).T * projection.units[None]
    if "z" in known:
        prior["height"] = mean[2], sigma[2]
    if "x" in known:
        longitude, latitude, _ = projection.system.geodetic(mean[None])[0]
        if not math.isfinite(latitude):
            raise TableError(f"--prior has x and y far outside the area of {projection.system.name}")
        # Unequal sigmas on a turned grid make east and north correlate, which is left out.
        east, north = np.linalg.norm(projection.system.ground_slopes(mean[None])[0] * sigma[None, :2], axis=-1)
        prior |= {"latitude": (latitude, north), "longitude": (longitude, east)}
    return prior


def _graticule_around(projection: Projection, box: Box, notes: list[str]) -> dict[str, tuple[float, float]]:
    """Return the parallels and meridians that enclose the box near the stations, since the solver knows no grid.

    The solver uses them to choose between solutions. The box itself then decides whether a fix is `outside`.
    """
    system, reach = projection.system, box
    if len(site := projection.site[:, :2]):
        ends, outwards = np.array([site.min(0), site.max(0)]), np.array([[-1], [1]])
        span = np.ptp(site, axis=0).max()
        reach = np.clip(ends + outwards * _REACH * span, box[:1], box[1:])
        box = np.where(outwards * (box - ends) > max(_GENEROUS, span), outwards * np.inf, box)
    refusal = TableError(f"--within cannot follow these sides of x and y in {system.name}; give latitude and longitude")
    if not np.isfinite(reach).all():
        raise refusal
    middle = np.append(reach.mean(0), 0)[None]
    (meridian, parallel, _), slopes = system.geodetic(middle)[0], system.ground_slopes(middle)[0]
    if not np.isfinite(slopes).all():
        raise refusal
    # The least and the greatest longitude from `meridian`, and latitude.
    bounds, slack = np.array([[-90.0, -90.0], [90.0, 90.0]]), 0.0
    for end, axis in np.argwhere(np.isfinite(box)):
        side = np.zeros((_SIDE_POINTS, 3))
        first, last = reach[:, 1 - axis]
        side[:, axis], side[:, 1 - axis] = box[end, axis], np.linspace(first, last, _SIDE_POINTS)
        places = system.geodetic(side)
        places[:, 0] = (places[:, 0] - meridian + 180) % 360 - 180
        if not system.is_sound(side).all() or np.ptp(places[:, 0]) > _MOST_TURN:
            raise refusal
        outward = np.linalg.inv(slopes)[axis] * (1 if end else -1)
        degrees = places[:, which := np.abs(outward).argmax()]
        if outward[which] > 0:
            bounds[1, which] = min(bounds[1, which], degrees.max())
        else:
            bounds[0, which] = max(bounds[0, which], degrees.min())
        slack = max(slack, np.ptp(degrees) * METRES_PER_DEGREE * (1 if which else math.cos(math.radians(parallel))))
    if not (bounds[0] < bounds[1]).all():
        raise refusal
    if slack >= 1:
        notes.append(f"the grid is turned from true north, so a rival up to {slack:,.0f} m beyond --within may count")
    west, east = (bounds[:, 0] + meridian + 180) % 360 - 180
    return {"longitude": (west, east), "latitude": (bounds[0, 1], bounds[1, 1])}
