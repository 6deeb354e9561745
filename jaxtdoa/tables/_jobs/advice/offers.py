"""The search for options that read a table correctly. They are offered only if a trial shows them to be the best."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

from ..._checked.measurement_table import Measurements
from ..._columns import SCHEMA
from ..._errors import TableError
from ..._guess.scales import as_degrees, looks_like_degrees, rescalings, unit_left_open
from ..._options import AUTO, Options, flag
from ..._reading import Inputs
from ..._refusals import Offer, Unclear, arguments, shown
from .trial import Fit, fixes_to_try, try_fixes

# Reading the first rows takes some hundredths of a second, and each new structure of model may take seconds to compile.
_MOST_READINGS, _MOST_MODELS = 120, 4
# The chance that any of the readings that were tried fits so well by luck may be at most this.
_MOST_LUCK = 0.005
# Of two readings that disagree, the better must have this much more evidence: a factor of 30.
_DECISIVE = 1.5
# With fewer degrees of freedom than this in the first fixes, `auto` is not offered for the noise.
_DOF_FOR_AUTO = 12
_NO_BIAS: Offer = (("no_bias", None),)


@dataclass(frozen=True)
class Finding:
    """Options under which the first fixes fit, with measurements to spare."""

    offer: Offer
    blanks: tuple[str, ...] = ()
    """A clause about each thing that the fit cannot determine. If there are any, the offer is not a whole command."""

    def __str__(self) -> str:
        if not self.blanks:
            return f"the first fixes fit, with measurements to spare, if you add {shown(self.offer)}"
        return f"the first fixes fit with {shown(self.offer)}, but {'; and '.join(self.blanks)}"


@dataclass(frozen=True)
class _Reading:
    offer: Offer
    measurements: Measurements
    blank: str = ""

    def measured(self) -> set[tuple[int, ...]]:
        """Return the places of the columns that this reading takes as measurements."""
        layout = self.measurements.plan.measurements[0]
        return {each.places for name in self.measurements.given.values() for each in layout.fields(name)}


def with_advice(refusal: Unclear, inputs: Inputs, options: Options, may_fit_sigmas: bool) -> TableError:
    """Return the error, with any options that a trial confirms in place of its placeholders."""
    if (finding := _Search(inputs, options, may_fit_sigmas).find(refusal.offers)) is None:
        return TableError(str(refusal))
    error = TableError(f"{refusal.cause}; {finding}")
    error.offer = () if finding.blanks else arguments(finding.offer)
    return error


def better_reading(inputs: Inputs, options: Options) -> Finding | None:
    """Search for another unit or grouping that a trial confirms, for a table that was read but looks wrong."""
    finding = _Search(inputs, options, may_fit_sigmas=True).find([()])
    return finding if finding is not None and finding.offer else None


class _Search:
    """Reads the first rows in many ways, within a budget."""

    def __init__(self, inputs: Inputs, options: Options, may_fit_sigmas: bool) -> None:
        self.inputs, self.options, self.may_fit_sigmas = inputs.excerpt(), options, may_fit_sigmas
        self.readings_left, self.trials, self.models = _MOST_READINGS, 0, set[tuple[Any, ...]]()

    def find(self, offers: Sequence[Offer]) -> Finding | None:
        readings = [each for offer in self._readable(offers, ()) for each in self._variants(offer)]
        fits = self._fits(readings)
        if (best := _singled_out(fits, self.trials)) is None and self.options.bias:
            # Without a bias, one more measurement is to spare.
            unbiased = (self._read(each.offer + _NO_BIAS, each.blank) for each in readings if _may_be_unbiased(each))
            fits += self._fits([each for each in unbiased if each is not None])
            best = _singled_out(fits, self.trials)
        return best and self._finding(*best)

    def _attempt(self, offer: Offer, by_time: bool) -> Measurements:
        if self.readings_left == 0:
            raise TableError("too many readings were tried")
        self.readings_left -= 1
        return replace(self.inputs, by_time=by_time).read(_with(self.options, offer), [])

    def _read(self, offer: Offer, blank: str = "") -> _Reading | None:
        """Read the table with an offer, or return None. It is read as single fixes, even for a track."""
        try:
            return _Reading(offer, self._attempt(offer, by_time=False), blank)
        except TableError:
            return None

    def _readable(self, offers: Sequence[Offer], before: Offer) -> Iterator[Offer]:
        """Yield each offer that makes the table readable, alone or with the offers of the errors that follow."""
        for offer in (before + each for each in offers if not (each and set(each) <= set(before))):
            try:
                measurements = self._attempt(offer, self.inputs.by_time)
            except Unclear as refusal:
                yield from self._readable(refusal.offers, offer)
            except TableError:
                continue
            else:
                yield offer
                yield from self._readable(as_degrees(measurements), offer)

    def _variants(self, offer: Offer) -> Iterator[_Reading]:
        """Yield an offer's readings: in each grouping that the rows suggest, and in each unit that is not ruled out."""
        if (first := self._read(offer)) is None:
            return
        others = [self._read(offer + each) for doubt in first.measurements.plan.doubts for each in doubt.offers]
        for grouped in [each for each in others if each and not each.measurements.plan.doubts] or [first]:
            for more, blank in rescalings(grouped.measurements):
                if reading := self._read(grouped.offer + more, blank) if more else grouped:
                    yield reading

    def _fits(self, readings: Sequence[_Reading]) -> list[tuple[_Reading, Fit]]:
        found = []
        for reading in readings:
            table = reading.measurements
            model = table.kinds, table.axes, table.frame, table.surface, table.options.bias
            if not len(fixes := fixes_to_try(table)) or len(self.models | {model}) > _MOST_MODELS:
                continue
            self.models.add(model)
            self.trials += 1
            if (fit := try_fixes(table, fixes)) is not None:
                found.append((reading, fit))
        return found

    def _finding(self, reading: _Reading, fit: Fit) -> Finding:
        """Complete the best reading's offer with the sigmas and other options that the job still needs."""
        table, offer = reading.measurements, reading.offer
        blanks = [reading.blank]
        if form := unit_left_open(table):
            blanks.append(f"these whole numbers would fit in any unit: fill in {form}")
        if looks_like_degrees(table):
            blanks.append("x and y look like degrees")
        if fit.height_is_open:
            blanks.append("level stations leave the target's height open: fill in --prior z=MEAN:SIGMA")
        given, sigma = table.given[table.kinds[0]], f"{table.kinds[0]}_sigma"
        sigma = f"{given}_sigma" if SCHEMA[given].has_sigma else sigma
        if fit.poor or (sigma, AUTO) in offer:
            offer = tuple(each for each in offer if each != (sigma, AUTO))
            if fit.dof >= _DOF_FOR_AUTO and getattr(self.options, sigma) is None and self.may_fit_sigmas:
                offer += ((sigma, AUTO),)
            elif getattr(self.options, sigma) != AUTO:
                blanks.append(f"they need a sigma that is large enough: fill in {flag(sigma)} SIGMA")
        if self.inputs.by_time:
            offer = tuple(each for each in offer if each[0] != "window")
            blanks.append("a track needs a time: fill in --column time=HEADER" * (table.clock is None))
        return Finding(offer, tuple(filter(None, blanks)))


def _may_be_unbiased(reading: _Reading) -> bool:
    """Return whether a reading is worth trying with no bias. Dates and times of day cannot be times of flight."""
    table = reading.measurements
    return "range" in table.kinds and table.notation is None and table.options.bias


def _singled_out(fits: Sequence[tuple[_Reading, Fit]], trials: int) -> tuple[_Reading, Fit] | None:
    """Return the best-supported reading, or the first that agrees with it. It is None if another could be right too."""
    enough = math.log10(max(trials, 1) / _MOST_LUCK)
    if not any(fit.evidence >= enough for _, fit in fits):
        return None
    best, fit = max(fits, key=lambda each: each[1].evidence)
    for other, its in fits:
        # A column of corrected or smoothed values fits best, but only the user knows which is meant.
        is_other_column = other.measured() != best.measured() and its.evidence >= enough
        if is_other_column or (its.evidence > fit.evidence - _DECISIVE and not its.agrees_with(fit)):
            return None
    return next(each for each in fits if each[1].agrees_with(fit) and each[1].evidence > fit.evidence - _DECISIVE)


def _with(options: Options, offer: Offer) -> Options:
    """The options, as they would be with the offer after them on the command line."""
    for name, text in offer:
        value: Any = text
        if text is None:
            name, value = name.removeprefix("no_"), not name.startswith("no_")
        elif name in ("column", "unit"):
            before, (key, _, text) = getattr(options, name) or {}, text.partition("=")
            value = {**before, key: (*before.get(key, ()), text) if name == "column" else text}
        elif text != AUTO and float in get_args(Options.__annotations__[name]):
            value = float(text)
        options = replace(options, **{name: value})
    return options
