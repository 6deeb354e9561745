"""Fixes a second against the size of the batch."""

from pathlib import Path

from matplotlib import colormaps
from matplotlib.figure import Figure

from .case import Case, Measurement, Results
from .contenders import COLD, NEAR


def draw(results: Results, cases: list[Case], path: Path) -> None:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, colour in zip(dict.fromkeys(case.contender for case in cases), colormaps["tab10"].colors):
        found = [results[case] for case in cases if case.contender == name]
        if points := [(one.targets, one.rate) for one in found if isinstance(one, Measurement)]:
            style = {"linewidth": 3, "zorder": 3} if name in (NEAR, COLD) else {"linewidth": 1.2, "markersize": 3}
            axes.loglog(*zip(*points), marker="o", label=name, color=colour, **style)
    title = f"{cases[0].problem.capitalize()}, {cases[0].stations} stations, {cases[0].precision}, with covariance"
    axes.set(title=title, xlabel="targets in a call", ylabel="fixes a second")
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
