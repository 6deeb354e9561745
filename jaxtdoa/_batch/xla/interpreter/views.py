"""Slices, squeezes and broadcasts, which are half of a program's operations, noted down instead of carried out.

A chain of them then costs one indexing, and an elementwise operation leaves the broadcasting to NumPy.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from ...._arrays import Shape


class Repeat(NamedTuple):
    """An axis that the source lacks, along which the values are all the same."""

    size: int


class View(NamedTuple):
    """An array, as a way to index another."""

    source: Hashable
    entries: tuple[int | range | Repeat, ...]
    """An integer picks one entry of an axis of the source, and a range keeps that axis."""
    source_shape: Shape

    @classmethod
    def whole(cls, source: Hashable, shape: Shape) -> "View":
        return cls(source, tuple(map(range, shape)), shape)

    @property
    def shape(self) -> Shape:
        return tuple(_size(entry) for entry in self.entries if not isinstance(entry, int))

    @property
    def compact_shape(self) -> Shape:
        """The shape that indexing gives, in which each repeated axis has a single entry."""
        return tuple(
            1 if isinstance(entry, Repeat) else len(entry) for entry in self.entries if not isinstance(entry, int)
        )

    def is_whole(self) -> bool:
        return self.entries == tuple(map(range, self.source_shape))

    def subscript(self) -> tuple[Any, ...]:
        """The index as NumPy takes it."""

        def part(entry: int | range | Repeat) -> Any:
            if isinstance(entry, range):
                return slice(entry.start, entry.stop, entry.step)
            return None if isinstance(entry, Repeat) else entry

        return (*map(part, self.entries), ...)

    def sliced(self, slices: Sequence[slice]) -> "View":
        entries = list(self.entries)
        for (place, entry), part in zip(self._axes(), slices):
            entries[place] = Repeat(len(range(entry.size)[part])) if isinstance(entry, Repeat) else entry[part]
        return self._replace(entries=tuple(entries))

    def squeezed(self, axes: Sequence[int]) -> "View":
        entries, visible = list(self.entries), self._axes()
        for place, entry in sorted((visible[axis] for axis in axes), reverse=True):
            entries[place : place + 1] = [] if isinstance(entry, Repeat) else [entry[0]]
        return self._replace(entries=tuple(entries))

    def broadcast(self, shape: Shape, axes: Sequence[int]) -> "View":
        """With its own axes at these places in `shape`. The places must rise."""
        entries: list[int | range | Repeat] = []
        places, filled = iter(axes), 0
        for entry in self.entries:
            if isinstance(entry, int):
                entries.append(entry)
                continue
            place = next(places)
            entries += map(Repeat, shape[filled:place])
            if _size(entry) == shape[place]:
                entries.append(entry)
            else:
                entries += [Repeat(shape[place])] if isinstance(entry, Repeat) else [entry[0], Repeat(shape[place])]
            filled = place + 1
        return self._replace(entries=(*entries, *map(Repeat, shape[filled:])))

    def _axes(self) -> list[tuple[int, range | Repeat]]:
        """Its own axes, each with its place among the entries."""
        return [(place, entry) for place, entry in enumerate(self.entries) if not isinstance(entry, int)]


def _size(entry: range | Repeat) -> int:
    return entry.size if isinstance(entry, Repeat) else len(entry)
