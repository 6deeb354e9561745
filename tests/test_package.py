import ast
from importlib.util import resolve_name
from pathlib import Path

import jaxtdoa

PACKAGE = Path(jaxtdoa.__file__).parent
LAYERS = [
    {"_batch"},
    {"_problem"},
    {"_equations"},
    {"_solver"},
    {"_track"},
    {"_analysis"},
    {"plot", "gnss", "signals"},
    {"tables"},
]


def imported_folders(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            parent = resolve_name("." * node.level + (node.module or ""), package) if "level" in node._fields else None
            for name in (f"{parent}.{alias.name}" if parent else alias.name for alias in node.names):
                if name.startswith("jaxtdoa."):
                    yield name.split(".")[1]


def test_imports_point_down_the_layers():
    for level, folders in enumerate(LAYERS):
        for folder in folders:
            forbidden = {"_cli"}.union(*LAYERS[level:]) - {folder}
            files = list((PACKAGE / folder).rglob("*.py"))
            assert files
            assert [(path.name, name) for path in files for name in imported_folders(path) if name in forbidden] == []


def test_import_loads_no_outer_layer_and_leaves_jax_as_it_was(python):
    script = """
import sys, jax
before = dict(jax.config.values)
from jaxtdoa import *
assert jax.config.values == before
outer = {"polars", "typer", "matplotlib", "jaxtdoa.tables", "jaxtdoa.plot", "jaxtdoa.signals", "jaxtdoa._cli"}
assert not outer & set(sys.modules), outer & set(sys.modules)
"""
    python(script)


def test_within_tables_the_reader_follows_a_plan_and_guesses_nothing():
    layers = ["_files", "_checked", "_guess", "_jobs"]
    for level, folder in enumerate(layers):
        for path in (PACKAGE / "tables" / folder).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text("utf-8")))
            modules = {(node.module or "").partition(".")[0] for node in nodes if isinstance(node, ast.ImportFrom)}
            assert modules.isdisjoint(layers[level + 1 :]), path.name
