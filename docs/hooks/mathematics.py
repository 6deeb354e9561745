"""A MkDocs hook that turns LaTeX into MathML, which browsers draw with no script and no other host."""

import html
import logging
import re

from latex2mathml.converter import convert
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks.mathematics")

# What the Arithmatex extension makes of `$...$` and `$$...$$`.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# The converter copies into its output a command that it does not know, and an `&` that it cannot place.
UNCONVERTED = re.compile(r"\\[A-Za-z]+|>&<")


def on_page_content(content: str, page: Page, **_: object) -> str:
    def to_mathml(formula: re.Match[str]) -> str:
        # The converter knows `aligned` only by the name `align*`.
        latex = html.unescape(formula[2]).replace("{aligned}", "{align*}")
        mathml = convert(latex, display="block" if formula[1] == "div" else "inline")
        if unconverted := UNCONVERTED.search(mathml):
            log.warning("%s: cannot convert %s in %s", page.file.src_uri, unconverted[0], latex)
        # A browser would space the bars of |x| as it spaces a relation.
        return mathml.replace('<mo stretchy="false">&#x0007C;', '<mo stretchy="false" lspace="0" rspace="0">&#x0007C;')

    return FORMULA.sub(to_mathml, content)
