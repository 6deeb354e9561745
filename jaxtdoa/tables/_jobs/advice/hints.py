"""Hints about a table's fixes: that they have no redundancy, or a cause of their faults that the data support."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from ..._checked.measurement_table import Measurements
from ..._checked.transmitters import TRANSMITTER_AXES
from ..._columns import RATES, SCHEMA, TIMED
from ..._errors import quoted
from ..._guess.scales import DEGREES, SAMPLE_ROWS, as_round_trips, common_height, span_of, unit_left_open
from ..._options import flag
from ..._refusals import shown
from .offers import Finding
from .rivals import rival_hint
from .units import header_of, unit_hints, values_of

# Distances from the Earth's centre, in metres, from low orbits to beyond the geostationary one.
_ORBITS = (6.5e6, 5e7)
# With right sigmas the median residual is under 0.7 of its sigma. Above this, the misfit is not that of a few outliers.
_GENERAL_MISFIT = 1.5
# Ranges that typically miss by this share of the stations' span may be misread, and not merely noisy.
_GROSS_MISFIT = 0.03

_CHECK_READING = "check the units and the stations' positions and labels"
_UNCHECKED = "nothing has checked {}: a wrong unit, column or measurement would fit just as well"


def hints(
    measurements: Measurements,
    fixes: pl.DataFrame,
    misfits: Callable[[], Mapping[str, float]],
    retry: Callable[[], Finding | None],
    tracked: bool = False,
    too_stiff: Sequence[str] = (),
) -> list[str]:
    """Return advice on a solved or tracked table. The list is empty if all looks well.

    Args:
        measurements: The table.
        fixes: The table's fixes.
        misfits: A function that returns each kind's median residual, in sigmas.
        retry: A function that tries other units and groupings on the first rows.
        tracked: Whether the fixes are those of tracks.
        too_stiff: Clauses that name the motion or clock options that could cause poor fits.
    """

    def mostly(*statuses: str) -> bool:
        return 2 * fixes["status"].is_in(statuses).sum() > fixes.height

    failed, unchecked = not mostly("ok", "ambiguous", "outside", "too_few"), _unchecked(measurements, fixes, tracked)
    found = [doubt.hint for doubt in measurements.plan.doubts if doubt.hint]
    signs = [] if found and mostly("too_few") else unit_hints(measurements, failed or bool(unchecked))
    passed = [] if signs else list(_passed_by_default(measurements, fixes))
    if passed and mostly("ok", "ambiguous"):
        signs, passed = passed, []
    misfit = misfits() if mostly("poor_fit") and not signs else {}
    poor = "the fit is poor" if fixes.height == 1 else "most fits are poor"
    may_be_misread = DEGREES not in signs and (bool(signs) or _is_gross(measurements, misfit))
    if may_be_misread and not measurements.gps_time and (finding := retry()) is not None:
        symptom = signs[0].partition(": ")[0] if signs else poor
        signs = [f"{symptom}: {finding}"]
    found += signs
    if misfit and not signs:
        found.append("; ".join([*_poor_fit(measurements, misfit, poor), *too_stiff]))
    if not found and mostly("too_few", "degenerate"):
        found.extend(_undetermined(measurements, fixes, mostly("too_few"), tracked))
    found += [] if misfit else passed
    rivalled = fixes.filter(pl.col("status").is_in(["ambiguous", "poor_fit"]), pl.col("alternate_x").is_not_null())
    if mostly("ambiguous") or (not signs and 2 * rivalled.height > fixes.height):
        found.append(rival_hint(fixes))
    elif not signs:
        found.extend(_sides_of_level_stations(measurements, fixes))
    if not signs and fixes["status"].is_in(["ok", "poor_fit"]).any() and (blank := unit_left_open(measurements)):
        found.append(f"read as metres, the stations span {span_of(measurements):,.0f} m; if they do not, give {blank}")
    remedies = [each for each in _without_bias(measurements) if not any(each in hint for hint in found)]
    return [*found, *("; ".join([each, *remedies]) for each in unchecked), *_satellites(measurements)]


def _passed_by_default(measurements: Measurements, fixes: pl.DataFrame) -> Iterator[str]:
    """Warn of large residuals that pass as `ok` only because the default sigma is large for a small site."""
    checked = fixes.filter(pl.col("status").is_in(["ok", "ambiguous"]), pl.col("dof") >= 1)
    if checked.is_empty() or not _has_no_sigmas(measurements):
        return
    chi2, dof = checked["chi2"].to_numpy(), checked["dof"].to_numpy()
    # This uses Wilson and Hilferty's median of chi2. The sigma is 1 m, so the noise level comes out in metres.
    level, span = np.sqrt(np.median(chi2 / (dof * (1 - 2 / (9 * dof)) ** 3))), span_of(measurements)
    if level > _GROSS_MISFIT * span > 0:
        yield (
            f"the measurements miss by about {level:.2g} m, which is {level / span:.0%} of the stations' span, and "
            "pass only because a sigma of 1 m is assumed: unless they are that noisy the fixes are wrong, so "
            f"{_CHECK_READING}, and give --range-sigma"
        )


def _sides_of_level_stations(measurements: Measurements, fixes: pl.DataFrame) -> Iterator[str]:
    """Warn that `ok` fixes may be mirror images, if the stations are level and nothing says which side is right."""
    good, level = fixes.filter(pl.col("status") == "ok"), common_height(measurements)
    within = {} if measurements.options.within is None else measurements.options.within
    has_side = not isinstance(within, Mapping) or "z" in within
    if level is None or good.is_empty() or has_side or any("bistatic" in kind for kind in measurements.kinds):
        return
    above, z = (good["z"] > level).sum(), f"{round(level, 3):.12g}"
    yield (
        f"the stations are level, at about z = {z}, so small errors can mirror a fix in them, and of the ok "
        f"fixes {above:,} lie above and {good.height - above:,} below: say where the target can be, with --within "
        f"z={z}: for above or --within z=:{z} for below"
    )


def _has_no_sigmas(measurements: Measurements) -> bool:
    """Whether all the measurements are ranges or their differences, and nothing states how good they are."""
    kinds = ("range", "range_difference")
    sigmas = [f"{kind}_sigma" for kind in kinds]
    stated = any(name in measurements.headers or getattr(measurements.options, name) is not None for name in sigmas)
    return set(measurements.kinds) <= set(kinds) and not stated and not measurements.gps_time


def _unchecked(measurements: Measurements, fixes: pl.DataFrame, tracked: bool) -> list[str]:
    """Return a hint if most fixes have no redundant measurement."""
    good = fixes.filter(pl.col("status").is_in(["ok", "ambiguous"]))
    if not tracked and 2 * (good["dof"] < 1).sum() > good.height:
        subject = "the fix has" if fixes.height == 1 else "most fixes have"
        text = f"{subject} no measurement to spare, so {_UNCHECKED.format('it' if fixes.height == 1 else 'them')}"
    elif tracked and good.height and _hears_no_more(measurements):
        text = f"no epoch has a station to spare, so beyond their motion {_UNCHECKED.format('the tracks')}"
    else:
        return []
    return [text]


def _hears_no_more(measurements: Measurements) -> bool:
    """Whether a track's stations are too few to check each other, even if they take turns or move."""
    places = measurements.rows.head(SAMPLE_ROWS).select(measurements.axes).n_unique()
    biased = "range" in measurements.kinds and measurements.options.bias
    return places * len(measurements.kinds) <= len(measurements.axes) - measurements.surface + biased


def _without_bias(measurements: Measurements) -> list[str]:
    if "range" not in measurements.kinds or not measurements.options.bias or measurements.gps_time:
        return []
    if measurements.notation is not None:  # Dates and times of day cannot be times of flight.
        return []
    what = "times of flight" if measurements.toa_column else "true distances, as in two-way ranging"
    return [f"if {values_of(measurements, 'range')} are {what}, give --no-bias"]


def _is_gross(measurements: Measurements, misfit: Mapping[str, float]) -> bool:
    rows = measurements.rows.head(SAMPLE_ROWS)
    metres = (misfit[kind] * rows[f"{kind}_sigma"].to_numpy().mean() for kind in misfit if SCHEMA[kind].unit == "m")
    return max(metres, default=0) > _GROSS_MISFIT * span_of(measurements)


def _poor_fit(measurements: Measurements, misfit: Mapping[str, float], poor: str) -> Iterator[str]:
    """Yield the clauses of a hint about poor fits.

    Outliers enlarge a few residuals, while sigmas that are too small enlarge them all. `poor` states the symptom.
    """
    options, kind = measurements.options, max(misfit, key=lambda kind: misfit[kind])
    robust = options.loss is not None or options.exclude > 0
    if measurements.gps_time and options.loss is None:
        yield f"{poor}, as is usual with reflected signals: try jaxtdoa track with --loss nlos"
        return
    if measurements.gps_time or (options.loss is not None and misfit[kind] < _GENERAL_MISFIT):
        cause = "reflected signals" if measurements.gps_time else "outliers"
        yield f"{poor}, as is usual with {cause}: the loss discounts those, but the status still counts them"
        return
    name = measurements.given[kind] if SCHEMA[measurements.given[kind]].has_sigma else kind
    size = f"the median residual of {quoted(header_of(measurements, kind))} is {misfit[kind]:.2g} sigmas"
    if misfit[kind] < _GENERAL_MISFIT / 2:
        yield f"{poor}, though {size}"
    elif f"{name}_sigma" in options.fitted_sigmas:
        yield f"{poor}, though the sigmas are fitted"
    else:
        yield f"{poor}, and {size}: if the sigmas are too small, {flag(name)}-sigma auto fits their level"
    if _is_gross(measurements, misfit) and misfit[kind] >= _GENERAL_MISFIT:
        yield f"that is over {_GROSS_MISFIT:.0%} of the stations' span, so unless it is noise, first {_CHECK_READING}"
    if kind == "bistatic_range" and _may_be_whole_paths(measurements):
        yield "no value is below its direct path: if they are the echoes' whole paths, take the direct path off each"
    if measurements.given[kind] == "toa" and (halved := as_round_trips(measurements)):
        yield f"these may be times of flight: if they are round trips, give {shown(halved)}"
    if _may_be_correlated(measurements, kind):
        yield "a correlation's sigmas leave out errors in the positions and the propagation: give --position-sigma"
    if not robust:
        yield "against outliers, try --loss cauchy or --exclude 1"
    if measurements.given[kind] in TIMED and options.speed is not None and options.speed_sigma is None:
        yield "if the speed is only roughly known, give --speed-sigma"
    if "range_rate" in misfit and kind in RATES and not options.drift:
        yield "if the receiver's clock drifts, give --drift"


def _may_be_correlated(measurements: Measurements, kind: str) -> bool:
    """Whether the times have sigmas of their own, as `delays` gives them, and the stations have none."""
    headers, options = measurements.headers, measurements.options
    has_own = measurements.given[kind] in ("toa", "tdoa") and f"{kind}_sigma" in headers
    return has_own and "position_sigma" not in headers and options.position_sigma is None


def _may_be_whole_paths(measurements: Measurements) -> bool:
    """Return whether no bistatic range is shorter than the direct path, as is true of the echoes' whole paths."""
    gaps = (pl.col(own) - pl.col(other) for own, other in zip(measurements.axes, TRANSMITTER_AXES))
    direct = pl.sum_horizontal(gap**2 for gap in gaps).sqrt()
    return measurements.rows.head(SAMPLE_ROWS).select((pl.col("bistatic_range") >= direct).all()).item()


def _undetermined(measurements: Measurements, fixes: pl.DataFrame, too_few: bool, tracked: bool) -> Iterator[str]:
    remedies = _without_bias(measurements)
    aloft = len(measurements.axes) == 3 and not measurements.surface
    if aloft and "altitude" not in measurements.kinds and not measurements.options.prior:
        name = "height" if measurements.frame == "ecef" else "z"
        remedy = f"if the target's {name} is known, give --prior {name}=MEAN:SIGMA"
        if not too_few and (level := common_height(measurements)) is not None:
            remedies.insert(0, f"the stations are level, at about z = {level:.3g}, so {remedy}")
        else:
            remedies.append(remedy)
        remedies += ["if it is on the ground, give --surface"] * (measurements.frame == "ecef")
    if too_few and not tracked and fixes.height > 1:
        remedies.append("to fix a target from all its epochs together, use jaxtdoa track")
    if remedies:
        subject = "the fix has" if fixes.height == 1 else "most fixes have"
        yield f"{subject} too few measurements{'' if too_few else ' in some direction'}: {'; '.join(remedies)}"


def _satellites(measurements: Measurements) -> Iterator[str]:
    if len(measurements.axes) == 3 and not measurements.options.rotation_flag and "range" in measurements.kinds:
        rows = measurements.rows.head(SAMPLE_ROWS)
        radius = rows.select(pl.sum_horizontal(pl.col(measurements.axes) ** 2).sqrt().median()).item()
        if _ORBITS[0] < radius < _ORBITS[1]:
            yield (
                "the stations look like satellites: if their coordinates are Earth-fixed, give --earth-rotation, "
                "or --uplink if they receive"
            )
