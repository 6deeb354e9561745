"""A MkDocs hook that adds the files from outside docs/: the README, the licence and the notebooks.

Links are written for the repository, so that they work there. This hook points each at the same file on the site.
"""

import base64
import json
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
# Each file's path in the repository, and its page's on the site.
PAGES = {
    "README.md": "index.md",
    "LICENSE": "licence.md",
    "CITATION.cff": "citation.md",
    "notebooks/README.md": "notebooks/README.md",
    **{f"notebooks/{path.name}": f"notebooks/{path.stem}.md" for path in ROOT.glob("notebooks/*.ipynb")},
}
SOURCES = {page: source for source, page in PAGES.items()}
# Code is matched too, so that it is passed over: `f[0](x)` is not a link.
CODE_OR_LINK = re.compile(r"^```.*?^```|`[^`\n]*`|(?<=\]\()(?P<path>[\w./-]+)(?=[#)])", re.S | re.M)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, page in PAGES.items():
        for path, content in converted(ROOT / source, page):
            files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    here = page.file.src_uri
    folder = posixpath.dirname(SOURCES.get(here, f"docs/{here}"))

    def on_site(match: re.Match[str]) -> str:
        if not match["path"]:
            return match[0]
        target = posixpath.normpath(posixpath.join(folder, match["path"]))
        if (ROOT / target).is_dir():
            target += "/README.md"
        return posixpath.relpath(PAGES.get(target, target.removeprefix("docs/")), posixpath.dirname(here) or ".")

    return CODE_OR_LINK.sub(on_site, markdown)


def converted(source: Path, page: str) -> Iterator[tuple[str, str | bytes]]:
    """The path and the content of a file's page, and of whatever goes with it."""
    text = source.read_text("utf-8")
    if source.suffix == ".ipynb":
        yield from notebook_files(json.loads(text), page)
    elif source.suffix == ".md":
        yield page, text
    else:
        yield page, f"# {Path(page).stem.capitalize()}\n\n{fenced(text, 'text')}"


def notebook_files(notebook: dict, page: str) -> Iterator[tuple[str, str | bytes]]:
    """A notebook's pictures and its page, from the outputs that it was stored with. Nothing is run.

    The notebooks' tests see to it that every output is printed text or a picture.
    """
    blocks = []
    for number, cell in enumerate(notebook["cells"], start=1):
        source = "".join(cell["source"])
        blocks.append(source if cell["cell_type"] == "markdown" else fenced(source, "python"))
        for index, output in enumerate(cell.get("outputs", [])):
            if output["output_type"] == "stream":
                blocks.append(fenced("".join(output["text"]), 'text title="Output"'))
            else:
                picture = f"{page.removesuffix('.md')}_{number}_{index}.png"
                yield picture, base64.b64decode(output["data"]["image/png"])
                blocks.append(f"![The plot that the code above draws]({posixpath.basename(picture)})")
    blocks.append(f"This page shows `{SOURCES[page]}` with the outputs that it was stored with.")
    yield page, "\n\n".join(blocks)


def fenced(text: str, language: str) -> str:
    return f"```{language}\n{text.rstrip()}\n```"
