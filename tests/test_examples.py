"""The examples in the docstrings of the public names run, and give what they show."""

import doctest

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtdoa as jt

NAMES = {"jax": jax, "jnp": jnp, "jt": jt, "np": np}
WITH_EXAMPLES = [name for name in jt.__all__ if ">>>" in (getattr(jt, name).__doc__ or "")]


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_gives_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(getattr(jt, name).__doc__, dict(NAMES), name, None, 0)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        results = doctest.DocTestRunner().run(example)
    assert results.attempted and not results.failed
