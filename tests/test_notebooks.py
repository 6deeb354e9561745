"""Each notebook runs from an empty folder, and is stored with clean outputs."""

import os
import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def printed(notebook, stream):
    return "".join(output.text for output in outputs(notebook) if output.get("name") == stream)


@pytest.mark.slow
@each_notebook
def test_notebook_runs_and_draws_its_pictures(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # It would take the place of the kernel's inline pictures.
    # They solve too much to go unoptimised.
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"].replace("optimization_level=0", "optimization_level=1"))
    stored, notebook = nbformat.read(path, 4), nbformat.read(path, 4)
    # With no folders to search, the kernel is this interpreter's, whatever the user has registered.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    NotebookClient(notebook, manager, resources={"metadata": {"path": str(tmp_path)}}).execute(cleanup_kc=True)
    assert pictures(notebook) == pictures(stored)
    assert "Warning" not in printed(notebook, "stderr")
    assert printed(notebook, "stdout").count("nan") == printed(stored, "stdout").count("nan")


@each_notebook
def test_notebook_is_stored_with_clean_outputs(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert pictures(notebook) > 0
    assert printed(notebook, "stderr") == ""
    assert not re.search(r"(^|\s)/\w+/", printed(notebook, "stdout"))
    assert {output.output_type for output in outputs(notebook)} <= {"stream", "display_data"}
