"""Which levels are to be fitted, and what each means for a table's columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ..._checked.measurement_table import Measurements
from ..._columns import DIFFERENCES, SCHEMA
from ..._options import flag
from ..job import EXPECTED


@dataclass(frozen=True)
class Level:
    """One option that is `auto`. Until they are scaled, the sigmas of its kinds give only the ratios between rows."""

    option: str
    kinds: tuple[str, ...]

    @property
    def unit(self) -> str:
        """The option's unit. For a bearing it differs from the unit of the kind, which is an azimuth."""
        return str(SCHEMA[self.option].unit)

    def typical(self, table: Measurements) -> float:
        """The median sigma of its measurements, in the kinds' own unit. It is NaN if there are none."""
        sigmas = np.concatenate(
            [table.rows[f"{kind}_sigma"].filter(table.rows[kind].is_not_null()).to_numpy() for kind in self.kinds]
        )
        sigmas = sigmas[(sigmas > 0) & (sigmas < np.inf)]
        return float(np.median(sigmas)) if len(sigmas) else np.nan

    def for_user(self, sigma: float) -> float:
        """Convert a sigma from the kinds' unit to the option's unit."""
        return sigma / SCHEMA[self.option.removesuffix("_sigma")].sigma_factor


def wanted_levels(table: Measurements, notes: list[str]) -> list[Level]:
    """Return the levels for which the table has measurements. Any other option that is `auto` gets a note."""
    levels = []
    for option in table.options.fitted_sigmas:
        kinds = tuple(kind for kind in table.kinds if _option_of(table, kind) == option)
        name = option.removesuffix("_sigma")
        if any(table.rows[kind].is_not_null().any() for kind in kinds):
            levels.append(Level(option, kinds))
        elif kinds or name not in EXPECTED:  # `Job.read` has already noted the others.
            notes.append(f"{flag(option)} auto is left out, as no measurement takes its sigma from it")
    return levels


def scaled(table: Measurements, levels: Sequence[Level], factors: Sequence[float]) -> Measurements:
    """The table with each level's sigmas multiplied by its factor."""
    columns = [pl.col(f"{kind}_sigma") * float(by) for level, by in zip(levels, factors) for kind in level.kinds]
    return replace(table, rows=table.rows.with_columns(columns))


def _option_of(table: Measurements, kind: str) -> str:
    """Return the option that sets a kind's sigmas."""
    column = table.given[kind]
    own = f"{column if SCHEMA[column].has_sigma else kind}_sigma"
    plain = kind.removesuffix("_difference")
    # If the differences have a sigma column of their own, and the table also has the plain kind, the plain option
    # applies only to that.
    has_own = getattr(table.options, own) is not None or (own in table.headers and plain in table.kinds)
    return f"{plain}_sigma" if kind in DIFFERENCES and not has_own else own
