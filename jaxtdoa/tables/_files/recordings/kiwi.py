"""A KiwiSDR's IQ, as `kiwirecorder --kiwi-wav` saves it: a WAV file with a GPS stamp before each block of samples.

The rate in its header is nominal, and off by some parts in 100,000. So the samples' times come from the stamps alone.
"""

import os
import re
import struct
from fractions import Fraction
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from ..._errors import Origin
from ..table import reading
from .recording import Recording, Samples, Stretch, check_rate, cut_off

WEEK = 7 * 86_400

# The RIFF header with the format, and then the first block's stamp and size.
_HEADER = struct.Struct("<4s4x8sIHHI6xH4sI10x4sI")
_FIRST_BLOCK = 36
_STAMP = [("mark", "S4"), ("size", "<u4"), ("age", "u1"), ("spare", "u1"), ("second", "<u4"), ("nanosecond", "<u4")]
_BYTES_PER_SAMPLE = 4
# Receivers send 512 samples in a block. A header that claims a thousand times more is damaged.
_MOST_BLOCK_BYTES = 2**21
_BYTES_AT_A_TIME = 2**24
# A stamp's age is the seconds since the receiver's last GPS solution. From this value up, there is no usable solution.
_NO_SOLUTION = 252
# A solution comes every few seconds. After this many, a crystal that is 0.1 ppm off has lost about a kilometre.
_OLD_SOLUTION = 30
# The share by which the true rate may differ from the nominal one, which may be 12,000 Hz for 12,001.2.
_RATE_TOLERANCE = 1e-3
# The tolerance of a stamp, in seconds. Neighbouring stamps agree to a tenth of it, and a lost sample is 25 times
# larger.
_STAMP_TOLERANCE = 2e-6
# Fewer stamps in a row than this may agree by chance, as the stale ones at the start can.
_LEAST_RUN = 4
# The recorder names its files by the time, the frequency in Hz and the station.
_FREQUENCY = re.compile(r"\d{8}T\d{6}Z_(\d{1,11})_")


def is_kiwi(head: bytes) -> bool:
    return head[:4] == b"RIFF" and head[_FIRST_BLOCK : _FIRST_BLOCK + 4] == b"kiwi"


def open_kiwi(path: str) -> Recording:
    """Open a KiwiSDR file. Blocks with stale stamps or no GPS solution are left out, and lost blocks become gaps."""
    origin = Origin(path)
    with reading(origin, "a KiwiSDR's IQ"):
        nominal, block = _layout(path, origin)
        stamps, is_whole = _read_stamps(path, block)
    length = block["iq"].shape[0] // 2
    if len(stamps) < _LEAST_RUN:
        raise origin.error(f"it is cut off after {len(stamps)} blocks of samples, which is too few to use")
    solved = np.flatnonzero((stamps["age"] < _NO_SOLUTION) & (stamps["second"] <= WEEK))
    if len(solved) < _LEAST_RUN:
        raise origin.error("its receiver had no GPS solution, so the times of its samples are not known")
    start = int(stamps["second"][solved[len(solved) // 2]])
    # Counted from a stamp in the middle, and through the end of a week.
    seconds = (stamps["second"].astype(np.int64) - start + WEEK // 2) % WEEK - WEEK // 2 + stamps["nanosecond"] * 1e-9
    runs, period = _runs(solved, seconds, length / nominal)
    if not runs:
        raise origin.error(f"its GPS stamps do not advance at its rate of {nominal:g} Hz, so its times are not known")

    named = _FREQUENCY.search(os.path.basename(path))
    centre = float(named[1]) if named else None
    stretches = [
        Stretch(np.append(run, run[-1] + 1.0) * length, np.append(seconds[run], seconds[run[-1]] + period), centre)
        for run in runs
    ]
    faults = [] if is_whole else [cut_off(len(stamps) * period)]
    faults += _doubts(stamps["age"][np.concatenate(runs)], len(stamps), stretches, period)

    def read(first: int, count: int) -> Samples:
        skipped, within = divmod(first, length)
        with reading(origin, "a KiwiSDR's IQ"):
            offset = _FIRST_BLOCK + skipped * block.itemsize
            blocks = np.fromfile(path, block, -(-(within + count) // length), offset=offset)
            iq = (blocks["iq"].astype(np.float32) / 2**15).view(np.complex64).ravel()
            return iq[within : within + count].reshape(count, 1)

    return Recording(path, length / period, 1, True, stretches, read, start=Fraction(start), clock="GPS", faults=faults)


def _layout(path: str, origin: Origin) -> tuple[float, np.dtype]:
    """The nominal rate, and the form of one block with its stamp."""
    with open(path, "rb") as stream:
        head = stream.read(_HEADER.size)
    if len(head) < _HEADER.size:
        raise origin.error("it is cut off before its first samples")
    *form, rate, bits, _, stamp_bytes, mark, size = _HEADER.unpack(head)
    if (*form, bits, stamp_bytes, mark) != (b"RIFF", b"WAVEfmt ", 16, 1, 2, 16, 10, b"data"):
        raise origin.error("it has a KiwiSDR's stamps, but not its 16-bit IQ; record it with -m iq --kiwi-wav")
    if size % _BYTES_PER_SAMPLE or not 0 < size <= _MOST_BLOCK_BYTES:
        raise origin.error(f"it is damaged: its first block claims {size:,} bytes")
    return check_rate(rate, origin), np.dtype([*_STAMP, ("data", "S4"), ("bytes", "<u4"), ("iq", "<i2", (size // 2,))])


def _read_stamps(path: str, block: np.dtype) -> tuple[np.ndarray, bool]:
    """Return the stamps of the blocks before the first damaged one, and whether those blocks make up the whole file."""
    parts, names = [np.zeros(0, _STAMP)], [name for name, _ in _STAMP]
    with open(path, "rb") as stream:
        stated = int.from_bytes(stream.read(_FIRST_BLOCK)[4:8], "little") + 8
        while len(blocks := np.fromfile(stream, block, _BYTES_AT_A_TIME // block.itemsize)):
            sound = (
                (blocks["mark"] == b"kiwi") & (blocks["data"] == b"data") & (blocks["bytes"] == block["iq"].itemsize)
            )
            parts.append(blocks[names][np.logical_and.accumulate(sound)].astype(_STAMP))
            if not sound.all():
                break
    stamps = np.concatenate(parts)
    return stamps, _FIRST_BLOCK + len(stamps) * block.itemsize >= max(stated, os.path.getsize(path))


def _runs(
    solved: Int[np.ndarray, " blocks"], seconds: Float[np.ndarray, " stamps"], nominal: float
) -> tuple[list[Int[np.ndarray, " run"]], float]:
    """Return the runs of blocks whose stamps advance at the usual period, in order of time, and that period."""
    steps = np.diff(seconds[solved]) / np.diff(solved)
    likely = steps[np.abs(steps / nominal - 1) < _RATE_TOLERANCE]
    if not len(likely):
        return [], nominal
    period = float(np.median(likely))
    breaks = np.abs(steps - period) * np.diff(solved) > _STAMP_TOLERANCE
    runs: list[Int[np.ndarray, " run"]] = []
    for run in np.split(solved, np.flatnonzero(breaks) + 1):
        # A stamp that lies before those of the last run is stale.
        run = run[seconds[run] > seconds[runs[-1][-1]]] if runs else run
        if len(run) >= _LEAST_RUN:
            runs.append(run)
    if runs:
        period = sum(seconds[run[-1]] - seconds[run[0]] for run in runs) / sum(run[-1] - run[0] for run in runs)
    return runs, float(period)


def _doubts(ages: Int[np.ndarray, " blocks"], blocks: int, stretches: list[Stretch], period: float) -> list[str]:
    """Describe the faults in a file's stamps. The first stamp or two are always stale, so those are not reported."""
    doubts = []
    gaps = sum(max(after.time[0] - before.time[-1], 0) for before, after in pairwise(stretches))
    if gaps > period / 2:
        doubts.append(f"its GPS stamps show gaps of {gaps:.3g} s in all, which are taken as silence")
    elif (unused := blocks - sum(each.time[-1] - each.time[0] for each in stretches) / period) > _LEAST_RUN:
        doubts.append(
            f"{unused * period:.3g} s of it have stamps that are stale or lack a GPS solution, and are left out"
        )
    if ages.max() > _OLD_SOLUTION:
        doubts.append(f"its last GPS solution was up to {ages.max()} s old, so its times may be microseconds off")
    return doubts
