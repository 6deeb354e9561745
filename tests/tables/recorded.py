"""Recordings for the tests, written from the formats' descriptions and not by the libraries that read them."""

import json
import struct

import numpy as np


class Tones:
    """A noise-like signal that can be evaluated at any time, so that delays and rates need no interpolation."""

    def __init__(self, low, high, seed=0, count=300):
        rng = np.random.default_rng(seed)
        self.frequency, self.phase = rng.uniform(low, high, count), rng.uniform(0, 1, count)

    def __call__(self, time):
        cycles = (np.outer(time, self.frequency) + self.phase) % 1
        angle = (2 * np.pi * cycles).astype(np.float32)
        return 0.1 * (np.cos(angle).sum(-1) + 1j * np.sin(angle).sum(-1)) / np.sqrt(len(self.phase))


def kiwi_bytes(iq, stamps, ages=0, nominal=12001):
    """`iq` has a row for each block, and `stamps` the seconds of the week at each one's first sample."""
    body = b""
    for block, stamp, age in zip(iq, stamps, np.broadcast_to(ages, len(iq))):
        second, nanosecond = divmod(round(stamp * 1e9), 10**9)
        data = (np.column_stack([block.real, block.imag]) * 2**15).round().astype("<i2").tobytes()
        body += b"kiwi" + struct.pack("<IBBII", 10, age, 0, second % 604_800, nanosecond)
        body += b"data" + struct.pack("<I", len(data)) + data
    form = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, 1, 2, nominal, 4 * nominal, 4, 16)
    return b"RIFF" + struct.pack("<I", len(form) + len(body)) + form + body


def save_sigmf(stem, iq, rate, captures=({},), datatype="cf32_le", **fields):
    """`iq` is (samples,) or (samples, channels). The keys of `captures` and `fields` lack their `core:`."""
    parts = np.stack([iq.real, iq.imag], -1)
    stored = {
        "cf32_le": lambda: parts.astype("<f4"),
        "ci16_be": lambda: (parts * 2**15).round().astype(">i2"),
        "cu8": lambda: (parts * 128 + 128).round().astype("u1"),
    }
    stem.with_suffix(".sigmf-data").write_bytes(stored[datatype]().tobytes())
    fields |= {"datatype": datatype, "sample_rate": rate, "version": "1.2.0", "num_channels": iq.size // len(iq)}
    named = [{f"core:{name}": value for name, value in each.items()} for each in (fields, *captures)]
    metadata = {"global": named[0], "captures": [{"core:sample_start": 0} | each for each in named[1:]]}
    (path := stem.with_suffix(".sigmf-meta")).write_text(json.dumps(metadata | {"annotations": []}))
    return path
