"""The docstrings of the public names are complete, and their examples run and give what they show.

Choose examples with `-k`: `pytest tests/test_examples.py -m slow -k "jaxtdoa.solve or tables. or Tracker.update"`.
"""

import doctest
import enum
import inspect
import re

import equinox as eqx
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


def section(docstring, title):
    """The indented lines under a heading such as `Args:`."""
    found = re.search(rf"^{title}:\n((?: +.*\n?|\n)+)", docstring, re.M)
    return found[1] if found else ""


def arguments(value):
    """The names that a caller can pass. A result's fields count, and the machinery of an enum or an error does not."""
    if isinstance(value, property) or (inspect.isclass(value) and issubclass(value, enum.Enum | Exception)):
        return []
    # An Equinox module's own signature is that of its metaclass, or of its `__call__`.
    signature = inspect.signature(value.__init__ if inspect.isclass(value) and issubclass(value, eqx.Module) else value)
    return [name for name in signature.parameters if name not in ("self", "cls") and not name.startswith("_")]


def omissions(name, value):
    """What the docstring of a public name lacks."""
    docstring = inspect.getdoc(value) or ""
    owners = value.__mro__ if inspect.isclass(value) else ()
    fields = "".join(section(inspect.getdoc(owner) or "", "Attributes") + "\n" for owner in owners)
    entries = re.findall(r"^    \**(\w+):", section(docstring, "Args") + "\n" + fields, re.M)
    lacking = [argument for argument in arguments(value) if argument not in entries]
    if not docstring:
        lacking.append("a docstring")
    if inspect.isfunction(inspect.unwrap(value)) and name.count(".") == 1:  # It is a function, and not a method.
        has_result = inspect.signature(value).return_annotation is not None
        lacking += [title for title in ["Returns"] * has_result + ["Example"] if not section(docstring, title)]
    return lacking


def test_every_argument_is_documented_and_every_function_has_a_result_and_an_example():
    assert {name: lacking for name, value in PUBLIC.items() if (lacking := omissions(name, value))} == {}
