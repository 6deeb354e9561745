"""A Griffe extension that fences the doctests in docstrings. Markdown would read `>>>` as three nested quotations."""

import re

import griffe

DOCTEST = re.compile(r"^( *)>>> .*(?:\n\1.+)*", re.M)


class FenceDoctests(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = DOCTEST.sub(r"\1```pycon\n\g<0>\n\1```", obj.docstring.value)
