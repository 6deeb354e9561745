"""The examples in the docstrings of the public names run, and give what they show.

Choose some with `-k`: `pytest tests/test_examples.py -m slow -k "jaxtdoa.solve or tables. or Tracker.update"`.
"""

import doctest
import inspect

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa import gnss, plot, signals, tables

NAMES = {"jax": jax, "jnp": jnp, "jt": jt, "np": np}


def members(cls):
    """The public methods and properties that a class defines, or inherits from a private base of this package."""
    for base in reversed(cls.__mro__):
        if base is cls or (base.__module__.startswith("jaxtdoa.") and base.__name__ not in jt.__all__):
            for name, member in vars(base).items():
                member = getattr(member, "__func__", member)
                if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property)):
                    yield name, member


def public_names():
    """Every public class, function, method and property, by a name such as `tables.solve_table`."""
    for module in (jt, tables, plot, signals, gnss):
        for name in module.__all__:
            value, label = getattr(module, name), f"{module.__name__.removeprefix('jaxtdoa.')}.{name}"
            if callable(value):
                yield label, value
            if inspect.isclass(value):
                yield from ((f"{label}.{name}", member) for name, member in members(value))


PUBLIC = dict(public_names())
WITH_EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, dict(NAMES), name, None, 0)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        results = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert results.attempted and not results.failed
