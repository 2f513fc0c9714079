import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.slow
@every_notebook
def test_runs_in_an_empty_folder_and_draws_what_is_committed(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    if any("HealpixFinder" in cell.source for cell in notebook.cells if cell.cell_type == "code"):
        pytest.importorskip("healpy")
    committed = pictures(notebook)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    # A kernel named "python3" elsewhere on the machine may belong to another environment.
    monkeypatch.setenv("JUPYTER_PATH", str(Path(sys.prefix, "share", "jupyter")))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == committed > 0


@every_notebook
def test_is_committed_small_and_without_errors_or_warnings(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert path.stat().st_size < 2_500_000
    assert not [output for output in outputs(notebook) if output.output_type == "error"]
    # A warning carries the paths of the machine that ran the notebook.
    assert not [output for output in outputs(notebook) if output.get("name") == "stderr"]
