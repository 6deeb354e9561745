"""The limits on the size of a table. A larger one is refused before the work that would exhaust memory."""

# Tables are held in memory. Several files count together, and a line of a wide table counts as one row for each
# station. Both limits are about ten times a day of GNSS data at 1 Hz.
MAX_BYTES = 4 * 2**30
MAX_ROWS = 40_000_000

# A gzip file inside a zip archive has two layers. There must be a limit, as an archive can be made to contain itself.
MAX_ARCHIVE_LAYERS = 3

# The depth to which objects and lists may be nested. The most elaborate network servers write about ten levels.
MAX_JSON_DEPTH = 64

# A JSON list of up to this many values gives a column for each. A longer one is a waveform, and gives none.
MAX_SPREAD_ITEMS = 100

# This is Excel's limit too. The cost of every row grows with the width of the header.
MAX_COLUMNS = 16_384

# A sheet is held as a dense rectangle, however few of its cells are filled.
MAX_SHEET_CELLS = 100_000_000

# The largest receiver networks see one signal at some hundreds of stations.
MAX_STATIONS_PER_FIX = 10_000

# Each clock is an unknown of every fix. All satellite systems on all their bands come to about twenty.
MAX_CLOCKS = 32

# The number of rows that are searched for the header, which may lie below titles and export details.
MAX_TITLE_ROWS = 200

# A track is solved all at once, with every epoch padded to the size of its largest one.
MAX_TRACK_SLOTS = 40_000_000

# The number of points along each side of a map. A million points in all is finer than any screen.
MAX_GRID = 1000

# Placement holds the bound's gradient for every target and station, in each of its starts.
MAX_PLACED_STATIONS = 200
MAX_PLACEMENT_PAIRS = 500_000

# This is the limit of `jaxtdoa.survey`, whose checks factor dense matrices over all the stations' coordinates.
MAX_SURVEYED_STATIONS = 500

# For each knot, the fit of the clocks holds dense matrices over all the stations.
MAX_SYNCHRONISED_STATIONS = 1000

# Every pair of stations is correlated, and each event has its row of results in memory.
MAX_RECORDED_STATIONS = 256
MAX_EVENTS = 500_000

# Calibration holds several matrices for each fix, with a row and a column for each measurement: about 3 GiB.
MAX_CALIBRATED_STATIONS = 1000
MAX_CALIBRATION_CELLS = 30_000_000
