"""One or several files or frames, as one table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from .._columns import AXES, GEODETIC, STAND_INS, TARGET_COLUMNS, TIMES
from .._errors import Origin, TableError, listed, quoted
from .._files.gnss import IMPLIED, has_gnss_convention
from .._files.labels import as_type
from .._files.table import LINE, Table
from .._files.timestamps import DAY, EXACT
from .._options import Options
from .._plan import Layout
from .._refusals import Unclear
from .wide import common_type


@dataclass(frozen=True)
class Gathered:
    """The joined table, with what is needed from its files to group the rows into fixes."""

    table: Table
    layouts: Sequence[Layout]
    options: Options  # including any that the files' format implies
    gps_time: bool = False

    @property
    def by_rows(self) -> bool:
        """Whether each line is an epoch: the files are wide, and do not split the stations of an epoch between them."""
        stations = [set(layout.pairs) for layout in self.layouts]
        kinds = {frozenset(layout.wide) for layout in self.layouts}
        return len(kinds) == 1 and bool(set.intersection(*stations))


def gather(parts: Sequence[tuple[Table, Layout]], options: Options, notes: list[str]) -> Gathered:
    """Join the tables of several files, each of which may have had its own format, header and units."""
    if all(table.rows.is_empty() for table, _ in parts):
        raise parts[0][0].origin.error("there are no rows below the header", parts[0][0].header_line)
    notes.extend(table.origin.message("it has no rows") for table, _ in parts if table.rows.is_empty())
    tables, layouts = zip(*(part for part in parts if not part[0].rows.is_empty()))
    _refuse_unlike(tables, layouts)
    implied = dict(layouts[0].sheet.implied)
    if gnss := any(has_gnss_convention(layout.sheet) for layout in layouts):
        implied |= IMPLIED
    return Gathered(tables[0] if len(tables) == 1 else _stack(tables), layouts, replace(options, **implied), gnss)


def _refuse_unlike(tables: Sequence[Table], layouts: Sequence[Layout]) -> None:
    """Refuse files that give the same quantity in different forms, as those cannot be joined into one table."""
    first, timed = tables[0], [table for table in tables if table.among(*TIMES)]
    doubtful = [table for table in timed if table.notation == "date whose day or month may be first"]
    firsts = (time for table in timed if table.notation for time in table.rows["toa"].drop_nulls().head(1))
    if doubtful and len({time // DAY for time in firsts}) > 1:
        cause = "in its toa the day or the month may be first, and not all files are of that day"
        raise doubtful[0].origin.error(f"{cause}; give --dates day-first, month-first or year-first")
    for table in timed:
        if table.notation != timed[0].notation:
            forms = [f"a {each.notation}" if each.notation else "a number" for each in (table, timed[0])]
            raise table.origin.error(f"its toa is {forms[0]}, but that of {timed[0].origin.name} is {forms[1]}")
    types = [table.rows[table.among(*TIMES)[0]].dtype for table in timed]
    if pl.Float32 in types and len(set(types)) > 1:  # The rounding could not be judged once they are joined.
        cause = "its times are stored as Float32, but not those of all the others; store them alike"
        raise timed[types.index(pl.Float32())].origin.error(cause)
    for kind, names in STAND_INS.items():
        givers = {name: table.origin.name for name in (kind, *names) for table in tables if name in table}
        if len(givers) > 1:
            raise first.origin.error(f"{listed(givers)} cannot be mixed, as in {listed(givers.values())}")
    for names in ((*AXES, *GEODETIC), ("station",)):
        for table in tables:
            own, other = (sorted(each.among(*names)) for each in (table, first))
            if own != other and ("station" in names or (own and other)):
                mine, theirs = listed(own) or "no label", listed(other) or "none"
                raise Unclear(table, f"it gives the station by {mine}, but {first.origin.name} by {theirs}")
    for layout in layouts:
        for name in ("time", "epoch"):
            if len({layouts[0].time_scale(name), layout.time_scale(name)} - {None}) > 1:
                raise layout.sheet.origin.error(f"its time is in a different unit from that of {first.origin.name}")
        if layout.sheet.implied != layouts[0].sheet.implied:
            cause = f"its format implies other options than that of {first.origin.name}; solve them apart"
            raise layout.sheet.origin.error(cause)


def _stack(tables: Sequence[Table]) -> Table:
    first = tables[0]
    names = {name for table in tables for name in table.rows.columns}
    common = {name: common_type([table.rows[name].dtype for table in tables if name in table]) for name in names}
    common |= {name: EXACT for name in TIMES if common.get(name) == pl.String}
    frames, origins, start = [], [], 0
    for table in tables:
        rows = pl.DataFrame([as_type(column, common[column.name]) for column in table.rows])
        frames.append(rows.with_columns(pl.col(LINE) + start))
        origins.append((start, table.origin))
        start += table.rows[LINE][-1] + 1
    origin = Origin(f"{first.origin.name} and {len(tables) - 1:,} more", first.origin.unit, tuple(origins))
    return replace(
        first,
        rows=pl.concat(frames, how="diagonal", rechunk=True),
        origin=origin,
        guessed_encoding=any(table.guessed_encoding for table in tables),
        epsilon={name: epsilon for table in tables for name, epsilon in table.epsilon.items()},
        notation=next((table.notation for table in tables if table.notation), None),
    )


def check_options_used(layouts: Sequence[Layout], options: Options, notes: list[str], alone: bool) -> None:
    """Report any `--column` or `--unit` that matched nothing.

    Unless the tables are `alone`, it may be for the targets.
    """
    claimed = {pair for layout in layouts for pair in layout.claimed}
    sheets = list({layout.role: layout.sheet for layout in layouts}.values())
    measured = any(layout.role == "measurements" for layout in layouts)
    for name, texts in (options.column or {}).items():
        for text in texts:
            if (name, text) in claimed or not text:
                continue
            if measured and (alone or name not in TARGET_COLUMNS):
                others = "".join(f"; {sheet.origin.name} has {listed(sheet.cells)}" for sheet in sheets[1:])
                raise TableError(f"{Unclear(sheets[0], f'no header fits --column {name}={text}')}{others}")
            notes.append(sheets[-1].origin.message(f"it has no {name} under {quoted(text)}, which --column names"))
    for name in options.unit or {}:
        used = any(name in layout or name in layout.spare for layout in layouts)
        if not used and (alone or name not in TARGET_COLUMNS):
            notes.append(f"--unit {name} converts nothing, as no column is read as '{name}'")
