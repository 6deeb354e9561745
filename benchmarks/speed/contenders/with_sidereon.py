"""A loop over `sidereon`'s compiled source locator. At a speed of 1, its times are ranges."""

import sidereon

from ..scene import RANGE_SIGMA, Scene
from .contract import Fixes, Solver, from_loop


def prepare(scene: Scene) -> Solver:
    _, observed = scene.with_bias()
    sensors = [sidereon.Sensor(position) for position in scene.position]
    options = sidereon.SourceLocateOptions(timing_sigma_s=RANGE_SIGMA, ftol=1e-2, include_influence=False)

    def read(result: list[sidereon.SourceSolution]) -> Fixes:
        return from_loop([(fix.position_m, fix.covariance.state, fix.njev) for fix in result])

    return Solver(lambda: [sidereon.locate_source(sensors, seen, 1.0, options) for seen in observed], read)
