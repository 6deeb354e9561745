"""The fine fit: smooth curves for what the rough clocks leave, and on request the stations' positions and the speed.

The knots start far apart, and are refined until the curves follow the clocks. Each pass weights the ties by Cauchy's
loss at the noise that the previous pass found, so that ever smaller outliers lose their influence.
"""

from collections.abc import Callable

import numpy as np

from ...._analysis.clocks.posterior import CurvePosterior
from ...._analysis.clocks.wander import better_wander
from .detections import (
    BeaconNetwork,
    Detections,
    Metres,
)
from .equations import ClockEquations
from .fitted import FittedClocks
from .rough import RoughClocks, Ties

# The passes end when the corrections move by less than this share of the noise, in the root mean square.
_SETTLED, _MOST_PASSES = 0.05, 40
# The logarithms of the median wander, and of every station's noise, must also change by less than these.
_STEADY_WANDER, _STEADY_NOISE = 0.2, 0.05


def fit_clocks(
    detections: Detections,
    ties: Ties,
    rough: RoughClocks,
    network: BeaconNetwork,
    earlier: FittedClocks | None,
    advance: Callable[[int], None],
) -> FittedClocks:
    """Fit the clocks to the ties of the placed pieces.

    The fit starts from `earlier`, which may have had other pieces.
    """
    equations = ClockEquations(detections, ties, rough, network)
    position, wander, cells = network.position, None, 1
    misfit, noise = equations.lead - equations.lengths(position)[0], None
    if earlier is not None:
        position, wander, cells = earlier.position, earlier.wander, len(earlier.posterior.curves.knots) - 1
        misfit, noise = equations.misfit_of(earlier), earlier.noise
    weigher = equations.weigher()
    noise, weighed = weigher.weigh(misfit, noise, np.zeros(detections.stations))
    gain, slowness, passes = np.zeros(len(misfit)), np.zeros(len(misfit)), 0
    while True:
        # One damped Gauss-Newton step, at the present weights, wander and knots.
        curves = equations.curves(cells)
        wander = equations.bounded(wander, curves, noise)
        rows, values, root = equations.rows(curves, position, slowness, weighed.weight)
        prior, damping = equations.prior(curves, wander, noise), equations.curvature(position, weighed)
        posterior = CurvePosterior(curves, rows, prior._replace(statics=prior.statics + damping))
        shifts = equations.shifts(position)
        unknowns = posterior.solve((values - gain) * root, np.concatenate([np.zeros(curves.size), damping * shifts]))
        of_curves, statics = np.split(unknowns, [curves.size])
        position, gain = equations.moved(statics), equations.gain(curves, unknowns)
        if network.speed_sigma is not None:
            slowness = equations.slowness(curves).of(unknowns)

        # Update the noise, the weights and the wander from this step's residuals.
        fitted, roughness = (rows.curves @ of_curves + rows.statics @ statics) / root, posterior.roughness(unknowns)
        decided = np.bincount(equations.clock, roughness[1] + 2, len(wander))[:-1]
        old_noise, old_weighed, old_wander = noise, weighed, wander
        noise, weighed = weigher.weigh(values - gain - fitted, noise, decided)
        wander = better_wander(wander, roughness, equations.clock, slice(0, -1))
        finer = min(equations.cells_wanted(curves, cells, wander, noise, weighed), equations.most_cells)
        passes += 1
        advance(1)

        moves = (weighed.residual - old_weighed.residual) / noise[equations.station]
        moves = moves[weighed.inlier & old_weighed.inlier]
        # This is the positions' step in units of the prior's sigma, enlarged by the most that the damping can have
        # shortened it.
        step = np.abs(statics - shifts) * (prior.statics + damping) / np.sqrt(prior.statics)
        settled = (
            finer <= cells
            and moves @ moves <= _SETTLED**2 * len(moves)
            and step.max(initial=0) < _SETTLED
            and np.median(np.abs(np.log(equations.bounded(wander, curves, noise) / old_wander))) < _STEADY_WANDER
            and np.abs(np.log(noise / old_noise)).max() < _STEADY_NOISE
        )
        if settled or passes == _MOST_PASSES:
            break
        cells = max(cells, finer)
        del posterior, rows  # The next factorisation needs their memory.
    speed_misfit = _speed_misfit(posterior, equations.lengths(position)[0] * root, weighed.residual * root)
    return FittedClocks(
        rough=rough,
        curve=equations.curve_of_piece,
        origin=equations.origin,
        network=network,
        posterior=posterior,
        unknowns=unknowns,
        position=position,
        noise=noise,
        wander=wander,
        ties=ties,
        residual=weighed.residual,
        inlier=weighed.inlier,
        speed_misfit=speed_misfit,
    )


def _speed_misfit(posterior: CurvePosterior, lengths: Metres, residual: Metres) -> tuple[float, float]:
    """Run a score test for a wrong speed, on the part of the path lengths that the other unknowns cannot absorb."""
    left = posterior.residuals(lengths, posterior.solve(lengths))
    information, score = left @ lengths, left @ residual
    if not information > 1e-6 * (lengths @ lengths) or not residual.any():
        return 0, 0
    return float(score / information), float(score**2 / information / (residual @ residual))
