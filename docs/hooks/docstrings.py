"""Griffe extensions that prepare the package's docstrings and signatures for the reference."""

import re

import griffe

CONSTANT = re.compile(r"[A-Z][A-Z_]+")
DOCTEST = re.compile(r"^( *)>>> .*(?:\n\1.+)*", re.M)


class FenceDoctests(griffe.Extension):
    """Marks each doctest as code. Markdown would read `>>>` as three nested quotations."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = DOCTEST.sub(r"\1```pycon\n\g<0>\n\1```", obj.docstring.value)


class ShowDefaults(griffe.Extension):
    """Shows a default that is a private constant by its value: `max_steps=100`, and not `max_steps=MAX_STEPS`."""

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        for parameter in func.parameters:
            name = str(parameter.default)
            if CONSTANT.fullmatch(name) and name not in func.package.members:
                parameter.default = repr(griffe.dynamic_import(f"{func.module.path}.{name}"))
