"""What to say of a table's fixes: that nothing checked them, or a cause of their faults that the data support."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import polars as pl

from ..._checked.measurement_table import Measurements
from ..._columns import RATES, SCHEMA, TIMED
from ..._errors import quoted
from ..._guess.scales import DEGREES, SAMPLE_ROWS, span_of, unit_left_open
from ..._options import flag
from .offers import Finding
from .rivals import rival_hint
from .units import header_of, unit_hints

# Distances from the Earth's centre, in metres, from low orbits to beyond the geostationary one.
_ORBITS = (6.5e6, 5e7)
# With right sigmas the median residual is under 0.7 of its sigma. Above this, the misfit is not that of a few outliers.
_GENERAL_MISFIT = 1.5
# Ranges that typically miss by this share of the stations' span may be misread, and not merely noisy.
_GROSS_MISFIT = 0.03

_UNCHECKED = "nothing has checked {}: a wrong unit, column or measurement would fit just as well"


def hints(
    measurements: Measurements,
    fixes: pl.DataFrame,
    misfits: Callable[[], Mapping[str, float]],
    retry: Callable[[], Finding | None],
    tracked: bool = False,
    too_stiff: Sequence[str] = (),
) -> list[str]:
    """Advice on a solved or tracked table; empty if all looks well.

    Args:
        measurements: The table.
        fixes: Its fixes.
        misfits: Gives each kind's median residual, in sigmas.
        retry: Tries other units and groupings on the first rows.
        tracked: Whether the fixes are those of tracks.
        too_stiff: A track's own causes of poor fits.
    """

    def mostly(*statuses: str) -> bool:
        return 2 * fixes["status"].is_in(statuses).sum() > fixes.height

    failed, unchecked = not mostly("ok", "ambiguous", "outside", "too_few"), _unchecked(measurements, fixes, tracked)
    found = [doubt.hint for doubt in measurements.plan.doubts if doubt.hint]
    signs = [] if found and mostly("too_few") else unit_hints(measurements, failed or bool(unchecked))
    misfit = misfits() if mostly("poor_fit") and not signs else {}
    may_be_misread = DEGREES not in signs and (bool(signs) or _is_gross(measurements, misfit))
    if may_be_misread and not measurements.gps_time and (finding := retry()) is not None:
        symptom = signs[0].partition(": ")[0] if signs else "most fits are poor"
        signs = [f"{symptom}: {finding}"]
    found += signs
    if misfit and not signs:
        found.append("; ".join([*_poor_fit(measurements, misfit), *too_stiff]))
    if not found and mostly("too_few", "degenerate"):
        found.extend(_undetermined(measurements, fixes, mostly("too_few"), tracked))
    rivalled = fixes.filter(pl.col("status").is_in(["ambiguous", "poor_fit"]), pl.col("alternate_x").is_not_null())
    if mostly("ambiguous") or (not signs and 2 * rivalled.height > fixes.height):
        found.append(rival_hint(fixes))
    if not signs and "ok" in fixes["status"] and (blank := unit_left_open(measurements)):
        found.append(f"read as metres, the stations span {span_of(measurements):,.0f} m; if they do not, give {blank}")
    return [*found, *unchecked, *_satellites(measurements)]


def _unchecked(measurements: Measurements, fixes: pl.DataFrame, tracked: bool) -> list[str]:
    """Where most fixes have no measurement to spare."""
    good = fixes.filter(pl.col("status").is_in(["ok", "ambiguous"]))
    if not tracked and 2 * (good["dof"] < 1).sum() > good.height:
        subject = "the fix has" if fixes.height == 1 else "most fixes have"
        text = f"{subject} no measurement to spare, so {_UNCHECKED.format('it' if fixes.height == 1 else 'them')}"
    elif tracked and good.height and _hears_no_more(measurements):
        text = f"no epoch has a station to spare, so beyond their motion {_UNCHECKED.format('the tracks')}"
    else:
        return []
    return ["; ".join([text, *_without_bias(measurements)])]


def _hears_no_more(measurements: Measurements) -> bool:
    """Whether a track's stations are too few to check each other, even if they take turns or move."""
    places = measurements.rows.head(SAMPLE_ROWS).select(measurements.axes).n_unique()
    biased = "range" in measurements.kinds and measurements.options.bias
    return places * len(measurements.kinds) <= len(measurements.axes) - measurements.surface + biased


def _without_bias(measurements: Measurements) -> list[str]:
    if "range" not in measurements.kinds or not measurements.options.bias or measurements.gps_time:
        return []
    if measurements.notation is not None:  # Dates and times of day are no flights.
        return []
    what = "times of flight" if measurements.times else "true distances, as in two-way ranging"
    return [f"if the values of {quoted(header_of(measurements, 'range'))} are {what}, give --no-bias"]


def _is_gross(measurements: Measurements, misfit: Mapping[str, float]) -> bool:
    rows = measurements.rows.head(SAMPLE_ROWS)
    metres = (misfit[kind] * rows[f"{kind}_sigma"].to_numpy().mean() for kind in misfit if SCHEMA[kind].unit == "m")
    return max(metres, default=0) > _GROSS_MISFIT * span_of(measurements)


def _poor_fit(measurements: Measurements, misfit: Mapping[str, float]) -> Iterator[str]:
    """Outliers spoil a few residuals, and sigmas that are too small spoil them all."""
    options, kind = measurements.options, max(misfit, key=lambda kind: misfit[kind])
    robust = options.loss is not None or options.exclude > 0
    if measurements.gps_time and options.loss is None:
        yield "most fits are poor, as reflected signals make them: try jaxtdoa track with --loss nlos"
        return
    if measurements.gps_time or (options.loss is not None and misfit[kind] < _GENERAL_MISFIT):
        cause = "reflected signals" if measurements.gps_time else "outliers"
        yield f"most fits are poor, as {cause} make them: the loss discounts those, but the status still counts them"
        return
    name = measurements.given[kind] if SCHEMA[measurements.given[kind]].has_sigma else kind
    size = f"the median residual of {quoted(header_of(measurements, kind))} is {misfit[kind]:.2g} sigmas"
    if f"{name}_sigma" in options.fitted_sigmas or misfit[kind] < _GENERAL_MISFIT / 2:
        yield f"most fits are poor, though {size}"
    else:
        yield f"most fits are poor, and {size}: if the sigmas are too small, {flag(name)}-sigma auto fits their level"
    if not robust:
        yield "against outliers, try --loss cauchy or --exclude 1"
    if measurements.given[kind] in TIMED and options.speed is not None and options.speed_sigma is None:
        yield "if the speed is only roughly known, give --speed-sigma"
    if "range_rate" in misfit and kind in RATES and not options.drift:
        yield "if the receiver's clock drifts, give --drift"


def _undetermined(measurements: Measurements, fixes: pl.DataFrame, too_few: bool, tracked: bool) -> Iterator[str]:
    remedies = _without_bias(measurements)
    aloft = len(measurements.axes) == 3 and not measurements.surface
    if aloft and "altitude" not in measurements.kinds and not measurements.options.prior:
        name = "height" if measurements.frame == "ecef" else "z"
        remedies.append(f"if the target's {name} is known, give --prior {name}=MEAN:SIGMA")
        remedies += ["if it is on the ground, give --surface"] * (measurements.frame == "ecef")
    if too_few and not tracked and fixes.height > 1:
        remedies.append("to fix a target from all its epochs together, use jaxtdoa track")
    if remedies:
        yield f"most fixes have too few measurements{'' if too_few else ' in some direction'}: {'; '.join(remedies)}"


def _satellites(measurements: Measurements) -> Iterator[str]:
    if len(measurements.axes) == 3 and not measurements.options.rotation_flag and "range" in measurements.kinds:
        rows = measurements.rows.head(SAMPLE_ROWS)
        radius = rows.select(pl.sum_horizontal(pl.col(measurements.axes) ** 2).sqrt().median()).item()
        if _ORBITS[0] < radius < _ORBITS[1]:
            yield (
                "the stations look like satellites: if their coordinates are Earth-fixed, give --earth-rotation, "
                "or --uplink if they receive"
            )
