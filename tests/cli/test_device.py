"""`--device`. A plugin that finds no card, and a card that has no plugin, stand in for the machines with a GPU."""

import json
import os

import jax
import pytest

from jaxtdoa._cli import app, device
from jaxtdoa.tables import TableError

RUN = """
import contextlib, io, json, sys, jax
from jax._src import hardware_utils
from jaxtdoa._cli import main
hardware_utils.has_visible_nvidia_gpu = lambda: True
said = io.StringIO()
with contextlib.redirect_stderr(said):
    try:
        main(["inspect", "ranges.csv", "--range-sigma", "1", *sys.argv[1:]])
    except SystemExit as stopped:
        print(json.dumps([stopped.code, said.getvalue(), jax.config.jax_platforms]))
"""


@pytest.fixture
def run(python, tmp_path):
    """Run the command in a new process. The result is its status, its standard error and JAX's platforms."""
    (tmp_path / "ranges.csv").write_text("epoch,station,x,y,range\n1,a,0,0,5\n1,b,8,0,5\n1,c,0,6,5\n1,d,8,6,5\n")
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins/no_card.py").write_text("def initialize(): raise RuntimeError('no card')")

    def run(*options, platforms=None):
        settings = {"JAXTDOA_CACHE": "", "JAX_PLATFORMS": platforms, "CUDA_VISIBLE_DEVICES": ""}
        return json.loads(python(RUN, *options, cwd=tmp_path, **settings).splitlines()[-1])

    return run


def test_the_default_is_the_cpu_and_says_nothing_of_cards(run):
    assert run() == [0, "", "cpu"]


def test_a_gpu_that_cannot_be_used_is_one_message(run):
    status, said, _ = run("--device", "gpu")
    assert (status, said.count("\n")) == (2, 1)
    assert "finds no GPU" in said


@pytest.fixture
def platforms(monkeypatch):
    """Choose a device on a machine with a card. The result is the platforms that JAX is asked for."""
    asked = []
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(jax.config, "update", lambda name, value: asked.append(value))
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu" if asked[-1] == "cpu" else "gpu")

    def platforms(option, **variables):
        os.environ.update(variables)
        device.use_device(option)
        return asked[-1]

    return platforms


@pytest.mark.parametrize(
    ("option", "own", "expected"),
    [(None, "", "cpu"), (None, "cuda", "cuda"), ("cpu", "cuda", "cpu"), ("gpu", "cpu", ""), ("gpu", "rocm", "rocm")],
)
def test_the_option_overrules_the_users_platforms_and_those_the_default(platforms, option, own, expected):
    assert platforms(option, JAX_PLATFORMS=own) == expected


def test_a_cards_memory_is_not_preallocated_unless_the_user_asks(platforms):
    platforms("gpu")
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    platforms("gpu", XLA_PYTHON_CLIENT_PREALLOCATE="true")
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "true"


def test_platforms_that_cannot_start_are_named(platforms, monkeypatch):
    def fail():
        raise RuntimeError("Unable to initialize backend 'tpu'")

    monkeypatch.setattr(jax, "default_backend", fail)
    with pytest.raises(TableError, match="JAX_PLATFORMS=tpu"):
        platforms(None, JAX_PLATFORMS="tpu")


@pytest.mark.parametrize("name", [entry.name or entry.callback.__name__ for entry in app.registered_commands])
def test_every_subcommand_has_the_option(command, name):
    assert "'tpu' is not one of 'cpu', 'gpu'" in command(f"{name} --device tpu").err
