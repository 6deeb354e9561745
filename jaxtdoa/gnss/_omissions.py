"""The count of measurements that are left out, by reason."""

from collections import Counter

import polars as pl


class Omissions:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def count(self, reason: str, measurements: int) -> None:
        if measurements:
            self._counts[reason] += measurements

    def keep(self, rows: pl.DataFrame, condition: pl.Expr | pl.Series, otherwise: str) -> pl.DataFrame:
        """The rows for which the condition is true. The others are counted."""
        kept = rows.filter(condition)
        self.count(otherwise, rows.height - kept.height)
        return kept

    def __str__(self) -> str:
        return "; ".join(f"{count:,} {reason}" for reason, count in self._counts.most_common())
