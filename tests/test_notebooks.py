import json
import os
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def figures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.exact
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_draws_the_figures_it_is_stored_with(path, tmp_path, monkeypatch):
    # A kernel of its own, since an installed "python3" kernel may be another environment's.
    kernel = tmp_path / "kernels" / "tested"
    kernel.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": command, "display_name": "tested", "language": "python"}
    (kernel / "kernel.json").write_text(json.dumps(spec))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}

    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    client = NotebookClient(notebook, kernel_name="tested", timeout=600)
    client.execute(cwd=tmp_path, env=environment)
    assert figures(notebook) == stored > 0
