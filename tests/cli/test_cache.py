"""The command's cache of compiled code: it serves the next run, heals, stays small, and is nobody else's to write."""

import dataclasses
import os
import pickle
import sys

import jax
import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa._batch.tile_function import Direct, Slot
from jaxtdoa._batch.xla.routine import Routine
from jaxtdoa._cli import runtime
from jaxtdoa._equations.operands import pack

posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="permissions are judged by POSIX's bits")

# It prints each result and whether JAX traced or compiled for it, and then how many programs JAX's own cache served.
RUN = """
import jax, numpy as np
from jaxtdoa import Huber
from jaxtdoa._batch import Operand, per_target
from jaxtdoa._cli import runtime
runtime._LEAST_COMPILE_SECONDS = 0
assert runtime.prepare_jax() == []
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: events.append(event))
count = lambda name: sum(event.endswith(name) for event in events)
def double(x): return Huber(2 * x)  # The result is a record, as a fix is.
for size in 5, 5000:  # NumPy evaluates the first, and the second is compiled.
    x = np.ones((size, 1 + size // 1000))
    print(np.asarray(per_target(double, Operand("x", x, 1)).scale).mean(), len(events) > 0)
    events.clear()
print(jax.jit(jax.lax.sin)(1.0).dtype, count("cache_hits"))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the user's cache folder only on Linux")
def test_a_later_run_traces_nothing_and_a_damaged_cache_heals(python, tmp_path):
    def run():
        strict = "error::UserWarning,error::RuntimeWarning"
        return python(RUN, XDG_CACHE_HOME=tmp_path, JAXTDOA_CACHE=None, PYTHONWARNINGS=strict).split()

    cold, warm = ["2.0", "True", "2.0", "True", "float64", "0"], ["2.0", "False", "2.0", "False", "float64", "1"]
    assert run() == cold
    for entry in [*tmp_path.glob("jaxtdoa/program-*"), *tmp_path.glob("jaxtdoa/*sin*")]:
        entry.write_bytes(entry.read_bytes()[:-20])
    assert (run(), run()) == (cold, warm)


def test_a_program_has_one_key_before_and_after_it_is_traced(monkeypatch, tmp_path):
    def key(structure, dtype=None):
        function = Direct(abs, jax.tree.structure(structure))
        return runtime.store._path(
            Routine(function, (Slot((), np.dtype("f8")), Slot((), np.dtype("f8") if dtype is None else dtype)), ()), ()
        )

    def structure(bias):
        return pack(jt.Model(jt.Stations(np.eye(3)), [jt.Range(bias=bias)]), [np.ones(3)]).structure

    monkeypatch.setattr(runtime.store, "folder", tmp_path)
    fresh = dataclasses.replace(structure(True))
    before = key(fresh)
    assert fresh.order and key(fresh) == before  # Tracing reads such cached properties.
    assert key(fresh, pickle.loads(pickle.dumps(np.dtype("f8")))) == before  # A stored type is an equal copy.
    assert key(structure(False)) != before


@pytest.fixture
def prepare(monkeypatch):
    """Choose a cache as the command does, without changing this process. It gives the folder in use, and the notes."""
    monkeypatch.setattr(runtime.jax.config, "update", lambda name, value: None)
    monkeypatch.setattr(runtime, "_drop_damaged_entries", lambda folder: None)
    monkeypatch.setattr(runtime.store, "folder", None)

    def prepare(folder):
        monkeypatch.setenv("JAXTDOA_CACHE", str(folder))
        notes = runtime.prepare_jax()
        return runtime.store.folder, notes

    return prepare


def test_a_folder_that_cannot_be_made_is_done_without(prepare, tmp_path):
    (tmp_path / "file").touch()
    assert prepare(tmp_path / "file" / "cache") == (None, [])


@posix
@pytest.mark.parametrize(("where", "mode"), [("a/b", 0o777), ("a/b", 0o770), ("a/b", 0o1777), ("a", 0o777)])
def test_a_folder_that_others_may_write_is_not_used(prepare, tmp_path, where, mode):
    (tmp_path / "a/b").mkdir(0o700, parents=True)
    (tmp_path / where).chmod(mode)
    folder, (note,) = prepare(tmp_path / "a/b")
    assert folder is None
    assert f"others may write to {tmp_path / where}." in note


@posix
def test_an_entry_that_others_may_write_is_dropped(prepare, tmp_path):
    tmp_path.chmod(0o755)
    for name, mode in (("open-cache", 0o666), ("own-cache", 0o644)):
        (tmp_path / name).touch()
        (tmp_path / name).chmod(mode)
    prepare(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["own-cache"]


def test_the_oldest_entries_go_past_the_limit_and_other_files_stay(prepare, tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "CACHE_BYTES", 250)
    for time, name in enumerate(["notes.txt", "a-cache", "c-cache", "b-cache"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (time, time))
    assert prepare(tmp_path) == (tmp_path, [])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b-cache", "c-cache", "notes.txt"]
