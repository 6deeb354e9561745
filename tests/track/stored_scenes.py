"""The scenes of the trackers and the track in `stored/`, which commit 16337cc made and saved.

`python -m tests.track.stored_scenes FOLDER`, run with that commit's package, writes them again.
"""

import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import jaxtdoa as jt

EPOCHS, SAVED_AFTER = 40, 24
TIME = 1.7e9 + np.arange(EPOCHS) / 4
SQUARE = np.array([[0.0, 0], [30, 0], [30, 20], [0, 20]])
LINE = np.array([[0.0, 0], [10, 0], [20, 0], [30, 0]])
POSITION = np.array([12.0, 9]) + np.arange(EPOCHS)[:, None] * np.array([0.1, 0.05])


def ranges(stations, seed):
    exact = np.linalg.norm(POSITION[:, None] - stations, axis=-1)
    return exact + np.random.default_rng(seed).normal(0, 0.1, exact.shape)


def scenes():
    """By name: the tracker before its first update, the model, and the observations."""
    in_turn = np.where(np.arange(EPOCHS)[:, None] % 4 == np.arange(4), ranges(SQUARE, 0), np.nan)
    two_targets = np.stack([ranges(SQUARE, 2) + 50, ranges(SQUARE, 3) - 7], 1)
    two_targets[20, 0, 1] += 6
    options = {"loss": jt.Cauchy(3.0), "within": {"y": (0, None)}, "exclude": 1, "max_steps": 50}
    return {
        "in turn": (jt.Tracker(0.05), jt.Model(jt.Stations(SQUARE), [jt.Range(0.1, bias=False)]), in_turn),
        "mirrored": (jt.Tracker(0.05), jt.Model(jt.Stations(LINE), [jt.Range(0.1, bias=False)]), ranges(LINE, 1)),
        "options": (jt.Tracker([0.05, 0.1], **options), jt.Model(jt.Stations(SQUARE), [jt.Range(0.1)]), two_targets),
    }


def follow(tracker, model, observed, epochs):
    """The tracker after those epochs, and their results stacked."""
    fixes = []
    for epoch in epochs:
        tracker, fix = tracker.update(model, [observed[epoch]], TIME[epoch])
        fixes.append(fix)
    return tracker, jax.tree.map(lambda *arrays: np.stack(arrays), *fixes)


def smoothed():
    _, model, observed = scenes()["in turn"]
    return jt.track(model, [observed], TIME, acceleration=0.05)


def write(folder):
    """Each tracker is saved with what it went on to give."""
    saved = {"unused": scenes()["options"][0], "track": smoothed()}
    for name, (tracker, model, observed) in scenes().items():
        tracker, _ = follow(tracker, model, observed, range(SAVED_AFTER))
        saved[name] = tracker, follow(tracker, model, observed, range(SAVED_AFTER, EPOCHS))[1]
    (folder / "format_2.pickle").write_bytes(pickle.dumps(saved))
    eqx.tree_serialise_leaves(folder / "format_2_track.eqx", saved["track"])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
