"""How many tracks have an `OK` epoch that is over ten sigmas from the truth, in families of awkward scenes.

    python -m benchmarks.tracks.sweep [WORD...] [--tracks 200] [--seed 0]

Words choose the families whose names have them all, as in `2D bias filtered`. The distance is the position's
Mahalanobis distance. The judge is the simulated truth.
"""

import argparse
import itertools
import time
import warnings
import zlib
from typing import NamedTuple

import jax
import numpy as np

import jaxtdoa as jt

from . import families
from .families import Scene

WRONG = 10.0  # Sigmas.
SETTLING = 12  # Epochs that a track is given at its start, and on each side of a stretch with fewer stations.
LOSSES = {"Huber": jt.Huber, "Cauchy": jt.Cauchy, "Nlos": jt.Nlos}


class Family(NamedTuple):
    axes: int
    kind: str
    remedy: str
    """`plain`, or for data with outliers a loss's name or `exclude`."""
    causal: bool
    fitted: bool
    scene: Scene

    def __str__(self) -> str:
        way, level = "filtered" if self.causal else "smoothed", "fitted" if self.fitted else "given"
        return f"{self.axes}D, {self.kind}, {self.remedy}, {way}, {level}, {self.scene}"

    @property
    def is_sound(self) -> bool:
        """Whether nothing in it excuses a status other than `OK`."""
        return self.scene.layout == "room" and self.scene.heard is None and self.remedy == "plain"


def _scenes(axes: int, kind: str, remedy: str, fitted: bool) -> list[Scene]:
    has_bias = kind in ("bias", "pairs")
    fewest = 2 if kind == "bearings" else axes + has_bias
    scenes = [Scene("room"), Scene("flat"), Scene("outside"), Scene("room", fewest, "end")]
    scenes.append(Scene("room", fewest - 1, "middle"))
    if remedy != "plain":
        return scenes
    if fitted:
        rests = [Scene("room", heard, "middle", motion="strays") for heard in (0, 1)]
        return [*scenes, *rests, Scene("room", motion="sets off"), Scene("room", 0, "middle")]
    scenes += [Scene("arc"), Scene("corridor")]
    scenes += [Scene("room", *case) for case in itertools.product((3, 2, 1), ("start", "middle", "end"))]
    if not has_bias:
        scenes += [Scene("room", in_turn=True), Scene("flat", in_turn=True), Scene("room", 2, "end", in_turn=True)]
    return list(dict.fromkeys(scenes))


def all_families() -> list[Family]:
    """Those that share compiled code stand together."""
    models = [(axes, kind, "plain") for axes in (2, 3) for kind in ("ranges", "bias", "rates", "pairs")]
    models += [(2, "bearings", "plain"), (2, "clock", "plain"), (2, "lasting", "plain")]
    models += [(2, "ranges", remedy) for remedy in (*LOSSES, "exclude")] + [(3, "bias", "Nlos")]
    return [
        Family(axes, kind, remedy, causal, fitted, scene)
        for axes, kind, remedy in models
        for causal, fitted in itertools.product((False, True), repeat=2)
        if not (causal and fitted) or (kind, remedy) == ("ranges", "plain")
        for scene in _scenes(axes, kind, remedy, fitted)
    ]


def simulate(family: Family, count: int, seed: int) -> tuple[families.Draw, list[np.ndarray], np.ndarray | None]:
    """The tracks, their observations, and for `pairs` the two stations of each."""
    rng = np.random.default_rng([seed, zlib.crc32(str(family).encode())])
    drawn = families.draw(family.scene, family.axes, family.kind in ("bias", "pairs", "clock"), count, rng)
    return drawn, *families.measure(drawn, family.kind, family.remedy != "plain", rng)


def run(family: Family, count: int, seed: int) -> tuple[families.Draw, jt.Track]:
    drawn, observed, pairs = simulate(family, count, seed)
    kinds = {
        "rates": [jt.Range(families.SIGMA, bias=False), jt.RangeRate(families.RATE_SIGMA)],
        "pairs": [jt.RangeDifference(families.SIGMA, pairs=pairs)],
        "lasting": [jt.Range(families.SIGMA, bias=False, offset_sigma=families.LASTING)],
        "bearings": [jt.Bearing(families.BEARING_SIGMA)],
    }.get(family.kind, [jt.Range(families.SIGMA, bias=family.kind != "ranges")])
    options = {"causal": family.causal, "exclude": int(family.remedy == "exclude")}
    if family.remedy in LOSSES:
        options["loss"] = LOSSES[family.remedy]()
    if family.kind == "clock":
        options["clock"] = jt.Clock(None, None) if family.fitted else jt.Clock(*families.CLOCK)
    if not family.fitted:
        options["acceleration"] = drawn.level[:, None]
    stations = jt.Stations(
        drawn.stations[:, None], position_sigma=families.LASTING if family.kind == "lasting" else None
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "With causal=True")
        return drawn, jt.track(jt.Model(stations, kinds), observed, families.TIME, **options)


def sigmas_off(track: jt.Track, position: np.ndarray) -> np.ndarray:
    """For each epoch, and zero where it is not `OK`."""
    ok, axes = np.asarray(track.ok), position.shape[-1]
    error = np.where(ok[..., None], np.asarray(track.position) - position, 0)
    covariance = np.where(ok[..., None, None], np.asarray(track.covariance.position), np.eye(axes))
    return np.sqrt((error * np.linalg.solve(covariance, error[..., None])[..., 0]).sum(-1))


def well_heard(drawn: families.Draw) -> np.ndarray:
    """The epochs that are neither at the start nor near the stretch with fewer stations."""
    padded = np.pad(drawn.thinned, ((0, 0), (SETTLING, SETTLING)))
    near = np.lib.stride_tricks.sliding_window_view(padded, 2 * SETTLING + 1, axis=1).any(-1)
    return ~near & (np.arange(families.EPOCHS) >= SETTLING)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--tracks", type=int, default=200, help="in each family")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| family | wrong tracks | worst, sigmas | OK | OK where well heard | seconds |\n|---|--:|--:|--:|--:|--:|")
    for family in all_families():
        if not all(word in str(family) for word in options.words):
            continue
        start = time.perf_counter()
        drawn, track = run(family, options.tracks, options.seed)
        worst, ok = sigmas_off(track, drawn.position).max(1), np.asarray(track.ok)
        shares = f"{ok.mean():.1%} | {ok[well_heard(drawn)].mean():.1%}"
        taken = time.perf_counter() - start
        print(f"| {family} | {(~(worst <= WRONG)).sum()} | {worst.max():.1f} | {shares} | {taken:.0f} |", flush=True)


if __name__ == "__main__":
    main()
