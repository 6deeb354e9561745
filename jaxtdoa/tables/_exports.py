"""The public names of `jaxtdoa.tables`."""

from ._errors import TableError
from ._files import write_table
from ._jobs.calibrate_table import calibrate_table
from ._jobs.delays.delays_table import delays_table
from ._jobs.inspect_table import Inspection, inspect_table
from ._jobs.map_table import map_table
from ._jobs.place_table import place_table
from ._jobs.simulate_table import simulate_table
from ._jobs.solve_table import solve_table
from ._jobs.survey_table import survey_table
from ._jobs.sync.sync_table import sync_table
from ._jobs.track_table import track_table
from ._options import list_options
from ._report import Report

__all__ = [
    "Inspection",
    "Report",
    "TableError",
    "calibrate_table",
    "delays_table",
    "inspect_table",
    "list_options",
    "map_table",
    "place_table",
    "simulate_table",
    "solve_table",
    "survey_table",
    "sync_table",
    "track_table",
    "write_table",
]
