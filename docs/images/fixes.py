"""Draw fixes.png, the README's picture: a simulated drive out of an array of stations."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxtdoa as jt
from jaxtdoa import plot

jax.config.update("jax_enable_x64", True)

stations = jt.Stations([[0.0, 10], [55, -10], [120, 5], [105, 80], [15, 75]])
model = jt.Model(stations, [jt.Range(sigma=2.0)])
x = np.linspace(0, 135, 13)
truth = jt.State(np.column_stack([x, 38 + 17 * np.sin(x / 24)]), bias=25.0)
ranges = np.array(jt.simulate(jax.random.key(0), model, truth)[0])
ranges[6, 0] += 25  # An echo.

figure = Figure(figsize=(9.6, 3.7), layout="compressed")
left, right = figure.subplots(1, 2)
extent = (-25, 165, -22, 98)
plot.fixes(model, jt.solve(model, [ranges]), truth=truth, labels=list("ABCDE"), ax=left)
left.set(xlim=extent[:2], ylim=extent[2:], title="Fixes, each with a covariance and a status")
plot.bound_map(model, extent=extent, labels=list("ABCDE"), ax=right).set(title="The Cramér-Rao bound", ylabel="")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100, bbox_inches="tight")
