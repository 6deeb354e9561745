"""Letting stations that are never heard near each other share one pass of the smoother.

What a station's error does to a track dies away from the epochs that hear it. So one pass can serve a whole set of
stations, a colour, if they are heard far enough apart. That is how a sparse Jacobian is found by few differences. The
number of passes then grows with the stations that are heard together, and not with all those along a track.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..series import neighbours

FEW = 16  # With at most this many stations, each gets its own pass, which is exact.


class Colouring(NamedTuple):
    colours: Int[np.ndarray, "tracks stations"]
    passes: int
    """How many colours there are."""

    def owners(self, labels: np.ndarray, heard: np.ndarray) -> Int[np.ndarray, "tracks epochs colours"]:
        """For each epoch and colour, the station of that colour that is heard nearest in time; or −1 if it has none."""
        labels, epochs = np.broadcast_to(labels, heard.shape), np.arange(heard.shape[1])
        in_slots, owners = np.take_along_axis(self.colours[:, None], labels, 2), []
        for colour in range(self.passes):
            station = np.where(heard & (in_slots == colour), labels, -1).max(-1)
            before, after = neighbours(station >= 0)  # pyright: ignore
            nearest = np.clip(np.where(epochs - before <= after - epochs, before, after), 0, epochs[-1])
            owners.append(np.take_along_axis(station, nearest, 1))
        return np.stack(owners, -1)


def find_colouring(
    labels: Int[np.ndarray, "tracks epochs slots"], heard: Bool[np.ndarray, "tracks epochs slots"], count: int, gap: int
) -> Colouring | None:
    """Colour `count` stations, so that two share a colour only if they are never heard within `gap` epochs.

    It is None where that would not halve the passes.
    """
    if count <= FEW:
        return None
    colours, blocks = np.zeros((len(heard), count), np.int32), np.arange(heard.shape[1])[:, None] // gap
    for own, names, mask in zip(colours, np.broadcast_to(labels, heard.shape), heard):
        active = np.zeros((count, blocks[-1, 0] + 3), bool)
        active[names[mask], np.broadcast_to(blocks + 1, mask.shape)[mask]] = True
        taken = np.zeros(
            (count // 2 + 1, active.shape[1]), bool
        )  # By colour, the blocks that it is heard in or beside.
        for station in np.argsort(active.argmax(1), kind="stable"):
            places = np.flatnonzero(active[station])
            own[station] = colour = taken[:, places].any(1).argmin()
            if colour == count // 2:
                return None
            taken[colour, np.concatenate([places - 1, places, places + 1])] = True
    return Colouring(colours, int(colours.max()) + 1)
