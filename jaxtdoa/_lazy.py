"""Exports that are imported on first use, so that the command's `--help` does not wait seconds for JAX."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any


def lazy_exports(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Make a package's `__getattr__` and `__dir__`. The first use of a public name imports all of its `_exports`."""
    names = vars(sys.modules[package])

    def load() -> None:
        exports = import_module(f"{package}._exports")
        for name in ("__all__", *exports.__all__):
            names.setdefault(name, getattr(exports, name))

    def attribute(name: str) -> Any:
        # `from package import module` first asks for the module as an attribute.
        if name == "__all__" or (name.isidentifier() and name[0] != "_" and not find_spec(f"{package}.{name}")):
            load()
        if name not in names:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return names[name]

    def directory() -> list[str]:
        load()
        return list(names)

    return attribute, directory
