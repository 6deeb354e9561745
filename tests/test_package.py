def test_import_loads_no_outer_layer_and_leaves_jax_as_it_was(python):
    script = """
import sys, jax
before = dict(jax.config.values)
from jaxtdoa import *
assert jax.config.values == before
outer = {"polars", "typer", "matplotlib", "jaxtdoa.tables", "jaxtdoa.plot", "jaxtdoa._cli"}
assert not outer & set(sys.modules), outer & set(sys.modules)
"""
    python(script)
