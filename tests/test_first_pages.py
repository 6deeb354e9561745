"""The first pages do what they show: their files are saved, their commands run, and the output is as printed."""

import re
import shlex
from pathlib import Path

import jax
import matplotlib
import pytest

from jaxtdoa._cli import main

pytestmark = pytest.mark.slow

FOLDER = Path(__file__).parents[1] / "docs" / "start"
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.S | re.M)


@pytest.mark.parametrize("name", ["indoor", "sound", "aircraft", "receivers", "research"])
def test_a_page_runs_and_draws_its_picture(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXTDOA_CACHE", "")
    matplotlib.use("agg")
    names, said = {}, []
    for language, title, text in BLOCK.findall((FOLDER / f"{name}.md").read_text("utf-8")):
        if title:
            Path(title).write_text(text, "utf-8")
        elif language == "sh":
            with pytest.raises(SystemExit) as stopped:
                main(shlex.split(text.replace("\\\n", ""))[1:])
            said = capsys.readouterr().err.splitlines()
            assert stopped.value.code == 0, said
        elif language == "text":
            assert [line for line in said if not line.startswith("note:")] == text.splitlines()
        else:
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                exec(compile(text, name, "exec"), names)
    assert Path(f"{name}.png").stat().st_size > 0


@pytest.mark.parametrize("page", sorted(FOLDER.glob("*.md")), ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
