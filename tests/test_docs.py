"""The manual's Python examples run, each page's in order. Its links work, and its reference is complete."""

import re
import tomllib
from importlib import import_module
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxtdoa as jt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {page.name: re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M) for page in PAGES}


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {"__name__": "example"}
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        for block in EXAMPLES[page]:
            exec(compile(block, page, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_holds_every_public_name_once():
    modules = ["jaxtdoa", "jaxtdoa.gnss", "jaxtdoa.plot", "jaxtdoa.signals", "jaxtdoa.tables"]
    public = [f"{module}.{name}" for module in modules for name in import_module(module).__all__]
    reference = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    assert sorted(re.findall(r"^::: (\S+)", reference, re.M)) == sorted(public)


def test_the_package_and_its_citation_state_one_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    cited = re.findall(r"^version: (\S+)", (ROOT / "CITATION.cff").read_text("utf-8"), re.M)
    assert [project["version"], *cited] == [jt.__version__] * 2
