"""A survey's messages: the ranges that were left out, and the stations that cannot be trusted, with the cause."""

import math

import numpy as np
from jaxtyping import Bool

import jaxtdoa as jt

from ..._checked.station_ranges import StationRanges
from ..._errors import listed, quoted
from ..._files.table import LINE, counted

# More lines would bury the rest. The output and --residuals have them all.
_MOST_NAMED = 20
# Residuals this many times smaller than their sigmas make the sigmas, and so the statuses, misleading.
_MISJUDGED = 2.0
# With fewer degrees of freedom than this, chance alone can give such small residuals.
_LEAST_DOF = 10
# When a cause is named, known stations count as on a line or plane if they are within this share of their spread of it.
_FLAT = 0.02

_CAUSES = {
    jt.Status.TOO_FEW: "no range joins {} to the rest, so the position is empty",
    jt.Status.DEGENERATE: "{} can flex: the ranges are too few, or too nearly in a line or plane, to hold it",
    jt.Status.AMBIGUOUS: "{} can fold: the ranges do not rule out another place, such as a mirror image",
    jt.Status.POOR_FIT: "the ranges of {} disagree beyond their sigmas",
    jt.Status.NOT_CONVERGED: "the search for {} did not settle",
}


def remarks(data: StationRanges, found: jt.StationSurvey) -> dict[str, list[str]]:
    """Return the messages, keyed by the kinds that `Report.say` takes."""
    status, used = np.asarray(found.status), np.asarray(found.used)
    named = [cause.format(_named(data, status == each)) for each, cause in _CAUSES.items() if (status == each).any()]
    summary = [
        f"{np.count_nonzero(status == jt.Status.OK):,} of {len(status):,} stations ok, from {used.sum():,} of "
        f"{len(used):,} ranges: chi2 {float(found.chi2):,.1f} on {int(found.dof):,} degrees of freedom"
    ]
    if frame := [quoted(data.labels[each]) for each in found.frame.tolist() if each >= 0]:
        roles = ("is at the origin", "is along x", "is on the side of y")
        summary.append(", ".join(f"{label} {role}" for label, role in zip(frame, roles)))
    warnings = _left_out(data, found)
    if int(found.dof) <= 0 and used.any():
        warnings.append("no range is checked by the others, so a wrong one would go unseen")
    return {"warning": warnings, "undetermined": named, "summary": summary, "hint": _hints(data, found)}


def _named(data: StationRanges, which: Bool[np.ndarray, " stations"]) -> str:
    labels = data.labels.filter(which)
    return listed(labels, _MOST_NAMED) + f" ({len(labels):,} stations)" * (len(labels) > _MOST_NAMED)


def _left_out(data: StationRanges, found: jt.StationSurvey) -> list[str]:
    residuals = np.asarray(found.residuals)
    rows = np.flatnonzero(~np.asarray(found.used) & np.isfinite(residuals))
    pairs = np.sort(data.pairs[rows], axis=-1)
    _, first_rows, counts = np.unique(pairs, axis=0, return_index=True, return_counts=True)
    lines = []
    for row, count in sorted(zip(rows[first_rows].tolist(), counts.tolist()))[:_MOST_NAMED]:
        first, second = (quoted(data.labels[end]) for end in data.pairs[row].tolist())
        side = "too long, as a reflection is" if residuals[row] > 0 else "too short"
        text = f"the range between {first} and {second} is {abs(residuals[row]):.3g} m {side}, and is left out"
        lines.append(data.table.origin.message(counted(text, count), data.table.rows[LINE][row]))
    if len(counts) > _MOST_NAMED:
        lines.append(f"ranges of {len(counts) - _MOST_NAMED:,} more pairs are left out; --residuals lists them")
    return lines


def _hints(data: StationRanges, found: jt.StationSurvey) -> list[str]:
    status, dof, hints = np.asarray(found.status), int(found.dof), []
    misfit = math.sqrt(float(found.chi2) / max(dof, 1))
    fitted = ~np.isfinite(data.known).all(1) | (data.known_sigma > 0)
    if np.count_nonzero(status == jt.Status.POOR_FIT) > fitted.sum() / 2:
        causes = ["--range-sigma is too small", "the stations have delays"]
        causes += ["they are not in one plane: give heights with --stations"] * (data.known.shape[1] == 2)
        causes += ["known positions need a position_sigma, or are in another unit"] * int(not fitted.all())
        hints.append(f"the ranges fit poorly as a whole: {', or '.join(causes)}")
    elif misfit < 1 / _MISJUDGED and (dof >= _LEAST_DOF or (dof > 0 and status.any())) and not data.known_sigma.any():
        hints.append(f"the residuals are {misfit:.2g} times their sigmas; a smaller --range-sigma may settle more")
    placed = data.known[np.isfinite(data.known[:, :2]).all(1)]
    loose = np.isin(status[fitted], (jt.Status.AMBIGUOUS, jt.Status.DEGENERATE))
    if len(placed) and loose.sum() > fitted.sum() / 2:
        levelled = placed.shape[1] == 2 or np.isfinite(data.known[:, 2]).sum() > len(placed)
        if cause := _open_frame(data, found, 2 if levelled else 3):
            hints.append(cause)
    return hints


def _open_frame(data: StationRanges, found: jt.StationSurvey, axes: int) -> str | None:
    """Describe the rotation or reflection of the whole network that the known stations leave undetermined, if any."""
    places = np.asarray(found.position)[np.isfinite(data.known[:, :2]).all(1), :axes]
    if not len(places := places[np.isfinite(places).all(1)]):
        return None
    spread = np.linalg.svd(places - places.mean(0), compute_uv=False)
    spanned = np.count_nonzero(spread > _FLAT * spread[0])
    if spanned < axes - 1:
        return "the whole network can turn about the known stations: give the positions of more, even roughly"
    shape = "line" if axes == 2 else "plane"
    cause = f"the known stations are in one {shape}, which leaves the whole network's mirror image open"
    return f"{cause}: give a rough position, with its position_sigma, for one off it" if spanned < axes else None
