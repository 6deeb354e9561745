"""Checking the contenders against each other, through one of them: NumPy, in float64, run to full convergence."""

import numpy as np

from .case import Agreement
from .contenders.contract import Fixes, from_states
from .contenders.with_numpy import refine
from .scene import Scene

# A coordinate must agree to this share of its standard deviation, and a covariance to this share of the product of two.
TOLERANCE = 0.02
ENOUGH = 0.99  # The share of fixes that must agree. In poor geometry a few targets have two minima, or none.
SAMPLE = 2**14  # This many ranges are checked, from targets that are spread evenly through the batch.


def check(scene: Scene, fixes: Fixes) -> Agreement:
    targets = len(scene.start)
    rows = np.linspace(0, targets - 1, min(targets, SAMPLE // len(scene.position))).astype(int)
    rows = rows[scene.sound[rows]]
    sample = scene.select(rows)
    state, covariance, _ = refine(sample, *sample.with_bias(), last_step=1e-6)
    deviation = np.sqrt(np.einsum("tii->ti", covariance))
    expected, sigma = from_states(state), from_states(deviation)

    error = np.abs((fixes.position[rows] - expected.position) / sigma.position).max(axis=1)
    if fixes.velocity is not None:
        error = np.maximum(error, np.abs((fixes.velocity[rows] - expected.velocity) / sigma.velocity).max(axis=1))
    agree = error < TOLERANCE
    if fixes.covariance is not None:
        block = np.s_[:, : scene.start.shape[1], : scene.start.shape[1]]
        scale = deviation[:, :, None] * deviation[:, None, :]
        agree &= (np.abs(fixes.covariance[rows][block] - covariance[block]) < TOLERANCE * scale[block]).all(axis=(1, 2))
    steps = None if fixes.steps is None else float(fixes.steps[rows].mean())
    return Agreement(float(agree.mean()), float(error.max()), steps, fixes.covariance is not None)
