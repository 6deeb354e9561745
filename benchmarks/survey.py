"""Seeded random networks for `survey`: how many stations it vouches for, and whether any of those is wrong.

python -m benchmarks.survey [NETWORKS] [FAMILY...]
python -m benchmarks.survey time
"""

import sys
import time
from typing import NamedTuple

import jax
import numpy as np
from scipy.stats import chi2

import jaxtdoa as jt

SIGMA = 0.05
# A station is wrong if it is this many sigmas from the truth. Chance does that less than once in ten million.
WRONG = 6.0


class Family(NamedTuple):
    box: tuple[float, ...]
    neighbours: int  # each station ranges to its nearest, and one range in ten is then lost
    reflected: float = 0.0  # the share of ranges that read 1 to 10 m long
    known: int = 0
    heights: bool = False
    rough: float = 0.0


FAMILIES = {
    "dense": Family((40, 30), 9),
    "sparse": Family((40, 30), 4),
    "corridor": Family((80, 3), 6),
    "reflected": Family((40, 30), 9, reflected=0.05),
    "sparse-reflected": Family((40, 30), 5, reflected=0.05),
    "three-known": Family((40, 30), 6, known=3),
    "rough": Family((40, 30), 4, rough=3.0),
    "heights": Family((40, 30, 4), 7, heights=True),
    "volume": Family((30, 30, 20), 9, known=4),
    "ceiling": Family((30, 30, 2), 9, known=4),
}


def network(family, seed, count=None):
    """The true positions, and the arguments of `survey`."""
    random = np.random.default_rng(seed)
    count = count or int(random.integers(6, 25))
    truth = random.uniform(0, family.box, (count, len(family.box)))
    apart = np.linalg.norm(truth[:, None] - truth, axis=-1)
    near = apart.argsort(1).argsort(1) <= family.neighbours
    pairs = np.argwhere(np.triu(near | near.T, 1) & (random.random(apart.shape) > 0.1))
    ranges = apart[tuple(pairs.T)] + random.normal(0, SIGMA, len(pairs))
    ranges += (random.random(len(pairs)) < family.reflected) * random.uniform(1, 10, len(pairs))
    known = truth + random.normal(0, family.rough, truth.shape) if family.rough else np.full_like(truth, np.nan)
    known[: family.known] = truth[: family.known]
    if family.heights:
        known[:, 2] = truth[:, 2]
    return truth, {"pairs": pairs, "ranges": ranges, "sigma": SIGMA, "known": known, "known_sigma": family.rough}


def in_frame(truth, frame):
    """The truth in the frame that a survey chose, by Gram and Schmidt."""
    frame = [int(each) for each in frame if each >= 0]
    if not frame:
        return truth
    axes = len(frame) - 1
    arms, basis = truth[:, :axes] - truth[frame[0], :axes], np.zeros((0, axes))
    for station in frame[1:]:
        rest = arms[station] - basis.T @ basis @ arms[station]
        basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return np.column_stack([arms @ basis.T, truth[:, axes:]])


def errors(truth, found):
    """The squared Mahalanobis error of each fitted station that is ok, and its degrees of freedom."""
    ok = np.asarray(found.status) == 0
    error = (np.asarray(found.position) - in_frame(truth, np.asarray(found.frame)))[ok]
    blocks = np.einsum("iaib->iab", np.asarray(found.covariance))[ok]
    dof = np.count_nonzero(np.einsum("iaa->ia", blocks), axis=1)
    return np.einsum("ia,iab,ib->i", error, np.linalg.pinv(blocks), error)[dof > 0], dof[dof > 0]


def sweep(name, networks):
    stations = ok = fitted = inside = wrong = 0
    seeds, began = [], time.process_time()
    for seed in range(networks):
        truth, arguments = network(FAMILIES[name], seed)
        found = jt.survey(**arguments)
        squares, dof = errors(truth, found)
        stations, ok = stations + len(truth), ok + np.count_nonzero(np.asarray(found.status) == 0)
        fitted, inside = fitted + len(dof), inside + np.count_nonzero(squares < chi2.ppf(0.95, dof))
        wrong += np.count_nonzero(squares > WRONG**2)
        seeds += [seed] * bool((squares > WRONG**2).any())
    seconds = (time.process_time() - began) / networks
    figures = f"{stations} stations, {ok / stations:.0%} ok, {inside / max(fitted, 1):.0%} in the 95% region"
    print(f"{name}: {figures}, {wrong} wrong (seeds {seeds}), {seconds:.2f} s each", flush=True)


def timing():
    for count in (100, 500):
        truth, arguments = network(Family((8 * count**0.5,) * 2, 12, reflected=0.02), 0, count)
        began = time.process_time()
        found = jt.survey(**arguments)
        seconds, wrong = time.process_time() - began, np.count_nonzero(errors(truth, found)[0] > WRONG**2)
        print(f"{count} stations, {len(found.used)} ranges: {seconds:.1f} s, {int(found.ok.sum())} ok, {wrong} wrong")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:] == ["time"]:
        timing()
    else:
        for name in sys.argv[2:] or FAMILIES:
            sweep(name, int(sys.argv[1]) if sys.argv[1:] else 45)
